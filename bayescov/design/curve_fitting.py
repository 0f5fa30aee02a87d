"""Check a nonlinear mean against the data, and find its least-squares fit from the user's start values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from bayescov.design import encoding, formulas
from bayescov.design.constraints import Constraints
from bayescov.design.curve import Curve, CurveMean, coefficient_names
from bayescov.design.expression import Expression
from bayescov.design.mean import MeanDesign
from bayescov.design.random_terms import MEAN, OF_COVARIANCE, split_terms
from bayescov.design.rank import independent_columns
from bayescov.errors import DataError, IdentificationError, SpecificationError, listing, suggestion

MAX_EVALUATIONS = 500


def covariate_formula(
    formula: str, nonlinear: Any, start: Any, columns: list[str], context: Mapping[str, Any] | None
) -> str:
    """A linear formula with the response and every covariate of a nonlinear one. Refuses bad arguments."""
    if not (isinstance(nonlinear, Mapping) and nonlinear and isinstance(formula, str) and formula.count("~") == 1):
        raise SpecificationError(
            "A nonlinear mean needs a formula such as 'y ~ top * np.exp(-rate * day)', and a linear formula for each "
            "of its parameters, as in nonlinear={'top': 'diet', 'rate': '1'}."
        )
    response, _, text = formula.partition("~")
    expression = Expression(text)
    start = {} if start is None else start
    if not isinstance(start, Mapping):
        raise SpecificationError(f"start must be a dict with a number for each of {listing(nonlinear)}, not {start!r}.")
    for name in start:
        if name not in nonlinear:
            raise SpecificationError(f"start names {name!r}, which is not in nonlinear=. {suggestion(name, nonlinear)}")
    for name, terms in nonlinear.items():
        fixed, random = split_terms(terms, name)
        if random and name in (MEAN, *OF_COVARIANCE):
            raise SpecificationError(
                f"The effects in a parameter called {name!r} could not be told from those in the {name} formula. "
                "Rename the parameter."
            )
        formulas.parse_terms(fixed, f"nonlinear[{name!r}]")
        if name not in expression.names:
            raise SpecificationError(
                f"The parameter {name!r} is not in the formula. {suggestion(name, expression.names)}"
            )
        if name in columns:
            raise SpecificationError(f"{name!r} is both a parameter and a column of the data. Rename one.")
        if not (isinstance(start.get(name), Real) and np.isfinite(start[name])):
            raise SpecificationError(f"The parameter {name!r} needs a start value, as in start={{{name!r}: 1.0}}.")
    read = [
        name for name in expression.names if name not in nonlinear and (name in columns or name not in (context or {}))
    ]
    if unknown := [name for name in read if name not in columns]:
        raise SpecificationError(
            f"The formula names {listing(unknown)}, which is neither a column nor in nonlinear=. "
            f"{suggestion(unknown[0], [*nonlinear, *columns])}"
        )
    parts = [f"({split_terms(terms, name)[0].strip().removeprefix('~')})" for name, terms in nonlinear.items()]
    return f"{response.strip()} ~ {' + '.join([*parts, *(f'`{name}`' for name in read), '1'])}"


def fit_curve(
    mean: MeanDesign,
    formula: str,
    nonlinear: Mapping[str, str],
    start: Mapping[str, float],
    context: Mapping[str, Any],
    constrain: Callable[[list[str]], Constraints],
) -> CurveMean:
    """The curve at its least-squares fit.

    ``mean`` is the design of `covariate_formula`, and ``constrain`` says which of some named coefficients are fixed.
    """
    expression, panel = Expression(formula.partition("~")[2]), mean.panel
    read = [name for name in mean.encoder.terms.names.variables if name in panel.table]
    frame = panel.frame(list(dict.fromkeys([*read, *mean.offset_columns])))
    covariates = [name for name in expression.names if name in frame]
    if labels := [name for name in covariates if frame[name].dtype.kind not in "biuf"]:
        raise DataError(f"The expression uses {listing(labels)}, which holds labels. Put it in a parameter's formula.")
    encoders, beta = {}, []
    offset_encoders = {}
    for name, text in nonlinear.items():
        terms, known = formulas.split_offsets(formulas.parse_terms(split_terms(text, name)[0], name), context)
        matrix, encoders[name] = encoding.encode(terms, frame, context)
        if known is not None:
            offsets, offset_encoders[name] = encoding.encode(known, frame, context)
            if offset_encoders[name].depends_on_other_rows(frame, offsets):
                offset_encoders[name].refuse_new_rows()
        if not matrix.size or not independent_columns(matrix).all():
            raise IdentificationError(
                f"The formula {text!r} of {name!r} has no terms, or more than the data can identify."
            )
        if encoders[name].depends_on_other_rows(frame, matrix):
            encoders[name].refuse_new_rows()
        beta.append(np.linalg.lstsq(matrix, np.full(len(frame), float(start[name])))[0])
    constants = {name: float(context[name]) for name in expression.names if name not in (*covariates, *nonlinear)}
    curve = Curve(expression, encoders, covariates, constants, constrain(coefficient_names(encoders)), offset_encoders)
    inputs = curve.inputs(frame)[0]
    free = np.concatenate(beta)[curve.constraints.free]
    return CurveMean.at(mean, curve, inputs, _least_squares(curve, inputs, mean.observed, free, start))


def _least_squares(
    curve: Curve, inputs: NDArray, response: NDArray, beta: NDArray, start: Mapping[str, float]
) -> NDArray:
    _check_point(curve, inputs, response, beta, start, "at the start values")
    if not len(beta):
        return beta
    found = optimize.least_squares(
        lambda at: curve.means(at[None], inputs)[0] - response,
        beta,
        lambda at: np.nan_to_num(curve.linearise(at, inputs)[1]),
        x_scale="jac",
        max_nfev=MAX_EVALUATIONS,
        ftol=1e-13,
    )
    _check_point(curve, inputs, response, found.x, start, "where least squares leads from the start values")
    if found.status == 0:
        moved = np.abs(found.x - beta) / (np.abs(beta) + 1e-300) * (beta != 0)
        raise _poor_start(curve, moved == moved.max(), start, "Least squares runs off without end in")
    return found.x


def _check_point(
    curve: Curve, inputs: NDArray, response: NDArray, beta: NDArray, start: Mapping[str, float], where: str
) -> None:
    mean, jacobian = curve.linearise(beta, inputs)
    undefined = ~np.isfinite(jacobian).all(axis=0)
    if undefined.any() or not np.isfinite(mean).all():
        raise _poor_start(
            curve, _culprits(curve, inputs, beta), start, f"The mean is infinite or undefined {where}, through"
        )
    # A parameter is idle if doubling it, or adding one, would hardly move the mean.
    idle = np.abs(jacobian).max(axis=0) * np.maximum(np.abs(beta), 1) < 1e-9 * response.std()
    if not idle.any():
        idle = ~independent_columns(jacobian)
    if idle.any():
        raise _poor_start(curve, idle, start, f"The mean is flat, or follows the other parameters, {where} in")


def _culprits(curve: Curve, inputs: NDArray, beta: NDArray) -> NDArray:
    """A mask of the coefficients whose parameter alone could make the mean finite; of all if none could."""
    mask = np.zeros(len(beta), dtype=bool)
    for place in curve.places.values():
        for value in (1.0, -1.0, 1e-3, 1e3):
            trial = beta.copy()
            trial[place] = np.linalg.lstsq(inputs[:, place], np.full(len(inputs), value))[0]
            mask[place] |= all(np.isfinite(part).all() for part in curve.linearise(trial, inputs))
    return mask if mask.any() else ~mask


def _poor_start(curve: Curve, mask: NDArray, start: Mapping[str, float], problem: str) -> SpecificationError:
    named = ", ".join(f"{name!r} (start {start[name]:g})" for name, place in curve.places.items() if mask[place].any())
    return SpecificationError(
        f"{problem} {named}. Give start values at which the curve passes near the data, "
        "or a curve with fewer parameters."
    )
