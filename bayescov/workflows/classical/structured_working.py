"""A covariance structure as the working covariance: its normal likelihood, on the Pearson residuals."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bayescov.api.model import Model
from bayescov.design.batching import SubjectBatch
from bayescov.errors import IdentificationError, SpecificationError, held_warnings
from bayescov.fitting.optimise.solution import Solution, optimise
from bayescov.likelihood.solvers.triangles import invert_lower
from bayescov.likelihood.subjects import subject_covariances
from bayescov.results.point_estimate import PointEstimate
from bayescov.workflows.classical.working import Weighting


class FittedStructure(Weighting):
    """Σ(θ̂) of the Pearson residuals, with θ̂ the maximum of their likelihood about a mean of zero."""

    has_scale = True

    def __init__(self, model: Model, solution: Solution) -> None:
        self.model = model
        self.solution = solution
        self._whiteners: dict[int, NDArray] = {}

    @property
    def estimate(self) -> PointEstimate:
        """θ̂ and its matrices. Its likelihood and standard errors say nothing of the response."""
        return PointEstimate(self.model, self.solution)

    def whitener(self, cluster: SubjectBatch) -> NDArray:
        if not self._whiteners:
            for _, batch, covariance in subject_covariances(self.model.problem.bound, self.solution.values[None]):
                self._whiteners[batch.subjects[0]] = invert_lower(np.linalg.cholesky(covariance[0]))
        whitener = self._whiteners[cluster.subjects[0]]
        return whitener if len(whitener) == 1 else whitener[cluster.pattern]


def structure_fitter(model: Model, pearson: NDArray) -> Callable[[NDArray], FittedStructure]:
    """A function that fits the model's structure to residuals (N,). Those given here set its start and units."""
    if model.problem.bound.declared.is_hierarchical:
        raise SpecificationError(
            f"{type(model.covariance).__name__} is a hierarchical prior, and estimating equations have no priors. "
            "Use ModifiedCholesky() or Unstructured() as the working covariance."
        )
    of_residuals = residual_model(model, pearson)

    def fit(residual: NDArray) -> FittedStructure:
        solution = optimise(of_residuals.problem.variant(response=residual), "ml")
        if solution.failure is not None:
            raise IdentificationError(
                f"The working covariance {model.covariance!r} cannot be fitted to the Pearson residuals: "
                f"{solution.failure}. Choose one with fewer parameters."
            )
        return FittedStructure(of_residuals, solution)

    return fit


def residual_model(model: Model, pearson: NDArray) -> Model:
    """The model's structure, for residuals (N,) about a mean of zero."""
    name = "pearson_residual"
    while name in model.data.columns:
        name += "_"
    column = np.full(len(model.data), np.nan)
    column[model.problem.design.panel.rows] = pearson
    # The model of the response has given every caution on these rows.
    with held_warnings():
        return model.replace(formula=f"{name} ~ 0", data=model.data.assign(**{name: column}))
