"""Labelled linear functions of β: differences of marginal means, a user's own, and whether they are estimable."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types
from scipy import linalg

from bayescov.data.panel import RESPONSE
from bayescov.design.constraints import Constraints
from bayescov.design.least_squares import LeastSquares
from bayescov.design.mean import MeanDesign
from bayescov.errors import SpecificationError, check_choice, listing, suggestion
from bayescov.families.links import IDENTITY, Link
from bayescov.results.inference.multiplicity import Adjustment, read_method
from bayescov.results.inference.reference_grid import ReferenceGrid

ESTIMABILITY_TOLERANCE = 1e-7
CATEGORY = "category"

# The names of a vector's entries, and the places that each other accepted name stands for.
Names = tuple[list[str], dict[str, list[int]]]


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Functions Lβ + c: rows L, (k, all columns of X), and offsets c, (k,), with labels and notes.

    Attributes
    ----------
    covariance_rows : (k, ·)
        Adds weights on θ and then, if there are more columns, on the covariance's other reported quantities.
    draws : (k, D)
        Adds a value for each draw of a posterior. It holds what is not linear in the parameters.
    link
        The functions are on this link's scale, and are to be shown through its inverse.
    is_tangent
        Whether they stand for nonlinear functions, which they touch at the estimate.
    """

    labels: pd.DataFrame
    rows: NDArray
    offsets: NDArray
    notes: tuple[str, ...] = ()
    adjustment: Adjustment | None = None
    covariance_rows: NDArray | None = None
    draws: NDArray | None = None
    link: Link = IDENTITY
    is_tangent: bool = False

    @classmethod
    def zeros(cls, labels: pd.DataFrame, width: int, notes: tuple[str, ...]) -> Contrasts:
        """Functions that are zero."""
        return cls(labels, np.zeros((len(labels), width)), np.zeros(len(labels)), notes)

    def drawn(self, draws: NDArray) -> Contrasts:
        """These draws in place of the functions. One that is ever undefined gets a row of NaN."""
        rows = np.where(np.isfinite(draws).all(axis=1, keepdims=True), np.zeros(self.rows.shape), np.nan)
        return replace(self, rows=rows, offsets=np.zeros(len(rows)), draws=draws)

    def values(self, beta: NDArray, kept: NDArray | slice = slice(None)) -> NDArray:
        """The functions less ``covariance_rows``, (D, k), at D values of the coefficients that are ``kept``."""
        values = beta @ self.rows[:, kept].T + self.offsets
        return values if self.draws is None else values + self.draws.T

    def combined(self, labels: pd.DataFrame, combine: Callable[[NDArray], NDArray]) -> Contrasts:
        """New functions, which a linear map along the first axis makes of these."""
        return replace(
            self,
            labels=labels,
            rows=combine(self.rows),
            offsets=combine(self.offsets),
            covariance_rows=None if self.covariance_rows is None else combine(self.covariance_rows),
            draws=None if self.draws is None else combine(self.draws),
        )

    def noted(self, note: str) -> Contrasts:
        """The same, with a first note."""
        return replace(self, notes=(note, *self.notes))

    def only(self, chosen: NDArray, columns: NDArray) -> Contrasts:
        """Some rows and some of X's columns, each given by a mask."""
        some = self.combined(self.labels[chosen], lambda part: part[chosen])
        adjustment = self.adjustment and replace(self.adjustment, families=self.adjustment.families[chosen])
        return replace(some, rows=some.rows[:, columns], adjustment=adjustment)

    def by_category(self, categories: Sequence[object]) -> Contrasts:
        """Each function once for each of the response's categories, which vary fastest."""
        labels = _by_category(self.labels, categories)
        return self.combined(labels, lambda part: np.repeat(part, len(categories), axis=0))

    def adjusted(self, method: str | None, by: Sequence[str] = ()) -> Contrasts:
        """The same rows, to be adjusted for multiplicity within each combination of some labels."""
        if method is None:
            return self
        if not by:
            return replace(self, adjustment=Adjustment(method, np.zeros(len(self.rows), dtype=int)))
        families = self.labels.groupby(list(by), sort=False).ngroup().to_numpy()
        return replace(self, adjustment=Adjustment(method, families, f" at each {' and '.join(by)}"))

    def by_response(self, responses: Sequence[str], one_family: bool = True) -> Contrasts:
        """The same functions of each response's coefficients in turn."""
        assert self.draws is None, "several responses have a linear mean and no link"
        count = len(responses)
        labels = pd.concat([self.labels] * count, ignore_index=True)
        labels.insert(0, RESPONSE, np.repeat(responses, len(self.labels)), allow_duplicates=True)
        rows = linalg.block_diag(*[self.rows] * count)
        adjustment = self.adjustment
        if adjustment is not None:
            step = 0 if one_family else adjustment.families.max() + 1
            families = np.concatenate([adjustment.families + k * step for k in range(count)])
            scope = adjustment.scope if one_family else f"{adjustment.scope} for each response"
            adjustment = Adjustment(adjustment.method, families, scope)
        return Contrasts(labels, rows, np.tile(self.offsets, count), self.notes, adjustment)

    def under(self, constraints: Constraints) -> Contrasts:
        """Functions of all the coefficients, as functions of the free ones."""
        return replace(self, rows=constraints.rows(self.rows), offsets=constraints.known(self.rows, self.offsets))

    def minus(self, left: NDArray, right: NDArray) -> Contrasts:
        """The differences between two lists of rows, with the labels of the left."""
        labels = self.labels.iloc[left].reset_index(drop=True)
        return self.combined(labels, lambda part: _subtract(part[left], part[right]))


