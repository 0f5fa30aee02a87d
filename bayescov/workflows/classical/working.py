"""Working correlations from the moments of residuals, and the iteration that alternates them with β."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bayescov.design.batching import SubjectBatch, subject_batches
from bayescov.design.design import Design
from bayescov.errors import IdentificationError, SizeError
from bayescov.likelihood.solvers.triangles import invert_lower
from bayescov.results.inference.sandwich import WeightedFit

MAX_ITERATIONS = 200
MAX_OCCASIONS = 5_000
# Steps in standard errors: the longest that may end the iteration, and one that always does.
SHORT_STEP = 0.01
NO_STEP = 1e-9

# Gives a cluster's matrices B, (s, k, k), with W = B'B.
Whitener = Callable[[SubjectBatch], NDArray]


class BatchedDesign:
    """A model's subjects, grouped for batched algebra. It serves any response on the same design.

    Attributes
    ----------
    visit : (N,)
        Each measurement's place among the ``size`` occasions.
    basis : (N, p)
        Q, where X = QR.
    """

    def __init__(self, design: Design) -> None:
        panel = design.panel
        schedule = design.covariance.grid.schedule
        self.panel = panel
        self.size = schedule.size
        self.ols = design.ols
        self.visit = panel.occasion if schedule.shared else panel.position
        self.basis = design.matrix() @ design.ols.inverse
        self.groups = subject_batches(design.covariance.grid, design.covariance.patterns)

    def scale(self, residual: NDArray) -> float:
        """The residual sum of squares over N − p."""
        return float(residual @ residual) / (len(residual) - self.basis.shape[1])

    def fit(self, response: NDArray, whitener: Whitener | None, slopes: NDArray | None = None) -> WeightedFit:
        """Weighted least squares, with each row of X multiplied by its entry of ``slopes`` (N,)."""
        if whitener is not None and (longest := self.panel.counts.max()) > MAX_OCCASIONS:
            raise SizeError(
                f"Weights take at most {MAX_OCCASIONS:,} measurements per subject, and one has {longest:,}. "
                "Use working='independence', or a Model with a banded structure."
            )
        values = np.column_stack([self.basis if slopes is None else self.basis * slopes[:, None], response])
        blocks = [values[group.measurements] for group in self.groups]
        if whitener is not None:
            blocks = [whitener(group) @ block for group, block in zip(self.groups, blocks, strict=True)]
        return WeightedFit(blocks)


class Weighting(ABC):
    """The weight matrices W of the estimating equations.

    Attributes
    ----------
    has_scale
        Whether W⁻¹ is a covariance, and not a correlation that the scale multiplies.
    """

    has_scale = False

    @abstractmethod
    def whitener(self, cluster: SubjectBatch) -> NDArray:
        """See `Whitener`. Raises LinAlgError unless W is positive definite."""

    @property
    def weights(self) -> Whitener | None:
        """`whitener`, or None where W is the identity."""
        return self.whitener


class MomentCorrelation(Weighting):
    """A working correlation with the parameters ``alpha``."""

    def __init__(self, alpha: NDArray) -> None:
        self.alpha = alpha

    @classmethod
    @abstractmethod
    def estimated(cls, clusters: BatchedDesign, residual: NDArray) -> Self:
        """From the moments of residuals (N,)."""

    @abstractmethod
    def between(self, first: NDArray, second: NDArray) -> NDArray:
        """The correlation between two visits."""

    def whitener(self, cluster: SubjectBatch) -> NDArray:
        matrices = self.between(cluster.visits[:, :, None], cluster.visits[:, None, :])
        whitener = invert_lower(np.linalg.cholesky(matrices))
        return whitener if len(whitener) == 1 else whitener[cluster.pattern]


def _too_few(what: str) -> IdentificationError:
    return IdentificationError(f"This working correlation needs {what}. Use working='independence'.")


class Independence(MomentCorrelation):
    """No correlation."""

    @property
    def weights(self) -> None:
        return None

    @classmethod
    def estimated(cls, clusters: BatchedDesign, residual: NDArray) -> Self:
        return cls(np.zeros(()))

    def between(self, first: NDArray, second: NDArray) -> NDArray:
        return (first == second).astype(float)


class Exchangeable(MomentCorrelation):
    """The sum of products over all pairs, divided by the scale and by the number of pairs less p."""

    @classmethod
    def estimated(cls, clusters: BatchedDesign, residual: NDArray) -> Self:
        counts = clusters.panel.counts
        spare = counts @ (counts - 1) - 2 * clusters.basis.shape[1]
        if spare <= 0:
            raise _too_few("more pairs of measurements within subjects than mean coefficients")
        totals = np.bincount(clusters.panel.subject, residual)
        return cls((totals @ totals - residual @ residual) / (clusters.scale(residual) * spare))

    def between(self, first: NDArray, second: NDArray) -> NDArray:
        return np.where(first == second, 1.0, self.alpha)


class FirstOrder(MomentCorrelation):
    """α^steps. α is the subjects' mean products at adjacent visits, summed, over their mean squares, summed."""

    @classmethod
    def estimated(cls, clusters: BatchedDesign, residual: NDArray) -> Self:
        subject = clusters.panel.subject
        counts = clusters.panel.counts
        adjacent = np.flatnonzero((np.diff(subject) == 0) & (np.diff(clusters.visit) == 1))
        if not len(adjacent):
            raise _too_few("a subject with measurements at two adjacent visits")
        pairs = np.bincount(subject[adjacent], minlength=len(counts))
        products = residual[adjacent] * residual[adjacent + 1] / pairs[subject[adjacent]]
        return cls(products.sum() / np.sum((np.bincount(subject, residual**2) / counts)[pairs > 0]))

    def between(self, first: NDArray, second: NDArray) -> NDArray:
        return self.alpha ** np.abs(first - second)


