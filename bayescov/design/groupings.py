"""The grouping factors of random effects: their levels, and each measurement's terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.data.panel import Panel
from bayescov.design import encoding, formulas
from bayescov.design.joint_mean import by_response
from bayescov.design.random_terms import RandomTerm
from bayescov.design.rank import independent_columns
from bayescov.errors import DataError, IdentificationError, SpecificationError, listing


@dataclass(frozen=True, eq=False)
class Grouping:
    """One grouping factor, with the q terms whose effects vary between its levels.

    Attributes
    ----------
    keys
        The columns whose combinations are the ``levels``.
    block : (q,)
        Terms in different blocks are uncorrelated.
    values : (N, q)
        Z, for the panel's measurements.
    codes, response : (N,)
        Each measurement's place in ``levels`` and in ``responses``.
    of_subjects
        Whether the levels are the subjects.
    responses
        Their names, if there are several. Each then has its own copy of the formula's terms.
    """

    keys: tuple[str, ...]
    encoders: list[encoding.Encoder]
    block: NDArray
    values: NDArray
    levels: pd.Index
    codes: NDArray
    of_subjects: bool
    responses: tuple[str, ...]
    response: NDArray

    @property
    def name(self) -> str:
        """As in the formula: ``site``, ``school:child``."""
        return ":".join(self.keys)

    @property
    def role(self) -> str:
        """The name of Z among a grid's designs."""
        return f"random effects of {self.name}"

    @property
    def terms(self) -> list[str]:
        """The names of Z's columns."""
        columns = [column for encoder in self.encoders for column in encoder.columns]
        return [f"{name}:{column}" for name in self.responses for column in columns] or columns

    @property
    def columns(self) -> list[str]:
        """The data's columns that Z is made from."""
        names = [name for each in self.encoders for name in each.terms.names.variables if name not in each.context]
        return list(dict.fromkeys(names))

    def matrix(self, frame: pd.DataFrame) -> NDArray:
        """The formula's own columns for other rows. With one response, they are Z."""
        return np.hstack([encoder.matrix(frame) for encoder in self.encoders])

    def placed(self, matrix: NDArray, response: NDArray) -> NDArray:
        """Rows of the formula's own columns as rows of Z, (rows, q), for each one's response."""
        return by_response(matrix, response, len(self.responses) or 1)

    def is_determined(self, *, correlated: bool = True, beside_errors: bool = False) -> bool:
        """Whether the levels' ZGZ' determine G, or G and the variance of independent errors, in exact arithmetic."""
        block = self.block if correlated else np.arange(len(self.block))
        whitened = self.values.copy()
        for each in np.unique(block):
            whitened[:, block == each] = np.linalg.qr(self.values[:, block == each])[0]
        products = np.array([[np.bincount(self.codes, left * right) for left in whitened.T] for right in whitened.T])
        a, b = np.nonzero(np.tril(block[:, None] == block))
        # The inner products of the matrices zₐzᵦ' + zᵦzₐ', whose coefficients are G's entries, summed over levels.
        rows = (products[i, a] * products[j, b] + products[i, b] * products[j, a] for i, j in zip(a, b, strict=True))
        gram = 2 * np.array([row.sum(axis=1) for row in rows])
        size = gram.max()
        if beside_errors:
            traces = 2 * products[a, b].sum(axis=1)
            gram -= np.outer(traces, traces) / len(whitened)
        return bool(np.linalg.eigvalsh(gram)[0] > 1e-10 * size)


def build_groupings(
    panel: Panel, terms: Sequence[RandomTerm], subject: Sequence[str], context: Mapping[str, Any]
) -> list[Grouping]:
    """One grouping for each factor, the subjects' own first. ``subject`` are the columns that name a subject."""
    by_factor: dict[frozenset[str], list[RandomTerm]] = {}
    for term in terms:
        by_factor.setdefault(frozenset(term.columns), []).append(term)
    groupings = [grouping_of(panel, alike, subject, context) for alike in by_factor.values()]
    return sorted(groupings, key=lambda grouping: not grouping.of_subjects)


