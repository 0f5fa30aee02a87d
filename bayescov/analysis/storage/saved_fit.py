"""A fit's numbers in netCDF groups: by name, on their natural scale, with log likelihoods to check them by."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.storage.json_values import decode, encode
from bayescov.analysis.storage.netcdf import read_array, write_array, write_labels
from bayescov.base.parameter_blocks import Block
from bayescov.base.version import __version__
from bayescov.errors import DataError, listing
from bayescov.fitting.optimise.solution import Solution
from bayescov.fitting.sample.nuts import Chains
from bayescov.results.fit import Fit
from bayescov.results.point_estimate import PointEstimate
from bayescov.results.posterior_draws import PosteriorDraws
from bayescov.results.reported import Reported
from bayescov.specification.problem import Problem
from bayescov.specification.specification import Specification

if TYPE_CHECKING:
    import h5netcdf

SAMPLE = ("chain", "draw")
CHECKED_DRAWS = 5
LATENT = "latent"
MEAN_SHIFTS = "mean_shift"
ATTEMPT = ["outcome", "reason"]


def write_fit(file: h5netcdf.File, fit: Fit) -> dict[str, Any]:
    """Store the arrays, and describe the rest."""
    rows = np.unique(np.linspace(0, len(fit.values) - 1, CHECKED_DRAWS).astype(int)).tolist()
    description: dict[str, Any] = {
        "parameters": {block.name: block.labels for block in fit.space.blocks if block.labels},
        "check": {"rows": rows, "log_likelihood": encode(_log_likelihoods(fit.problem, fit.values[rows]).tolist())},
    }
    if isinstance(fit, PosteriorDraws):
        return {"kind": "posterior", **description, **_write_chains(file, fit)}
    assert isinstance(fit, PointEstimate)
    solution = fit.solution
    _write_blocks(file.create_group("estimate"), fit.space.blocks, (), solution.values)
    for name in ("boundary", "loose"):
        _write_blocks(file.create_group(name), fit.space.blocks, (), getattr(solution, name))
    outcome = {"method": solution.method, "iterations": int(solution.iterations), "failure": solution.failure}
    if fit.attempts is not None:
        description["attempts"] = encode([list(row) for row in fit.attempts[ATTEMPT].itertuples()])
    return {"kind": "estimate", **description, **outcome, "information": fit.information}


def _write_chains(file: h5netcdf.File, fit: PosteriorDraws) -> dict[str, Any]:
    chains = fit.chains
    shape = fit.chains.values.shape[:2]
    posterior = file.create_group("posterior")
    statistics = file.create_group("sample_stats")
    for group in (posterior, statistics):
        for name, size in zip(SAMPLE, shape, strict=True):
            write_array(group, name, [name], np.arange(size))
    reported = Reported(fit.problem)
    _write_blocks(posterior, reported.blocks, SAMPLE, reported(chains.values))
    posterior.attrs.update(inference_library="bayescov", inference_library_version=__version__)
    if chains.latent is not None:
        write_array(file.create_group(LATENT), LATENT, (*SAMPLE, "value"), chains.latent)
    if chains.mean_shifts is not None:
        write_array(posterior, MEAN_SHIFTS, (*SAMPLE, "observation"), chains.mean_shifts)
    per_draw = [name for name, values in chains.statistics.items() if np.shape(values) == shape]
    for name in per_draw:
        write_array(statistics, name, SAMPLE, np.asarray(chains.statistics[name]))
    return {
        "statistics": per_draw,
        "other_statistics": {name: encode(value) for name, value in chains.statistics.items() if name not in per_draw},
        "settings": {name: encode(value) for name, value in chains.settings.items()},
    }


def _write_blocks(group: h5netcdf.Group, blocks: Iterable[Block], leading: tuple[str, ...], values: NDArray) -> None:
    for block in blocks:
        if block.labels:
            write_labels(group, block.axes)
            entries = values[..., block.place].reshape((*values.shape[:-1], *block.shape))
            write_array(group, block.name, (*leading, *block.axes), entries)


def read_fit(file: h5netcdf.File, description: dict[str, Any], model: Specification, advice: str) -> Chains | Solution:
    """The saved numbers, if this model gives them the likelihood that they had. ``advice`` is what to do if not."""
    problem = model.problem_for(description.get("method", "nuts"))
    blocks = [block for block in problem.space.blocks if block.labels]
    labels = description["parameters"]
    sizes = [{block.name: len(block.labels) for block in blocks}, {name: len(labels[name]) for name in labels}]
    if sizes[0] != sizes[1]:
        now, then = (listing(f"{name} ({size})" for name, size in each.items()) for each in sizes)
        raise DataError(f"The saved fit has the parameters {then}, but the model now has {now}. {advice}")

    def gather(group: str, leading: int) -> NDArray:
        parts = []
        for block in blocks:
            values = read_array(file[group], block.name)
            parts.append(values.reshape(*values.shape[:leading], -1)[..., _order(labels[block.name], block.labels)])
        return np.concatenate(parts, axis=-1)

    sampled = description["kind"] == "posterior"
    values = gather("posterior", 2) if sampled else gather("estimate", 0)
    _verify(problem, values.reshape(-1, values.shape[-1]), description, advice)
    if sampled:
        statistics = {name: read_array(file["sample_stats"], name) for name in description["statistics"]}
        statistics |= {name: decode(value) for name, value in description["other_statistics"].items()}
        settings = {name: decode(value) for name, value in description["settings"].items()}
        shifts = read_array(file["posterior"], MEAN_SHIFTS) if "mean" in settings else None
        latent = read_array(file[LATENT], LATENT) if LATENT in file.groups else None
        return Chains(values, statistics, settings, latent, shifts)
    outcome = {name: description[name] for name in ("method", "iterations", "failure")}
    return Solution(values=values, boundary=gather("boundary", 0), flat=gather("loose", 0), **outcome)


def read_attempts(description: dict[str, Any]) -> pd.DataFrame | None:
    """The fallback order that led to a saved estimate, if any."""
    if "attempts" not in description:
        return None
    return pd.DataFrame(decode(description["attempts"]), columns=["structure", *ATTEMPT]).set_index("structure")


def _order(saved: list[str], current: list[str]) -> list[int] | slice:
    """Entries go by label. If a library has respelt the labels they go by place, and the check decides."""
    places = {label: place for place, label in enumerate(saved)}
    if len(places) == len(saved) and places.keys() == set(current):
        return [places[label] for label in current]
    return slice(None)


def _log_likelihoods(problem: Problem, rows: NDArray) -> NDArray:
    with np.errstate(all="ignore"):
        return np.array([problem.joint(row)[0] for row in rows], dtype=float)


def _verify(problem: Problem, values: NDArray, description: dict[str, Any], advice: str) -> None:
    saved = np.array(decode(description["check"]["log_likelihood"]), dtype=float)
    found = _log_likelihoods(problem, values[description["check"]["rows"]])
    # A fit that failed often has a nearly singular Σ, and few digits that another machine repeats.
    relative = 1e-2 if description.get("failure") else 1e-8
    close = np.isclose(found, saved, relative, 1e-4 + relative * problem.likelihood.n_measurements, True)
    if not close.all():
        k = close.argmin()
        raise DataError(
            f"The saved parameters had a log likelihood of {saved[k]:.4f}, but now give {found[k]:.4f}, so this is "
            f"not the model that was fitted. {advice}"
        )
