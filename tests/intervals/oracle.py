"""Small data sets of each kind, and their likelihood by SciPy alone."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import bayescov as bc

KINDS = ("censored", "binomial", "ordinal", "poisson", "negative_binomial")
GRADES = ["none", "mild", "severe"]
FLOOR = -0.3


@cache
def study(kind, subjects=60, visits=3, seed=0):
    """Two arms, an AR(1) of 0.6, a continuous covariate, and a tenth of the responses missing."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(np.arange(subjects), visits), "t": np.tile(np.arange(visits), subjects)})
    data["arm"] = np.where(data["id"] % 2, "treated", "control")
    data["x"] = random.normal(size=len(data)).round(2)
    lags = np.abs(np.subtract.outer(np.arange(visits), np.arange(visits)))
    z = random.multivariate_normal(np.zeros(visits), 0.6**lags, subjects).ravel()
    eta = (0.8 * (data["arm"] == "treated") + 0.3 * data["x"] - 0.2 * data["t"]).to_numpy()
    u = stats.norm.cdf(z)
    data["y"] = {
        "censored": lambda: np.maximum(eta + z, FLOOR),
        "binomial": lambda: 1.0 * (eta + stats.logistic.ppf(u) > 0),
        "ordinal": lambda: pd.cut(eta + stats.logistic.ppf(u), [-np.inf, -0.5, 1, np.inf], labels=GRADES),
        "poisson": lambda: stats.poisson.ppf(u, np.exp(1 + eta)),
        "negative_binomial": lambda: stats.nbinom.ppf(u, 3, 3 / (3 + np.exp(1 + eta))),
    }[kind]()
    data["y"] = data["y"].mask((random.uniform(size=len(data)) < 0.15) & (data["t"] > 0))
    return data


def model(kind, formula="y ~ arm + x + t", covariance=None, data=None, **options):
    family = bc.Censored(lower=FLOOR) if kind == "censored" else kind
    data = study(kind) if data is None else data
    return bc.Model(formula, data, "id", "t", covariance or bc.Autoregressive(), **{"family": family, **options})


@cache
def fit(kind):
    return model(kind).optimize("ml")


@cache
def posterior(kind):
    return model(kind).sample(250, chains=2, seed=1, progress=False)


def predictor(data, parameters):
    beta = parameters["beta"]
    columns = {"Intercept": 1.0, "arm[T.treated]": data["arm"] == "treated", "x": data["x"], "t": data["t"]}
    return sum(beta[name] * columns[name] for name in beta.index).to_numpy(dtype=float)


def distribution(kind, y, eta, parameters):
    """F(y), for an ordinal y as its place."""
    if kind == "binomial":
        return stats.bernoulli.cdf(y, stats.logistic.cdf(eta))
    if kind == "ordinal":
        thresholds = np.r_[-np.inf, parameters["threshold"], np.inf]
        return stats.logistic.cdf(thresholds[np.asarray(y, dtype=int) + 1] - eta)
    if kind == "poisson":
        return stats.poisson.cdf(y, np.exp(eta))
    shape = parameters["shape"].item()
    return stats.nbinom.cdf(y, shape, shape / (shape + np.exp(eta)))


def subject_likelihood(kind, rows, eta, sigma, parameters):
    """The log likelihood of one subject's measured rows, whose Σ this is."""
    y = (rows["y"].cat.codes if kind == "ordinal" else rows["y"]).to_numpy(dtype=float)
    if kind != "censored":
        lower, upper = (stats.norm.ppf(distribution(kind, y + step, eta, parameters)) for step in (-1, 0))
        sd = np.sqrt(sigma.diagonal())
        return np.log(_rectangle(np.zeros(len(y)), sigma / np.outer(sd, sd), lower, upper))
    seen = y > FLOOR
    density = stats.multivariate_normal.logpdf(y[seen], eta[seen], sigma[seen][:, seen]) if seen.any() else 0.0
    if seen.all():
        return density
    gain = sigma[~seen][:, seen] @ np.linalg.inv(sigma[seen][:, seen])
    centre = eta[~seen] + gain @ (y - eta)[seen]
    spread = sigma[~seen][:, ~seen] - gain @ sigma[seen][:, ~seen]
    return density + np.log(_rectangle(centre, spread, np.full(len(centre), -np.inf), np.full(len(centre), FLOOR)))


def _rectangle(centre, covariance, lower, upper):
    normal = stats.multivariate_normal(centre, covariance, seed=0)
    return normal.cdf(np.minimum(upper, 50), lower_limit=np.maximum(lower, -50))


def log_likelihoods(kind, estimate, data=None, offset=None):
    """Each subject's, at an estimate."""
    data = (estimate.model.data if data is None else data).dropna(subset="y")
    terms = []
    for subject, rows in data.groupby("id"):
        sigma = estimate.covariance(subject).loc[rows["t"], rows["t"]].to_numpy()
        eta = predictor(rows, estimate.parameters) + (0 if offset is None else rows[offset].to_numpy())
        terms.append(subject_likelihood(kind, rows, eta, sigma, estimate.parameters))
    return np.array(terms)
