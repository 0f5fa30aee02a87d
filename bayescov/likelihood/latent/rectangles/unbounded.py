"""Data under which the likelihood of an `IntervalFamily` rises without end."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.design.separation import MOVEMENT, separating_change
from bayescov.errors import IdentificationError, listing
from bayescov.families.censored import Censored
from bayescov.families.interval import UNBOUNDED
from bayescov.likelihood.latent.rectangles.measurements import IntervalData

PRIORS = "or use sample() or optimize('map'), whose priors keep the estimates finite"


def refuse_unbounded(measurements: IntervalData, counts: NDArray) -> None:
    """Raise if some terms separate the response, or a visit with a variance of its own is wholly censored."""
    design, family = measurements.design, measurements.family
    name, panel = design.mean.response_name, design.panel
    visits = family.censored_visits(design.mean) if isinstance(family, Censored) else []
    everywhere = f"Every value of {name!r} is censored at {panel.clock.column} {listing(visits)}"
    if visits and getattr(measurements.bound.structure, "per_occasion_variances", False):
        raise IdentificationError(
            f"{everywhere}, so ML cannot estimate that visit's variance. Leave the visit out, choose a structure with "
            f"one variance, {PRIORS}."
        )
    if not (design.mean.is_linear and design.p):
        return
    weights = counts[measurements.sides.owner]
    rows, directions, owner = _movements(measurements, weights > 0)
    change = separating_change(rows, directions)
    if change is None:
        return
    by_beta = design.ols.inverse * np.sqrt(len(panel.rows)) @ change[: design.p]
    terms = listing(np.array(design.terms)[np.abs(by_beta) * np.abs(measurements.inputs).max(axis=0) > MOVEMENT])
    moved = np.unique(owner[np.abs(rows @ change) > MOVEMENT])
    share = f"{weights[moved].sum():,} of {weights.sum():,} measurements"
    if visits:
        raise IdentificationError(f"{everywhere}, so {terms} has no finite ML estimate. Leave the visit out, {PRIORS}.")
    outcome = f"that {name!r} is censored" if isinstance(family, Censored) else f"which way {name!r} falls"
    raise IdentificationError(
        f"Separation: the terms {terms} predict exactly {outcome} in {share}, so their coefficients have no finite ML "
        f"estimate. Merge the levels in which the response never varies, remove the term, {PRIORS}."
    )


def _movements(measurements: IntervalData, used: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """How β and any free thresholds move each finite end, the way in which it would gain, and its measurement."""
    design, bound = measurements.design, measurements.bound
    by_beta = measurements.inputs @ design.ols.inverse * np.sqrt(len(design.panel.rows))
    if measurements.is_count:
        return by_beta[used], -1.0 * (measurements.bounds[used, 0] == 0), np.flatnonzero(used)
    at = measurements.at(np.r_[design.ols.coefficients, bound.declared.start], differentiate=True)
    by_eta, by_family = measurements.number_slopes(at.eta, at.flat)
    free = at.jacobian[len(at.flat) - by_family.shape[-1] :]
    rows = np.concatenate([by_eta[..., None] * by_beta[:, None], by_family @ free[:, free.any(axis=0)]], axis=-1)
    directions = np.where(measurements.sides.exact[:, None], 0.0, [-1.0, 1.0])
    is_finite = (np.abs(at.ends) < UNBOUNDED / 2) & used[:, None]
    return rows[is_finite], directions[is_finite], np.nonzero(is_finite)[0]
