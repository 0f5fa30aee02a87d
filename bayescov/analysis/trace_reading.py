"""Another sampler's draws as a model's chains, if they are draws of that model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from bayescov.analysis.crossvalidation.pointwise import UNITS, given_effects, log_likelihood
from bayescov.analysis.given_mean import SAMPLE, about_mean
from bayescov.base import compat
from bayescov.base.parameter_blocks import Block
from bayescov.errors import DataError, SpecificationError, listing, suggestion
from bayescov.fitting.pymc.block_order import SUPPLIED, block_order
from bayescov.fitting.sample.nuts import Chains
from bayescov.priors.links import NestedPrior
from bayescov.priors.normalising import LOCATION_AND_SCALE
from bayescov.results.effect_blocks import effect_blocks
from bayescov.results.reported import Reported
from bayescov.specification.problem import Problem
from bayescov.specification.specification import Specification

CHECKED_DRAWS = 50
MIN_DRAWS = 4
# nutpie's names for PyMC's statistics.
STATISTICS = {"maxdepth_reached": "reached_max_treedepth", "logp": "lp"}


def read_trace(
    model: Specification, trace: object, names: Mapping[str, str] | None, prefix: str, mean: str | None
) -> tuple[Specification, Chains]:
    """See `Model.posterior_from`. The settings say what could be verified, and hold any ``doubt`` that remains."""
    model.problem.require("trace")
    groups = _groups(trace)
    if mean is None:
        return model, _read_chains(model.problem, groups, names, prefix)
    model, shifts = about_mean(model, groups["posterior"], mean)
    chains = _read_chains(model.problem, groups, names, prefix, shifts)
    return model, replace(chains, settings=chains.settings | {"mean": mean})


def _read_chains(
    problem: Problem,
    groups: dict[str, xarray.Dataset],
    names: Mapping[str, str] | None,
    prefix: str,
    shifts: NDArray | None = None,
) -> Chains:
    posterior = groups["posterior"]
    has_terms = bool(groups.get("log_likelihood"))
    blocks = [block for block in problem.space.blocks if block.labels]
    # A likelihood is conditional on the effects that subjects share, so it cannot be checked without them.
    effects = effect_blocks(problem)
    if has_terms or all(block.name in {*posterior.data_vars, *(names or ())} for block in effects):
        blocks += effects
    if not blocks:
        raise SpecificationError("The model's Σ is wholly fixed, so the trace has nothing to add. Free a parameter.")
    sources = _sources(posterior, blocks, {} if names is None else names, prefix)
    values = np.concatenate([_draws(posterior[sources[block.name]], block) for block in blocks], axis=-1)
    chains, draws, size = values.shape
    if draws < MIN_DRAWS:
        raise DataError(f"The trace has {draws} draws in each chain, and a posterior needs {MIN_DRAWS} or more.")
    statistics = {
        STATISTICS.get(name, name): _aligned(variable, posterior)
        for name, variable in groups.get("sample_stats", {}).items()
        if set(variable.dims) == set(SAMPLE) and variable.dtype.kind in "biuf"
    }
    rows = np.unique(np.linspace(0, chains * draws - 1, CHECKED_DRAWS).astype(int))

    def checked(variable: xarray.DataArray) -> NDArray:
        return _aligned(variable, posterior).reshape(chains * draws, -1)[rows].astype(float)

    points = values.reshape(-1, size)[rows]
    own_means = None if shifts is None else shifts.reshape(chains * draws, -1)[rows]

    def likelihood(unit: str) -> NDArray:
        if problem.has_intervals and problem.latent is not None:
            return problem.latent.for_climbing(values.reshape(-1, size).mean(axis=0)).pointwise(points).sum(axis=1)
        return given_effects(problem, points, unit, shifts=own_means).sum(axis=1)

    def alternatives() -> Iterator[NDArray]:
        yield from map(likelihood, UNITS)
        if problem.latent is not None:
            yield log_likelihood(problem, values.reshape(-1, size), "subject")[rows].sum(axis=1)

    total = likelihood("subject")
    is_single = any(posterior[name].dtype == np.float32 for name in sources.values())
    tolerance = (1e-5 if is_single else 1e-7) * (np.abs(total) + len(problem.design.panel.rows))
    standard = [name for block in effects if (name := block.name.replace("effect_", "z_", 1)) in posterior]
    extra = [name for name in _extra_variables(problem, posterior, sources, prefix) if name not in standard]
    if problem.has_intervals:
        # These place the latent values in their intervals, and the sampler's density is conditional on them.
        extra = [name for name in extra if not name.endswith("_z")]
    if has_terms:
        totals = [checked(each).sum(axis=1) for each in groups["log_likelihood"].values()]
        _verify_likelihood(problem, alternatives(), totals, tolerance, extra if shifts is None else [])

    priors = "other" if extra else "unchecked"
    if shifts is not None:
        # The trace's other variables make up its mean, under priors that the model knows nothing of.
        extra = []
        priors = "other"
    elif "lp" in statistics and (problem.latent is None or standard):
        points = points[:, : problem.space.size]
        if effects and not standard:  # the sampler integrated the effects out
            total = np.array([problem.likelihood.joint(point)[0] for point in points])
        total = total - 0.5 * sum((checked(posterior[name]) ** 2).sum(axis=1) for name in standard)
        is_same = _has_density(problem, points, total, statistics["lp"].ravel()[rows], tolerance)
        priors = "the model's" if is_same else "other"
    is_verified = has_terms or priors == "the model's"
    settings = {"method": "nuts" if "diverging" in statistics else "trace", "draws": draws, "chains": chains}
    settings |= {"source": "trace", "likelihood": "the model's" if is_verified else "unchecked", "priors": priors}
    if not is_verified and (doubt := _doubt(problem, groups, extra)):
        settings["doubt"] = doubt
    elif effects and extra and priors == "other":
        settings["doubt"] = (
            f"The trace has variables that this model lacks: {listing(extra)}. The shared effects are drawn afresh "
            "as normal, so if yours have another distribution, then loo and predictions are wrong."
        )
    latent = values[..., problem.space.size :] if problem.own is not None and size > problem.space.size else None
    return Chains(values[..., : problem.space.size], statistics, settings, latent, shifts)


def _groups(trace: object) -> dict[str, xarray.Dataset]:
    if isinstance(trace, xarray.Dataset):
        groups = {"posterior": trace}
    elif compat.is_idata(trace):
        groups = compat.groups_of(trace)
        if not groups and hasattr(trace, "to_dataset"):  # one group of a DataTree
            groups = {"posterior": trace.to_dataset()}
    elif isinstance(trace, Mapping) and all(np.ndim(each) >= 2 for each in trace.values()):
        variables = {
            name: ([*SAMPLE, *(f"{name}_dim_{k}" for k in range(np.ndim(each) - 2))], np.asarray(each))
            for name, each in trace.items()
        }
        if len({each.shape[:2] for _, each in variables.values()}) > 1:
            raise DataError("The arrays differ in their first two axes. Give each the shape (chains, draws, ...).")
        groups = {"posterior": xarray.Dataset(variables)}
    else:
        raise SpecificationError(
            "posterior_from takes ArviZ data, as pm.sample returns, or a dict of arrays of shape (chains, draws, ...), "
            f"not this {type(trace).__name__}."
        )
    if "posterior" not in groups:
        raise DataError(f"The trace has no posterior group, only {listing(groups)}. Pass the result of pm.sample.")
    return groups


def _sources(posterior: xarray.Dataset, blocks: list[Block], names: Mapping[str, str], prefix: str) -> dict[str, str]:
    """The trace's variable for each block."""
    valid = [block.name for block in blocks]
    if not isinstance(names, Mapping):
        raise SpecificationError("names must be a dict from the model's blocks to your variables: {'beta': 'b'}.")
    if unknown := [name for name in names if name not in valid]:
        raise SpecificationError(f"The model has no block {unknown[0]!r}. {suggestion(unknown[0], valid)}")
    sources = {}
    for name in valid:
        options = [names[name]] if name in names else [SUPPLIED.format(prefix + name), prefix + name]
        spellings = [each for option in options for each in (option, compat.tree_name(option))]
        if not (found := [each for each in spellings if each in posterior.data_vars]):
            other = " If your mean is not the formula's, name it in mean=." if name == "beta" else ""
            raise DataError(
                f"The trace has no variable {options[-1]!r}, only {listing(posterior.data_vars, 20)}. Say which is "
                f"{name} with names={{{name!r}: ...}} or prefix=, or record it with pm.Deterministic.{other}"
            )
        sources[name] = found[0]
    return sources


