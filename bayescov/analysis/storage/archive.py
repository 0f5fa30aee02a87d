"""One netCDF file with a format version, a model, its data and a fit."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayescov.analysis.storage.netcdf import digest
from bayescov.analysis.storage.saved_data import write_frame
from bayescov.analysis.storage.saved_fit import write_fit
from bayescov.analysis.storage.saved_model import describe_model, explain, requirements
from bayescov.base.version import __version__
from bayescov.base.writing import check_destination, write_atomically
from bayescov.data.frames import require_columns
from bayescov.errors import DataError, SpecificationError, warn
from bayescov.results.fit import Fit
from bayescov.specification.specification import Specification

if TYPE_CHECKING:
    import h5netcdf

FORMAT_VERSION = 3
DESCRIPTIONS = ("model", "data", "fit")
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def save(fit: Fit, path: str | os.PathLike[str], columns: Iterable[str] | str | None = None) -> None:
    """See `Estimate.save`."""
    write_archive(path, fit.model, choose_columns(fit.model, columns), lambda file: write_fit(file, fit))


def write_archive(
    path: str | os.PathLike[str],
    specification: Specification,
    data: pd.DataFrame,
    write_numbers: Callable[[h5netcdf.File], dict[str, Any]],
) -> None:
    """Write a model, its data, and a fit whose arrays ``write_numbers`` stores and whose other facts it returns."""
    import h5netcdf

    check_destination(path)
    model = describe_model(specification)
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        file.attrs.update(format="bayescov", format_version=FORMAT_VERSION, bayescov_version=__version__)
        parts = {"model": model, "data": write_frame(file.create_group("data"), data), "fit": write_numbers(file)}
        file.attrs.update({name: json.dumps(part, allow_nan=False) for name, part in parts.items()})
        file.attrs["sha256"] = digest(file, DESCRIPTIONS)
    write_atomically(path, content.getvalue())
    if needs := requirements(model, data.columns):
        warn(f"The fit is saved. {explain(needs, os.fspath(path))}")


def choose_columns(
    model: Specification, columns: Iterable[str] | str | None, needed: Iterable[str] = ()
) -> pd.DataFrame:
    """The data's columns that the model reads, that the user asks for, or that the fit has ``needed``."""
    if isinstance(columns, str) and columns == "all":
        return model.data
    more = [] if columns is None else [columns] if isinstance(columns, str) else list(columns)
    require_columns(model.data, more, "columns")
    wanted = {*model.problem.design.columns, *more, *needed}
    return model.data.iloc[:, [place for place, name in enumerate(model.data.columns) if name in wanted]]


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """A file's content, if it can be a saved fit."""
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f"path must name a file, but is a {type(path).__name__}. Pass its path.")
    try:
        content = Path(os.path.expanduser(path)).read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"{os.fspath(path)} cannot be opened ({reason}). Give the path of a saved fit.") from None
    if not HDF5_SIGNATURE.startswith(content[: len(HDF5_SIGNATURE)]):
        raise DataError(f"{os.fspath(path)} is not a saved fit. Read a table of data with bc.read_table.")
    return content


def check_format(attributes: Mapping[str, Any], name: str) -> None:
    """Refuse a file of another kind, or of a later release."""
    if attributes.get("format") != "bayescov":
        raise DataError(f"{name} is not a fit saved by bayescov. Open other netCDF files with xarray or ArviZ.")
    if (version := int(attributes["format_version"])) > FORMAT_VERSION:
        raise DataError(
            f"{name} has the newer format version {version}, from bayescov {attributes.get('bayescov_version')}, and "
            f"this release reads up to version {FORMAT_VERSION}. Upgrade it: pip install --upgrade bayescov"
        )
