"""Open a saved fit."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Mapping
from typing import Any

from bayescov.analysis.storage.archive import DESCRIPTIONS, check_format, read_bytes
from bayescov.analysis.storage.netcdf import digest
from bayescov.analysis.storage.saved_data import read_frame
from bayescov.analysis.storage.saved_fit import read_attempts, read_fit
from bayescov.analysis.storage.saved_model import build_model
from bayescov.api.estimate import Estimate
from bayescov.api.given_mean import make_posterior
from bayescov.api.model import Model
from bayescov.api.posterior import Posterior
from bayescov.errors import BayescovError, DataError, SpecificationError
from bayescov.families.base import Family
from bayescov.fitting.sample.nuts import Chains
from bayescov.structures import Structure
from bayescov.workflows.classical.gee_result import GEE
from bayescov.workflows.classical.saved_gee import read_gee


def load(
    path: str | os.PathLike[str],
    *,
    covariance: Structure | None = None,
    family: Family | None = None,
    context: Mapping[str, Any] | None = None,
    trusted: bool = False,
) -> Estimate | Posterior | GEE:
    """Read a fit that ``fit.save(path)`` wrote.

    The model is rebuilt from the file, and must give the saved parameters the log likelihood that
    they had, or a `GEE` its standard errors. No code in the file is run. If anything below is
    needed, `save` has said so.

    Parameters
    ----------
    covariance
        The structure, if it was of your own class or held your functions.
    family
        The family, if it was of your own class.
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
    content = read_bytes(path)
    name = os.fspath(path)
    try:
        with h5netcdf.File(io.BytesIO(content), "r") as file:
            check_format(file.attrs, name)
            if file.attrs["sha256"] != digest(file, DESCRIPTIONS):
                raise OSError("its checksum does not match")
            model, data, fit = (json.loads(file.attrs[part]) for part in DESCRIPTIONS)
            advice = (
                "Hand load the same structure, family and functions that the model was fitted with."
                if covariance is not None or family is not None or context
                else f"The file was changed, or needs bayescov {file.attrs['bayescov_version']}, which wrote it."
            )
            frame = read_frame(file["data"], data)
            version = int(file.attrs["format_version"])
            rebuilt = build_model(Model, model, frame, name, covariance, family, context or {}, trusted, version)
            if fit["kind"] == "gee":
                assert isinstance(rebuilt, Model)
                return read_gee(GEE, file, fit, rebuilt, advice)
            numbers = read_fit(file, fit, rebuilt, advice)
            if isinstance(numbers, Chains):
                return make_posterior(rebuilt, numbers)
            return Estimate(rebuilt, numbers, fit["information"], read_attempts(fit))
    except (BayescovError, MemoryError, ImportError):
        raise
    except Exception as error:  # HDF5, JSON and pandas share no exception class.
        raise DataError(
            f"{name} is truncated or damaged ({type(error).__name__}: {error}). Get a new copy, or save the fit again."
        ) from error
