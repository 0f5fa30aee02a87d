"""Rank fits of the same data: posteriors by cross-validation, and estimates by information criteria."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import optimize, special

from bayescov.analysis.crossvalidation.loo import Loo, leave_one_out
from bayescov.analysis.crossvalidation.pointwise import UNITS
from bayescov.api.estimate import Estimate
from bayescov.api.posterior import Posterior
from bayescov.base import compat
from bayescov.errors import ConvergenceWarning, SpecificationError, check_choice, listing, warn
from bayescov.workflows.alignment import Alignment, align, recoding_constant, refuse_other_measures
from bayescov.workflows.loo_terms import arviz_terms, own_terms
from bayescov.workflows.ranking import CRITERIA, Ranking, as_ranking, criteria_frame

# Those that count the mean's parameters, so that they serve any two fits.
GENERAL_CRITERIA = ["aic", "aicc", "bic"]


def compare(
    fits: Mapping[Any, Posterior | Loo | Estimate | Any],
    criterion: str | None = None,
    *,
    unit: str | None = None,
    var_name: str | None = None,
) -> Ranking:
    """Rank fits of the same measurements, best first.

    Parameters
    ----------
    fits
        By name: all estimates, or all posteriors. The result of `Posterior.loo` may stand for its posterior.
        So may ArviZ data whose log likelihood has one term per unit, as that of `RepeatedNormal` has per subject.
    criterion
        ``"aic"`` (the default), ``"aicc"`` or ``"bic"`` for estimates, and ``"loo"`` for posteriors.
    unit
        What LOO leaves out: ``"subject"`` (the default) or ``"observation"``.
    var_name
        The observed variable to compare, in ArviZ data that have several.

    Returns
    -------
    Ranking
        A data frame indexed by name, with a ``plot()``. Posteriors get ``rank``, ``elpd``, ``se``, ``p``,
        ``elpd_diff`` (zero or less), its standard error ``dse``, the stacking ``weight`` and ``high_pareto_k``.
        Estimates get ``rank``, ``log_likelihood``, ``n_parameters``, ``aic``, ``aicc``, ``bic``, the criterion's
        ``difference`` from the best, its ``weight``, and ``converged``.

    Examples
    --------
    >>> import bayescov as bc
    >>> model = bc.Model("distance ~ age * sex", bc.datasets.load("dental"), subject="subject", time="age")
    >>> structures = {"independent": bc.Independent(), "exchangeable": bc.CompoundSymmetry()}
    >>> fits = {name: model.replace(covariance=each).optimize("reml") for name, each in structures.items()}
    >>> list(bc.compare(fits).index)
    ['exchangeable', 'independent']
    """
    if not isinstance(fits, Mapping) or not fits:
        raise SpecificationError("compare takes a dict of fits by name, such as {'AR(1)': first, 'AR(2)': second}.")
    traces = [name for name, fit in fits.items() if compat.is_idata(fit)]
    if strangers := [
        name for name, fit in fits.items() if not isinstance(fit, Posterior | Loo | Estimate) and name not in traces
    ]:
        raise SpecificationError(
            f"{listing(strangers)} is not a fit. Pass the result of model.sample() or model.optimize(), or ArviZ data."
        )
    estimates = {name: fit for name, fit in fits.items() if isinstance(fit, Estimate)}
    posteriors = {name: fit for name, fit in fits.items() if not isinstance(fit, Estimate)}
    if estimates and posteriors:
        raise SpecificationError(
            f"Estimates ({listing(estimates)}) and posteriors ({listing(posteriors)}) share no criterion. "
            "Compare each kind among itself."
        )
    if estimates and unit is not None:
        raise SpecificationError("unit= says what LOO leaves out, and applies to posteriors only. Leave it out.")
    valid = GENERAL_CRITERIA if estimates else ["loo"]
    criterion = valid[0] if criterion is None else str(criterion).lower()
    check_choice("criterion", criterion, valid)
    if var_name is not None and not traces:
        raise SpecificationError("var_name= chooses a log likelihood in ArviZ data, and there are none. Leave it out.")
    designs = {name: fit.problem.design for name, fit in fits.items() if name not in traces}
    lead = next(iter(designs), None)
    aligned = {name: align(designs[lead], design, f"{lead!r} and {name!r}") for name, design in designs.items()}
    for name, each in aligned.items():
        refuse_other_measures(fits[lead].problem, fits[name].problem, each, f"{lead!r} and {name!r}")
    frame, notes = (
        _by_criterion(estimates, aligned, criterion) if estimates else _by_loo(posteriors, aligned, unit, var_name)
    )
    frame.insert(0, "rank", np.arange(len(frame)))
    return as_ranking(frame, fits, criterion, notes)


def _by_loo(
    fits: Mapping[Any, Any], aligned: Mapping[Any, Alignment], unit: str | None, var_name: str | None
) -> tuple[pd.DataFrame, list[str]]:
    units = {fit.unit for fit in fits.values() if isinstance(fit, Loo)} | ({unit} if unit is not None else set())
    if len(units) > 1:
        raise SpecificationError(f"These leave out different units: {listing(sorted(units))}. Use one unit for all.")
    unit = units.pop() if units else "subject"
    check_choice("unit", unit, UNITS)
    found = {}
    for name, each in aligned.items():
        loo = fits[name] if isinstance(fits[name], Loo) else leave_one_out(fits[name], unit)
        found[name] = own_terms(loo).take(each.subjects if unit == "subject" else each.measurements)
    for name in [name for name in fits if name not in found]:
        outside = arviz_terms(fits[name], name, unit, var_name)
        # The fit to match is one whose data are known, if there is one.
        lead = min(found, key=lambda other: found[other].totals is None, default=None)
        found[name] = outside.matched(found[lead], f"{lead!r} and {name!r}") if found else outside
    first = next(iter(found.values()))
    results = [found[name] for name in fits]
    terms = np.array([each.elpd for each in results])
    elpd = terms.sum(axis=1)
    columns = {
        "elpd": elpd,
        "se": [first.standard_error(row) for row in terms],
        "p": [each.p for each in results],
        "elpd_diff": elpd - elpd.max(),
        "dse": [first.standard_error(row) for row in terms - terms[elpd.argmax()]],
        "weight": _stacking_weights(terms),
        "high_pareto_k": [each.high_pareto_k for each in results],
    }
    columns |= compat.comparison_columns(elpd, columns["p"])
    frame = pd.DataFrame(columns, pd.Index(list(fits), name="name", tupleize_cols=False))
    is_known = any(each.has_known_unit for each in results)
    one, many = (unit, f"{unit}s") if is_known else ("term of the log likelihood", "terms")
    notes = [f"Ranked by leaving out one {one}. A difference within about twice its dse is not clear."]
    if doubtful := [name for name in fits if found[name].high_pareto_k]:
        remedy = "Pass posterior.loo(refit=True) in its place." if unit == "subject" else "Look at posterior.loo()."
        if all(name not in aligned for name in doubtful):
            remedy = "az.loo(trace, pointwise=True) shows which."
        notes.append(f"Pareto k is high for some {many} in {listing(doubtful)}, so the elpd may be too high. {remedy}")
        warn(notes[-1])
    notes += [f"{name}: {caution}" for name in fits for caution in found[name].cautions]
    return frame.sort_values("elpd", ascending=False, kind="stable"), notes


def _stacking_weights(terms: NDArray) -> NDArray:
    """The mixture of the models with the best leave-one-out density, from their terms (models, units)."""
    density = np.exp(terms - terms.max(axis=0))
    count = len(terms)

    def loss(weights: NDArray) -> tuple[float, NDArray]:
        # With this penalty the minimum over all positive weights has them sum to one.
        mixed = weights @ density + 1e-12
        return weights.sum() - np.log(mixed).mean(), 1 - (density / mixed).mean(axis=1)

    start = np.full(count, 1 / count)
    limits = [(0, None)] * count
    weights = optimize.minimize(loss, start, jac=True, bounds=limits, options={"ftol": 1e-14, "gtol": 1e-9}).x
    return weights / weights.sum()


def _by_criterion(
    fits: Mapping[Any, Estimate], aligned: Mapping[Any, Alignment], criterion: str
) -> tuple[pd.DataFrame, list[str]]:
    lead = next(iter(fits))
    restricted = [name for name, fit in fits.items() if fit.method == "reml"]
    if 0 < len(restricted) < len(fits):
        raise SpecificationError(
            f"{listing(restricted)} used REML and {listing(name for name in fits if name not in restricted)} did not, "
            "and a restricted likelihood cannot be compared with a full one. Use optimize('ml') for all, or 'reml'."
        )
    frame = criteria_frame(fits, GENERAL_CRITERIA)
    notes = [f"Ranked by {CRITERIA[criterion]}, from the {'restricted ' if restricted else ''}log likelihood."]
    if restricted:
        first = fits[lead].design
        pairs = [(fit.design, aligned[name], f"{lead!r} and {name!r}") for name, fit in fits.items()]
        constants = np.array([recoding_constant(first, *pair) for pair in pairs])
        if (recoded := np.abs(constants) > 1e-8).any():
            frame["log_likelihood"] += constants * recoded
            frame[GENERAL_CRITERIA] -= 2 * (constants * recoded)[:, None]
            notes.append(
                f"The mean of {listing(frame.index[recoded])} is that of {lead!r} in another coding, which shifts a "
                f"restricted likelihood by a constant. All are shown in the coding of {lead!r}."
            )
    if penalised := [name for name, fit in fits.items() if fit.method == "map"]:
        notes.append(
            f"The likelihood of {listing(penalised)} is at the MAP, not at its maximum, and every parameter counts in "
            "full however tight its prior. For the usual criteria use optimize('ml')."
        )
    converged = pd.Series([fit.converged for fit in fits.values()], frame.index)
    if not converged.all():
        notes.append(f"Ranked last, because the fit did not converge: {listing(frame.index[~converged])}.")
        warn(notes[-1], ConvergenceWarning)
    score = frame[criterion].where(converged)
    if converged.any() and np.isinf(score.min()):
        raise SpecificationError("AICc is infinite for every fit, as the measurements are too few. Use 'aic' or 'bic'.")
    frame["difference"] = score - score.min()
    frame["weight"] = np.exp(-frame["difference"] / 2 - special.logsumexp(-frame["difference"].dropna() / 2))
    return frame.assign(converged=converged).sort_values("difference", kind="stable"), notes
