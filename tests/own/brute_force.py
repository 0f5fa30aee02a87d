"""Small models of subjects' own parameters, each written out a second time and integrated on a plain grid."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import bayescov as bc

TIMES = np.arange(1.0, 7)


@cache
def visits(irregular=False):
    """Fourteen subjects in shuffled rows, with missed visits. Subject 3 has one measurement."""
    random = np.random.default_rng(4)
    data = pd.DataFrame({"id": np.repeat(np.arange(14) * 3, 6), "t": np.tile(TIMES, 14)})
    data["arm"] = np.where(data["id"] % 2, "a", "b")
    data["w"] = random.uniform(0.5, 2, len(data))
    data["base"] = random.normal(size=len(data))
    own = np.repeat(random.normal(size=(14, 3)), 6, axis=0).T
    noise = random.normal(size=len(data)) * np.exp(own[2] / 3)
    data["y"] = (4 + 0.7 * own[0]) * np.exp(-np.exp(-1.5 + 0.3 * own[1]) * data["t"]) + 0.8 * noise
    kept = (random.random(len(data)) > 0.2) & ((data["id"] != 3) | (data["t"] == 2))
    if irregular:
        data["t"] += random.uniform(-0.3, 0.3, len(data))
    return data[kept].sample(frac=1, random_state=0).reset_index(drop=True)


def from_regressions(phi, log_variance):
    """Σ from φ (k, n, n) below the diagonal, and the log innovation variances (k, n)."""
    inverse = np.linalg.inv(np.eye(phi.shape[-1]) - phi)
    return inverse * np.exp(log_variance)[:, None] @ inverse.mT


def on_schedule(sigma, rows):
    seen = np.searchsorted(TIMES, rows["t"])
    return sigma[:, seen[:, None], seen]


def decay(rows, p, b):
    t = rows["t"].to_numpy()
    mean = (p["beta"][0] + b[:, :1]) * np.exp(-np.exp(p["beta"][1] + b[:, 1:]) * t)
    sd = p["sigma"][0] / np.sqrt(rows["w"].to_numpy())
    return mean, np.outer(sd, sd) * p["rho"][0] ** np.abs(t - t[:, None]) + np.zeros((len(b), 1, 1))


def dynamic(rows, p, b):
    arm = int(rows["arm"].iloc[0] == "b")
    mean = p["beta"][0] + p["beta"][1] * rows["t"].to_numpy() + rows["base"].to_numpy() / 9 + b[:, :1]
    phi = (p["gamma"][arm] + b[:, 2])[:, None, None] * np.eye(6, k=-1)
    return mean, on_schedule(from_regressions(phi, p["lambda"][arm] + b[:, 1:2] + np.zeros(6)), rows)


def exchangeable(rows, p, b):
    t = rows["t"].to_numpy()
    sd = np.exp((p["lambda"][0] + b[:, :1] + b[:, 1:] * (t - 3)) / 2)
    correlation = np.where(t == t[:, None], 1.0, p["rho"][0])
    return p["beta"][0] + p["beta"][1] * t + 0 * sd, sd[:, None] * sd[..., None] * correlation


def nugget(rows, p, b):
    t = rows["t"].to_numpy()
    serial = np.exp(p["lambda"][0] + b[:, 1])[:, None, None] * p["rho"][0] ** np.abs(t - t[:, None])
    return p["beta"][0] + p["beta"][1] * t + b[:, :1], serial + p["nugget_sd"][0] ** 2 * np.eye(len(t))


def moving_average(rows, p, b):
    root = np.eye(6) + (p["gamma"][0] + b[:, 0])[:, None, None] * np.tri(6, k=-1)
    mean = p["beta"][0] + p["beta"][1] * rows["t"].to_numpy() + 0 * b
    return mean, on_schedule(np.exp(p["lambda"][0]) * root @ root.mT, rows)


def second_order(rows, p, b):
    phi = b[:, 1, None, None] * (np.eye(6, k=-1) + np.eye(6, k=-2) / 2)
    mean = 4 * np.exp(-np.exp(p["beta"][0] + b[:, :1]) * rows["t"].to_numpy())
    return mean, on_schedule(from_regressions(phi, np.full((len(b), 6), p["lambda"][0])), rows)


@dataclass(frozen=True)
class Case:
    """``given`` maps a subject's rows, the parameters by name and effects (k, q) to means (k, n) and Σ (k, n, n)."""

    formula: str
    structure: bc.Structure
    given: Callable
    options: dict = field(default_factory=dict)
    irregular: bool = False

    def model(self, data=None):
        data = visits(self.irregular) if data is None else data
        return bc.Model(self.formula, data, "id", "t", self.structure, **self.options)

    def root(self, p):
        sd = p["sd_id"]
        correlation = np.eye(len(sd))
        if "correlation_id" in p:
            below = np.tril_indices(len(sd), -1)
            correlation[below] = correlation[below[::-1]] = p["correlation_id"]
        return sd[:, None] * np.linalg.cholesky(correlation)

    def grid(self, p):
        """Effects (k, q) and their prior log weights, by the trapezoid rule."""
        root = self.root(p)
        axis = np.linspace(-5.5, 5.5, {1: 121, 2: 49, 3: 21}[len(root)])
        points = np.stack(np.meshgrid(*[axis] * len(root)), axis=-1).reshape(-1, len(root))
        return points @ root.T, special.log_softmax(-0.5 * np.sum(points**2, axis=1))

    def log_density(self, rows, p, b):
        mean, sigma = self.given(rows, p, b)
        residual = rows["y"].to_numpy() - mean
        squared = np.sum(residual * np.linalg.solve(sigma, residual[..., None])[..., 0], axis=1)
        return -0.5 * (len(rows) * np.log(2 * np.pi) + np.linalg.slogdet(sigma)[1] + squared)

    def subjects(self):
        return [rows for _, rows in visits(self.irregular).sort_values("t").groupby("id")]

    def log_likelihoods(self, p):
        b, log_weights = self.grid(p)
        return np.array([special.logsumexp(self.log_density(rows, p, b) + log_weights) for rows in self.subjects()])

    def posterior(self, rows, p):
        """Effects and their weights, given one subject's rows."""
        b, log_weights = self.grid(p)
        return b, special.softmax(self.log_density(rows, p, b) + log_weights)

    def forecast(self, rows, new, p):
        """The weights, means and SDs of the mixture that is one new measurement, given a subject's rows."""
        b, weights = self.posterior(rows, p) if len(rows) else (self.grid(p)[0], np.exp(self.grid(p)[1]))
        mean, sigma = self.given(pd.concat([rows, new]), p, b)
        gain = np.linalg.solve(sigma[:, :-1, :-1], sigma[:, :-1, -1:])[..., 0]
        centre = mean[:, -1] + np.sum(gain * (rows["y"].to_numpy() - mean[:, :-1]), axis=1)
        return weights, centre, np.sqrt(sigma[:, -1, -1] - np.sum(gain * sigma[:, :-1, -1], axis=1))


