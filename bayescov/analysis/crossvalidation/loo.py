"""Leave-one-out cross-validation, by Pareto-smoothed importance sampling and by refitting."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.analysis.crossvalidation.pointwise import log_likelihood, log_likelihood_blocks, unit_labels, values_for
from bayescov.base import compat
from bayescov.base.parallel import run_tasks
from bayescov.base.tables import Summarised, Table, with_notes
from bayescov.base.validation import resolve_seed
from bayescov.errors import ConvergenceWarning, SpecificationError, listing, warn
from bayescov.fitting.sample.nuts import sample_chains
from bayescov.results.conditioning.shared import with_effects
from bayescov.results.posterior_draws import PosteriorDraws
from bayescov.specification.problem import Problem

# A refit gives one average, which can stand a looser limit than a posterior's intervals.
MAX_REFIT_R_HAT = 1.05


@dataclass(frozen=True, eq=False, repr=False)
class Loo(Summarised):
    """How well a model predicts data that it has not seen. The attributes are the same under every ArviZ.

    Attributes
    ----------
    pointwise
        One row per unit: its ``elpd``, ``p``, ``pareto_k``, and whether it was ``refitted``.
    unit
        ``"subject"`` or ``"observation"``.
    good_k
        The largest Pareto k that is reliable with this many draws.
    """

    problem: Problem
    pointwise: pd.DataFrame
    unit: str
    good_k: float
    fit_cautions: tuple[str, ...] = ()

    @property
    def elpd(self) -> float:
        """The expected log predictive density, summed over the units. Higher is better."""
        return float(self.elpd_i.to_numpy().sum())

    @property
    def se(self) -> float:
        """The standard error of `elpd`, with subjects as the independent units."""
        return self.standard_error(self.elpd_i.to_numpy())

    @property
    def p(self) -> float:
        """The effective number of parameters."""
        return float(self.pointwise["p"].to_numpy().sum())

    # ArviZ 0.23's names.
    elpd_loo, p_loo = elpd, p

    @property
    def elpd_i(self) -> pd.Series:
        """Each unit's term of `elpd`."""
        return self.pointwise["elpd"]

    @property
    def pareto_k(self) -> pd.Series:
        """Each unit's Pareto k. It is zero after a refit, as in ArviZ."""
        return self.pointwise["pareto_k"]

    @property
    def unreliable(self) -> list[Any]:
        """The units whose Pareto k exceeds `good_k`."""
        return self.pointwise.index[self.pareto_k > self.good_k].tolist()

    @property
    def cautions(self) -> list[str]:
        """Reasons to distrust the importance sampling."""
        if not (high := self.unreliable):
            return []
        remedy = "loo(refit=True) refits without each one" if self.unit == "subject" else "Check them for outliers"
        return [
            f"Pareto k exceeds {self.good_k:.2f} for {len(high)} of {len(self.pointwise):,} {self.unit}s "
            f"({listing(high, 5)}), so the elpd may be too high. {remedy}."
        ]

    def standard_error(self, terms: NDArray) -> float:
        """Of a sum of one term per unit. A subject's measurements are dependent, so they count together."""
        deviations = terms - terms.mean()
        if self.unit == "observation" and len(self.problem.design.panel.subjects) > 1:
            deviations = np.bincount(self.problem.design.panel.subject, deviations)
        return float(np.sqrt(len(deviations)) * deviations.std(ddof=1))

    def summary(self) -> Table:
        """The totals, with the notes that a reader needs."""
        row = {"elpd": self.elpd, "se": self.se, "p": self.p, "max_pareto_k": self.pareto_k.max()}
        total = f"Expected log predictive density {self.elpd:.2f}, standard error {self.se:.2f}."
        method = f"Each of {len(self.pointwise):,} {self.unit}s is left out in turn"
        refitted = f", {count} by refitting." if (count := self.pointwise["refitted"].sum()) else "."
        if self.problem.own is not None and self.unit == "subject":
            refitted += " Their own effects are integrated out, so this is the score for a new subject."
        if (shared := self.problem.design.shared) is not None:
            refitted += f" The others inform the effects of {shared.names}, so this is not the score for a new level."
        return with_notes(pd.DataFrame([row], ["loo"]), [total, method + refitted, *self.cautions, *self.fit_cautions])

    def plot(self, axes: Any = None) -> Any:
        """Draw each unit's Pareto k against the limit. Takes one axes or makes it, and returns it."""
        from bayescov.plots.comparison_plots import plot_pareto_k

        return plot_pareto_k(self.pointwise, self.good_k, self.unit, axes)


