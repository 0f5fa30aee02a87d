"""One netCDF file with a format version, a model, its data and a fit."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayescov.analysis.storage.netcdf import digest
from bayescov.analysis.storage.saved_data import read_frame, write_frame
from bayescov.analysis.storage.saved_fit import read_fit, write_fit
from bayescov.analysis.storage.saved_model import build_model, describe_model, explain, requirements
from bayescov.api.estimate import Estimate
from bayescov.api.model import Model
from bayescov.api.posterior import Posterior
from bayescov.base.version import __version__
from bayescov.base.writing import check_destination, write_atomically
from bayescov.data.frames import require_columns
from bayescov.errors import BayescovError, DataError, SpecificationError, warn
from bayescov.results.fit import Fit
from bayescov.structures import Structure

FORMAT_VERSION = 2
DESCRIPTIONS = ("model", "data", "fit")
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def save(fit: Fit, path: str | os.PathLike[str], columns: Iterable[str] | str | None = None) -> None:
    """See `Output.save`."""
    import h5netcdf

    check_destination(path)
    data, model = _choose_columns(fit.model, columns), describe_model(fit.model)
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        file.attrs.update(format="bayescov", format_version=FORMAT_VERSION, bayescov_version=__version__)
        parts = {"model": model, "data": write_frame(file.create_group("data"), data), "fit": write_fit(file, fit)}
        file.attrs.update({name: json.dumps(part, allow_nan=False) for name, part in parts.items()})
        file.attrs["sha256"] = digest(file, DESCRIPTIONS)
    write_atomically(path, content.getvalue())
    if needs := requirements(model, data.columns):
        warn(f"The fit is saved. {explain(needs, os.fspath(path))}")


def _choose_columns(model: Model, columns: Iterable[str] | str | None) -> pd.DataFrame:
    if isinstance(columns, str) and columns == "all":
        return model.data
    more = [] if columns is None else [columns] if isinstance(columns, str) else list(columns)
    require_columns(model.data, more, "columns")
    wanted = {*model.problem.columns, *more}
    return model.data.iloc[:, [place for place, name in enumerate(model.data.columns) if name in wanted]]


def load(
    path: str | os.PathLike[str],
    *,
    covariance: Structure | None = None,
    context: Mapping[str, Any] | None = None,
    trusted: bool = False,
) -> Estimate | Posterior:
    """Read a fit that ``fit.save(path)`` wrote.

    The model is rebuilt from the file, and must give the saved parameters the log likelihood that
    they had. No code in the file is run. If anything below is needed, `save` has said so.

    Parameters
    ----------
    covariance
        The structure, if it was of your own class or held your functions.
    context
        Your own functions that the formulas call, by name.
    trusted
        Evaluate formulas that go beyond columns, literals, arithmetic and the listed functions.
        They can then run any Python, so pass this only for a file that you trust.

    Raises
    ------
    DataError
        If the file is damaged, is of a newer format, or no longer gives the fit that was saved.
    SpecificationError
        If it needs one of the arguments above.
    """
    import h5netcdf

    if not isinstance(trusted, bool):
        raise SpecificationError(f"trusted must be True or False, not {trusted!r}.")
    if not (context is None or isinstance(context, Mapping)):
        raise SpecificationError(f"context must be a dict such as {{'f': f}}, not {context!r}.")
    content = _read_bytes(path)
    name = os.fspath(path)
    try:
        with h5netcdf.File(io.BytesIO(content), "r") as file:
            _check_format(file.attrs, name)
            if file.attrs["sha256"] != digest(file, DESCRIPTIONS):
                raise OSError("its checksum does not match")
            model, data, fit = (json.loads(file.attrs[part]) for part in DESCRIPTIONS)
            advice = (
                "Hand load the same structure and functions that the model was fitted with."
                if covariance is not None or context
                else f"The file was changed, or needs bayescov {file.attrs['bayescov_version']}, which wrote it."
            )
            frame = read_frame(file["data"], data)
            version = int(file.attrs["format_version"])
            rebuilt = build_model(model, frame, name, covariance, context or {}, trusted, version)
            return read_fit(file, fit, rebuilt, advice)
    except (BayescovError, MemoryError, ImportError):
        raise
    except Exception as error:  # HDF5, JSON and pandas share no exception class.
        raise DataError(
            f"{name} is truncated or damaged ({type(error).__name__}: {error}). Get a new copy, or save the fit again."
        ) from error


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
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


def _check_format(attributes: Mapping[str, Any], name: str) -> None:
    if attributes.get("format") != "bayescov":
        raise DataError(f"{name} is not a fit saved by bayescov. Open other netCDF files with xarray or ArviZ.")
    if (version := int(attributes["format_version"])) > FORMAT_VERSION:
        raise DataError(
            f"{name} has the newer format version {version}, from bayescov {attributes.get('bayescov_version')}, and "
            f"this release reads up to version {FORMAT_VERSION}. Upgrade it: pip install --upgrade bayescov"
        )
