"""The imputation model's fits without each subject in turn."""

from __future__ import annotations

import time
from concurrent.futures import Executor
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from bayescov.analysis.trials.refits import without_cells
from bayescov.analysis.trials.trial_data import Trial
from bayescov.analysis.trials.warm_start import WarmStart
from bayescov.base.delayed_progress import progress_if_slow
from bayescov.base.parallel import run_tasks
from bayescov.errors import BayescovError, SpecificationError
from bayescov.fitting.optimise.linearised import find_maximum
from bayescov.results.fit import Fit
from bayescov.results.point_estimate import PointEstimate

# Each batch takes a copy of the data to its process, so their number must not grow with the subjects.
BATCHES = 64
# Refits that promise to end sooner than this show no progress.
QUIET_SECONDS = 1.0


@dataclass(frozen=True)
class Running:
    """Where the refits run, and whether they may show progress. Neither changes a result."""

    executor: Executor | None
    progress: bool


@dataclass
class Jackknife:
    """The fits without each of m subjects.

    Attributes
    ----------
    values : (m, p + K)
    rebuilt
        By subject, the fits that needed a model of their own, as when a site has no other subject. ``values`` holds
        the full fit for them.
    """

    values: NDArray
    rebuilt: dict[int, PointEstimate] = field(default_factory=dict)


# Strategies and values of δ share these, for as long as the user holds the fit.
_jackknives: WeakKeyDictionary[Fit, Jackknife] = WeakKeyDictionary()


def jackknife(fit: PointEstimate, trial: Trial, running: Running) -> Jackknife:
    """Refit without each subject. One with no measurement leaves the fit as it is."""
    if fit in _jackknives:
        return _jackknives[fit]
    panel = fit.design.panel
    subjects = trial.subject[panel.rows[panel.starts[:-1]]]
    refits = Jackknife(np.tile(fit.values, (len(trial.subjects), 1)))
    failures: dict[int, str] = {}
    near = _near_refits(fit, running)
    with progress_if_slow("Jackknife: building models of their own" if running.progress else None) as tick:
        for place, subject in enumerate(subjects):
            if (values := near[place]) is not None:
                refits.values[subject] = values
                continue
            tick()
            cells = np.zeros(trial.rows.shape, dtype=bool)
            cells[subject] = True
            try:
                model = without_cells(fit.model, trial, cells)
                refits.rebuilt[subject] = PointEstimate(model, find_maximum(model.problem_for(fit.method), fit.method))
            except BayescovError as error:
                failures[subject] = str(error)
                continue
            if failure := refits.rebuilt[subject].solution.failure:
                failures[subject] = f"It did not converge: {failure}."
    if failures:
        raise jackknife_failure(trial, failures)
    _jackknives[fit] = refits
    return refits


def jackknife_failure(trial: Trial, failures: dict[int, str]) -> SpecificationError:
    """The error for refits that failed, from the reason for each subject."""
    return SpecificationError(
        f"The jackknife fails without {trial.name(np.array(list(failures)))}, so there is no standard error. "
        f"{next(iter(failures.values()))} Simplify the model, or use multiple imputation from model.sample()."
    )


def _near_refits(fit: PointEstimate, running: Running) -> list[NDArray | None]:
    """`WarmStart.without` for each of the panel's subjects. The first is timed, to tell how long all will take."""
    start = WarmStart(fit.problem, fit.solution)
    count = len(fit.design.panel.subjects)
    began = time.monotonic()
    first = start.without(0)
    is_slow = count * (time.monotonic() - began) > QUIET_SECONDS
    message = f"Jackknife: refitting without each of {count:,} subjects" if running.progress and is_slow else None
    batches = [batch for batch in np.array_split(np.arange(1, count), BATCHES) if len(batch)]
    found = run_tasks(start.without_each, batches, running.executor, message)
    return [first, *(values for batch in found for values in batch)]
