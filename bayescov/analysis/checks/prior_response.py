"""Responses simulated from the priors, beside the data, on the response's own scale."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import check_count, resolve_seed, tail_probability
from bayescov.data.panel import Panel
from bayescov.priors.prior_draws import draw_prior
from bayescov.specification.problem import Problem

MIN_REPLICATES = 20
# Quantiles need no more of one data set's measurements than this.
MOST_MEASUREMENTS = 2_000
# A prior whose predictions reach further than this many SDs from the data's mean is called vague.
VAGUE = 15
# The data's mean is in conflict with a prior on β that puts less than this on one side of it.
CONFLICT = 0.002


def check_prior_response(problem: Problem, replicates: int, seed: int | None, level: float) -> Table:
    """See `Model.check_prior_response`."""
    check_count("replicates", replicates, MIN_REPLICATES)
    tail = tail_probability(level)
    seed = resolve_seed(seed)
    random = np.random.default_rng(seed)
    mean = problem.design.mean
    observed = mean.observed
    panel = problem.design.panel
    some = random.permutation(len(observed))[:MOST_MEASUREMENTS]
    statistics = []
    measurements = []
    with np.errstate(all="ignore"):
        for values in problem.draw_prior(replicates, random):
            response = problem.with_offsets(_response(problem, values, random))
            if np.isfinite(response @ response):
                statistics.append(list(_statistics(response, panel).values()))
                measurements.append(response[some])
    own = pd.Series(_statistics(observed, panel))
    simulated = np.reshape(statistics or np.full(len(own), np.nan), (-1, len(own)))
    frame = pd.DataFrame({"observed": own}).rename_axis("statistic")
    frame[["lower", "median", "upper"]] = np.quantile(simulated, [tail, 0.5, 1 - tail], axis=0).T
    frame["share_below"] = (simulated < own.to_numpy()).mean(axis=0)

    notes = [f"{mean.response_name} in {replicates} data sets from the priors, seed {seed}: {100 * level:g}% ranges."]
    if lost := replicates - len(statistics):
        notes.append(f"{lost} of them overflowed or had a singular Σ, and are left out. The priors on Σ are too wide.")
    reach = 0.0 if measurements else np.inf
    for k, part in enumerate(mean.parts if measurements else []):
        values = np.array(measurements)[:, panel.response[some] == k]
        lower, upper = np.quantile(values, [tail, 1 - tail])
        own_reach = np.quantile(np.abs(values - part.observed.mean()), level) / part.observed.std()
        reach = max(reach, own_reach)
        which = f" of {part.response_name}" if panel.responses else ""
        notes.append(
            f"{100 * level:g}% of the simulated measurements{which} lie between {lower:.4g} and {upper:.4g}, and "
            f"{100 * level:g}% within {own_reach:.3g} SDs of the data's mean."
        )
    if problem.family.link.gives_probability and measurements:
        notes[-1] = _describe_shares(np.array(measurements), level)
    elif reach > VAGUE:
        notes.append("The priors allow values far beyond the data's. Narrow them, or centre the formulas' covariates.")
    if outside := list(frame.index[(own < frame["lower"]) | (own > frame["upper"])]):
        notes.append(f"The data lie outside the range in: {', '.join(outside)}. Check the priors' centres and units.")
    table = with_notes(frame, notes)
    table.attrs["reach"] = float(reach)
    return table


def _describe_shares(measurements: NDArray, level: float) -> str:
    """For categories, (data sets, measurements), whose range says nothing."""
    commonest = np.max([(measurements == each).mean(axis=1) for each in np.unique(measurements)], axis=0)
    return (
        f"The commonest answer takes a median of {np.median(commonest):.0%} of a simulated data set, and under "
        f"{np.quantile(commonest, level):.0%} in {100 * level:g}% of them. Answers are counted from zero."
    )


def mean_conflict(problem: Problem, seed: int | None) -> str | None:
    """A caution if the priors put the response's mean far from the data's, which no regressogram shows."""
    design = problem.design
    random = np.random.default_rng(resolve_seed(seed))
    values = draw_prior(problem.space.prior, 500, random)
    # A stride that shared a factor with the number of responses would pass over some of them.
    rows = slice(None, None, 1 + design.panel.width * (len(design.panel.visits.rows) // MOST_MEASUREMENTS))
    with np.errstate(all="ignore"):
        means = problem.means(values, rows)
    for k, (part, scale) in enumerate(zip(design.mean.parts, design.scale.responses or [design.scale], strict=True)):
        mine = design.panel.response[rows] == k
        # The error of the data's mean is at most that of a subject's.
        noise = scale.sd * random.normal(size=len(values))
        below = np.mean(means[:, mine].mean(axis=1) + noise < design.mean.response[rows][mine].mean())
        if not CONFLICT < below < 1 - CONFLICT:
            return (
                f"The prior on beta puts the mean of {part.response_name} far {'below' if below > 0.5 else 'above'} "
                "the data's, which a regressogram does not show. See check_prior_response()."
            )
    return None


def _response(problem: Problem, values: NDArray, random: np.random.Generator) -> NDArray:
    try:
        return problem.draw_response(values, random)
    except np.linalg.LinAlgError:
        return np.full(len(problem.design.mean.response), np.nan)


def _statistics(response: NDArray, panel: Panel) -> dict[str, float]:
    functions: dict[str, Callable[[NDArray], float]] = {
        "mean": np.mean,
        "sd": np.std,
        "minimum": np.min,
        "maximum": np.max,
    }
    prefixes = [f"{name} " for name in panel.responses] or [""]
    each = {prefix: response[panel.response == k] for k, prefix in enumerate(prefixes)}
    return {prefix + name: function(own) for prefix, own in each.items() for name, function in functions.items()}