def level_labels(frame: pd.DataFrame, keys: Sequence[str]) -> tuple[NDArray, pd.Index]:
    """Each row's place among the sorted combinations of the ``keys``, and those combinations."""
    codes = np.zeros(len(frame), dtype=np.int64)
    for key in keys:
        own, labels = pd.factorize(frame[key], sort=True)
        _, examples, codes = np.unique(codes * len(labels) + own, return_index=True, return_inverse=True)
    columns = [frame[key].iloc[examples].tolist() for key in keys]
    if len(keys) == 1:
        return codes, pd.Index(columns[0], name=keys[0], tupleize_cols=False)
    return codes, pd.MultiIndex.from_arrays(columns, names=keys)


def _encode(terms: formulas.Terms, panel: Panel, context: Mapping[str, Any]) -> tuple[NDArray, encoding.Encoder]:
    if plain := encoding.encode_if_plain(terms, panel, context):
        return plain
    frame = panel.frame([column for column in terms.names.variables if column in panel.table])
    matrix, encoder = encoding.encode(terms, frame, context)
    if encoder.depends_on_other_rows(frame, matrix):
        encoder.refuse_new_rows()
    return matrix, encoder


def grouping_of(panel: Panel, terms: list[RandomTerm], subject: Sequence[str], context: Mapping[str, Any]) -> Grouping:
    """That of some terms with one factor."""
    keys = terms[0].columns
    name = ":".join(keys)
    if keys == (panel.subjects.name,):
        codes = panel.subject
        levels = pd.Index(panel.subjects.tolist(), name=name, tupleize_cols=False)
    else:
        codes, levels = level_labels(panel.frame(keys), keys)
    if len(levels) < 2:
        raise IdentificationError(
            f"The grouping factor {name!r} has one level, {levels[0]}, so its variance cannot be estimated. "
            "Leave the term out."
        )
    encoders = []
    matrices = []
    for term in terms:
        parsed = formulas.parse_terms(term.terms, "A random term")
        if not len(parsed.parsed):
            raise SpecificationError(f"The random term ({term.terms} | {name}) is empty. Write (1 | {name}).")
        matrix, encoder = _encode(parsed, panel.visits, context)
        encoders.append(encoder)
        matrices.append(matrix)
    of_subjects = set(subject) <= set(keys) and len(levels) == len(panel.subjects)
    block = correlated_blocks(terms, [matrix.shape[1] for matrix in matrices], panel.width)
    values = by_response(np.hstack(matrices)[panel.visit], panel.response, panel.width)
    grouping = Grouping(keys, encoders, block, values, levels, codes, of_subjects, panel.responses, panel.response)
    _check_terms(grouping)
    return grouping


def correlated_blocks(terms: Sequence[RandomTerm], sizes: Sequence[int], width: int = 1) -> NDArray:
    """A term with one bar is one block, in all the responses together. With two, each column is a block.

    Terms that share a label share their block.
    """
    labels = [each.label for each in terms]
    first = [k if label is None else labels.index(label) for k, label in enumerate(labels)]
    term = np.tile(np.repeat(first, sizes), width)
    is_correlated = np.array([each.correlated for each in terms])[term]
    return pd.factorize(np.where(is_correlated, term, len(terms) + np.arange(len(term))))[0]


def _check_terms(grouping: Grouping) -> None:
    terms = np.array(grouping.terms)
    if (bad := ~np.isfinite(grouping.values).all(axis=0)).any():
        raise DataError(
            f"The random term {listing(terms[bad])} of {grouping.name!r} is infinite or undefined in some rows. "
            "Check for the log or root of zero or a negative number."
        )
    if (kept := independent_columns(grouping.values)).all():
        return
    # Uncorrelated effects may repeat one another's columns, as an intercept does beside an effect for each condition.
    has_full_blocks = all(independent_columns(grouping.values[:, grouping.block == k]).all() for k in grouping.block)
    if not (has_full_blocks and grouping.is_determined()):
        raise IdentificationError(
            f"Among the random effects of {grouping.name!r}, {listing(terms[~kept])} adds nothing to the terms before "
            f"it. Remove it; a second term for one factor needs '0 +', as in (0 + age | {grouping.name}). "
            "If its values are far from zero and close together, centre them."
        )
