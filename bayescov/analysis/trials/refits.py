"""The imputation model, fitted again without some measurements, such as those that follow an event."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from bayescov.analysis.prediction.response import Response
from bayescov.analysis.trials.events import Events
from bayescov.analysis.trials.trial_data import Trial
from bayescov.errors import BayescovError, ConvergenceWarning, SpecificationError, held_warnings, warn
from bayescov.fitting.optimise.linearised import find_maximum
from bayescov.fitting.sample.laplace import laplace_chains
from bayescov.fitting.sample.nuts import sample_chains
from bayescov.results.fit import Fit
from bayescov.results.point_estimate import PointEstimate
from bayescov.results.posterior_draws import PosteriorDraws
from bayescov.specification.specification import Specification

SAMPLER_SETTINGS = ("tune", "target_accept", "engine")


# Strategies and values of δ share these, for as long as the user holds the fit.
_before_events: WeakKeyDictionary[Fit, tuple[bytes, Fit]] = WeakKeyDictionary()


def imputation_fit(fit: Fit, events: Events) -> Fit:
    """The fit itself or, if some measurements follow an event that is not MAR, its like without them."""
    _require_converged(fit, f"The {fit.title}")
    withheld = events.withheld
    if events.trial.is_new or not withheld.any():
        return fit
    if fit not in _before_events or _before_events[fit][0] != withheld.tobytes():
        subject = "The imputation model, which leaves out the measurements after an event,"
        try:
            refitted = _fit_alike(fit, without_cells(fit.model, events.trial, withheld))
        except BayescovError as error:
            raise type(error)(f"{subject} cannot be fitted. {error}") from None
        _require_converged(refitted, subject)
        _before_events[fit] = withheld.tobytes(), refitted
    refitted = _before_events[fit][1]
    for caution in refitted.cautions:
        warn(f"In the fit without the measurements after an event: {caution}", ConvergenceWarning)
    return refitted


def without_cells(model: Specification, trial: Trial, cells: NDArray) -> Specification:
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
        return PointEstimate(model, find_maximum(model.problem_for(fit.method), fit.method), fit.information)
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
