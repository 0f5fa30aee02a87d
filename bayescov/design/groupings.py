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
    codes : (N,)
        Each measurement's place in ``levels``.
    of_subjects
        Whether the levels are the subjects.
    """

    keys: tuple[str, ...]
    encoders: list[encoding.Encoder]
    block: NDArray
    values: NDArray
    levels: pd.Index
    codes: NDArray
    of_subjects: bool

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
        return [column for encoder in self.encoders for column in encoder.columns]

    @property
    def columns(self) -> list[str]:
        """The data's columns that Z is made from."""
        names = [name for each in self.encoders for name in each.terms.names.variables if name not in each.context]
        return list(dict.fromkeys(names))

    def matrix(self, frame: pd.DataFrame) -> NDArray:
        """Z for other rows, (rows, q)."""
        return np.hstack([encoder.matrix(frame) for encoder in self.encoders])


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
        codes, levels = panel.subject, pd.Index(panel.subjects.tolist(), name=name, tupleize_cols=False)
    else:
        codes, levels = level_labels(panel.frame(keys), keys)
    if len(levels) < 2:
        raise IdentificationError(
            f"The grouping factor {name!r} has one level, {levels[0]}, so its variance cannot be estimated. "
            "Leave the term out."
        )
    encoders, matrices, sizes = [], [], []
    for term in terms:
        parsed = formulas.parse_terms(term.terms, "A random term")
        if not len(parsed.parsed):
            raise SpecificationError(f"The random term ({term.terms} | {name}) is empty. Write (1 | {name}).")
        matrix, encoder = _encode(parsed, panel, context)
        encoders.append(encoder)
        matrices.append(matrix)
        sizes += [matrix.shape[1]]
    of_subjects = set(subject) <= set(keys) and len(levels) == len(panel.subjects)
    block = correlated_blocks(terms, sizes)
    grouping = Grouping(keys, encoders, block, np.hstack(matrices), levels, codes, of_subjects)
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
    if not (kept := independent_columns(grouping.values)).all():
        raise IdentificationError(
            f"Among the random effects of {grouping.name!r}, {listing(terms[~kept])} adds nothing to the terms before "
            f"it. Remove it; a second term for one factor needs '0 +', as in (0 + age | {grouping.name})."
        )
