"""The hypotheses of type II and type III tables, found without reference to the formula's coding.

Each term splits into the components of an analysis of variance: a set of its factors, coded to sum
to zero, times its numeric part. A nested factor sums to zero within each level of the outer one.
A hypothesis says that the mean lies in the span of some components.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from numpy.typing import NDArray

from bayescov.base.chunks import chunk_length
from bayescov.design import encoding, formulas
from bayescov.design.design import Design
from bayescov.design.least_squares import LeastSquares
from bayescov.design.mean import MeanDesign
from bayescov.errors import SpecificationError
from bayescov.results.inference.nesting import nesting
from bayescov.results.inference.variables import joint_codes

RANK_TOLERANCE = 1e-9


class Component(NamedTuple):
    """An interaction of factors, times a product of numeric terms."""

    factors: frozenset[str]
    numeric: frozenset[str]


def factor_values(mean: MeanDesign, factor: Factor) -> NDArray:
    """One of formulaic's factors on the measurements: codes (N,) if it is categorical, else columns (N, k)."""
    encoder = mean.encoder
    names = formulas.names_in(factor).variables
    alone = encoder.terms.only([factor])
    frame = mean.panel.frame([name for name in names if name in mean.panel.table.columns])
    matrix, own = encoding.encode(alone, frame, encoder.context, dict(encoder.spec.transform_state))
    if own.spec.encoder_state[factor.expr][0].value != "categorical":
        return matrix
    return pd.factorize(matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1]))[0]


def hypotheses_by_response(design: Design, covariance: NDArray, kind: int) -> dict[str, NDArray]:
    """`term_hypotheses` for each linear part of the mean: ``"weight:diet"`` is of a response or a curve's parameter."""
    hypotheses = {}
    first = 0
    column = 0
    for prefix, mean in design.mean.linear_parts().items():
        ols = design.ols if mean is design.mean else design.ols.of_part(mean, column)
        column += len(mean.columns)
        own = slice(first, first := first + len(ols.coefficients))
        axes = ols.triangle @ design.ols.inverse[own]
        for term, rows in term_hypotheses(mean, ols, axes @ covariance @ axes.T, kind).items():
            hypotheses[prefix + term] = np.pad(rows, [(0, 0), (own.start, design.p - own.stop)])
    return hypotheses


def term_hypotheses(mean: MeanDesign, ols: LeastSquares, covariance: NDArray, kind: int) -> dict[str, NDArray]:
    """For each term, rows L (q, p) of the hypothesis Lβ = 0; q is 0 where nothing can be tested.

    ``covariance`` is the model's for b = Rβ, and gives the sense in which a type II term is adjusted for others.
    """
    fitted = [term for term in mean.encoder.terms.parsed if str(term) not in mean.fixed_terms]
    variable = {f.expr: f for term in fitted for f in term.factors if f.eval_method.value != "literal"}
    values = {name: factor_values(mean, factor) for name, factor in variable.items()}
    written = {str(term): {f.expr for f in term.factors} & set(values) for term in fitted}
    for name in values:
        # A fit saved in format 1 takes True and False for numbers. They are a factor wherever that is the same model.
        is_flag = values[name].ndim > 1 and name in mean.panel.table and mean.panel.table[name].dtype == bool
        if is_flag and all(members - {name} in written.values() for members in written.values() if len(members) > 1):
            flags = pd.factorize(values[name].ravel())[0]
            values[name] = flags if _has_constant(mean, ols) else values[name]
    codes = {name: column for name, column in values.items() if column.ndim == 1}
    outer = nesting(mean.panel, codes, list(written.values()))
    # Where centres are nested in regions, the term centre means region:centre.
    terms = {name: members.union(*(outer.get(one, ()) for one in members)) for name, members in written.items()}
    parts = {name: _components(members, outer) for name, members in terms.items()}
    implied = {name: {part for part in parts[name] if not part.factors <= written[name]} for name in terms}
    found = {part: _coordinates(mean, ols, part, values, outer) for part in set().union(*parts.values())}
    incomplete = _sharing_variables(terms, [name for name in terms if any(found[each] is None for each in parts[name])])
    columns = {name: np.isin(np.flatnonzero(ols.kept), mean.term_places[name]) for name in incomplete}
    terms = {name: members for name, members in terms.items() if name not in incomplete}
    spans = {part: each for part, each in found.items() if each is not None and any(part in parts[t] for t in terms)}
    axes = ols.triangle / np.linalg.norm(ols.triangle, axis=0)
    adjusted_for = [axes[:, mask] for mask in columns.values()]
    constant = {Component(frozenset(), frozenset())} & set(spans)
    # In these coordinates the estimate has the identity for its covariance.
    root = np.linalg.cholesky(covariance)

    def span(chosen: set[Component]) -> NDArray:
        return _basis(
            np.hstack([np.empty((len(root), 0)), *adjusted_for, *(spans[part] for part in spans if part in chosen)])
        )

    hypotheses = {name: np.eye(len(mask))[mask] for name, mask in columns.items()}
    for name, members in terms.items():
        if not members:
            continue
        if kind == 3:
            lower = constant.union(*(parts[other] for other in terms if terms[other] < members))
            lower = lower.union(*(implied[other] for other in terms if not members <= terms[other]))
            null = span(set(spans) - (parts[name] - lower))
            full = np.eye(len(root))
        else:
            rest = constant.union(*(parts[other] for other in terms if not members <= terms[other]))
            null = span(rest)
            full = span(rest | parts[name])
        null, full = (np.linalg.qr(np.linalg.solve(root, basis))[0] for basis in (null, full))
        added = np.linalg.svd(full - null @ (null.T @ full))[0][:, : full.shape[1] - null.shape[1]]
        hypotheses[name] = np.linalg.solve(root.T, added).T @ ols.triangle
    return {name: hypotheses[name] for name in written if name in hypotheses}