def _draws(variable: xarray.DataArray, block: Block) -> NDArray:
    """(chains, draws, entries), in the block's order."""
    source = f"The trace's {variable.name!r}"
    if not set(SAMPLE) <= set(variable.dims):
        raise DataError(f"{source} lacks the dimensions 'chain' and 'draw'. Pass the trace without stacking them.")
    variable = variable.transpose(*SAMPLE, ...)
    labels = [variable[dim].to_numpy().tolist() for dim in variable.dims[2:]]
    order = block_order(block, variable.shape[2:], labels, source).ravel()
    values = variable.to_numpy().astype(float).reshape(*variable.shape[:2], -1)[..., order]
    if not np.all(np.isfinite(values) & (block.lower <= values) & (values <= block.upper)):
        raise DataError(
            f"{source} has draws that are missing or outside ({block.lower}, {block.upper}). Give {block.name} on the "
            "scale that summary() reports."
        )
    return values


def _aligned(variable: xarray.DataArray, posterior: xarray.Dataset) -> NDArray:
    """The values at the posterior's own chains and draws, which the user may have thinned."""
    try:
        return variable.sel({dim: posterior[dim].to_numpy() for dim in SAMPLE}).transpose(*SAMPLE, ...).to_numpy()
    except (KeyError, ValueError, IndexError):
        raise DataError(
            f"The trace's {variable.name!r} does not cover the posterior's draws. Select the same from every group."
        ) from None


