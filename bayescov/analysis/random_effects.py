"""The predicted random effects of a fit, and the variances that they come from."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import tail_probability
from bayescov.design.groupings import Grouping
from bayescov.errors import SpecificationError, suggestion
from bayescov.results.conditioning.conditional import Conditional
from bayescov.results.conditioning.effect_targets import given_data
from bayescov.results.conditioning.moments import Evidence, Moments
from bayescov.results.fit import Fit, Interval
from bayescov.results.point_estimate import PointEstimate
from bayescov.structures.random_covariance import RandomEffects

# Each draw gives the effects' whole conditional distribution, so few are needed.
MAX_DRAWS = 500
# The errors' parameters that stand beside the effects': each one's name, group and quantity.
OF_ERRORS = (
    ("sigma", "residual", "sd"),
    ("response_correlation", "residual", "correlation"),
    ("nugget_sd", "nugget", "sd"),
)


def choose_grouping(fit: Fit, group: str | None) -> Grouping:
    """The grouping that a user names, or the only one. ``child`` serves for ``school:child`` if nothing else is."""
    groupings = _require_groupings(fit)
    names = [grouping.name for grouping in groupings]
    if group is None and len(groupings) > 1:
        raise SpecificationError(f"This model has several grouping factors. Name one: {', '.join(names)}.")
    exact = [each for each in groupings if group in (None, each.name) or set(str(group).split(":")) == set(each.keys)]
    found = exact or [each for each in groupings if each.keys[-1] == group]
    if len(found) != 1:
        raise SpecificationError(f"No grouping factor is called {group!r}. {suggestion(group, names)}")
    return found[0]


def random_effects(fit: Fit, group: str | None, level: float) -> Table:
    """See `Estimate.random_effects`."""
    fit.problem.require("random_effects")
    grouping = choose_grouping(fit, group)
    tail = tail_probability(level)
    conditional = given_data(fit.problem, grouping)
    if isinstance(fit, PointEstimate):
        beta, theta = fit.space.split(fit.values[0])
        estimate, variance = _moments(conditional, beta, theta)
        slopes = conditional.slopes(beta, theta)
        error = np.sqrt(variance + np.sum(slopes @ fit.uncertainty.beta_covariance * slopes, axis=1))
        width = -special.ndtri(tail) * error
        interval = Interval(estimate, error, estimate - width, estimate + width)
        note = f"Best linear predictions, with {100 * level:g}% intervals that allow for the error in β, but not in Σ."
    else:
        draws = fit.values[:: -(-len(fit.values) // MAX_DRAWS)]
        means, variances = np.array([_moments(conditional, *fit.space.split(row)) for row in draws]).swapaxes(0, 1)
        mixture = Moments(means, np.maximum(variances, 1e-300), Evidence.of_normal(means.shape))
        error = np.sqrt(means.var(axis=0) + variances.mean(axis=0))
        ends = mixture.mixture_quantile(tail), mixture.mixture_quantile(1 - tail)
        interval = Interval(means.mean(axis=0), error, *ends)
        note = f"Posterior means and SDs, with {100 * level:g}% equal-tailed intervals."
    labels = grouping.levels.repeat(len(grouping.terms)).to_frame(index=False)
    columns = pd.DataFrame({"term": np.tile(grouping.terms, len(grouping.levels)), **interval._asdict()})
    if taken := set(labels) & set(columns):
        raise SpecificationError(f"The table has its own column {taken.pop()!r}. Rename that column of the data.")
    return with_notes(pd.concat([labels, columns], axis=1), [note, *fit.cautions])


def variance_components(fit: Fit, level: float) -> Table:
    """See `Estimate.variance_components`."""
    _require_groupings(fit)
    summary = fit.summary(level).iloc[:, :4].set_axis(Interval._fields, axis=1)
    blocks, rows = fit.reported.blocks, []
    for addend in fit.problem.bound.declared.addends:
        if isinstance(addend, RandomEffects):
            for quantity, name in (("sd", addend.sd_name), ("correlation", addend.correlation_name)):
                if name in blocks.by_name:
                    block = blocks[name]
                    rows += [
                        (addend.grouping.name, term, quantity, title)
                        for term, title in zip(block.labels, block.titles, strict=True)
                    ]
    for name, group, quantity in OF_ERRORS:
        if name in blocks.by_name:
            block = blocks[name]
            rows += [
                (group, term if block.axes else "", quantity, title)
                for term, title in zip(block.labels, block.titles, strict=True)
            ]
    frame = pd.DataFrame(rows, columns=["group", "term", "quantity", "parameter"]).join(summary, on="parameter")
    # A posterior's mean variance is the square of its mean SD, plus the variance of that SD.
    spread = 0.0 if isinstance(fit, PointEstimate) else frame["standard_error"] ** 2
    frame["variance"] = (frame["estimate"] ** 2 + spread).where(frame["quantity"] == "sd")
    notes = [f"Standard deviations and correlations, with {100 * level:g}% intervals."]
    if not (family := fit.problem.family).is_normal:
        notes.append(f"Under {family.title} these are scales, as scale_matrix() is to covariance().")
    if "sigma" not in blocks.by_name:
        notes.append("The residual structure has no single SD. Its parameters are in summary().")
    return with_notes(frame.set_index("parameter"), [*notes, *fit.cautions])


def _require_groupings(fit: Fit) -> list[Grouping]:
    if not fit.design.groupings:
        raise SpecificationError("This model has no random effects. Add a term such as (1 | site) to its formula.")
    return fit.design.groupings


def _moments(conditional: Conditional, beta: NDArray, theta: NDArray) -> tuple[NDArray, NDArray]:
    """The effects' mean and variance at one (β, θ)."""
    errors, of_effects = conditional.integrated(beta, theta[None])
    return errors.mean[0], (errors.variance + of_effects)[0]