def by_name(problem, values):
    """The parameters, and what follows from them, as arrays."""
    from bayescov.results.reported import Reported

    reported = Reported(problem)
    return {block.name: reported(values)[block.place] for block in reported.blocks}


DECAY = "y ~ a * np.exp(-np.exp(k) * t)"
CASES = {
    "decay": Case(
        DECAY,
        bc.Autoregressive(),
        decay,
        {"nonlinear": {"a": "1 + (1 | p | id)", "k": "(1 | p | id)"}, "start": {"a": 4, "k": -1}, "weights": "w"},
    ),
    "dynamic": Case(
        "y ~ t + offset(base / 9) + (1 | p | id)",
        bc.ModifiedCholesky("1 + (1 | p | id)", "1 + (1 | p | id)", order=1, by="arm"),
        dynamic,
    ),
    "exchangeable": Case("y ~ t", bc.CompoundSymmetry(variance="1 + (1 + I(time - 3) | id)"), exchangeable),
    "nugget": Case("y ~ t + (1 | id)", bc.Exponential(variance="1 + (1 | id)", nugget=True), nugget, irregular=True),
    "moving average": Case("y ~ t", bc.MovingAverageCholesky("1", "1 + (1 | id)"), moving_average),
    "second order, fixed values": Case(
        DECAY,
        bc.ModifiedCholesky("1", "0 + (0 + I(1 / steps) | id)", order=2),
        second_order,
        {
            "nonlinear": {"a": "1", "k": "1 + (1 | id)"},
            "start": {"a": 4, "k": -1},
            "priors": {"beta[a]": 4, "sd_id[dependence:I(1 / steps)]": 0.2},
        },
    ),
}
