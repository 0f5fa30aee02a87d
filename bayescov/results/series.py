"""Choose which of a model's covariance matrices a user means, and evaluate it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.chunks import chunks
from bayescov.errors import SizeError, SpecificationError, listing, suggestion
from bayescov.specification.problem import Problem
from bayescov.structures.bound import BoundStructure

MAX_OCCASIONS_SHOWN = 6_000


@dataclass(frozen=True, eq=False)
class Series:
    """One Σ of a model: the whole schedule under shared occasions, or one subject's times."""

    problem: Problem
    bound: BoundStructure
    index: int
    # Under heavy tails, whether to give the scale matrix in place of the covariance.
    as_scale: bool = False

    @property
    def _rows(self) -> slice:
        return slice(*self.bound.grid.starts[self.index : self.index + 2])

    @property
    def times(self) -> NDArray:
        """Its numeric times."""
        return self.bound.grid.time[self._rows]

    @property
    def has_unknown_visits(self) -> bool:
        """Whether Σ needs the covariates of a visit that was missed."""
        return bool(self.bound.grid.unknown[self._rows].any())

    @property
    def labels(self) -> pd.Index:
        """Its times as the user wrote them, with the responses if there are several."""
        return self.problem.design.panel.labels(self.times, self.bound.grid.response[self._rows])

    def covariance(self, theta: NDArray) -> NDArray:
        """Σ, (..., n, n), for θ of shape (..., K). NaN at a missed visit whose covariates are unknown."""
        if (n := len(self.times)) > MAX_OCCASIONS_SHOWN:
            raise SizeError(
                f"Σ has {n:,} rows, and at most {MAX_OCCASIONS_SHOWN:,} can be formed. Read the parameters instead."
            )
        unknown = self.bound.grid.unknown[self._rows]
        matrix = self.bound.matrices(theta, np.array([self.index]))[..., 0, :, :]
        if not self.as_scale:
            factor = self.problem.covariance_factor(theta)
            if np.isinf(factor).any():
                raise SpecificationError(
                    "The tails are too heavy to have a covariance, as the t's are with ν ≤ 2. Use scale_matrix()."
                )
            matrix = matrix * factor[..., None]
        return np.where(unknown | unknown[:, None], np.nan, matrix)

    def evaluate(self, function: Callable[[NDArray], NDArray], theta: NDArray) -> Iterator[NDArray]:
        """``function(Σ)`` for θ of shape (draws, K), a chunk of draws at a time. NaN where not identified."""
        grid = self.bound.grid
        hidden = self.problem.identification.hidden(lambda points: function(self.covariance(points)))
        for some in chunks(len(theta), len(self.times) ** 2 + grid.n_pairs + grid.n_rows):
            yield np.where(hidden, np.nan, function(self.covariance(theta[some])))


def choose_series(problem: Problem, subject: object = None, group: object = None) -> Series:
    """The series of a subject or a ``by`` group, or the only one. Only a subject's has weights."""
    problem.require("covariance")
    bound = problem.unweighted if subject is None else problem.bound
    design = bound.design
    candidates = np.arange(len(design.grid.lengths))
    if subject is not None and group is not None:
        raise SpecificationError("Give subject or group, not both.")
    if subject is not None:
        return Series(
            problem,
            bound,
            int(design.patterns.series[design.patterns.of_subject[problem.design.panel.locate(subject)]]),
        )
    if group is not None:
        if design.groups is None:
            raise SpecificationError("group= needs a structure with by=. Pick a subject with subject= instead.")
        if group not in design.groups:
            raise SpecificationError(f"No group is called {group!r}. {suggestion(group, design.groups)}")
        candidates = candidates[design.series_group == design.groups.get_loc(group)]
    if len(candidates) > 1:
        groups = "" if design.groups is None or group is not None else f", or a group= from {listing(design.groups)}"
        raise SpecificationError(
            f"Subjects have different covariance matrices in this model. Pick one, as in "
            f"subject={problem.design.panel.subjects.tolist()[0]!r}{groups}."
        )
    return Series(problem, bound, int(candidates[0]))
