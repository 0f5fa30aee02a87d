"""What a way of fitting is given: a design, a parameter space and a likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bayescov.design.collapse import collapse
from bayescov.design.whole import Design
from bayescov.likelihood.identification import Identification
from bayescov.likelihood.normal import Likelihood
from bayescov.likelihood.subjects import draw_errors
from bayescov.specification.space import ParameterSpace
from bayescov.structures.bound import BoundStructure


@dataclass(frozen=True, eq=False)
class Problem:
    """The three numerical parts of a model. Code that needs one of them takes that one.

    Attributes
    ----------
    cautions
        What looks amiss in the data, and what they cannot determine.
    notes
        What a reader of any fit should know, the cautions included.
    """

    design: Design
    space: ParameterSpace
    likelihood: Likelihood
    identification: Identification
    cautions: list[str]
    notes: list[str]

    @property
    def bound(self) -> BoundStructure:
        """The map from θ to Σ."""
        return self.likelihood.bound

    def means(self, values: NDArray, rows: slice = slice(None)) -> NDArray:
        """The mean less the offset, (D, measurements), for D rows of (β, θ)."""
        return values[:, self.space.beta] @ self.design.matrix(rows).T

    def draw_response(self, values: NDArray, random: np.random.Generator) -> NDArray:
        """A new response less the offset, (N,), on the model's own measurements, at one (β, θ)."""
        return self.means(values[None])[0] + draw_errors(self.bound, values[None, self.space.theta], random)[0]

    def variant(self, *, subjects: NDArray | None = None, response: NDArray | None = None) -> Problem:
        """The likelihood of only the subjects in a mask, or of another response. Bases and priors stay as they are."""
        design, patterns = self.design, self.design.covariance.patterns
        if response is not None:
            design = replace(design, mean=replace(design.mean, response=response))
        collapsed = collapse(design.mean, patterns, subjects)
        if subjects is not None:
            counts = np.bincount(patterns.of_subject[subjects], minlength=len(patterns.counts))
            patterns = replace(patterns, counts=counts)
        centred = replace(collapsed, values=design.ols.centre(collapsed.values))
        return replace(self, design=design, likelihood=Likelihood(self.bound, patterns, centred, design.ols))
