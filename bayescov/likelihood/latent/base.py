"""What fitting asks of a likelihood with latent values: to integrate them out, or to hand them to a sampler."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.design.design import Design
from bayescov.likelihood.compiled.program import Evaluator
from bayescov.likelihood.compiled.tape import Tape

# A log likelihood that may be further than this from the exact one draws a warning.
TOLERANCE = 0.05


class IntegratedTerms(NamedTuple):
    """The log likelihood of each of U distinct subjects, with the latent values integrated out.

    Attributes
    ----------
    values : (U,)
    scores : (U, p + K)
        Their derivatives by (β, θ). Unless they were asked for, it may be anything.
    least_variance
        The smallest conditional variance of a measurement, as a share of the residual variance.
    """

    values: NDArray
    scores: NDArray
    least_variance: float = 1.0


class Latent(ABC):
    """A likelihood whose subjects are independent integrals, under one fixed rule of integration.

    A fixed rule makes the likelihood a smooth function of (β, θ). It is accurate near the values that it was made for,
    and `adapted` and `settled` make others. The one that a `Problem` starts with is cheap.

    Attributes
    ----------
    of_subject : (m,)
        Each subject's term. Subjects with the same data may share one.
    counts : (U,)
        How many subjects each term stands for. It is zero for one that is left out.
    error
        How far the log likelihood may be from the exact one. It is NaN until the rule has `settled`.
    """

    of_subject: NDArray
    counts: NDArray
    error: float = np.nan

    @abstractmethod
    def terms(self, values: NDArray, differentiate: bool = True) -> IntegratedTerms:
        """At one (β, θ). Raises LinAlgError where the likelihood is undefined. Threads may call it side by side."""

    @abstractmethod
    def adapted(self, values: NDArray) -> Self:
        """A cheap rule that suits these values."""

    @abstractmethod
    def settled(self, values: NDArray) -> Self:
        """A rule that is refined until its ``error`` at these values is under `TOLERANCE`, or it can be no more.

        It depends on the values alone, so that a saved fit finds its own log likelihood again.
        """

    @property
    @abstractmethod
    def description(self) -> str:
        """How the rule integrates, to follow "Integrated by"."""

    @abstractmethod
    def augmented(self, values: NDArray) -> Augmented:
        """The exact joint density, in coordinates that suit a posterior whose mode lies at these values."""

    @abstractmethod
    def variant(self, design: Design, subjects: NDArray | None) -> Self:
        """For a design with another response, and for only the subjects in a mask, if there is one."""

    def joint(self, values: NDArray, differentiate: bool = True) -> tuple[float, NDArray]:
        """As `Likelihood.joint`."""
        try:
            terms = self.terms(values, differentiate)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(values))
        return float(self.counts @ terms.values), self.counts @ terms.scores if differentiate else np.zeros(len(values))

    def pointwise(self, values: NDArray) -> NDArray:
        """Each subject's log likelihood, (D, m), for D rows of (β, θ)."""
        return np.array([self.terms(row, differentiate=False).values for row in values])[:, self.of_subject]

    def totals(self, values: NDArray) -> NDArray:
        """The log likelihood at each of D rows of (β, θ). It is −inf where it is undefined."""
        return np.array([self.joint(row, differentiate=False)[0] for row in values])

    def refuse_unbounded(self) -> None:  # noqa: B027
        """Raise if the data show that the likelihood has no maximum."""

    def refuse_maximum(self) -> None:  # noqa: B027
        """Raise if no rule is accurate enough for ML or the MAP."""

    def for_climbing(self, values: NDArray) -> Self:
        """A rule under which a maximum or a posterior near these values is accurate. By default it has `settled`."""
        return self.settled(values)

    def for_curvature(self, values: NDArray) -> Self:
        """A rule that is accurate enough for second derivatives there, where this settled one is."""
        return self

    def to_confirm_curvature(self) -> list[Self]:
        """Finer and finer rules, if this one settled so slowly that its second derivatives may not have."""
        return []


class Augmented(ABC):
    """The joint log density of the data and of ``size`` further coordinates, which NUTS carries beside (β, θ).

    Each should be about standard normal in the posterior. The first ``n_kept`` are recorded with each draw.
    """

    size: int
    n_kept: int = 0

    @abstractmethod
    def outputs(self, values: Array, extra: Array, xp: Namespace) -> Sequence[Array]:
        """What the kernel reads, from (β, θ) and the further coordinates, on the tape or in NumPy.

        The last is a number that the kernel adds to the log density.
        """

    @abstractmethod
    def evaluator(self, tape: Tape) -> Evaluator:
        """The kernel on a tape of those outputs, for one thread."""

    def recorded(self, values: NDArray, kept: NDArray) -> NDArray:
        """The latent values (..., k) that draws of (β, θ) and of the kept coordinates stand for."""
        return kept
