"""A GEE's numbers in a netCDF group, with its standard errors to check them by."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from bayescov.analysis.storage.archive import choose_columns, write_archive
from bayescov.analysis.storage.json_values import decode, encode
from bayescov.analysis.storage.netcdf import read_array, write_array, write_labels
from bayescov.api.model import Model
from bayescov.errors import DataError
from bayescov.fitting.optimise.solution import Solution
from bayescov.workflows.classical.gee_fit import SolvedEquations
from bayescov.workflows.classical.given_weights import CommonWeights, OwnWeights
from bayescov.workflows.classical.quasi_scoring import Equations
from bayescov.workflows.classical.response_families import read_family, read_trials
from bayescov.workflows.classical.structured_working import FittedStructure, residual_model
from bayescov.workflows.classical.working import WORKING, MomentCorrelation, Solved, Weighting

if TYPE_CHECKING:
    import h5netcdf

Result = TypeVar("Result", bound=SolvedEquations)


def save(fit: SolvedEquations, path: str | os.PathLike[str], columns: Iterable[str] | str | None) -> None:
    """See `GEE.save`."""

    def write(file: h5netcdf.File) -> dict[str, Any]:
        group = file.create_group("gee")
        write_labels(group, {"term": fit.design.terms})
        write_array(group, "beta", ["term"], fit._beta)
        weighting, arrays = _describe_working(fit._working)
        for name, values in arrays.items():
            write_array(group, name, [f"{name}_{axis}" for axis in range(values.ndim)], values)
        facts = {
            name: encode(getattr(fit, name)) for name in ("family", "link", "trials", "working", "scale", "converged")
        }
        notes = {"doubts": fit._doubts, "meaning": fit._meaning}
        check = encode(_errors(fit).tolist())
        return {"kind": "gee", **facts, "weighting": weighting, **notes, "check": check}

    data = choose_columns(fit.model, columns, [fit.trials] if isinstance(fit.trials, str) else [])
    write_archive(path, fit.model, data, write)


def read_gee(kind: type[Result], file: h5netcdf.File, facts: dict[str, Any], model: Model, advice: str) -> Result:
    """The saved fit, if this model gives it the standard errors that it had. ``advice`` is what to do if not."""
    design = model.problem.design
    trials = None if facts["trials"] is None else read_trials(facts["trials"], design, model.data)
    equations = Equations(design, *read_family(facts["family"], facts["link"]), trials)
    arrays = {name: read_array(file["gee"], name) for name in file["gee"].variables}
    beta = arrays["beta"]
    mismatch = DataError(f"The saved GEE no longer has its standard errors, so this is not its model. {advice}")
    state = equations.at(design.ols.triangle @ beta) if len(beta) == design.p else None
    if state is None:
        raise mismatch
    working = _read_working(facts, arrays, model, state.pearson)
    if isinstance(working, FittedStructure) and working.model.problem.space.size != len(working.solution.values):
        raise mismatch
    try:
        weighted = equations.weighted_fit(state, working)
    except np.linalg.LinAlgError:
        raise mismatch from None
    solved = Solved(beta, weighted, working, decode(facts["scale"]), facts["converged"])
    fit = kind(model, facts["working"], solved, equations, facts["doubts"], facts["meaning"])
    saved = np.array(decode(facts["check"]))
    # A robust error that is zero but for rounding is judged beside the naive one.
    if not np.allclose(_errors(fit) / saved.max(axis=0), saved / saved.max(axis=0), rtol=0, atol=1e-5, equal_nan=True):
        raise mismatch
    return fit


def _describe_working(working: Weighting) -> tuple[str, dict[str, NDArray]]:
    if isinstance(working, MomentCorrelation):
        return "moments", {"alpha": np.asarray(working.alpha)}
    if isinstance(working, CommonWeights):
        return "common", {"covariance": working.covariance}
    if isinstance(working, OwnWeights):
        return "own", {"roots": working.roots}
    assert isinstance(working, FittedStructure)
    solution = working.solution
    return "structure", {"theta": solution.values, "boundary": solution.boundary, "flat": solution.flat}


def _read_working(facts: dict[str, Any], arrays: dict[str, NDArray], model: Model, pearson: NDArray) -> Weighting:
    if facts["weighting"] == "moments":
        return WORKING[facts["working"]](arrays["alpha"])
    if facts["weighting"] == "common":
        return CommonWeights(arrays["covariance"])
    if facts["weighting"] == "own":
        return OwnWeights(arrays["roots"])
    solution = Solution(
        "ml", arrays["theta"], iterations=0, failure=None, boundary=arrays["boundary"], flat=arrays["flat"]
    )
    return FittedStructure(residual_model(model, pearson), solution)


def _errors(fit: SolvedEquations) -> NDArray:
    """The naive and the robust standard errors, (2, p)."""
    return np.sqrt(np.abs([fit._inference(name).covariance.diagonal() for name in ("naive", "robust")]))
