"""Simulated data, every structure, and the passage from a model to the oracle."""

import numpy as np
import pandas as pd

import bayescov as bc
from tests import oracle

TIMES = np.array([1.0, 2.0, 3.5, 4.0, 6.0])


def link_matrices(n):
    steps = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return [np.eye(n), np.diag(np.arange(n)), steps == 1, steps == 2]


STRUCTURES = {
    "mcd": bc.ModifiedCholesky("poly(time, 2)", "poly(lag, 2)"),
    "mcd-covariates": bc.ModifiedCholesky("time + arm", "steps * arm + earlier_time"),
    "mcd-banded": bc.ModifiedCholesky("occasion", "lag", order=2),
    "mcd-diagonal": bc.ModifiedCholesky("time", "0"),
    "mcd-by": bc.ModifiedCholesky("time", "lag", by="arm"),
    "mcd-nugget": bc.ModifiedCholesky("1", "1", order=1, nugget=True),
    "acd": bc.MovingAverageCholesky("time", "lag"),
    "hpc": bc.Hyperspherical("time", "lag"),
    "un": bc.Unstructured(),
    "un-equal": bc.Unstructured(heterogeneous=False),
    "un-by": bc.Unstructured(by="arm"),
    "ad2": bc.Antedependence(2),
    "ad2-equal": bc.Antedependence(2, heterogeneous=False),
    "ad-variable": bc.Antedependence([0, 1, 0, 3, 2]),
    "ad-variable-equal": bc.Antedependence([0, 1, 1, 3, 2], heterogeneous=False),
    "sad1": bc.StructuredAntedependence(variance_degree=2),
    "sad1-log": bc.StructuredAntedependence(power=0, shift=1, nugget=True),
    "sad2": bc.StructuredAntedependence(order=2, variance_degree=1),
    "ar1": bc.Autoregressive(),
    "ar1-nugget-by": bc.Autoregressive(nugget=True, by="arm"),
    "ar2-heterogeneous": bc.Autoregressive(2, heterogeneous=True),
    "cs": bc.CompoundSymmetry(),
    "cs-heterogeneous": bc.CompoundSymmetry(heterogeneous=True),
    "toeplitz": bc.Toeplitz(),
    "toeplitz-heterogeneous": bc.Toeplitz(heterogeneous=True),
    "exponential": bc.Exponential(),
    "exponential-heterogeneous-nugget": bc.Exponential(heterogeneous=True, nugget=True),
    "arma": bc.ARMA(2, 1),
    "matern": bc.Matern(2.5),
    "damped": bc.DampedExponential(),
    "independent": bc.Independent(),
    "independent-heterogeneous": bc.Independent(heterogeneous=True),
    "nonlinear": bc.NonlinearCholesky(
        lambda gamma, theta, lag, xp: xp.exp(xp.log(gamma) * lag**theta),
        lambda level, slope, time: level + slope * time,
        {
            "gamma": bc.Parameter("gamma", 0.4, bc.Prior("Beta", alpha=2, beta=2), 0, 1),
            "theta": bc.Parameter("theta", 1.0, bc.Prior("LogNormal", sigma=0.3), 0),
            "level": 0.0,
            "slope": 0.0,
        },
    ),
    "matrices": bc.CovariateMatrices(link_matrices(len(TIMES))),
    "shrinkage": bc.Shrinkage("time", "lag"),
    "shrinkage-decay": bc.Shrinkage("1", "0", decay=None),
}


def simulate(subjects=40, times=TIMES, missing="gaps", seed=0, rho=0.75, nugget=0.5):
    """Shuffled rows from a decaying correlation. ``missing`` is none, dropout, gaps or irregular."""
    random = np.random.default_rng(seed)
    parts = []
    for subject in range(subjects):
        time = np.asarray(times, dtype=float)
        if missing == "irregular":
            time = np.sort(random.uniform(time[0], time[-1], len(time)))
        covariance = rho ** np.abs(time[:, None] - time) + nugget**2 * np.eye(len(time))
        x = random.normal(size=len(time))
        y = 3 + 0.2 * time + subject % 2 + 0.5 * x + np.linalg.cholesky(covariance) @ random.normal(size=len(time))
        kept = np.ones(len(time), dtype=bool)
        if missing != "none" and subject >= 2 and random.random() < 0.4:
            kept[random.integers(1, len(time)) :] = False
        if missing == "gaps" and subject >= 2:
            kept &= random.random(len(time)) > 0.12
        frame = pd.DataFrame({"id": subject, "time": time, "arm": "AB"[subject % 2], "x": x, "y": y})
        parts.append(frame[kept])
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=seed)


def make(data, structure, formula="y ~ time + arm + x", **options):
    return bc.Model(formula, data, subject="id", time="time", covariance=structure, **options)


def random_values(model, seed=0, size=0.3):
    """(β, θ) some way from the start values."""
    coordinates = model.problem.space.coordinates
    return coordinates.values(np.random.default_rng(seed).uniform(-size, size, coordinates.size))


def study(model):
    """A model's data, as the oracle takes them."""
    return oracle.Study(
        model.data, model.subject, model.time, shared=model.problem.design.covariance.grid.schedule.shared
    )


def named(model, values):
    """The flat (β, θ) as a Series for each parameter."""
    return {block.name: pd.Series(values[block.place], block.labels) for block in model.problem.space.blocks}


def subject_covariances(model, theta):
    values = np.r_[np.zeros(model.problem.design.p), theta]
    return oracle.subject_covariances(model.covariance, named(model, values), study(model))


def dense_log_likelihood(model, values):
    return oracle.log_likelihood(model.formula, model.covariance, named(model, values), study(model))


def numerical_gradient(function, x, step=1e-6):
    return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))])


def graph_density(model):
    """``build()``'s log density and its gradient, as functions of (β, θ), without Jacobians or a compiler."""
    import pymc as pm
    import pytensor.tensor as pt

    built = pm.model.transform.conditioning.remove_value_transforms(model.build())
    blocks = [block for block in model.problem.space.blocks if block.labels]
    inputs = [built.rvs_to_values[built[block.name]] for block in blocks]
    outputs = [built.datalogp, built.logp()]
    gradient = pt.concatenate([part.ravel() for part in pt.grad(outputs[1], inputs)])
    function = pm.pytensorf.compile(inputs, [*outputs, gradient], mode="FAST_COMPILE")
    return lambda values: function(*(values[block.place].reshape(block.shape) for block in blocks))
