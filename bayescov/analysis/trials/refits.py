"""The imputation model's fits: without the measurements that follow an event, and without each subject in turn."""

from __future__ import annotations

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from bayescov.analysis.prediction.response import Response
from bayescov.analysis.trials.events import Events
from bayescov.analysis.trials.trial_data import Trial
from bayescov.analysis.trials.warm_start import WarmStart
from bayescov.errors import BayescovError, ConvergenceWarning, SpecificationError, held_warnings, warn
from bayescov.fitting.optimise.solution import optimise
from bayescov.fitting.sample.laplace import laplace_chains
from bayescov.fitting.sample.nuts import sample_chains
from bayescov.results.fit import Fit
from bayescov.results.point_estimate import PointEstimate
from bayescov.results.posterior_draws import PosteriorDraws
from bayescov.specification.specification import Specification

SAMPLER_SETTINGS = ("tune", "target_accept", "engine")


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
_before_events: WeakKeyDictionary[Fit, tuple[bytes, Fit]] = WeakKeyDictionary()
_jackknives: WeakKeyDictionary[Fit, Jackknife] = WeakKeyDictionary()


def imputation_fit(fit: Fit, events: Events) -> Fit:
    """The fit itself or, if some measurements follow an event that is not MAR, its like without them."""
    _require_converged(fit, f"The {fit.title}")
    withheld = events.withheld
    if events.trial.is_new or not withheld.any():
        return fit
    if fit not in _before_events or _before_events[fit][0] != withheld.tobytes():
        subject = "The imputation model, which leaves out the measurements after an event,"
        try:
            refitted = _fit_alike(fit, _without(fit.model, events.trial, withheld))
        except BayescovError as error:
            raise type(error)(f"{subject} cannot be fitted. {error}") from None
        _require_converged(refitted, subject)
        _before_events[fit] = withheld.tobytes(), refitted
    refitted = _before_events[fit][1]
    for caution in refitted.cautions:
        warn(f"In the fit without the measurements after an event: {caution}", ConvergenceWarning)
    return refitted


def jackknife(fit: PointEstimate, trial: Trial) -> Jackknife:
    """Refit without each subject. One with no measurement leaves the fit as it is."""
    if fit in _jackknives:
        return _jackknives[fit]
    panel = fit.design.panel
    refits = Jackknife(np.tile(fit.values, (len(trial.subjects), 1)))
    failures: dict[int, str] = {}
    start = WarmStart(fit)
    for place, subject in enumerate(trial.subject[panel.rows[panel.starts[:-1]]]):
        if (values := start.without(place)) is not None:
            refits.values[subject] = values
            continue
        cells = np.zeros(trial.rows.shape, dtype=bool)
        cells[subject] = True
        try:
            model = _without(fit.model, trial, cells)
            refits.rebuilt[subject] = PointEstimate(model, optimise(model.problem, fit.method))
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


def _without(model: Specification, trial: Trial, cells: NDArray) -> Specification:
    """The model with some cells' responses left empty, which keeps its schedule and its rows' positions."""
    kept = ~np.isin(np.arange(len(model.data)), trial.rows[cells])
    blanked = {name: model.data[name].where(kept) for name in Response(trial.design).measured}
    with held_warnings():  # the full model has given them
        reduced = model.replace(data=model.data.assign(**blanked))
    design = reduced.problem.design
    rows = design.panel.rows
    if not np.allclose(design.mean.observed, trial.response[trial.subject[rows], trial.visit[rows]], 1e-12, 0):
        raise SpecificationError(
            f"{design.mean.response_name} changes when measurements are left out. Compute that column beforehand."
        )
    return reduced


def _fit_alike(fit: Fit, model: Specification) -> Fit:
    """Another model, fitted with this fit's method and settings."""
    if isinstance(fit, PointEstimate):
        return PointEstimate(model, optimise(model.problem, fit.method), fit.information)
    assert isinstance(fit, PosteriorDraws)
    chains, draws, _ = fit.chains.values.shape
    settings = fit.chains.settings
    if fit.method == "laplace":
        return PosteriorDraws(model, laplace_chains(model.problem, draws, fit.seed, settings["correction"] != "none"))
    options = {name: settings[name] for name in SAMPLER_SETTINGS if name in settings and fit.method == "nuts"}
    return PosteriorDraws(model, sample_chains(model.problem, draws=draws, chains=chains, seed=fit.seed, **options))


def _require_converged(fit: Fit, subject: str) -> None:
    if isinstance(fit, PointEstimate) and not fit.converged:
        raise SpecificationError(
            f"{subject} did not converge: {fit.solution.failure}. Fit a simpler structure, or use model.sample()."
        )