class Free(MomentCorrelation):
    """Each pair's mean product, over the subjects who have both visits, divided by the overall mean square."""

    @classmethod
    def estimated(cls, clusters: BatchedDesign, residual: NDArray) -> Self:
        wide, seen = np.zeros((2, len(clusters.panel.counts), clusters.size))
        wide[clusters.panel.subject, clusters.visit] = residual
        seen[clusters.panel.subject, clusters.visit] = 1.0
        together = seen.T @ seen
        alpha = wide.T @ wide / np.where(together > 0, together, np.nan) / np.mean(residual**2)
        np.fill_diagonal(alpha, 1.0)
        return cls(alpha)

    def between(self, first: NDArray, second: NDArray) -> NDArray:
        return self.alpha[first, second]


WORKING: dict[str, type[MomentCorrelation]] = {
    "independence": Independence,
    "exchangeable": Exchangeable,
    "ar1": FirstOrder,
    "unstructured": Free,
}


class Solved(NamedTuple):
    """β̂, with the weighted fit and working correlation that gave it, and the scale of its residuals."""

    beta: NDArray
    fit: WeightedFit
    working: Weighting
    scale: float
    converged: bool


def step_length(fit: WeightedFit, scale: float) -> float:
    """In naive standard errors."""
    return float(np.linalg.norm(np.linalg.solve(fit.root, fit.shift)) / np.sqrt(scale))


def has_settled(distance: float, step: NDArray, beta: NDArray, tolerance: float, longest: float = SHORT_STEP) -> bool:
    """Whether a step in β, which is ``distance`` standard errors long, ends the iteration."""
    # The relative rule is that of R's gee. Alone it would stop at once under a large mean, and never at a zero.
    return bool(distance < NO_STEP or (distance < longest and all(np.abs(step) <= tolerance * np.abs(beta))))


def iterate(clusters: BatchedDesign, response: NDArray, kind: type[MomentCorrelation], tolerance: float) -> Solved:
    """Alternate from the OLS fit. Raises LinAlgError if a correlation on the way is not positive definite."""
    start = clusters.basis.T @ response
    residual = response - clusters.basis @ start
    beta = clusters.ols.inverse @ start
    for _ in range(MAX_ITERATIONS):
        working = kind.estimated(clusters, residual)
        fit = clusters.fit(residual, working.weights)
        step = clusters.ols.inverse @ fit.shift
        distance = step_length(fit, clusters.scale(residual))
        residual = residual - clusters.basis @ fit.shift
        beta = beta + step
        if settled := has_settled(distance, step, beta, tolerance):
            break
    return Solved(beta, fit, working, clusters.scale(residual), settled)
