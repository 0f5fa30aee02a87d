"""The fixed terms that go with each random effect. Their sum with it is a level's own coefficient."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.design.grid import is_paired
from bayescov.design.groupings import Grouping
from bayescov.design.random_terms import MEAN, OF_COVARIANCE
from bayescov.errors import SpecificationError
from bayescov.specification.problem import Problem

COEFFICIENTS = {"variance": "lambda", "dependence": "gamma"}


class FixedParts:
    """A fixed term goes with an effect if, within every level, its column is a multiple of the effect's.

    So ``age`` and ``age:sex`` go with a subject's own slope in age, and ``sex`` with their own intercept.
    Unless ``wanted``, nothing does.

    Attributes
    ----------
    by_beta : (levels × q, p)
        The part that is linear in β.
    """

    def __init__(self, problem: Problem, grouping: Grouping, wanted: bool) -> None:
        self.problem = problem
        self.grouping = grouping
        self._shape = (len(grouping.levels), len(grouping.terms))
        by_beta = np.zeros((*self._shape, problem.design.p))
        self._of_covariance: list[tuple[int, str, NDArray]] = []
        formulas = own.formulas if (own := problem.design.own) else [MEAN] * self._shape[1]
        for k, formula in enumerate(formulas if wanted else ()):
            if formula in OF_COVARIANCE:
                self._of_covariance.append((k, COEFFICIENTS[formula], self._in_covariance(k, formula)))
            elif formula != MEAN or problem.design.mean.is_linear:
                place = self._place(formula)
                by_beta[:, k, place] = self._multiples(problem.design.inputs()[:, place], grouping.values[:, k])
        self.by_beta = by_beta.reshape(self._shape[0] * self._shape[1], -1)

    def __call__(self, values: NDArray) -> NDArray:
        """(D, levels × q), for D rows of (β, θ)."""
        beta, theta = self.problem.space.split(values)
        parts = (beta @ self.by_beta.T).reshape(len(values), *self._shape)
        design = self.problem.design
        group = np.empty(self._shape[0], dtype=int)
        patterns = design.covariance.patterns
        for k, name, multiples in self._of_covariance:
            level = self.grouping.codes[design.panel.starts[:-1]]
            group[level] = design.covariance.series_group[patterns.series[patterns.of_subject]]
            for each in np.unique(group):
                coefficients = self.problem.bound.declared.unpack(theta, each)[name]
                parts[:, group == each, k] = coefficients @ multiples[group == each].T
        return parts.reshape(len(values), -1)

    def _place(self, formula: str) -> slice:
        """That of a formula's coefficients in β."""
        curve = own.curve if (own := self.problem.design.own) else None
        if not self.problem.design.mean.constraints.free[curve.columns[formula] if curve else slice(None)].all():
            raise SpecificationError(
                f"total=True does not take coefficients that are fixed or tied, as some of {formula!r} are. "
                "Leave it out, and add them to the effects yourself."
            )
        return curve.places[formula] if curve else slice(None)

    def _in_covariance(self, k: int, formula: str) -> NDArray:
        own = self.problem.own
        assert own is not None
        grid = own.subjects.grid
        panel = self.problem.design.panel
        codes = self.grouping.codes[panel.starts[np.argsort(own.of_subject)]][own.subjects.row_owner]
        effect = own.effects.design(grid, formula)[:, own.effects.places(formula).index(k)]
        return self._multiples(grid.designs[formula], effect, codes[grid.later] if is_paired(formula) else codes)

    def _multiples(self, fixed: NDArray, effect: NDArray, codes: NDArray | None = None) -> NDArray:
        """Each level's multiple for each fixed column, (levels, columns). It is zero if the column does not go."""
        codes = self.grouping.codes if codes is None else codes
        count = self._shape[0]
        squares = np.bincount(codes, effect**2, count)
        multiples = np.zeros((count, fixed.shape[1]))
        for found, column in zip(multiples.T, fixed.T, strict=True):
            ratio = np.bincount(codes, effect * column, count) / np.where(squares > 0, squares, 1.0)
            if np.abs(column - ratio[codes] * effect).max() <= 1e-9 * np.abs(column).max():
                # Where a level never shows the term, only a multiple that all others share is known.
                seen = ratio[squares > 0]
                found[:] = np.where(squares > 0, ratio, seen[0] if np.allclose(seen, seen[0]) else np.nan)
        return multiples
