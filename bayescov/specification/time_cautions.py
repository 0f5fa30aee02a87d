"""Warnings that a structure sees time otherwise than the user probably does."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.data.panel import Panel
from bayescov.errors import listing
from bayescov.specification.arguments import Arguments
from bayescov.structures.base import Structure

# The share of a step by which a planned visit may be early or late. Calendar months differ by less.
STEP_TOLERANCE = 0.15
IN_CONTINUOUS_TIME = "a structure in continuous time, such as Exponential()"


def ranked_visits(structure: Structure, panel: Panel) -> list[str]:
    """A caution if the structure measures time, and the visits' labels give only their order."""
    clock = panel.clock
    if not (structure.measures_time and clock.ranked and len(panel.times) > 2):
        return []
    times = listing(f"{label} = {number:g}" for label, number in clock.numbers.items())
    return [
        f"{type(structure).__name__} works in continuous time, but the labels of {clock.column!r} give only an order, "
        f"so the visits are taken as equally spaced: {times}. Give time= a column of numbers, dates or durations."
    ]


def miscounted_steps(name: str, arguments: Arguments, panel: Panel, shared: bool) -> list[str]:
    """A caution if the occasions that were inferred hide a gap or invent one. ``name`` is of what counts steps."""
    follows = np.flatnonzero(np.diff(panel.subject) == 0)
    is_stated = arguments.schedule is not None or arguments.occasions == "own"
    if is_stated or len(follows) == 0:
        return []
    if not shared:
        lags = np.diff(panel.time)[follows]
        usual = np.quantile(lags, 0.5, method="lower")
        long = lags > (1.5 - 1e-9) * usual
        # Wholly irregular times have no usual interval, and so no missed visits.
        if not long.any() or np.mean(np.abs(lags / usual - 1) <= STEP_TOLERANCE) < 1 / 3:
            return []
        return [
            f"{name} counts steps along each subject's own visits, because subjects share too few times. That closes "
            f"gaps: {long.sum():,} intervals of up to {lags.max():g} count as one step, as the usual {usual:g} does. "
            f"If entry was staggered, pass time_origin='subject'. Otherwise use {IN_CONTINUOUS_TIME}, or pass "
            "occasions='own' to accept this."
        ]
    entries = panel.occasion[panel.starts[:-1]]
    if np.ptp(entries) > 0 and np.mean(np.diff(panel.occasion)[follows] == 1) < 1 / 3:
        return [
            f"{name} counts steps along one schedule of everybody's times, in which most successive visits of a "
            "subject are not neighbours. If entry was staggered, pass time_origin='subject'. Otherwise use "
            f"{IN_CONTINUOUS_TIME}, or list the times in schedule= to accept this."
        ]
    if len(before := _before_holes(panel.times)) == 0:
        return []
    labels = panel.clock.label(panel.times)
    holes = listing((f"{labels[t]} and {labels[t + 1]}" for t in before), 4)
    return [
        f"{name} counts steps, and nobody has a visit between {holes}, so that gap counts as one step, as the shorter "
        f"ones do. List the planned visits in schedule=, with any that nobody attended, or use {IN_CONTINUOUS_TIME}."
    ]


def _before_holes(times: NDArray) -> NDArray:
    """The places after which an evenly spaced schedule skips whole steps. At least half its gaps must be one step."""
    gaps = np.diff(times)
    steps = gaps / np.median(gaps[gaps < (1 + STEP_TOLERANCE) * gaps.min()])
    whole = np.round(steps)
    is_even = np.mean(whole == 1) >= 0.5 and np.all(np.abs(steps - whole) <= STEP_TOLERANCE)
    return np.flatnonzero((whole > 1) & is_even)
