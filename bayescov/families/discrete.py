"""What the yes/no, ordinal and count families share: a Gaussian copula, with a regression for each margin."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray
from scipy import special

from bayescov.base.requirements import Trait
from bayescov.design.least_squares import LeastSquares
from bayescov.design.linked_mean import LinkedMean
from bayescov.design.mean import MeanDesign
from bayescov.errors import DataError
from bayescov.families.interval import IntervalFamily
from bayescov.families.links import LOGIT, Link
from bayescov.structures.base import Values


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

    @abstractmethod
    def linked(self, mean: MeanDesign) -> LinkedMean:
        """The mean, with a rough fit on the link's scale."""

    def started(self, mean: LinkedMean, ols: LeastSquares, priors: object) -> Self:
        """The family, with start values and default priors that suit that fit, and the values that ``priors`` fixes."""
        return self

    @abstractmethod
    def steps(self, values: Values, eta: NDArray) -> NDArray:
        """Rising values of the response, (R, S), from the least to nearly all that one η, (R,), makes possible."""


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
