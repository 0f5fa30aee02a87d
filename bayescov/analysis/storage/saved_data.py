"""A data frame as numeric netCDF variables, and a description that restores its types and labels."""

from __future__ import annotations

import json
from collections.abc import Hashable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayescov.analysis.storage.json_values import NotPlain, decode, decode_zone, encode, encode_zone
from bayescov.analysis.storage.netcdf import read_array, write_array
from bayescov.errors import DataError

if TYPE_CHECKING:
    import h5netcdf

MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def write_frame(group: h5netcdf.Group, frame: pd.DataFrame) -> dict[str, Any]:
    """Store a frame. Variables are numbered, as netCDF allows fewer names than pandas."""
    columns = [_write_named(group, f"column_{k}", frame.iloc[:, k]) for k in range(frame.shape[1])]
    index = frame.index
    if isinstance(index, pd.RangeIndex):
        return {"columns": columns, "range": [index.start, index.stop, index.step], "name": encode(index.name)}
    levels = [pd.Series(index.get_level_values(k)) for k in range(index.nlevels)]
    return {"columns": columns, "index": [_write_named(group, f"index_{k}", level) for k, level in enumerate(levels)]}


def read_frame(group: h5netcdf.Group, description: dict[str, Any]) -> pd.DataFrame:
    """The inverse of `write_frame`."""
    frame = pd.DataFrame({k: _read(group, column) for k, column in enumerate(description["columns"])})
    frame.columns = pd.Index([decode(column["name"]) for column in description["columns"]], tupleize_cols=False)
    if "range" in description:
        frame.index = pd.RangeIndex(*description["range"], name=decode(description["name"]))
        return frame
    levels = [_as_index(_read(group, level), decode(level["name"])) for level in description["index"]]
    frame.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return frame


def _as_index(column: pd.Series, name: Hashable = None) -> pd.Index:
    return pd.Index(column, dtype=column.dtype, name=name, tupleize_cols=False)


def _write_named(group: h5netcdf.Group, variable: str, column: pd.Series) -> dict[str, Any]:
    try:
        return {"name": encode(column.name), **_write(group, variable, "row", column)}
    except NotPlain as error:
        what = "The data's index" if variable.startswith("index") else f"Column {column.name!r}"
        raise DataError(
            f"{what} holds {error} objects, which cannot be saved. Convert them with .astype(str)."
        ) from None


def _write(group: h5netcdf.Group, variable: str, dimension: str, column: pd.Series) -> dict[str, Any]:
    dtype = column.dtype
    about: dict[str, Any] = {"variable": variable, "dtype": str(dtype)}
    if isinstance(dtype, pd.ArrowDtype):
        return _write_arrow(group, variable, dimension, column)
    if isinstance(dtype, pd.SparseDtype):
        return _write(group, variable, dimension, column.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype):
        levels = _write(group, f"{variable}_levels", f"{variable}_level", pd.Series(dtype.categories))
        values = column.cat.codes
        about = about | {"kind": "categorical", "levels": levels, "ordered": dtype.ordered}
    elif types.is_datetime64_any_dtype(dtype) or types.is_timedelta64_dtype(dtype):
        zone = getattr(dtype, "tz", None)
        naive = (column if zone is None else column.dt.tz_convert(None)).to_numpy()
        values = naive.view("int64")
        about |= {"kind": "time", "dtype": str(naive.dtype), "zone": encode_zone(zone)}
    elif isinstance(column.array, MASKED):
        write_array(group, f"{variable}_missing", [dimension], column.isna().to_numpy())
        values = column.to_numpy(dtype.numpy_dtype, na_value=0)
        about = about | {"kind": "nullable"}
    elif isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        # netCDF has only single and double precision.
        values = column.astype(float) if dtype.kind == "f" and dtype.itemsize != 4 else column
        about |= {"kind": "number"}
    else:
        values, labels = _number_labels(column)
        about |= {"kind": "labels", "labels": labels}
    if len(column):
        write_array(group, variable, [dimension], np.asarray(values))
    return about if len(column) else about | {"variable": None}


def _number_labels(column: pd.Series) -> tuple[Any, list[Any]]:
    if column.dtype != object:
        codes, labels = pd.factorize(column, use_na_sentinel=False)
        return codes, encode(list(labels))
    # Keyed by JSON, because 1, 1.0 and True are equal to pandas, as are None and NaN.
    places: dict[str, int] = {}
    codes = np.array([places.setdefault(json.dumps(encode(value)), len(places)) for value in column])
    return codes, [json.loads(text) for text in places]


def _write_arrow(group: h5netcdf.Group, variable: str, dimension: str, column: pd.Series) -> dict[str, Any]:
    """As the NumPy-backed column that a model makes of it, so that the file opens without pyarrow."""
    import pyarrow

    plain = pyarrow.array(column).to_pandas(date_as_object=False)
    about = _write(group, variable, dimension, plain)
    with suppress(TypeError, ValueError, NotImplementedError):  # not every Arrow type can be named in text
        if plain.astype(str(column.dtype)).equals(column.reset_index(drop=True)):
            about["arrow"] = str(column.dtype)
    return about


def _read(group: h5netcdf.Group, about: dict[str, Any]) -> pd.Series:
    kind = about["kind"]
    dtype = about["dtype"]
    values = np.empty(0, dtype="int64") if about["variable"] is None else read_array(group, about["variable"])
    if kind == "categorical":
        levels = _as_index(_read(group, about["levels"]))
        column = pd.Series(pd.Categorical.from_codes(values, levels, ordered=about["ordered"]))
    elif kind == "time":
        column = pd.Series(values.astype(dtype))
        if about["zone"] is not None:
            column = column.dt.tz_localize("UTC").dt.tz_convert(decode_zone(about["zone"]))
    elif kind == "labels":
        column = pd.Series(decode(about["labels"]), dtype=object)
        # Before pandas 3, "str" would spell a missing value as "nan".
        column = column.infer_objects() if dtype == "str" else column.astype(dtype)
        column = column.take(values).reset_index(drop=True)
    else:
        column = pd.Series(values).astype(dtype)
        if kind == "nullable" and len(values):
            column = column.mask(read_array(group, f"{about['variable']}_missing"))
    if "arrow" in about:
        with suppress(ImportError):
            column = column.astype(about["arrow"])
    return column