def _extra_variables(problem: Problem, posterior: xarray.Dataset, sources: dict[str, str], prefix: str) -> list[str]:
    """Those that the model knows nothing of."""
    known = {
        *sources.values(),
        *(prefix + block.name for block in Reported(problem).blocks if block.name not in sources),
    }
    if all(prefix + name in posterior for name in ("T", "D", "precision")):
        known |= {prefix + name for name in ("mu", "T", "D", "precision")}
    # build() joins a block with several priors from numbered pieces. PyMC's transformed variables end in "__".
    blocks, links = problem.space.blocks, problem.space.prior.links
    for block in blocks:
        linked = sum(block.holds(link.index[0]) for link in links)
        count = len(problem.space.prior.by_block[block.name]) + linked
        pieces = [f"{prefix}{block.name}_{k + 1}" for k in range(count)] if count > 1 else [prefix + block.name] * count
        known |= {*pieces, *(f"{piece}_offset" for piece in pieces if linked)} - {prefix + block.name}
    return [name for name in posterior.data_vars if name not in known and not name.endswith("__")]


def _verify_likelihood(
    problem: Problem, likelihoods: Iterator[NDArray], totals: list[NDArray], tolerance: NDArray, extra: list[str]
) -> None:
    """One of the trace's observed variables, or all together, must have the model's log likelihood."""
    candidates = np.array([*totals, np.sum(totals, axis=0)])
    gaps = []
    for likelihood in likelihoods:
        gaps.append(np.abs(candidates - likelihood))
        if (gaps[-1] <= tolerance).all(axis=1).any():
            return
    cause = f"It also has {listing(extra)}, which the model lacks. " if extra else ""
    order = f", and beta in the order {listing(problem.design.terms)}" if problem.design.p else ""
    raise DataError(
        f"The trace's log likelihood differs from this model's by up to {gaps[0].max(axis=1).min():.3g}, so the "
        f"model's loo, checks and predictions would be wrong for it. {cause}Use the Model with the same data, mean "
        f"and covariance{order}. If the mean has terms of your own, record all of it with pm.Deterministic, and name "
        "it in mean=. bc.compare takes the trace as it is."
    )


def _has_density(problem: Problem, points: NDArray, likelihood: NDArray, lp: NDArray, tolerance: NDArray) -> bool:
    """Whether a sampler's log density is the model's, on the unconstrained scale and up to a constant."""
    prior = problem.space.prior
    with np.errstate(all="ignore"):
        jacobian = np.log(np.abs(prior.bounds.slope(prior.bounds.release(points)))).sum(axis=1)
        ours = likelihood + jacobian + [prior.log_density(point)[0] for point in points]
        scales = [_log_scales(prior.links, point) for point in points]
        # NumPyro records the potential energy, which is minus the log density.
        gaps = [np.ptp(each - sign * lp) for each in (ours, ours + scales) for sign in (1, -1)]
        return any(gap <= tolerance.max() < np.ptp(ours) for gap in gaps)


def _log_scales(links: Sequence[NestedPrior], point: NDArray) -> float:
    """The log Jacobian of the levels of a hierarchy that `Model.build` declares non-centred."""
    total = 0.0
    for link in links:
        family = "Normal" if link.family == "TruncatedNormal" else link.family
        if family in LOCATION_AND_SCALE and not (link.is_truncated or family.startswith("Half")):
            arguments = link.arguments({key: point[places] for key, places in link.parents.items()})
            total += np.log(arguments[LOCATION_AND_SCALE[family][1]]).sum()
    return total


def _doubt(problem: Problem, groups: dict[str, Any], extra: list[str]) -> str:
    """Any sign that a trace which cannot be checked has another likelihood."""
    remedy = "Call pm.compute_log_likelihood(trace) first, and posterior_from will check."
    if extra:
        return (
            f"The trace has variables that this model lacks: {listing(extra)}. If they enter the mean or Σ other than "
            f"through the model's own blocks, then loo, checks, effects and predictions are wrong. {remedy}"
        )
    if observed := [each.to_numpy().ravel() for each in groups.get("observed_data", {}).values()]:
        ours = _measured(problem.design.mean.observed)
        candidates = [_measured(each) for each in (*observed, np.concatenate(observed))]
        if not any(each.shape == ours.shape and np.allclose(each, ours, 1e-6, 0) for each in candidates):
            return f"The trace's observed data are not this model's, so every result may be wrong. {remedy}"
    return ""


def _measured(values: NDArray) -> NDArray:
    """In order, and without the zeros or NaN that stand for missed visits."""
    return np.sort(values[(values != 0) & np.isfinite(values)])
