"""What the yes/no, ordinal and count families share: a Gaussian copula, with a regression for each margin."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray
from scipy import special

from bayescov.base.requirements import Trait
from bayescov.design.design import Design
from bayescov.design.least_squares import Scale
from bayescov.design.mean import MeanDesign
from bayescov.errors import DataError
from bayescov.families.interval import IntervalFamily
from bayescov.families.links import LOGIT, PROBIT, Link
from bayescov.structures.base import Structure
from bayescov.structures.unit_scale import with_unit_scale

# A rough latent correlation is never put higher than this.
HIGHEST_CORRELATION = 0.9


@dataclass(frozen=True)
class Discrete(IntervalFamily):
    """With F its distribution function, y says that Φ⁻¹(F(y − 1)) < z ≤ Φ⁻¹(F(y)), for a standard normal z."""

    is_discrete = True

    @property
    def trait(self) -> Trait:
        return Trait.DISCRETE

    @property
    def notes(self) -> list[str]:
        return [
            f"Coefficients are population-averaged, on the {self.link.name} scale. Σ is that of a latent normal "
            "vector, and only its correlations reach the data."
        ]

    def checked(self, mean: MeanDesign, index: pd.Index) -> MeanDesign:
        self.refuse_values(mean.response_name, mean.observed, index, mean.panel.rows)
        if np.ptp(mean.observed) == 0:
            raise DataError(
                f"The response {mean.response_name!r} is constant, so there is nothing to estimate. Check that the "
                "formula names the right column."
            )
        return mean

    def identified(self, structure: Structure) -> Structure:
        return with_unit_scale(structure, self.title)

    def error_scale(self, scale: Scale, mean: MeanDesign) -> Scale:
        """The latent innovations have variance one."""
        # Few categories hide about this share of a small correlation.
        correlation = scale.correlation / normal_scores(mean.observed).var()
        correlation = float(np.clip(correlation, -HIGHEST_CORRELATION, HIGHEST_CORRELATION))
        variances = np.where(np.arange(len(scale.variances)) > 0, 1 / (1 - correlation**2), 1.0)
        return Scale(1 / (1 - max(correlation, 0)), variances, correlation)

    def describe(self, design: Design) -> list[str]:
        if not design.groupings:
            return []
        if self.link is PROBIT:
            return [
                "The random effects act on the latent normal. With a random intercept alone, of SD σ, the likelihood "
                "is that of glmer and clmm, whose subject-specific coefficients are these times √(1 + σ²)."
            ]
        return [
            "The random effects act on the latent normal, and not on the link's scale. So the model differs from "
            "glmer's and clmm's, whose coefficients are subject-specific. Only with the probit link are the "
            "likelihoods the same."
        ]

    def cautions(self, mean: MeanDesign) -> list[str]:
        return []


def link_sd(link: Link) -> float:
    """The SD of the distribution whose quantiles the logit or the probit gives."""
    return np.pi / np.sqrt(3) if link is LOGIT else 1.0


def on_link_scale(link: Link, latent: NDArray) -> NDArray:
    """Standard normal values, as those of that distribution."""
    return special.log_ndtr(latent) - special.log_ndtr(-latent) if link is LOGIT else latent


def normal_scores(response: NDArray) -> NDArray:
    """The mean of a standard normal within each value's share of the responses."""
    _, place, counts = np.unique(response, return_inverse=True, return_counts=True)
    ends = special.ndtri(np.r_[0, np.cumsum(counts)] / len(response))
    return (-np.diff(np.exp(-(ends**2) / 2)) / np.sqrt(2 * np.pi) * len(response) / counts)[place]


def as_labels(codes: NDArray, labels: Sequence[object], dtype: object) -> NDArray | ExtensionArray:
    """Places among some labels, or NaN, as those labels. A categorical ``dtype`` is kept."""
    column = pd.Series(codes).map(dict(enumerate(labels)))
    if isinstance(dtype, pd.CategoricalDtype):
        return column.astype(dtype).array
    return column.to_numpy()
