"""A prespecified order of structures, tried in turn until one converges."""

from __future__ import annotations

import pandas as pd

from bayescov.api.estimate import Estimate
from bayescov.api.model import Model
from bayescov.base.validation import read_choice
from bayescov.errors import IdentificationError, SizeError, check_choice, warn
from bayescov.specification.variants import not_held
from bayescov.workflows.selection.attempts import fit_each, require_model, vary
from bayescov.workflows.selection.candidates import Structures, by_name


def fallback(model: Model, structures: Structures, *, method: str = "reml", information: str = "expected") -> Estimate:
    """Fit the first structure of a prespecified order that the data can identify and that converges.

    A mistake in the specification, such as an unknown column, raises its error and is not passed over.

    Parameters
    ----------
    structures
        A list in order of preference, or a dict that names them. The model's own structure is not tried.
    method, information
        As in `Model.optimize`; the method is ``"reml"`` or ``"ml"``.

    Returns
    -------
    Estimate
        Its ``attempts`` and the notes of its summary say which structure was taken, and why each earlier one failed.

    Examples
    --------
    >>> import bayescov as bc
    >>> model = bc.Model("distance ~ age * sex", bc.datasets.load("dental"), subject="subject", time="age")
    >>> bc.fallback(model, [bc.Unstructured(), bc.CompoundSymmetry()]).attempts["outcome"].tolist()
    ['taken', 'not tried']
    """
    require_model(model)
    method = read_choice("method", method, ("ml", "reml"))
    check_choice("information", information, ("expected", "observed"))
    if method == "reml":
        model.problem.require("reml")
    order = by_name(structures)
    attempts = pd.DataFrame(
        {"outcome": "not tried", "reason": ""}, index=pd.Index(list(order), name="structure", tupleize_cols=False)
    )
    for place, structure in enumerate(order.values()):
        try:
            (outcome,) = fit_each([vary(model, covariance=structure)], method)
        except (IdentificationError, SizeError) as error:
            outcome = str(error)
        if isinstance(outcome, str):
            attempts.iloc[place] = ["failed", outcome]
            continue
        attempts.iloc[place] = ["taken", ""]
        estimate = Estimate(outcome.model, outcome.solution, information, attempts)
        for caution in (*estimate.problem.cautions, *estimate.cautions):
            if caution not in model.problem.cautions:
                warn(caution)
        if lost := not_held(model, estimate.model):
            warn(f"{structure!r} has no such parameter, so {', '.join(lost)} is not held.")
        return estimate
    reasons = " ".join(f"{name}: {reason}" for name, reason in attempts["reason"].items())
    raise IdentificationError(f"No structure in the fallback order could be fitted. Add a simpler one. {reasons}")