def _sharing_variables(terms: dict[str, set[str]], names: list[str]) -> list[str]:
    """Some terms, and all that are joined to them by a chain of common factors."""
    members = set().union(*(terms[name] for name in names))
    joined = [name for name in terms if terms[name] & members]
    return joined if len(joined) <= len(names) else _sharing_variables(terms, joined)


def _has_constant(mean: MeanDesign, ols: LeastSquares) -> bool:
    return bool(np.sum((mean.column_sums[ols.kept] @ ols.inverse) ** 2) > (1 - 1e-9) * len(mean.response))


def _components(members: set[str], outer: dict[str, list[str]]) -> set[Component]:
    """A term's components. A nested factor never appears without those that it is nested in."""
    factors = [name for name in members if name in outer]
    numeric = frozenset(members.difference(factors))
    subsets = (frozenset(some) for k in range(len(factors) + 1) for some in combinations(factors, k))
    return {Component(some, numeric) for some in subsets if all(some.issuperset(outer[name]) for name in some)}


def _coordinates(
    mean: MeanDesign, ols: LeastSquares, part: Component, values: dict[str, NDArray], outer: dict[str, list[str]]
) -> NDArray | None:
    """The component's columns, of unit length, in X's orthonormal basis. None if a fixed coefficient takes part."""
    innermost = part.factors.difference(*(outer[name] for name in part.factors))
    cells = {name: joint_codes([values[one] for one in [name, *outer[name]]]) for name in innermost}
    codings = {name: _sum_coding(cells[name], [values[one] for one in outer[name]]) for name in innermost}
    inner = np.zeros(1)
    squares = np.zeros(1)
    step = chunk_length(len(ols.kept))
    for first in range(0, len(mean.response), step):
        rows = slice(first, first + step)
        basis = mean.rows(rows)[:, ols.kept] @ ols.inverse
        product = np.ones((len(basis), 1))
        for name in sorted(innermost | part.numeric):
            columns = codings[name][cells[name][rows]] if name in codings else values[name][rows]
            product = (product[:, :, None] * columns[:, None, :]).reshape(len(basis), -1)
        inner = inner + basis.T @ product
        squares = squares + np.sum(product**2, axis=0)
    inner = inner[:, squares > 0] / np.sqrt(squares[squares > 0])
    if np.any(np.sum(inner**2, axis=0) < 1 - 1e-6):
        if mean.fixed:
            return None
        raise SpecificationError(
            f"The coding of {':'.join(sorted(part.factors))} has fewer columns than its levels need, so its term "
            "has no type II or III test. Use a full coding, or test its coefficients with wald_test."
        )
    return inner


def _sum_coding(cells: NDArray, outer: list[NDArray]) -> NDArray:
    """Columns that sum to zero over the cells within each combination of the outer factors, (cells, contrasts)."""
    group = np.zeros(cells.max() + 1, dtype=int)
    if outer:
        group[cells] = joint_codes(outer)
    first = np.unique(group, return_index=True)[1]
    identity = np.eye(len(group))
    return np.delete(identity - identity[:, first[group]], first, axis=1)


def _basis(columns: NDArray) -> NDArray:
    if not columns.size:
        return columns
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > RANK_TOLERANCE]
