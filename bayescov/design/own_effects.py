"""Subjects' own parameters: random terms in a curve's parameters, in the log variances or in the dependence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.data.panel import Panel
from bayescov.design import formulas
from bayescov.design.curve import Curve, CurveMean
from bayescov.design.expression import Expression
from bayescov.design.grid import Grid
from bayescov.design.groupings import Grouping, correlated_blocks, grouping_of
from bayescov.design.mean import MeanDesign
from bayescov.design.random_terms import MEAN, OF_COVARIANCE, RandomTerm
from bayescov.errors import IdentificationError, SpecificationError


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnEffects(Grouping):
    """All q effects of the subject, in the order of their formulas. ``values`` covers those that enter the mean.

    Attributes
    ----------
    formulas, names : (q,)
        Each effect's formula (``"mean"``, a curve's parameter, ``"variance"`` or ``"dependence"``), and its column.
    roles
        By formula, the grid's designs that hold its Z.
    curve
        The mean, if it is nonlinear.
    """

    formulas: list[str]
    names: list[str]
    roles: dict[str, list[str]]
    curve: Curve | None

    @property
    def terms(self) -> list[str]:
        """As the coefficients of a curve are named: ``rate``, ``rate:dose``, ``variance``. The mean's are plain."""
        return [
            name if formula == MEAN else formula if name == "Intercept" else f"{formula}:{name}"
            for formula, name in zip(self.formulas, self.names, strict=True)
        ]

    @property
    def n_in_mean(self) -> int:
        """How many effects enter the mean. They come first."""
        return self.values.shape[1]

    def matrix(self, frame: pd.DataFrame) -> NDArray:
        return super().matrix(frame) if self.encoders else np.empty((len(frame), 0))

    def places(self, formula: str) -> list[int]:
        """Those of one formula's effects."""
        return [k for k, each in enumerate(self.formulas) if each == formula]

    def design(self, grid: Grid, formula: str) -> NDArray:
        """One formula's Z, with a row for each of the grid's rows or, in the dependence, for each pair."""
        return np.hstack([grid.designs[role] for role in self.roles[formula]])

    def mean_design(self, grid: Grid) -> NDArray:
        """Z of the effects that enter the mean, (grid rows, `n_in_mean`)."""
        parts = [self.design(grid, formula) for formula in self.roles if formula not in OF_COVARIANCE]
        return np.hstack([np.empty((grid.n_rows, 0)), *parts])

    @cached_property
    def linear(self) -> dict[str, Expression]:
        """Formulas in whose values together the mean is linear, given all others, and what multiplies each."""
        found = {MEAN: Expression("1")} if MEAN in self.roles else {}
        parameters = [name for name in self.roles if name not in (MEAN, *OF_COVARIANCE)]
        chosen: dict[str, Expression] = {}
        for name in sorted(parameters, key=lambda name: -len(self.places(name))):
            assert self.curve is not None
            slope = self.curve.expression.coefficient(name)
            if slope is not None and chosen.keys().isdisjoint(slope.names):
                chosen[name] = slope
        return found | chosen

    @property
    def keeps_mean(self) -> bool:
        """Whether the population's mean is the typical subject's, whose effects are zero."""
        return self.linear.keys() >= self.roles.keys() - set(OF_COVARIANCE)

    def shifts(self, effects: Array, subject: NDArray, design: NDArray) -> dict[str, Array]:
        """Zb, (..., R), for each formula of the mean, from effects (..., m, q) and each row's subject and Z."""
        shifts: dict[str, Array] = {}
        for k, formula in enumerate(self.formulas[: self.n_in_mean]):
            shift = pick(effects[..., k], subject) * design[:, k]
            shifts[formula] = shifts[formula] + shift if formula in shifts else shift
        return shifts

    def parameters(self, beta: Array, inputs: NDArray, shifts: Mapping[str, Array]) -> dict[str, Array]:
        """All that a curve's expression reads, with the subjects' own values of its parameters."""
        assert self.curve is not None
        values = self.curve.values(beta, inputs)
        return values | {name: values[name] + shift for name, shift in shifts.items() if name != MEAN}

    def means(self, beta: Array, inputs: NDArray, shifts: Mapping[str, Array], xp: Namespace = np) -> Array:
        """The subjects' own means less the offset, (..., R), for β (..., p), `Design.inputs` and `shifts`."""
        if self.curve is not None:
            mean = self.curve.expression(self.parameters(beta, inputs, shifts), xp)
        else:
            mean = beta @ inputs.T if inputs.shape[1] else np.zeros(len(inputs))
        return mean + shifts[MEAN] if MEAN in shifts else mean


