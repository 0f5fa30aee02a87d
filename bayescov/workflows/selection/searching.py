"""Fit many structures or polynomial degrees, and rank them by an information criterion."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import pandas as pd

from bayescov.api.estimate import Estimate
from bayescov.api.model import Model
from bayescov.base.validation import read_choice
from bayescov.errors import ConvergenceWarning, SpecificationError, check_choice, warn
from bayescov.structures.base import Structure
from bayescov.workflows.ranking import CRITERIA, Ranking, as_ranking, criteria_frame
from bayescov.workflows.selection import candidates
from bayescov.workflows.selection.attempts import fit_variants, fixed_value_notes, require_model
from bayescov.workflows.selection.candidates import Degrees, Structures


def search(
    model: Model,
    structures: Structures | None = None,
    *,
    mean: Degrees | None = None,
    variance: Degrees | None = None,
    dependence: Degrees | None = None,
    criterion: str = "bic",
    method: str | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Ranking:
    """Fit a model under several covariance structures or polynomial degrees, and rank the fits.

    Parameters
    ----------
    structures
        A list, or a dict that names them. With no structures and no degrees, the usual ones for the
        data's kind of times are tried.
    mean, variance, dependence
        Degrees, such as ``range(4)``, or formulas. Every combination is fitted. A polynomial replaces the
        functions of time (of lag or steps, in ``dependence``) in the model's own formula, and other terms
        stay, as do offsets. If the model's structure has no such formulas, `ModifiedCholesky` is used.
    criterion
        ``"bic"``, ``"aic"``, ``"aicc"`` or ``"bic_per_subject"``, as on an `Estimate`.
    method
        ``"reml"`` or ``"ml"``. The default is REML, but ML when ``mean`` is given or the family has no REML.
    executor
        Any ``concurrent.futures.Executor``, to run the fits on.
    progress
        Show a bar on standard error.

    Returns
    -------
    Ranking
        A data frame, best first, with ``parameters``, ``log_likelihood``, ``aic``, ``bic``, the criterion's
        ``difference`` from the best, ``converged``, and the ``reason`` of each failure. Its ``best`` is the
        first fit, and ``fits`` holds them all by name.

    Examples
    --------
    >>> import bayescov as bc
    >>> model = bc.Model("distance ~ age * sex", bc.datasets.load("dental"), subject="subject", time="age")
    >>> bc.search(model, [bc.Independent(), bc.CompoundSymmetry()], progress=False).best.model.covariance
    CompoundSymmetry()
    """
    require_model(model)
    criterion = read_choice("criterion", criterion, CRITERIA)
    means = {"": model.formula} if mean is None else candidates.mean_formulas(model, mean)
    if method is None:
        method = "reml" if mean is None and model.problem.allows("reml") else "ml"
    method = str(method).lower()
    _check_method(model, method, criterion, len(means) > 1)
    covariances = _covariances(model, structures, variance, dependence, mean is not None)

    variants = {
        f"{label}, {key}" if label else key: {"formula": formula, "covariance": structure}
        for label, formula in means.items()
        for key, structure in covariances.items()
    }
    outcomes = fit_variants(model, variants, method, executor, "Fitting candidates" if progress else None)
    ranking = rank(model, outcomes, criterion, method)
    if not ranking.fits:
        warn("No candidate could be fitted. The table's 'reason' column says why.", ConvergenceWarning)
    return ranking


def _check_method(model: Model, method: str, criterion: str, mean_varies: bool) -> None:
    check_choice("method", method, ("ml", "reml"))
    if method == "reml":
        model.problem.require("reml")
    if mean_varies and method == "reml":
        raise SpecificationError("REML likelihoods do not compare across different means. Use method='ml'.")
    if mean_varies and criterion == "bic_per_subject":
        raise SpecificationError("bic_per_subject counts no mean parameters, so it cannot choose a mean. Use 'bic'.")


def _covariances(
    model: Model, structures: Structures | None, variance: Degrees | None, dependence: Degrees | None, has_mean: bool
) -> dict[Any, Structure]:
    if variance is not None or dependence is not None:
        if structures is not None:
            raise SpecificationError("Give structures, or degrees for variance and dependence, but not both.")
        return candidates.polynomial_structures(model, variance, dependence)
    if structures is not None:
        return candidates.by_name(structures)
    return candidates.by_name([model.covariance]) if has_mean else candidates.default_structures(model)


def rank(model: Model, outcomes: dict[Any, Estimate | str], criterion: str, method: str) -> Ranking:
    """The table of some fits of a model's variants, and of the reasons that other candidates have none."""
    fitted = [(name, fit) for name, fit in outcomes.items() if not isinstance(fit, str)]
    fits = dict(sorted(fitted, key=lambda pair: getattr(pair[1], criterion)))
    failures = {name: reason for name, reason in outcomes.items() if isinstance(reason, str)}
    frame = criteria_frame(fits, ["aic", "bic", criterion]).astype(float)
    frame = frame.reindex(pd.Index([*fits, *failures], name="candidate", tupleize_cols=False))
    frame.insert(0, "parameters", frame.pop("n_parameters").astype("Int64"))
    frame["difference"] = frame[criterion] - frame[criterion].min()
    frame["converged"] = [True] * len(fits) + [False] * len(failures)
    frame["reason"] = [""] * len(fits) + list(failures.values())

    notes = [f"{method.upper()} fits, ranked by {CRITERIA[criterion]}. Smaller is better."]
    notes += fixed_value_notes(model, outcomes)
    notes += [f"{name} failed. {reason}" for name, reason in failures.items()]
    cautioned: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for caution in (*fit.problem.cautions, *fit.cautions):
            cautioned.setdefault(caution, []).append(str(name))
    notes += [text if len(names) == len(fits) else f"{'; '.join(names)}: {text}" for text, names in cautioned.items()]
    return as_ranking(frame, fits, criterion, notes)
