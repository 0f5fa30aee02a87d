"""Simulation-based calibration (Talts and others 2018): the truth's rank among posterior draws is uniform."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats

import bayescov as bc
from bayescov.base.parallel import run_tasks
from bayescov.fitting.sample.nuts import sample_chains
from benchmarks.common import dropout, long_format, print_table

DRAWS, THIN, BINS = 99, 3, 10
SUBJECTS = 20
BROKEN = "ModifiedCholesky, broken on purpose"
# The broken log determinant counts this share of the subjects, as if it had counted pseudo-subjects.
COUNTED = 0.9
CASES = [
    "ModifiedCholesky, shared",
    "ModifiedCholesky, own",
    "Unstructured, dropout",
    "Unstructured, default priors",
    "StructuredAntedependence",
    "Random intercept and slope",
    "Own level, variance and dependence",
    "ModifiedCholesky, t family",
    "ModifiedCholesky, pooled by arm",
    "Unstructured, horseshoe",
    "ModifiedCholesky, censored",
    "Autoregressive, ordinal",
    BROKEN,
]


def normal(sigma: float) -> bc.Prior:
    return bc.Prior("Normal", mu=0, sigma=sigma)


@cache
def template(case: str, subjects: int = SUBJECTS) -> bc.Model:
    """The design, of 5 visits. Priors are fixed, as calibration cannot scale them to the data."""
    random, shape = np.random.default_rng(0), (subjects, 5)
    times, kept = np.arange(1.0, 6), dropout(shape, 0.1, random)
    structure: bc.Structure = bc.ModifiedCholesky("time", "lag")
    formula = "y ~ time + arm"
    priors: dict[str, object] = {
        "lambda": bc.Prior("Normal", sigma=[1, 0.2]),
        "gamma": bc.Prior("Normal", mu=[0.4, -0.1], sigma=[0.2, 0.05]),
    }
    if case.endswith("shared"):
        kept &= random.random(shape) > 0.1
    elif case.endswith("own"):
        times = np.sort(random.uniform(1, 5, shape), axis=1)
    elif case.endswith("default priors"):
        structure, priors = bc.Unstructured(), {}
    elif case.endswith("horseshoe"):
        structure = bc.Unstructured()
        priors = {"phi": bc.Prior("Horseshoe", scale=0.1, slab=0.5), "log_innovation_variance": normal(0.7)}
    elif case.endswith("pooled by arm"):
        structure = bc.ModifiedCholesky("time", "lag", by="arm")
        priors["gamma"] = bc.Prior("Normal", mu=priors["gamma"], sigma=bc.Prior("HalfNormal", sigma=[0.1, 0.03]))
    elif case.startswith("Random"):
        formula, structure = "y ~ time + arm + (1 + time | id)", bc.Independent()
        priors = {"sigma": bc.Prior("LogNormal", sigma=0.4), "sd_id": bc.Prior("Gamma", alpha=2, beta=[2, 6])}
    elif case.startswith("Own"):
        formula = "y ~ time + arm + (1 | p | id)"
        structure = bc.ModifiedCholesky("time + (1 | p | id)", "1 + (1 | id)", order=1)
        priors["gamma"] = bc.Prior("Normal", mu=0.3, sigma=0.2)
        priors["sd_id"] = bc.Prior("Gamma", alpha=2, beta=[2, 4, 12])
    elif case.startswith("Unstructured"):
        structure, priors = bc.Unstructured(), {"phi": normal(0.4), "log_innovation_variance": normal(0.7)}
    elif case.startswith("Structured"):
        structure = bc.StructuredAntedependence(variance_degree=1)
        priors = {
            "sigma": bc.Prior("LogNormal", sigma=0.4),
            "adjacent_correlation": bc.Prior("Beta", alpha=4, beta=2),
            "power": bc.Prior("Normal", mu=1, sigma=0.5),
        }
    data = long_format(random.normal(size=shape), times, kept)
    if case.endswith("censored"):
        priors["beta"] = bc.Prior("Normal", sigma=[0.5, 0.15, 0.5])
        return bc.Model(formula, data, "id", "time", structure, priors=priors, family=bc.Censored(-0.5, 1.5))
    if case.endswith("ordinal"):
        priors = {"beta": bc.Prior("Normal", sigma=[0.2, 1]), "threshold": bc.Prior("Normal", mu=[-1, 1], sigma=0.5)}
        graded = data.assign(y=np.digitize(data["y"], [-0.5, 0.5]))
        return bc.Model(formula, graded, "id", "time", bc.Autoregressive(), priors=priors, family="ordinal")
    if not priors:
        # The defaults for these data, kept for every simulated data set.
        declared = bc.Model(formula, data, "id", "time", structure).problem.bound.declared
        priors = {parameter.name: parameter.prior for parameter in declared.parameters}
    family = "t" if case.endswith("t family") else "normal"
    return bc.Model(formula, data, "id", "time", structure, priors={"beta": normal(1), **priors}, family=family)


def ranks(task: tuple[str, int], subjects: int = SUBJECTS) -> np.ndarray:
    """The truth's ranks, for each parameter and for the log likelihood; last, the number of divergences."""
    case, seed = task
    model = template(case, subjects)
    source = model.problem
    random = np.random.default_rng([1, seed])
    truth = source.draw_prior(1, random)
    y = source.draw_response(truth[0], random)
    if source.has_intervals:  # a data set that lacks a category is kept, with the template's thresholds
        problem = source.variant(response=y)
    else:
        problem = model.replace(data=source.design.panel.frame().assign(y=y)).problem
    if case == BROKEN:
        patterns = problem.likelihood.patterns
        problem = problem.on_subjects(problem.likelihood.centred, replace(patterns, counts=patterns.counts * COUNTED))
    chains = sample_chains(problem, draws=DRAWS * THIN, chains=1, seed=seed)
    points = np.r_[truth, chains.values[0, ::THIN]]
    latent = problem.settled(points).latent
    tracked = np.column_stack([points, latent.totals(points) if latent else [problem.joint(x)[0] for x in points]])
    return np.r_[(tracked[1:] < tracked[0]).sum(axis=0), chains.statistics["diverging"].sum()]


