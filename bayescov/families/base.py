"""What every family provides.

A subject's n errors are √s times a normal vector with covariance Σ, for one random factor s that the family
defines. Any part of the vector then has the same family, which is what lets a missed visit be marginalised, and
the density depends on the errors only through their squared distance d² = r'Σ⁻¹r.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray

from bayescov.base.arrays import Array, Namespace
from bayescov.base.requirements import Trait
from bayescov.design.design import Design
from bayescov.design.formulas import Terms
from bayescov.design.grid import Grid
from bayescov.design.least_squares import LeastSquares, Scale
from bayescov.design.mean import MeanDesign
from bayescov.errors import thread_filter
from bayescov.families.continuous import of_continuous_responses
from bayescov.families.law import Law
from bayescov.families.links import IDENTITY
from bayescov.structures.base import Structure, Values
from bayescov.structures.parameter import Parameter

LOG_2PI = float(np.log(2 * np.pi))
COMPLEX_STEP = 1e-30
RELATIVE_STEP = 1e-5


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a subject's measurements about their mean, given Σ.

    A subclass declares `parameters`, and gives its `deviance` and the `Law` that `given` returns. Derivatives, the
    information, the sampler's kernel, the PyMC graph, predictions and cross-validation follow from those. The
    methods that read the data or shape the model leave them as they are, unless a family says otherwise.
    """

    # From the mean of a response to the linear predictor.
    link = IDENTITY
    # Whether the response is a whole number, which only Σ's correlations reach.
    is_discrete = False
    is_yes_no = False
    # The name of the parameter, if any, whose entries must rise.
    rising = ""

    def parameters(self) -> list[Parameter]:
        """The family's own parameters, each one number, with start values and default priors."""
        return []

    @abstractmethod
    def deviance(self, values: Values, squared: Array, n: NDArray, xp: Namespace) -> Array:
        """−2 log density of n errors at the squared distance d², less n log 2π + log|Σ|. The normal's is d².

        ``squared`` has shape (..., m), the counts ``n`` have shape (m,), and each of ``values`` has shape (..., 1).
        ``xp`` is as in `Structure.factors`. No errors at all have a deviance of zero.
        """

    @abstractmethod
    def given(self, values: Values, known: NDArray, squared: NDArray) -> Law:
        """The law of a subject's other errors, given ``known`` of them at d². Shapes are as in `deviance`."""

    @property
    def is_normal(self) -> bool:
        """Whether the deviance is d² itself, so that subjects may be collapsed and distances are not needed."""
        return False

    @property
    def trait(self) -> Trait | None:
        """Its column in the table of requirements."""
        return None if self.is_normal else Trait.HEAVY_TAILS

    @property
    def title(self) -> str:
        """As it stands in a sentence."""
        return f"the {type(self).__name__} family"

    @property
    def notes(self) -> list[str]:
        """What a reader of any fit should know."""
        return [f"Subjects follow {self.title}. The parameters describe the scale matrix, not the covariance."]

    @property
    def prediction_notes(self) -> list[str]:
        """What a reader of its predictions should know."""
        return []

    @property
    def categories(self) -> tuple[object, ...]:
        """The ordered values of a response whose mean is a probability for each. Empty where the mean is one number."""
        return ()

    def probabilities(self, values: Values, eta: NDArray) -> NDArray:
        """Those of the `categories`, (D, m, categories), at linear predictors (D, m). ``values`` are (D, ·)."""
        raise NotImplementedError(f"{type(self).__name__} has categories, and so must give their probabilities.")

    def mean(self, values: Values, eta: NDArray) -> NDArray:
        """That of the response, or of its category's place, at some linear predictors."""
        return self.link.inverse(eta)

    def limits_to(self, other: Family) -> list[str] | None:
        """The parameters that lie on a boundary where this family becomes the other. None if it never does."""
        return [] if other == self else None

    def learn(self, left: Terms, data: pd.DataFrame) -> Self:
        """The family, with what it must know of the data's labels."""
        return self

    def columns(self, data: pd.DataFrame) -> list[str]:
        """The data's columns that it reads beside the response. They may have empty cells."""
        return []

    def coded(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with numbers for the response's labels."""
        return frame

    def labelled(self, name: str, codes: NDArray) -> NDArray | ExtensionArray:
        """The inverse of `coded`, for a column that may hold NaN."""
        return codes

    def refuse_values(self, name: str, response: NDArray, index: pd.Index, rows: NDArray) -> None:  # noqa: B027
        """Raise for values that the family cannot give. ``rows`` are their positions in a frame with this index."""

    def checked(self, mean: MeanDesign, index: pd.Index) -> MeanDesign:
        """The mean, unless its response is one that the family cannot give. ``index`` names the input's rows."""
        return mean

    def linked(self, mean: MeanDesign) -> MeanDesign:
        """The mean, with a rough fit on the link's scale."""
        return mean

    def identified(self, structure: Structure) -> Structure:
        """The structure, without a scale that the response cannot show."""
        return structure

    def check_grid(self, grid: Grid) -> None:  # noqa: B027
        """Raise for series that the family cannot take."""

    def started(self, mean: MeanDesign, ols: LeastSquares, priors: object) -> Self:
        """The family, with start values and default priors that suit a rough fit, and what ``priors`` fixes."""
        return self

    def error_scale(self, scale: Scale, mean: MeanDesign) -> Scale:
        """Rough sizes for Σ, from those of that fit's residuals."""
        return scale

    def describe(self, design: Design) -> list[str]:
        """What a reader should know beside the `notes`, with these data."""
        return []

    def cautions(self, mean: MeanDesign) -> list[str]:
        """What looks amiss in the response."""
        return of_continuous_responses(mean)

    def inexact(self, mean: MeanDesign) -> NDArray:
        """Masks, (N, 3), of the measurements that are not exact, are censored below, and are censored above."""
        return np.zeros((len(mean.observed), 3), dtype=bool)

    def weights(self, values: Values, squared: NDArray, n: NDArray) -> NDArray:
        """The deviance's derivative by d², which is how much each subject counts. It averages one."""
        if self._is_analytic:
            return self.deviance(values, squared + 1j * COMPLEX_STEP, n, np).imag / COMPLEX_STEP
        step = RELATIVE_STEP * (squared + RELATIVE_STEP)
        return (self.deviance(values, squared + step, n, np) - self.deviance(values, squared - step, n, np)) / (
            2 * step
        )

    def scores(self, values: Values, squared: NDArray, n: NDArray) -> NDArray:
        """The log density's derivative by each parameter, of shape (parameters, ..., m)."""

        def moved(name: str, step: Array) -> NDArray:
            return self.deviance({**values, name: values[name] + step}, squared, n, np)

        slopes = np.empty((len(values), *squared.shape))
        for slope, name in zip(slopes, values, strict=True):
            if self._is_analytic:
                slope[:] = moved(name, 1j * COMPLEX_STEP).imag / COMPLEX_STEP
            else:
                step = RELATIVE_STEP * (np.abs(values[name]) + RELATIVE_STEP)
                slope[:] = (moved(name, step) - moved(name, -step)) / (2 * step)
        return -slopes / 2

    @cached_property
    def _is_analytic(self) -> bool:
        """Whether complex steps agree with differences; abs or a special function may prevent it."""

        def along(step: complex) -> NDArray:
            values = {each.name: np.atleast_1d(each.start) + step for each in self.parameters()}
            return self.deviance(values, np.array([0.7, 9.0]) + np.pi * step, np.array([1, 4]), np)

        try:
            with thread_filter("error", np.exceptions.ComplexWarning):
                exact = along(1j * COMPLEX_STEP).imag / COMPLEX_STEP
        except (TypeError, ValueError, np.exceptions.ComplexWarning):
            return False
        return bool(np.allclose(exact, (along(1e-6) - along(-1e-6)) / 2e-6, rtol=1e-6))