def refuse_repeats(columns: Sequence[str]) -> None:
    """Refuse a table in which a column of the data has the name of one of the table's own."""
    names = pd.Index(columns)
    if len(taken := names[names.duplicated()]):
        raise SpecificationError(f"The table has its own column {listing(taken)}. Rename that column of the data.")


def _by_category(labels: pd.DataFrame, categories: Sequence[object]) -> pd.DataFrame:
    refuse_repeats([*labels, CATEGORY])
    return labels.merge(pd.DataFrame({CATEGORY: list(categories)}), how="cross")


def _pairs(
    means: Contrasts, grid: ReferenceGrid, name: str, level: object, option: str, all_pairs: bool = False
) -> tuple[NDArray, NDArray]:
    """Pairs of rows that differ only in ``name``. The second has it at a given level, its first, or any earlier one."""
    variable = grid.variables[name]
    shown = variable.show(grid.values[name])
    if len(shown) < 2:
        raise SpecificationError(f"{name!r} has the one level {shown[0]!r}, so there is nothing to compare.")
    if types.is_list_like(level):
        raise SpecificationError(f"{option} must be one level of {name!r}, not {level!r}.")
    place = 0 if level is None else grid.values[name].get_indexer(variable.read(level, option))[0]
    if place < 0:
        raise SpecificationError(f"{option}={level!r} is not a level of {name!r}. {suggestion(level, shown)}")
    labels = means.labels
    others = [other for other in labels if other != name]
    groups = list(labels.groupby(others, sort=False).indices.values()) if others else [np.arange(len(labels))]
    # A nested factor is compared among the levels that each group has.
    exists = grid.occurs(name, labels)
    is_reference = (labels[name] == shown[place]).to_numpy()
    pairs: list[tuple[int, int]] = []
    for group in sorted(groups, key=min):
        members = group[exists[group]]
        if all_pairs:
            pairs += [(row, reference) for reference, row in combinations(members, 2)]
            continue
        references = members[:1] if level is None else members[is_reference[members]]
        pairs += [(row, reference) for reference in references for row in members if row != reference]
    if not pairs:
        raise SpecificationError(f"No two levels of {name!r} share the same {listing(others)}. Leave that out of by=.")
    left, right = np.array(pairs if all_pairs else sorted(pairs)).T
    return left, right


def _subtract(left: NDArray, right: NDArray) -> NDArray:
    """The difference, with what cancels exactly kept free of rounding error."""
    return np.where(np.abs(left - right) <= 1e-13 * np.abs(left), 0.0, left - right)


def as_names(names: str | Sequence[str] | None, option: str) -> list[str]:
    """No, one or several column names, as a list."""
    found = [] if names is None else list(names) if types.is_list_like(names) else [names]
    if not all(isinstance(name, str) for name in found):
        raise SpecificationError(f"{option} must be a column name or a list of them, not {names!r}.")
    return found  # type: ignore[return-value]