def uniformity(found: np.ndarray) -> float:
    """The smallest Cramér-von Mises p-value over the columns of ranks, times their number (Bonferroni)."""
    spread = (found + np.random.default_rng(0).random(found.shape)) / (DRAWS + 1)
    return min(1.0, found.shape[1] * min(stats.cramervonmises(column, "uniform").pvalue for column in spread.T))


def run(sets: int, executor: Executor | None, figure: Path | None) -> dict[str, float]:
    """Each case's p-value."""
    found = {case: np.array(run_tasks(ranks, [(case, k) for k in range(sets)], executor)) for case in CASES}
    p_values = {case: uniformity(each[:, :-1]) for case, each in found.items()}
    rows = [(case, sets, each.shape[1] - 1, f"{p_values[case]:.2g}", each[:, -1].sum()) for case, each in found.items()]
    print_table(["model", "data sets", "quantities", "p, Bonferroni", "divergent draws"], rows)
    if figure is not None:
        plot(found, figure)
    return p_values


def plot(found: dict[str, np.ndarray], path: Path) -> None:
    """Rank histograms of one mean coefficient, the first and last covariance parameters, and the log likelihood."""
    import matplotlib.pyplot as plt

    from bayescov.plots.style import GUIDE, colour

    figure = plt.figure(figsize=(9, 1.75 * len(found)), layout="constrained")
    for row, (case, each) in zip(figure.subfigures(len(found)), found.items(), strict=True):
        titles = [*template(case).problem.space.blocks.titles, "log likelihood"]
        row.suptitle(case, fontsize="medium", fontweight="bold")
        axes = row.subplots(1, 4, sharey=True)
        for ax, k in zip(axes, (2, 3, len(titles) - 2, len(titles) - 1), strict=True):
            ax.axhspan(*stats.binom.interval(0.99, len(each), 1 / BINS), color=GUIDE, alpha=0.4, linewidth=0)
            ax.hist(each[:, k], np.linspace(-0.5, DRAWS + 0.5, BINS + 1), color=colour(case == BROKEN), rwidth=0.8)
            ax.set_xlabel(f"rank of {titles[k]}", fontsize="x-small")
        axes[0].set_ylabel("data sets")
    figure.savefig(path, dpi=80)
