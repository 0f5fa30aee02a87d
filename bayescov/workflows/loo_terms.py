"""Leave-one-out terms in one order, from this package's posteriors and from anyone's ArviZ data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.analysis.crossvalidation.loo import Loo
from bayescov.base import compat
from bayescov.base.chunks import chunks
from bayescov.errors import DataError, SpecificationError, check_choice, listing

if TYPE_CHECKING:
    from xarray import DataArray

# The mean effective sample size only sets the length of a Pareto tail, so a few entries of each variable suffice.
ESS_ENTRIES = 50


@dataclass(frozen=True, eq=False)
class LooTerms:
    """One fit's term for each unit that is left out.

    Attributes
    ----------
    labels
        The units as text. Those that have no labels count from 0.
    totals
        The sum of each unit's measurements, if known, by which two fits' data are matched.
    subjects
        Each unit's subject, from 0. A subject's terms are dependent.
    has_known_unit
        False if nothing shows what a term stands for.
    """

    elpd: NDArray
    p: float
    high_pareto_k: int
    labels: pd.Index
    totals: NDArray | None
    subjects: NDArray
    cautions: tuple[str, ...] = ()
    has_known_unit: bool = True

    def standard_error(self, terms: NDArray) -> float:
        """Of a sum of one term per unit."""
        deviations = terms - terms.mean()
        if self.subjects.max() > 0:
            deviations = np.bincount(self.subjects, deviations)
        return float(np.sqrt(len(deviations)) * deviations.std(ddof=1))

    def take(self, order: NDArray) -> LooTerms:
        """With the units in another order."""
        totals = None if self.totals is None else self.totals[order]
        return replace(
            self, elpd=self.elpd[order], labels=self.labels[order], totals=totals, subjects=self.subjects[order]
        )

    def matched(self, first: LooTerms, names: str) -> LooTerms:
        """In the order of another fit of the same data. ``names`` names both in errors."""
        remedy = (
            "Fit both to the same rows and response, with one log likelihood term per subject, as RepeatedNormal has."
        )
        if len(self.elpd) != len(first.elpd):
            raise DataError(f"{names} have {len(first.elpd):,} and {len(self.elpd):,} log likelihood terms. {remedy}")
        order = self.labels.get_indexer(first.labels) if self.labels.is_unique else np.array([-1])
        if (order < 0).any():
            if self.totals is None or first.totals is None:
                raise DataError(
                    f"{names} label their log likelihoods differently: {listing(first.labels, 3)} and "
                    f"{listing(self.labels, 3)}. Give the observed variable the subjects as its first dims."
                )
            order = np.empty(len(self.elpd), dtype=int)
            order[np.argsort(first.totals, kind="stable")] = np.argsort(self.totals, kind="stable")
            # Equal totals could be paired either way, unless the units stand in the same order.
            if _agree(first.totals, self.totals).all():
                order = np.arange(len(order))
            elif _agree(np.sort(first.totals)[1:], np.sort(first.totals)[:-1]).any():
                raise DataError(f"The units of {names} have neither the same labels nor the same order. {remedy}")
        ordered = self.take(order)
        known = first.totals is not None and ordered.totals is not None
        if known and not (same := _agree(first.totals, ordered.totals)).all():
            raise DataError(f"{names} are fitted to different data, at {listing(first.labels[~same], 4)}. {remedy}")
        return ordered


def own_terms(loo: Loo) -> LooTerms:
    """From `Posterior.loo`."""
    panel = loo.problem.design.panel
    totals = loo.problem.design.mean.observed
    labels = pd.RangeIndex(len(totals))
    subjects = panel.subject
    if loo.unit == "subject":
        totals = np.bincount(panel.subject, totals)
        labels = panel.subjects
        subjects = np.arange(len(totals))
    return LooTerms(
        loo.elpd_i.to_numpy(), loo.p, len(loo.unreliable), _text(labels), totals, subjects, loo.fit_cautions
    )


def arviz_terms(idata: Any, name: object, unit: str, var_name: str | None) -> LooTerms:
    """From the ``log_likelihood`` group."""
    groups = compat.groups_of(idata)
    variable = _variable(groups, name, var_name).transpose("chain", "draw", ...)
    if variable.ndim != 3 or (variable.dims[2] == "observation" and unit == "subject"):
        raise DataError(
            f"The log likelihood of {name!r} has dimensions {listing(variable.dims)}, and compare needs one term per "
            f"{unit}. Sum a subject's independent terms, or pass unit='observation' with to_arviz('observation')."
        )
    density = variable.to_numpy().astype(float).reshape(-1, variable.shape[2]).T
    if not np.isfinite(density).all():
        raise DataError(f"The log likelihood of {name!r} has missing or infinite values. Compute it for every draw.")
    relative_ess = _relative_ess(groups.get("posterior", {}))
    elpd, pareto_k = np.empty((2, len(density)))
    for some in chunks(len(density), density.shape[1]):
        log_weights, pareto_k[some] = compat.psis(-density[some], relative_ess)
        elpd[some] = special.logsumexp(log_weights + density[some], axis=1)
    within_sample = special.logsumexp(density, axis=1) - np.log(density.shape[1])
    high = int((pareto_k > compat.pareto_k_limit(density.shape[1])).sum())
    labels = _text(variable[variable.dims[2]].to_numpy())
    totals, subjects = _measurements(groups, variable, labels)
    cautions = (
        () if totals is not None else ("It holds no observed data, so nothing shows that its data are the same.",)
    )
    has_known_unit = str(variable.dims[2]).endswith(unit)  # RepeatedNormal may give it a prefix
    p = float((within_sample - elpd).sum())
    return LooTerms(elpd, p, high, labels, totals, subjects, cautions, has_known_unit)


def _variable(groups: dict[str, Any], name: object, var_name: str | None) -> DataArray:
    if not (variables := dict(groups.get("log_likelihood", {}))):
        raise DataError(f"{name!r} has no log_likelihood group. Call pm.compute_log_likelihood(trace) in its model.")
    if len(variables) == 1:
        return next(iter(variables.values()))
    if var_name is None:
        raise SpecificationError(f"{name!r} has log likelihoods for {listing(variables)}. Choose one with var_name=.")
    check_choice("var_name", var_name, variables)
    return variables[var_name]


def _measurements(groups: dict[str, Any], variable: DataArray, labels: pd.Index) -> tuple[NDArray | None, NDArray]:
    """Each unit's total, and its subject."""
    observed = groups.get("observed_data", {}).get(variable.name)
    owner = groups.get("constant_data", {}).get("subject")
    dim = variable.dims[2]
    subjects = np.arange(len(labels))
    if observed is None or observed.ndim == 0:
        return None, subjects
    if owner is not None and owner.dims == observed.dims == ("observation",):  # as to_arviz lays them out
        if dim != "observation":
            sums = pd.Series(observed.to_numpy()).groupby(_text(owner.to_numpy())).sum()
            return sums.reindex(labels).to_numpy(), subjects
        subjects = pd.factorize(owner.sel(observation=variable[dim]).to_numpy())[0]
    if dim in observed.dims:
        observed = observed.sel({dim: variable[dim]}).transpose(dim, ...)
    if len(observed) != len(labels):
        return None, subjects
    return np.nansum(observed.to_numpy().reshape(len(labels), -1), axis=1, dtype=float), subjects


def _relative_ess(posterior: Any) -> float:
    arrays = [each.transpose("chain", "draw", ...).to_numpy() for each in posterior.values() if "draw" in each.dims]
    if not arrays:
        return 1.0
    draws = np.concatenate([each.reshape(*each.shape[:2], -1)[..., :ESS_ENTRIES] for each in arrays], axis=-1)
    sizes = compat.convergence(draws.astype(float))["ess_bulk"]
    return float(np.nan_to_num(sizes / draws[..., 0].size, nan=1.0).mean())


def _agree(first: Any, second: Any) -> NDArray:
    return np.isclose(first, second, 1e-6, 1e-9 * np.abs(first).max())


def _text(labels: Iterable[object]) -> pd.Index:
    return pd.Index([str(label) for label in labels])
