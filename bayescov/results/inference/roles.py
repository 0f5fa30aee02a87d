"""The part that each column plays in a reference grid: averaged over, following others, or held at its mean."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayescov.design import formulas
from bayescov.design.mean import MeanDesign
from bayescov.errors import SpecificationError, suggestion
from bayescov.results.inference.nesting import nesting
from bayescov.results.inference.terms import factor_values
from bayescov.results.inference.variables import (
    Variable,
    changes_within_subjects,
    determines,
    is_shared,
    joint_codes,
    read_variable,
)

MAX_NUMERIC_LEVELS = 200


class Roles:
    """How a table with some named columns treats the formula's other columns.

    Attributes
    ----------
    used
        The formula's columns, an offset's included.
    values
        The values that each column takes.
    averaged
        Each column that is averaged over, and those within which it is averaged.
    followers
        Each column that takes the value that it has in the data, and those that determine it.
    covariates
        The columns held at their means.
    outer
        Each factor, and those that it is nested in.
    """

    def __init__(self, mean: MeanDesign, data: pd.DataFrame, named: Sequence[str], at: Mapping[str, object]) -> None:
        self.mean = mean
        self.named = list(named)
        self.at = dict(at)
        self.chosen = list(dict.fromkeys([*named, *at]))
        # Sorted, so that no choice below depends on the order of the formula's terms.
        self.in_terms = {name for name in mean.encoder.terms.names.variables if name in mean.panel.table.columns}
        self.used = sorted(self.in_terms.union(mean.offset_columns))
        self.terms = [
            {name for factor in term.factors for name in formulas.names_in(factor).variables}
            for term in mean.encoder.terms.parsed
        ]
        declared = self._declared_factors()
        self.variables = {
            name: read_variable(mean.panel, data, name, name in declared)
            for name in dict.fromkeys([*self.chosen, *self.used])
        }
        self.factors = [name for name, variable in self.variables.items() if variable.is_label or name in declared]
        self.values = {name: self._chosen_values(self.variables[name]) for name in self.chosen}
        self.averaged: dict[str, list[str]] = {}
        self.followers: dict[str, list[str]] = {}
        self.covariates: list[str] = []
        self.outer: dict[str, list[str]] = {}

        self._time_the_visits()
        self._find_followers()
        self._place_other_columns()
        for name in self.chosen:
            self._require_effect(name)

    def given(self, name: str) -> list[str]:
        """The columns on which a column's values depend."""
        return self.followers.get(name) or self.averaged.get(name, [])

    def fixes(self, leader: str, name: str) -> bool:
        """Whether each level of ``leader`` occurs with one value of another column, which is not constant."""
        other = self.variables[name]
        return leader != name and len(other.levels) > 1 and determines(self.variables[leader].codes, other.codes)

    def fixed_at_each_visit(self, leader: str, name: str) -> str | None:
        """The column of visits, if it and ``leader`` determine a column together and neither does alone."""
        for visit in (*self.chosen, *self.averaged):
            if self.variables[visit].is_visit and name not in (leader, visit):
                cells = joint_codes([self.variables[leader].codes, self.variables[visit].codes])
                alone = self.fixes(leader, name) or determines(self.variables[visit].codes, self.variables[name].codes)
                if not alone and is_shared(cells) and determines(cells, self.variables[name].codes):
                    return visit
        return None

    def _declared_factors(self) -> set[str]:
        """Numeric columns that have no meaning between their levels, as in C(visit) but not C(age > 50)."""
        codes = [factor.expr.replace("`", "").replace(",", ")") for factor in self.mean.encoder.terms.factors]
        calls = ("C({})", "C(Q('{}'))", 'C(Q("{}"))')
        return {name for name in self.used for code in codes if code.startswith(tuple(c.format(name) for c in calls))}

    def _chosen_values(self, variable: Variable) -> pd.Index:
        if variable.name in self.at:
            return variable.read(self.at[variable.name], "at")
        if not variable.is_label and len(variable.levels) > MAX_NUMERIC_LEVELS:
            raise SpecificationError(
                f"{variable.name!r} has {len(variable.levels):,} distinct values. Choose some, as in "
                f"at={{{variable.name!r}: [...]}}."
            )
        return variable.levels

    def _time_the_visits(self) -> None:
        """Give each visit its mean time, where the table has visit labels and the formula has irregular times."""
        time = self.mean.panel.clock.column
        if time not in self.used or time in self.chosen or time in self.factors:
            return
        for name in self.chosen:
            visit = self.variables[name]
            if visit.is_visit and name not in self.used and not self.fixes(name, time):
                exact = self.variables[time]
                means = pd.Series(exact.levels[exact.codes]).groupby(visit.codes).transform("mean")
                codes, levels = pd.factorize(means, sort=True)
                self.variables[time] = replace(exact, levels=levels, codes=codes)
                self.followers[time] = [name]
                self.values[time] = levels
                return

    def _leads(self, leader: str, name: str) -> bool:
        """Whether a column takes its value from a factor, or from the time."""
        if not self.fixes(leader, name):
            return False
        if leader in self.factors:
            return True
        time = self.variables[leader]
        other = self.variables[name]
        if not time.is_visit:
            return leader not in self.used and self.fixes(name, leader) and is_shared(time.codes)
        if other.is_visit and other.is_label and leader not in self.used:
            return True
        return is_shared(time.codes) and changes_within_subjects(time.panel, other.codes)

    def _find_followers(self) -> None:
        for name in self.variables:
            if name in self.named or name in self.followers:
                continue
            if name in self.at:
                # The user's values stand, but a centre is in no region except its own.
                leaders = [one for one in self.named if one in self.used and {one, name} <= set(self.factors)]
            elif name in self.factors:
                leaders = [one for one in self.chosen if one in self.named or one not in self.factors]
                if {name} not in self.terms:  # visits count equally, unless their phase has a term of its own
                    visits = [one for one in self.factors if self.variables[one].is_visit]
                    leaders += [visit for visit in visits if not self.fixes(name, visit)]
            elif name in self.in_terms or self.variables[name].is_visit:
                leaders = [*self.chosen, *self.factors]
            else:  # an offset is held fixed, so that a difference between arms leaves it out
                leaders = [one for one in self.chosen if one not in self.used]
            if leader := next((one for one in leaders if self._leads(one, name)), None):
                self._follow(name, [leader])

    def _follow(self, name: str, leaders: list[str]) -> None:
        for leader in (one for one in leaders if one in self.at):
            if not self.values[leader].isin(self.variables[leader].levels).all():
                raise SpecificationError(
                    f"{name!r} goes with {leader!r} in the data, so it is unknown at other values of {leader!r}. "
                    f"Choose values that the data have, or write {name!r} in the formula as a function of {leader!r}."
                )
        self.followers[name] = leaders
        self.values.setdefault(name, self.variables[name].levels)

    def _place_other_columns(self) -> None:
        for name in self.used:
            if name in self.values or name in self.factors:
                continue
            if name in self.mean.encoder.terms.names.factors:
                self.variables[name] = self._classes(self.variables[name])
                self.factors.append(name)
            else:
                variable = self.variables[name]
                self.covariates.append(name)
                self.values[name] = pd.Index([variable.levels.to_numpy(dtype=float)[variable.codes].mean()])

        # Numbers that group a factor's levels are an outer factor, unless at= sets them as a covariate.
        numbers = [name for name in self.chosen if name not in self.factors]
        groupings = [name for name in numbers if name not in self.at or name not in self.used]
        codes = {name: self.variables[name].codes for name in [*groupings, *self.factors]}
        factor_terms = [term & set(self.factors) for term in self.terms]
        self.outer = nesting(self.mean.panel, codes, factor_terms)
        self.averaged.update({name: [] for name in numbers if name not in self.named})
        for name in sorted(self.factors, key=lambda name: len(self.outer[name])):
            if name in self.named or name in self.followers:
                continue
            twins = [one for one in (*self.named, *self.averaged) if one in codes and self.fixes(name, one)]
            twins = [one for one in twins if self.fixes(one, name)]
            if twins and name not in self.at:
                self._follow(name, twins[:1])
                continue
            # A phase that follows the visits does not also group them.
            outer = [one for one in self.outer[name] if name not in self._leaders(one)]
            self.averaged[name] = [*twins, *outer]
            self.values.setdefault(name, self.variables[name].levels)

    def _leaders(self, name: str) -> set[str]:
        """The columns that a column follows, with any that match those one to one."""
        leaders = self.followers.get(name, [])
        averaged = [one for one in leaders if one not in self.named]
        return {*leaders, *(one for one in self.factors for leader in averaged if self.fixes(leader, one))}

    def _classes(self, variable: Variable) -> Variable:
        """A numeric column with one value for each class that a factor such as C(age > 50) makes of it."""
        factors = [f for f in self.mean.encoder.terms.factors if variable.name in formulas.names_in(f).variables]
        found = [factor_values(self.mean, factor) for factor in factors]
        # In a fit saved in format 1, a bare comparison is one column of zeros and ones.
        found = [
            values[:, 0].astype(int) if values.ndim > 1 and formulas.names_in(factor).factors else values
            for factor, values in zip(factors, found, strict=True)
        ]
        is_number = variable.name in self.mean.offset_columns or any(values.ndim > 1 for values in found)
        if is_number or not determines(variable.codes, classes := joint_codes(found)):
            if variable.is_visit:
                return variable
            raise SpecificationError(
                f"{variable.name!r} is both a number and part of a factor in the formula, so it has no natural "
                f"average. Choose its value, as in at={{{variable.name!r}: {variable.levels[0]}}}."
            )
        first = variable.codes[np.unique(classes, return_index=True)[1]]
        return Variable(variable.name, variable.panel, variable.levels[first], classes, True, False)

    def _require_effect(self, name: str) -> None:
        """Tie a chosen column that the formula lacks to the columns made from it, or refuse it."""
        leads = any(name in self.given(other) for other in self.used)
        is_inner = name in self.averaged and any(one in self.used for one in self.averaged[name])
        groups = any(name in self.outer.get(one, ()) for one in self.named if one in self.used and one in self.factors)
        if name in self.used or self.variables[name].is_visit or leads or is_inner or groups:
            return
        # A column such as "on treatment" is made from the arm and the visit.
        visits = {one: self.fixed_at_each_visit(name, one) for one in self.used if one not in self.chosen}
        made = {one: visit for one, visit in visits.items() if visit is not None}
        if not made:
            raise SpecificationError(
                f"The mean formula does not depend on {name!r}. Add it to the formula, or name another column. "
                + suggestion(name, dict.fromkeys([*self.used, self.mean.panel.clock.column]))
            )
        for one, visit in made.items():
            self.covariates = [other for other in self.covariates if other != one]
            self.averaged.pop(one, None)
            self.values[one] = self.variables[one].levels
            self._follow(one, [name, visit])
