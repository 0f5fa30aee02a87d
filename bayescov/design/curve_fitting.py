"""Check a nonlinear mean against the data, and find its least-squares fit from the user's start values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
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
    has_prior: Callable[[list[str]], NDArray],
) -> CurveMean:
    """The curve at its least-squares fit.

    ``mean`` is the design of `covariate_formula`. Of some named coefficients, ``constrain`` says which are fixed,
    and ``has_prior`` which have a proper prior of the user's.
    """
    expression = Expression(formula.partition("~")[2])
    panel = mean.panel
    read = [name for name in mean.encoder.terms.names.variables if name in panel.table]
    frame = panel.frame(list(dict.fromkeys([*read, *mean.offset_columns])))
    covariates = [name for name in expression.names if name in frame]
    if labels := [name for name in covariates if frame[name].dtype.kind not in "biuf"]:
        raise DataError(f"The expression uses {listing(labels)}, which holds labels. Put it in a parameter's formula.")
    encoders = {}
    beta = []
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
    search = _CurveSearch(curve, inputs, mean.observed, free, start)
    try:
        return CurveMean.at(mean, curve, inputs, search.run())
    except SpecificationError:
        held = has_prior(coefficient_names(encoders))[curve.constraints.free]
        if not held.any():
            raise
    # The priors determine what the data may not, such as the rate of a subject with one sample.
    anchors = search.anchors(held)
    return CurveMean.at(mean, curve, inputs, search.run(anchors), np.column_stack([anchors, anchors @ free]))


@dataclass(frozen=True, eq=False)
class _CurveSearch:
    """Least squares from the coefficients ``beta``, which give each parameter its ``start``."""

    curve: Curve
    inputs: NDArray
    response: NDArray
    beta: NDArray
    start: Mapping[str, float]

    def run(self, anchors: NDArray | None = None) -> NDArray:
        """The best β. ``anchors`` (k, p) are further rows of the Jacobian, which pull it towards the start."""
        rows = np.empty((0, len(self.beta))) if anchors is None else anchors
        self._check(self.beta, rows, "at the start values")
        if not len(self.beta):
            return self.beta
        # SciPy's tolerances on the gradient and on the step depend on the response's units and level.
        unit = self.response.std() or 1.0
        found = optimize.least_squares(
            lambda at: np.r_[self._mean(at) - self.response, rows @ (at - self.beta)] / unit,
            self.beta,
            lambda at: np.vstack([np.nan_to_num(self.curve.linearise(at, self.inputs)[1]), rows]) / unit,
            x_scale="jac",
            max_nfev=MAX_EVALUATIONS,
            ftol=1e-13,
            xtol=1e-15,
            gtol=1e-15,
        )
        self._check(found.x, rows, "where least squares leads from the start values")
        if found.status == 0:
            moved = np.abs(found.x - self.beta) / (np.abs(self.beta) + 1e-300) * (self.beta != 0)
            raise self._poor_start(moved == moved.max(), "Least squares runs off without end in")
        return found.x

    def anchors(self, held: NDArray) -> NDArray:
        """A row for each coefficient in a mask, which weighs as much as a typical measurement of its parameter."""
        values = self.curve.values(self.beta, self.inputs)
        weights = np.empty(len(self.beta))
        for name, place in self.curve.places.items():
            columns = self.inputs[:, place]
            with np.errstate(all="ignore"):
                slope = np.mean(self.curve.expression.slope(values, name) ** 2)
            weights[place] = np.sqrt(slope * (columns**2).sum(axis=0) / np.count_nonzero(columns, axis=0))
        return np.diag(np.nan_to_num(weights))[held]

    def _mean(self, beta: NDArray) -> NDArray:
        return self.curve.means(beta[None], self.inputs)[0]

    def _check(self, beta: NDArray, anchors: NDArray, where: str) -> None:
        mean, jacobian = self.curve.linearise(beta, self.inputs)
        if (undefined := ~np.isfinite(mean) | ~np.isfinite(jacobian).all(axis=1)).any():
            raise self._undefined(beta, undefined, where)
        idle = self._idle(beta, mean, jacobian)
        if any(idle[place].all() and idle[place].size for place in self.curve.places.values()):
            raise self._poor_start(idle, f"The mean is flat {where} in")
        lost = idle & ~anchors.any(axis=0) | ~independent_columns(np.vstack([jacobian, anchors]))
        if not lost.any():
            return
        # What is lost near the start too is not the fault of one point.
        nearby = self.beta + 0.01 * (np.abs(self.beta) + (self.beta == 0)) * np.sin(np.arange(len(beta)) + 1)
        jacobian = np.vstack([self.curve.linearise(nearby, self.inputs)[1], anchors])
        if np.isfinite(jacobian).all() and not (kept := independent_columns(jacobian)).all():
            names = np.array(coefficient_names(self.curve.encoders))[self.curve.constraints.free]
            raise IdentificationError(
                f"The data cannot determine {listing(names[~kept])}: the mean is flat there, or follows the other "
                "coefficients, as when a subject has fewer samples than parameters. Use fewer parameters, write "
                "(1 | subject) in a parameter's formula, or give these coefficients priors and use sample()."
            )
        raise self._poor_start(lost, f"The mean is flat, or follows the other parameters, {where} in")

    def _idle(self, beta: NDArray, mean: NDArray, jacobian: NDArray) -> NDArray:
        """A mask of the coefficients that hardly move the mean, in any units."""
        spread = self.response.std()
        slopes = np.abs(jacobian).max(axis=0)
        idle = slopes * np.maximum(np.abs(beta), 1) < 1e-9 * spread
        # Doubling may do little only as the coefficient is small for its units. A long step then does as it promises.
        for k in np.flatnonzero(idle & (slopes > 1e-150 * spread)):
            step = 1e-3 * spread / slopes[k]
            change = self._mean(beta + step * np.eye(1, len(beta), k)[0]) - mean
            idle[k] = not np.abs(change - step * jacobian[:, k]).max() < 1e-4 * spread
        return idle

    def _undefined(self, beta: NDArray, rows: NDArray, where: str) -> SpecificationError:
        """Blame the parameters that alone could make the mean finite or, if none could, the covariates."""
        mask = np.zeros(len(beta), dtype=bool)
        for place in self.curve.places.values():
            for value in (1.0, -1.0, 1e-3, 1e3):
                trial = beta.copy()
                trial[place] = np.linalg.lstsq(self.inputs[:, place], np.full(len(self.inputs), value))[0]
                mask[place] |= all(np.isfinite(part).all() for part in self.curve.linearise(trial, self.inputs))
        if mask.any() or rows.all():
            return self._poor_start(
                mask if mask.any() else ~mask, f"The mean is infinite or undefined {where}, through"
            )
        known = self.curve.known(self.inputs[rows])
        first = ", ".join(f"{name} = {known[name][0]:g}" for name in self.curve.covariates)
        return SpecificationError(
            f"The mean is infinite or undefined {where} in {rows.sum():,} rows, such as one with {first}. Look for "
            "the log of zero, a division by zero or 0 / 0, and rewrite the curve, or try other start values."
        )

    def _poor_start(self, mask: NDArray, problem: str) -> SpecificationError:
        names = [name for name, place in self.curve.places.items() if mask[place].any()]
        named = ", ".join(f"{name!r} (start {self.start[name]:g})" for name in names)
        return SpecificationError(
            f"{problem} {named}. Give start values at which the curve passes near the data, "
            "or a curve with fewer parameters."
        )