def grid_means(means: Contrasts, grid: ReferenceGrid, factors: list[str], change_from: object) -> Contrasts:
    """The means of a grid's cells, or their changes from one visit, with the columns ``factors`` first."""
    means = replace(means, labels=means.labels[[*factors, *(name for name in means.labels if name not in factors)]])
    if change_from is None:
        return means
    visits = [name for name in grid.named if grid.variables[name].is_visit]
    if len(visits) != 1:
        time = grid.mean.panel.clock.column
        raise SpecificationError(f"change_from needs exactly one column of visits in the table, as in by={time!r}.")
    later, first = _pairs(means, grid, visits[0], change_from, "change_from")
    start = means.labels[visits[0]].iloc[first[0]]
    return means.minus(later, first).noted(f"Changes from {visits[0]} {start}.")


def grid_differences(
    cells: Contrasts,
    grid: ReferenceGrid,
    factor: str,
    reference: object,
    change_from: object,
    pairs: bool,
    adjust: str | None,
    family: str,
    sign: str,
) -> Contrasts:
    """Each level of a factor less the reference level, or less each earlier level. ``sign`` joins their names."""
    method = read_method(adjust)
    check_choice("family", family, ("by", "table"))
    if not isinstance(pairs, bool | np.bool_):
        raise SpecificationError(f"pairs must be True, for all pairs of levels, or False, not {pairs!r}.")
    if method is None and family != "by":
        raise SpecificationError("family says which rows are adjusted together. Pass adjust= too, as in adjust='holm'.")
    if method == "dunnett" and pairs:
        raise SpecificationError("adjust='dunnett' compares with one level. For all pairs, use adjust='tukey'.")
    pairs = pairs or method == "tukey"
    if pairs and reference is not None:
        raise SpecificationError("All pairs have no one reference. Leave it out, or leave out pairs and 'tukey'.")
    if change_from is not None and grid.variables[factor].is_visit:
        raise SpecificationError(f"Differences between visits are changes already. Pass reference={change_from!r}.")
    means = grid_means(cells, grid, [factor], change_from)
    left, right = _pairs(means, grid, factor, reference, "reference", pairs)
    differences = means.minus(left, right)
    levels = means.labels[factor].tolist()
    names = pd.Series([f"{levels[i]} {sign} {levels[j]}" for i, j in zip(left, right, strict=True)], name="contrast")
    differences = differences.adjusted(method, [name for name in grid.named if name != factor and family == "by"])
    return replace(differences, labels=pd.concat([differences.labels, names], axis=1))


def coefficient_contrasts(mean: MeanDesign, ols: LeastSquares, weights: object, covariance: Names) -> Contrasts:
    """A user's weights on the mean's coefficients and the covariance's quantities. A name in both is the mean's."""
    names, groups = mean_columns(mean)
    further, further_groups = covariance
    p = len(names)
    shifted = {name: [p + place for place in places] for name, places in further_groups.items()}
    shifted |= {name: [p + place] for place, name in enumerate(further)}
    titles, rows = read_rows(weights, names, shifted | groups, ols.kept, further)
    refuse_constrained(mean, rows[:, :p])
    covariance_rows = rows[:, p:] if rows[:, p:].any() else None
    labels = pd.DataFrame({"contrast": titles})
    return Contrasts(labels, rows[:, :p], np.zeros(len(rows)), covariance_rows=covariance_rows)


def refuse_constrained(mean: MeanDesign, rows: NDArray) -> None:
    """Refuse weights on coefficients that follow from the others, and so are not fitted."""
    columns = np.array(mean.columns)
    used = rows.any(axis=0)
    if fixed := columns[used & mean.constraints.fixed].tolist():
        raise SpecificationError(
            f"priors fixes {listing(fixed)}, so there is no estimate to weight or test. Leave that weight out, or "
            "compare with a fit that frees it, by bc.likelihood_ratio_test."
        )
    if tied := columns[used & mean.constraints.tied].tolist():
        raise SpecificationError(
            f"equal_at_baseline fixes {listing(tied)}, so no weight can go there. Use differences(), or weight "
            "marginal means with contrast(..., over=)."
        )


def cell_contrasts(weights: object, means: Contrasts, grid: ReferenceGrid, categories: Sequence[object]) -> Contrasts:
    """A user's weights on the means of a grid's cells, for each category if the means are by category."""
    cells = [row if len(row) > 1 else row[0] for row in grid.cells().itertuples(index=False, name=None)]
    titles, on_cells = read_rows(weights, cells, {})
    labels = pd.DataFrame({"contrast": titles})
    if categories:
        labels = _by_category(labels, categories)
        on_cells = np.kron(on_cells, np.eye(len(categories)))
    # A cell with no weight may be NaN.
    return means.combined(labels, lambda part: np.array([row[row != 0] @ part[row != 0] for row in on_cells]))