def leave_one_out(
    posterior: PosteriorDraws,
    unit: str = "subject",
    refit: bool | Iterable[Any] = False,
    seed: Any = None,
    executor: Executor | None = None,
) -> Loo:
    """See `Posterior.loo`. It leaves the warning about Pareto k to its caller."""
    problem = posterior.problem
    values = values_for(posterior, unit)
    labels, seed = unit_labels(problem.design.panel, unit), resolve_seed(posterior.seed if seed is None else seed)
    if unit == "subject":
        problem.design.panel.require_subjects("Leaving out a subject", "Pass unit='observation'.")
    automatic = isinstance(refit, bool | np.bool_)
    if unit != "subject" and (not automatic or refit):
        raise SpecificationError("Only whole subjects can be refitted. Use unit='subject', or leave refit out.")
    listed = refit if isinstance(refit, Iterable) and not isinstance(refit, str) else [refit]
    chosen = [] if automatic else sorted({problem.design.panel.locate(subject) for subject in listed})

    parts = []
    for block in log_likelihood_blocks(problem, values, unit, posterior.mean_shifts):
        log_weights, k = compat.psis(-block.T, posterior.relative_ess)
        parts.append([special.logsumexp(log_weights + block.T, axis=1), _log_mean(block), k])
    elpd, within_sample, pareto_k = np.concatenate(parts, axis=1)
    good_k = compat.pareto_k_limit(len(values))
    if automatic and refit:
        chosen = np.flatnonzero(pareto_k > good_k).tolist()

    cautions = list(posterior.cautions)
    # A subject's seed does not depend on who else is refitted.
    tasks = [(subject, np.random.SeedSequence(seed, spawn_key=(subject,))) for subject in chosen]
    refits = run_tasks(partial(_refit, problem, _refit_settings(posterior)), tasks, executor)
    elpd[chosen], pareto_k[chosen] = [density for density, _ in refits], 0.0
    if poor := [labels[subject] for subject, (_, sound) in zip(chosen, refits, strict=True) if not sound]:
        cautions.append(
            f"The refits without {listing(poor, 5)} diverged or did not mix. They use the posterior's settings, so "
            "sample with more draws or target_accept=0.99."
        )
        warn(cautions[-1], ConvergenceWarning)
    refitted = np.isin(np.arange(len(labels)), chosen)
    pointwise = pd.DataFrame({"elpd": elpd, "p": within_sample - elpd, "pareto_k": pareto_k, "refitted": refitted})
    return Loo(problem, pointwise.set_axis(labels), unit, good_k, tuple(cautions))


def _refit_settings(posterior: PosteriorDraws) -> dict[str, Any]:
    settings = posterior.chains.settings
    kept = {name: value for name, value in settings.items() if name in ("draws", "chains", "tune", "target_accept")}
    return {**kept, "engine": "pymc" if posterior.space.prior.needs_graph else "numpy"}


def _refit(problem: Problem, settings: dict[str, Any], task: tuple[int, np.random.SeedSequence]) -> tuple[float, bool]:
    """log p(a subject's data | everyone else's), and whether the sampler was sound."""
    subject, seed = task
    others = np.arange(len(problem.design.panel.subjects)) != subject
    rest, random = problem.variant(subjects=others), np.random.default_rng(seed)
    chains = sample_chains(rest, **settings, seed=random)
    values = chains.values.reshape(-1, chains.values.shape[-1])
    if problem.latent is None:
        values = with_effects(rest, values, random)
    density = log_likelihood(problem, values, "subject", range(subject, subject + 1))
    r_hat = compat.convergence(density.reshape(*chains.values.shape[:2], 1))["r_hat"][0]
    diverged = np.any(chains.statistics.get("diverging", False))
    return float(_log_mean(density)[0]), not (diverged or r_hat > MAX_REFIT_R_HAT)


def _log_mean(log_values: NDArray) -> NDArray:
    return special.logsumexp(log_values, axis=0) - np.log(len(log_values))
