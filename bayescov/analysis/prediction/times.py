"""Where a new time may stand in a subject's series, without changing Σ among the visits that were fitted."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.design.grid import Grid
from bayescov.design.layout import ranges
from bayescov.design.occasions import Patterns
from bayescov.errors import BayescovError, SpecificationError, listing
from bayescov.specification.problem import Problem
from bayescov.structures.bound import BoundStructure
from bayescov.structures.own_effects import GivenEffects

MAX_NEW_STEPS = 1_000


def bind(
    problem: Problem, lengths: NDArray, time: NDArray, covariates: pd.DataFrame, groups: NDArray
) -> BoundStructure:
    """The model's structure on other series of visits, which are sorted by group."""
    design = problem.design.covariance
    grid = Grid(lengths, design.needs.band, time, covariates.reset_index(drop=True), design.visits.grid.schedule)
    each = np.arange(len(lengths))
    patterns = Patterns(each, each, np.ones_like(each), lengths, np.arange(grid.n_rows))
    problem.bound.structure.check_grid(grid)
    return problem.bound.on(design.on_grid(grid, patterns, groups))


class Timeline:
    """The rules of a problem's structure about time."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.structure = problem, problem.bound.structure.written
        self.schedule = problem.design.covariance.visits.grid.schedule

    @cached_property
    def is_continuous(self) -> bool:
        """Whether the covariance of two visits is the same whichever other visits exist.

        It is found by taking visits out of a series, so that it also holds for a user's structure.
        """
        if self.structure.per_occasion or self.structure.counts_steps:
            return False
        design, width = self.problem.design.covariance.visits, self.problem.design.panel.width
        series = int(design.grid.lengths.argmax())
        place = np.arange(min(design.grid.longest, 6))

        def covariance(kept: NDArray) -> NDArray:
            rows = design.grid.starts[series] + kept
            parts = design.grid.time[rows], design.grid.covariates.iloc[rows], design.series_group[[series]]
            bound = bind(self.problem, np.array([len(rows)]), *parts)
            if self.problem.own is not None:
                bound = GivenEffects(bound.declared, bound.design, np.array([0]))
            return bound.matrices(bound.generic_theta(), np.array([0]))[0]

        def part(kept: NDArray) -> NDArray:
            rows = ranges(kept * width, np.full(len(kept), width))
            return whole[np.ix_(rows, rows)]

        try:
            whole = covariance(place)
            return len(place) > 1 and all(
                np.allclose(covariance(kept), part(kept), rtol=1e-9, atol=1e-13 * whole.max())
                for kept in (place[1:], np.delete(place, 1))
            )
        except BayescovError:
            return False

    def extended(self, new: NDArray) -> NDArray:
        """The shared schedule, continued in its own steps through some sorted times that are not on it."""
        times, gap, name = self.schedule.times, self.schedule.gap, type(self.structure).__name__
        if len(new) == 0:
            return times
        if self.structure.per_occasion:
            raise SpecificationError(
                f"{name} has parameters for the visits {listing(self.schedule.labels)} only, so it says nothing "
                f"about a measurement at {self.show(new)}. Predict the mean there, or fit a structure in continuous "
                "time, such as Exponential()."
            )
        steps = np.round((new - times[-1]) / gap)
        # Calendar months are one step each, though they differ by a few days.
        slack = np.minimum(steps * np.ptp(np.diff(times)) if len(times) > 1 else 0.0, 0.1 * gap) + 1e-6 * gap
        stray = (steps < 1) | (np.abs(new - times[-1] - steps * gap) > slack) | np.r_[False, np.diff(steps) == 0]
        if stray.any():
            raise SpecificationError(
                f"{name} builds Σ visit by visit, so a visit at {self.show(new[stray])} would change it. New times "
                f"can only continue the schedule in its own steps: {self.show(times[-1] + gap * np.arange(1, 3))} "
                "and so on. Otherwise list the time in schedule= and refit, or fit a structure in continuous time, "
                "such as Exponential()."
            )
        if steps[-1] > MAX_NEW_STEPS:
            raise SpecificationError(
                f"{self.show(new[-1:])} is {steps[-1]:,.0f} steps past the schedule, and the limit is "
                f"{MAX_NEW_STEPS:,}. Check the unit of time."
            )
        return np.r_[times, np.interp(np.arange(1, steps[-1] + 1), np.r_[0, steps], np.r_[times[-1], new])]

    def refuse_insertion(self, subject: object, new: NDArray) -> SpecificationError:
        """The error for new times before a subject's last observed visit, under own occasions."""
        return SpecificationError(
            f"{type(self.structure).__name__} builds Σ on each subject's own visits, so putting {self.show(new)} "
            f"among those of subject {subject} would change the Σ that was fitted. Ask for later times, or fit with "
            "occasions='shared' or a structure in continuous time, such as Exponential()."
        )

    def show(self, times: NDArray) -> str:
        """Times for a message."""
        clock = self.problem.design.panel.clock
        return listing(times.tolist() if clock.kind == "label" else clock.label(times), 4)