class OwnTerms:
    """The subject's random terms, before the grid is made on which those of the covariance are evaluated.

    Attributes
    ----------
    formulas
        Those that have terms.
    in_mean
        By their role among the grid's designs, the terms of each formula of the mean.
    """

    def __init__(
        self, panel: Panel, terms: Sequence[RandomTerm], subject: Sequence[str], context: Mapping[str, object]
    ) -> None:
        self._terms = terms
        self._subjects = grouping_of(panel, [RandomTerm("1", terms[0].columns, True)], subject, context)
        self.formulas = list(dict.fromkeys(term.formula for term in terms))
        self.in_mean = {
            _role(name): grouping_of(panel, [term for term in terms if term.formula == name], subject, context)
            for name in self.formulas
            if name not in OF_COVARIANCE
        }

    def on(self, grid: Grid, mean: MeanDesign) -> OwnEffects:
        """The effects, now that every term has its columns."""
        encoders = [encoder for each in self.in_mean.values() for encoder in each.encoders]
        columns = [encoder.columns for encoder in encoders]
        roles: dict[str, list[str]] = {}
        for term in self._terms[: len(encoders)]:
            roles[term.formula] = [_role(term.formula)]
        for role, term in zip(covariance_terms(self._terms), self._terms[len(encoders) :], strict=True):
            if not grid.terms[role]:
                raise IdentificationError(
                    f"The term ({term.terms} | {':'.join(term.columns)}) in the {term.formula} has nothing to act on: "
                    "it is empty, or no measurement has an earlier one within the structure's order. Leave it out."
                )
            roles.setdefault(term.formula, []).append(role)
            columns.append(grid.terms[role])
        fields: dict[str, Any] = vars(self._subjects) | {
            "encoders": encoders,
            "block": correlated_blocks(self._terms, [len(each) for each in columns]),
            "values": np.hstack([self._subjects.values[:, :0], *(each.values for each in self.in_mean.values())]),
        }
        return OwnEffects(
            **fields,
            formulas=[term.formula for term, names in zip(self._terms, columns, strict=True) for _ in names],
            names=[name for names in columns for name in names],
            roles=roles,
            curve=mean.curve if isinstance(mean, CurveMean) else None,
        )


def covariance_terms(terms: Sequence[RandomTerm]) -> dict[str, formulas.Terms]:
    """The terms that stand in a structure's formulas, by their role among the grid's designs."""
    return {
        f"{_role(term.formula)} ({k + 1})": formulas.parse_terms(term.terms, "A random term")
        for k, term in enumerate(term for term in terms if term.formula in OF_COVARIANCE)
    }


def separate_own(
    panel: Panel, terms: Sequence[RandomTerm], subject: Sequence[str], context: Mapping[str, object]
) -> tuple[OwnTerms | None, list[RandomTerm]]:
    """The subject's terms, if any stands outside the mean formula, and the terms that are left."""
    if all(term.formula == MEAN for term in terms):
        return None, list(terms)
    own, others = [], []
    for term in terms:
        if grouping_of(panel, [RandomTerm("1", term.columns, True)], subject, context).of_subjects:
            own.append(term)
        elif term.formula == MEAN:
            others.append(term)
        else:
            name = ":".join(term.columns)
            raise SpecificationError(
                f"The term ({term.terms} | {name}) in the formula of {term.formula!r} is for {name!r}, which is not "
                f"the subject, {panel.subjects.name!r}. Only subjects can have their own curve, variance or "
                f"dependence. Write ({term.terms} | {':'.join(subject)}), or give {name!r} a fixed term there."
            )
    return OwnTerms(panel, own, subject, context), others


def pick(values: Array, index: NDArray) -> Array:
    """``values[..., index]``. NumPy's indexing would put the last axis first in memory, and slow all that follows."""
    return values.take(index, axis=-1) if isinstance(values, np.ndarray) else values[..., index]


def _role(formula: str) -> str:
    return f"{formula} effects"
