"""Estimating equations from the textbook, one subject at a time, and data to try them on."""

import numpy as np
import pandas as pd
from scipy import linalg, stats

MEANS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "inverse": lambda eta: 1 / eta,
    "sqrt": lambda eta: eta**2,
    "logit": stats.logistic.cdf,
    "probit": stats.norm.cdf,
    "cloglog": stats.gumbel_l.cdf,
}
VARIANCES = {
    "normal": lambda mean: 1 + 0 * mean,
    "poisson": lambda mean: mean,
    "binomial": lambda mean: mean - mean**2,
    "gamma": lambda mean: mean**2,
}
FORMULA = "y ~ arm + x + offset(known)"


def simulate(family, seed=0, subjects=60):
    """Correlated responses at four visits, some of them missed, in shuffled rows."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(np.arange(subjects), 4), "visit": np.tile([1, 2, 3, 4], subjects)})
    data["arm"] = np.where(data["id"] % 2, "b", "a")
    data["x"] = random.uniform(size=len(data))
    data["known"] = random.uniform(0, 0.03, len(data))
    ranks = stats.norm.cdf(0.6 * random.normal(size=subjects)[data["id"]] + 0.8 * random.normal(size=len(data)))
    mean = 3 + (data["arm"] == "b") + data["x"]
    margins = {
        "normal": stats.norm(mean),
        "poisson": stats.poisson(mean),
        "binomial": stats.bernoulli(mean / 10),
        "gamma": stats.gamma(4, scale=mean / 4),
    }
    return data.assign(y=margins[family].ppf(ranks)).sample(frac=0.85, random_state=seed)


def subject_pieces(fit, data, covariance):
    """Each subject's ∂μ/∂β, V and y − μ, for `FORMULA`. ``covariance`` maps a subject to a labelled matrix."""
    mean_of, pieces = MEANS[fit.link], []
    for subject, rows in data.sort_values("visit").groupby("id"):
        design = np.column_stack([np.ones(len(rows)), rows["arm"] == "b", rows["x"]])
        eta = design @ fit.coefficients.to_numpy() + rows["known"].to_numpy()
        slope = (mean_of(eta + 1e-6) - mean_of(eta - 1e-6)) / 2e-6
        sd = np.sqrt(VARIANCES[fit.family](mean_of(eta)))
        working = covariance(subject).loc[rows["visit"], rows["visit"]].to_numpy()
        pieces.append((slope[:, None] * design, np.outer(sd, sd) * working, rows["y"].to_numpy() - mean_of(eta)))
    return pieces


def sandwiches(pieces):
    """The score, and the naive, CR0, CR2 and CR3 covariances."""
    naive = np.linalg.inv(sum(d.T @ np.linalg.solve(v, d) for d, v, _ in pieces))
    found = {"naive": naive}
    for name, power in {"cr0": 0, "cr2": -0.5, "cr3": -1}.items():
        scores = []
        for derivative, variance, residual in pieces:
            root = linalg.sqrtm(np.linalg.inv(variance))
            white = root @ derivative
            values, axes = np.linalg.eigh(np.eye(len(white)) - white @ naive @ white.T)
            scores.append(white.T @ (axes * values**power) @ axes.T @ root @ residual)
        found[name] = naive @ np.transpose(scores) @ scores @ naive
    return sum(d.T @ np.linalg.solve(v, r) for d, v, r in pieces), found