def mean_columns(mean: MeanDesign) -> Names:
    """The names of X's columns, and the places that each accepted name stands for."""
    columns = mean.columns
    groups = dict(mean.term_places)
    for term, places in list(groups.items()):
        groups.setdefault(":".join(reversed(term.split(":"))), places)
    return columns, groups | {f"beta[{name}]": [k] for k, name in enumerate(columns)}


def read_rows(
    given: object,
    names: Sequence[str],
    groups: Mapping[str, list[int]],
    kept: NDArray | None = None,
    further: Sequence[str] = (),
) -> tuple[list[str], NDArray]:
    """Titles and rows of weights (k, names), from any of the forms that `Effects.contrast` takes.

    ``groups`` names sets of entries. An array may leave out the entries that are not ``kept``.
    The rows go on with the entries ``further``, which are reached through ``groups`` alone.
    """
    places = {**groups, **{name: [k] for k, name in enumerate(names)}}
    in_array = names
    names = [*names, *further]

    def locate(name: object) -> list[int]:
        if name not in places:
            raise SpecificationError(f"No coefficient or term is called {name!r}. {suggestion(name, names)}")
        return places[name]

    def read(item: Any, title: str | None) -> list[tuple[str | None, NDArray]]:
        if isinstance(item, str):
            return [(names[k], np.eye(1, len(names), k)[0]) for k in locate(item)]
        if isinstance(item, pd.DataFrame):
            return [row for label, weights in item.iterrows() for row in read(weights, str(label))]
        if isinstance(item, pd.Series) and not types.is_integer_dtype(item.index):
            item = item.to_dict()
        if not types.is_list_like(item):
            raise SpecificationError(f"Give names, a dict of weights by name, or an array of weights, not {given!r}.")
        if isinstance(item, Mapping):
            if not all(map(types.is_number, item.values())):
                return [row for label, weights in item.items() for row in read(weights, str(label))]
            row = np.zeros(len(names))
            for name, weight in item.items():
                if len(place := locate(name)) != 1:
                    raise SpecificationError(
                        f"{name!r} has several entries. Weight {listing(names[k] for k in place)}."
                    )
                row[place] += weight
            return [(title or _describe(item), row)]
        if len(item) and all(map(types.is_number, item)):
            return [(title, np.pad(_widen(np.asarray(item, dtype=float), in_array, kept), (0, len(further))))]
        return [row for part in item for row in read(part, None)]

    found = read(given, None)
    rows = np.array([row for _, row in found]).reshape(len(found), len(names))
    if not (len(rows) and np.isfinite(rows).all() and rows.any()):
        raise SpecificationError("The weights must be finite, and not all zero. Give at least one row of them.")
    return [title or str(k + 1) for k, (title, _) in enumerate(found)], rows


def _describe(weights: Mapping[str, float]) -> str:
    parts = [f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):g} '}{name}" for name, w in weights.items()]
    return " ".join(parts).removeprefix("+ ")


def _widen(weights: NDArray, names: Sequence[str], kept: NDArray | None) -> NDArray:
    if len(weights) == len(names):
        return weights
    if kept is None or len(weights) != kept.sum():
        raise SpecificationError(f"A row needs {len(names)} weights, for {listing(names, 20)}, not {len(weights)}.")
    row = np.zeros(len(names))
    row[kept] = weights
    return row


def aliasing(rows: NDArray, ols: LeastSquares) -> NDArray:
    """How each row, (k, all columns of X), moves with each aliased coefficient; exactly zero where it does not."""
    lengths = np.linalg.norm(ols.triangle @ ols.aliases, axis=0)
    gap = (rows[:, ~ols.kept] - rows[:, ols.kept] @ ols.aliases) / np.where(lengths > 0, lengths, 1.0)
    size = np.abs(rows[:, ols.kept] / np.linalg.norm(ols.triangle, axis=0)).max(axis=1, initial=0, keepdims=True)
    return np.where(np.abs(gap) <= ESTIMABILITY_TOLERANCE * size, 0.0, gap)


def estimable(rows: NDArray, ols: LeastSquares) -> NDArray:
    """A mask of the rows whose value is the same whichever aliased columns are dropped."""
    return np.isfinite(rows).all(axis=1) & ~aliasing(rows, ols).any(axis=1)
