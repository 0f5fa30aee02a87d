"""Counts, with a log link."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy  # scipy.stats is slow to import, and loads when first used
from numpy.typing import NDArray
from scipy import special

from bayescov.base.arrays import Array, Namespace
from bayescov.design.linked_mean import LinkedMean, link_mean
from bayescov.design.mean import MeanDesign
from bayescov.errors import DataError
from bayescov.families.base import Family
from bayescov.families.discrete import Discrete
from bayescov.families.interval import COUNT, describe_values
from bayescov.families.links import LOG
from bayescov.priors import Prior
from bayescov.structures.base import Values
from bayescov.structures.parameter import Parameter

# The likelihood sums the probabilities of the counts round each one, which takes longer the larger it is.
LARGEST_COUNT = 1_000_000
# A wild draw from a prior stops at this mean, past which SciPy's quantiles are slow or undefined.
LARGEST_MEAN = 1e9
# Priors take a large change in the log mean to be at least this.
LEAST_UNIT = 1.5
# Past this ratio of variance to mean, a Poisson model's intervals are a fifth too narrow.
OVERDISPERSED = 1.5
SCORING_STEPS = 5
# `steps` are the quantiles at these normal scores.
SCORES = np.linspace(-8, 8, 161)


@dataclass(frozen=True)
class Poisson(Discrete):
    """The mean is exp η, and so is the variance."""

    link = LOG

    @property
    def title(self) -> str:
        return "the Poisson family"

    @property
    def margin(self) -> int:
        return COUNT

    def numbers(self, values: Values, eta: Array, bounds: NDArray, xp: Namespace) -> tuple[Array, Array]:
        return eta, 0 * eta

    def response(self, values: Values, eta: NDArray, latent: NDArray, table: pd.DataFrame) -> NDArray:
        # Each tail is inverted from its own side, and no further out than a float can tell from one.
        tail = np.maximum(special.ndtr(-np.abs(latent)), 1e-15)
        return self._quantile(values, np.minimum(LOG.inverse(eta), LARGEST_MEAN), np.where(latent > 0, 1 - tail, tail))

    def _quantile(self, values: Values, mean: NDArray, probability: NDArray) -> NDArray:
        return scipy.stats.poisson.ppf(probability, mean)

    def steps(self, values: Values, eta: NDArray) -> NDArray:
        quantiles = self.response(values, eta, SCORES[:, None], pd.DataFrame()).T
        # Every count is a step, as far as there are steps enough.
        counts = np.arange(len(SCORES))
        steps = np.maximum.accumulate(np.maximum(quantiles - counts, 0) * (counts > 0), axis=1) + counts
        return np.minimum(steps, quantiles[:, -1:] + 1)[:, : int(quantiles.max(initial=0)) + 2]

    def outcomes(self, bounds: NDArray) -> dict[str, NDArray]:
        return {"zero": bounds[:, 0] == 0}

    def refuse_values(self, name: str, response: NDArray, index: pd.Index, rows: NDArray) -> None:
        faults = {
            "is never negative. If these are codes for a missing value, set them to NaN": response < 0,
            "is a whole number. For a rate, model the count itself with offset(np.log(exposure))": (
                np.abs(response - response.round()) > 1e-9
            ),
            f"can be at most {LARGEST_COUNT:,}. Model the log of larger ones as normal": response > LARGEST_COUNT,
        }
        for rule, is_wrong in faults.items():
            if is_wrong.any():
                where = describe_values(name, response[is_wrong], index, rows[is_wrong])
                raise DataError(f"The response {where}, but under {self.title} a count {rule}.")

    def cautions(self, mean: MeanDesign) -> list[str]:
        if (ratio := _clear_overdispersion(mean)) is None:
            return []
        return [
            f"About the mean formula, the variance of {mean.response_name!r} is {ratio:.1f} times its mean. The "
            "Poisson family holds the two equal, even with a random term, so its intervals will be too narrow. Use "
            "family='negative_binomial'."
        ]

    def linked(self, mean: MeanDesign) -> LinkedMean:
        logs = np.log(mean.observed + 0.5)
        rough = logs + np.log(mean.observed.mean() / (mean.observed.mean() + 0.5))
        level = np.log(mean.observed.sum()) - special.logsumexp(mean.offsets) + mean.offsets.mean()
        return link_mean(mean, rough, level, max(LEAST_UNIT, float(np.std(logs - mean.offsets))), keeps_total=True)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The variance is μ + μ²/``shape``."""

    @property
    def title(self) -> str:
        return "the negative binomial family"

    def parameters(self) -> list[Parameter]:
        # From very skewed counts to nearly Poisson ones, within two SDs.
        return [Parameter("shape", 2.0, Prior("LogNormal", mu=np.log(4), sigma=1.75), lower=0.0)]

    def numbers(self, values: Values, eta: Array, bounds: NDArray, xp: Namespace) -> tuple[Array, Array]:
        return eta, 0 * eta + 1 / values["shape"]

    def cautions(self, mean: MeanDesign) -> list[str]:
        return []

    def limits_to(self, other: Family) -> list[str] | None:
        return ["shape"] if type(other) is Poisson else super().limits_to(other)

    def _quantile(self, values: Values, mean: NDArray, probability: NDArray) -> NDArray:
        # Past this shape the distribution is Poisson's, to the digits that its probability of success can hold.
        shape = np.minimum(values["shape"], 1e8 * np.maximum(mean, 1e-4))
        return scipy.stats.nbinom.ppf(probability, shape, shape / (shape + mean))


def _clear_overdispersion(mean: MeanDesign) -> float | None:
    """Variance over mean about a Poisson regression, if that is large and beyond chance."""
    counts = mean.observed
    matrix = mean.rows()
    fitted = (counts + counts.mean()) / 2
    for _ in range(SCORING_STEPS):
        root = np.sqrt(fitted)
        working = np.log(fitted) - mean.offsets + counts / fitted - 1
        beta, _, rank, _ = np.linalg.lstsq(matrix * root[:, None], working * root)
        fitted = np.exp(np.clip(matrix @ beta + mean.offsets, -np.log(LARGEST_MEAN), np.log(LARGEST_MEAN)))
    ratio = np.sum((counts - fitted) ** 2) / fitted.sum() * len(counts) / max(len(counts) - rank, 1)
    # Its SD if each subject's counts were perfectly correlated.
    sd = np.sqrt(np.sum(2 * fitted**2 + fitted) * len(counts) / len(mean.panel.subjects)) / fitted.sum()
    return float(ratio) if ratio > max(OVERDISPERSED, 1 + 3 * sd) else None
