"""Choose which of a model's covariance matrices a user means, and evaluate it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.chunks import chunks
from bayescov.errors import SizeError, SpecificationError, listing, suggestion
from bayescov.specification.problem import Problem

MAX_OCCASIONS_SHOWN = 6_000


@dataclass(frozen=True, eq=False)
class Series:
    """One Σ of a model: the whole schedule under shared occasions, or one subject's times."""

    problem: Problem
    index: int

    @property
    def times(self) -> NDArray:
        """Its numeric times."""
        grid = self.problem.design.covariance.grid
        return grid.time[grid.starts[self.index] : grid.starts[self.index + 1]]

    @property
    def labels(self) -> pd.Index:
        """Its times as the user wrote them."""
        return self.problem.design.panel.clock.label(self.times)

    def covariance(self, theta: NDArray) -> NDArray:
        """Σ, (..., n, n), for θ of shape (..., K)."""
        if (n := len(self.times)) > MAX_OCCASIONS_SHOWN:
            raise SizeError(
                f"Σ has {n:,} rows, and at most {MAX_OCCASIONS_SHOWN:,} can be formed. Read the parameters instead."
            )
        return self.problem.bound.matrices(theta, np.array([self.index]))[..., 0, :, :]

    def evaluate(self, function: Callable[[NDArray], NDArray], theta: NDArray) -> Iterator[NDArray]:
        """``function(Σ)`` for θ of shape (draws, K), a chunk of draws at a time. NaN where not identified."""
        grid = self.problem.design.covariance.grid
        hidden = self.problem.identification.hidden(lambda points: function(self.covariance(points)))
        for some in chunks(len(theta), len(self.times) ** 2 + grid.n_pairs + grid.n_rows):
            yield np.where(hidden, np.nan, function(self.covariance(theta[some])))


def choose_series(problem: Problem, subject: Any = None, group: Any = None) -> Series:
    """The series of a subject or a ``by`` group, or the only one."""
    design = problem.design.covariance
    candidates = np.arange(len(design.grid.lengths))
    if subject is not None and group is not None:
        raise SpecificationError("Give subject or group, not both.")
    if subject is not None:
        return Series(
            problem, int(design.patterns.series[design.patterns.of_subject[problem.design.panel.locate(subject)]])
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
    return Series(problem, int(candidates[0]))
