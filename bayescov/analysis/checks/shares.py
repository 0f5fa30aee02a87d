"""A predictive check of the share of each category, of zeros or of censored values, at each visit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.checks.predictive import MIN_REPLICATES
from bayescov.base.tables import Summarised, Table, with_notes
from bayescov.base.validation import check_count, resolve_seed, tail_probability
from bayescov.data.frames import plain_column, require_columns
from bayescov.design.layout import ranges
from bayescov.errors import SpecificationError
from bayescov.likelihood.subjects import whiteners
from bayescov.results.conditioning.within_intervals import Known, WithinIntervals
from bayescov.results.fit import Fit
from bayescov.specification.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_GROUPS = 12


@dataclass(frozen=True, eq=False, repr=False)
class ShareCheck(Summarised):
    """The data's shares at each visit, against those of replicates.

    Attributes
    ----------
    points
        One row for each ``outcome``, any ``group``, and ``visit``: the number of ``measurements``, the ``observed``
        share, the replicates' ``median``, ``lower`` and ``upper``, and the two-sided ``tail_probability``.
    seed
        The seed that reproduces them.
    """

    points: Table
    level: float
    seed: int
    visit_name: str

    def summary(self) -> Table:
        """The ``points``, with the notes that a reader needs."""
        return self.points

    def plot(self, axes: Axes | NDArray | None = None) -> NDArray:
        """Draw each share on its predictive interval. Takes axes for each outcome or makes them, and returns them."""
        from bayescov.plots.share_plot import plot_shares

        return plot_shares(self.points, self.visit_name, self.level, axes)


def check_shares(fit: Fit, by: str | None, replicates: int, seed: int | None, level: float) -> ShareCheck:
    """See `Estimate.check_shares`."""
    problem = fit.problem
    panel = fit.design.panel
    if not problem.has_intervals:
        raise SpecificationError(
            f"check_shares is for a censored or a discrete response, and this model has {problem.family.title}. "
            "Use check_regressogram() or plot_residuals()."
        )
    check_count("replicates", replicates, MIN_REPLICATES)
    tail = tail_probability(level)
    seed = resolve_seed(seed)
    random = np.random.default_rng(seed)
    values = fit.values[random.choice(len(fit.values), replicates, replace=replicates > len(fit.values))]
    cells, visit_name = _cells(fit, by)
    grouped = cells.groupby(list(cells.columns), observed=True, dropna=False)
    cell = grouped.ngroup().to_numpy()
    places = grouped.size().rename("measurements").reset_index()
    table = panel.table.iloc[panel.rows]
    family = problem.interval_family
    responses = [fit.design.mean.observed, *_next_values(problem, values, random)]
    outcomes = [family.outcomes(family.bounds(response, table)) for response in responses]
    parts = []
    for name in outcomes[0]:
        shares = np.array([np.bincount(cell, each[name]) for each in outcomes]) / places["measurements"].to_numpy()
        median, lower, upper = np.quantile(shares[1:], [0.5, tail, 1 - tail], axis=0)
        # The data count as one more replicate, so that no probability is zero.
        nearer = np.minimum((shares >= shares[0]).mean(axis=0), (shares <= shares[0]).mean(axis=0))
        part = places.assign(observed=shares[0], median=median, lower=lower, upper=upper)
        parts.append(part.assign(tail_probability=np.minimum(2 * nearer, 1.0)))
        parts[-1].insert(0, "outcome", name)
    kind = "posterior" if fit.has_draws else "plug-in"
    notes = [
        f"{100 * level:g}% {kind} predictive intervals, from {replicates:,} replicates, seed {seed}. Each measurement "
        "is replicated given the subject's earlier ones, so dropout that depends on those does not distort the check."
    ]
    return ShareCheck(with_notes(pd.concat(parts, ignore_index=True), notes), level, seed, visit_name)


def _cells(fit: Fit, by: str | None) -> tuple[pd.DataFrame, str]:
    """Each measurement's group and visit, and what the visits are called."""
    panel = fit.design.panel
    if len(panel.times) <= 2 * panel.longest:
        labels = panel.clock.label(panel.times)
        visit = pd.Categorical.from_codes(panel.occasion, labels, ordered=True)
        name = str(panel.clock.column)
    else:
        visit = pd.Categorical(panel.position + 1, ordered=True)
        name = "visit number"
    if by is None:
        return pd.DataFrame({"visit": visit}), name
    require_columns(fit.model.data, [by], "by")
    group = plain_column(fit.model.data[by]).iloc[panel.rows]
    if group.nunique() > MOST_GROUPS:
        raise SpecificationError(f"by={by!r} has {group.nunique():,} values. Name a column of at most {MOST_GROUPS}.")
    return pd.DataFrame({"group": group.array, "visit": visit}), name


def _next_values(problem: Problem, values: NDArray, random: np.random.Generator) -> NDArray:
    """Each measurement drawn anew, given the subject's earlier ones, for D rows of (β, θ): (D, N)."""
    panel = problem.design.panel
    known = Known.of_model(problem)
    whole = WithinIntervals.of_model(problem, values.mean(axis=0))
    later = np.flatnonzero(panel.position)
    lengths = panel.position[later]
    earlier = ranges(later - lengths, lengths)
    target = np.repeat(later, lengths)
    past = np.zeros((len(values), 0))
    if len(later):
        places = lengths, whole.sides.series[panel.subject[later]], whole.sides.visit[earlier]
        past = WithinIntervals(problem, known.take(earlier), *places, whole.covariance, values.mean(axis=0)).draw(
            values, random
        )
    drawn = np.empty((len(values), len(panel.rows)))
    rows = np.zeros((len(panel.rows), panel.counts.max()))
    for row, at, errors in zip(drawn, values, past, strict=True):
        theta = at[problem.space.theta]
        for batch, whitener in whiteners(problem.bound, theta):
            rows[batch.measurements, : whitener.shape[-1]] = whitener[batch.pattern]
        explained = np.bincount(target, rows[target, panel.position[earlier]] * errors, len(row))
        latent = (random.normal(size=len(row)) - explained) / rows[np.arange(len(row)), panel.position]
        row[:] = problem.measured(at, latent)
    return drawn
