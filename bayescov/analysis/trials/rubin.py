"""Rubin's rules, for analyses of several completed data sets."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import tail_probability
from bayescov.errors import DataError, SpecificationError, listing
from bayescov.results.inference.sampling_distribution import t_columns

INPUTS = ("estimate", "standard_error")
RESULTS = (*INPUTS, "lower", "upper", "df", "statistic", "p_value", "probability", "mcse", "missing_information")


def pool(tables: Iterable[pd.DataFrame | pd.Series], *, df: float | None = None, level: float = 0.95) -> Table:
    """Combine analyses of completed data sets by Rubin's rules, with Barnard and Rubin's degrees of freedom.

    Parameters
    ----------
    tables
        One for each completed data set, with the same rows in the same order, and the columns ``estimate`` and
        ``standard_error``. A Series with those entries is one row.
    df
        The degrees of freedom that complete data would give. The default is the mean of the tables' column ``df``,
        and infinity where they give none.
    level
        The intervals' coverage.

    Returns
    -------
    The tables' index and labels, ``estimate``, ``standard_error``, ``lower``, ``upper``, ``df``, ``statistic`` and
    ``p_value``, with ``mcse``, the estimate's Monte Carlo error, and ``missing_information``, the fraction of it.

    See Also
    --------
    Estimate.impute : Makes the data sets.

    References
    ----------
    Barnard, J. and Rubin, D. B. (1999). Biometrika 86, 948–955.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayescov as bc
    >>> tables = [pd.DataFrame({"estimate": [value], "standard_error": [1.0]}) for value in (1.0, 2.0, 3.0)]
    >>> print(bc.pool(tables)["standard_error"].round(3).item())
    1.528
    """
    tail = tail_probability(level)
    frames = _read_tables(tables)
    labels = _shared_labels(frames)
    estimates, errors = (_stack(frames, name) for name in INPUTS)
    if np.any(errors < 0):
        raise DataError("A standard_error is negative. Check which column holds it.")
    columns = combine(estimates, errors**2, _complete_df(frames, df), tail)
    notes = [describe(len(frames), level)]
    if np.isnan(estimates + errors).any():
        notes.append("A row is NaN if it is NaN in any table.")
    return with_notes(labels.assign(**columns), notes)


def describe(count: int, level: float) -> str:
    """The note beneath a pooled table."""
    return (
        f"Rubin's rules for {count:,} imputations, with Barnard and Rubin's df and {100 * level:g}% intervals. mcse is "
        "the estimate's Monte Carlo error, and missing_information the fraction of information that is missing."
    )


def combine(estimates: NDArray, variances: NDArray, complete_df: NDArray, tail: float) -> dict[str, NDArray]:
    """The columns of `pool`, each (k,), from estimates and variances (imputations, k)."""
    count = len(estimates)
    # Measured from the first, so that equal estimates have no variance at all.
    between = (estimates - estimates[0]).var(axis=0, ddof=1)
    added = (1 + 1 / count) * between
    total = variances.mean(axis=0) + added
    with np.errstate(all="ignore"):
        share = np.where(added == 0, 0.0, added / total)
        observed_df = np.where(np.isinf(complete_df), np.inf, _shrinkage(complete_df) * complete_df * (1 - share))
        df = 1 / (share**2 / (count - 1) + 1 / observed_df)
        information = np.where(share == 0, 0.0, 1 - (1 - share) * _shrinkage(df) / _shrinkage(complete_df))
    tests = t_columns(estimates.mean(axis=0), np.sqrt(total), df, tail)
    return tests | {"mcse": np.sqrt(between / count), "missing_information": information}


def _shrinkage(df: NDArray) -> NDArray:
    """(ν + 1)/(ν + 3): the information in a t variable, as a share of that in a normal one."""
    return 1 - 2 / (df + 3)


def _read_tables(tables: Iterable[pd.DataFrame | pd.Series]) -> list[pd.DataFrame]:
    given = list(tables) if types.is_list_like(tables) and not isinstance(tables, pd.DataFrame) else []
    if len(given) < 2 or not all(isinstance(table, pd.DataFrame | pd.Series) for table in given):
        raise SpecificationError("pool needs a list of two or more data frames, one for each completed data set.")
    frames = [pd.DataFrame([each.to_dict()] if isinstance(each, pd.Series) else each) for each in given]
    for number, frame in enumerate(frames, 1):
        if absent := [name for name in INPUTS if list(frame.columns).count(name) != 1]:
            raise DataError(
                f"Table {number} needs one column each for {listing(absent)}, and has {listing(frame.columns)}. "
                "Rename its columns."
            )
        if not (frame.index.equals(frames[0].index) and frame.columns.equals(frames[0].columns)):
            raise DataError(f"Table {number} has other rows or columns than table 1. Analyse each data set alike.")
    return frames


def _shared_labels(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """The columns that name the rows. Other numbers belong to one data set's analysis, and are left out."""
    first = frames[0]
    labels: list[Hashable] = []
    for name in (name for name in first.columns if name not in RESULTS):
        values = [frame[name].astype(object) for frame in frames]
        differing = [number for number, column in enumerate(values, 1) if not column.equals(values[0])]
        if not differing:
            labels.append(name)
        elif not types.is_float_dtype(first[name]) or set(values[differing[0] - 1]) == set(values[0]):
            raise DataError(
                f"Column {name!r} of table {differing[0]} differs from that of table 1, so their rows may not match. "
                "Put the rows in the same order, or drop the column."
            )
    return first[labels]


def _stack(frames: list[pd.DataFrame], name: str) -> NDArray:
    try:
        return np.array([frame[name].to_numpy(dtype=float, na_value=np.nan) for frame in frames])
    except (TypeError, ValueError):
        raise DataError(f"Column {name!r} must hold numbers in every table.") from None


def _complete_df(frames: list[pd.DataFrame], df: float | None) -> NDArray:
    if df is not None:
        if isinstance(df, bool) or not isinstance(df, Real) or not df > 0:
            raise SpecificationError(f"df must be a positive number, or None, but got {df!r}.")
        return np.full(len(frames[0]), float(df))
    if "df" not in frames[0]:
        return np.full(len(frames[0]), np.inf)
    given = _stack(frames, "df")
    if np.any(given <= 0):
        raise DataError("Column 'df' must be positive. Correct it, or pass df=.")
    return np.where(np.isnan(given), np.inf, given).mean(axis=0)
