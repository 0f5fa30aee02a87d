"""The predicted random effects of a fit, and the variances that they come from."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse, special

from bayescov.analysis.prediction.intervals import mixture_quantile
from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import tail_probability
from bayescov.design.groupings import Grouping
from bayescov.errors import SpecificationError, suggestion
from bayescov.likelihood.subjects import subject_covariances
from bayescov.results.fit import Fit, Interval
from bayescov.results.point_estimate import PointEstimate
from bayescov.results.shared_conditional import SharedConditional
from bayescov.results.standardise import standardise
from bayescov.specification.problem import Problem
from bayescov.structures.random_covariance import RandomEffects

# Each draw gives the effects' whole conditional distribution, so few are needed.
MAX_DRAWS = 500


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
    grouping, tail = choose_grouping(fit, group), tail_probability(level)
    if isinstance(fit, PointEstimate):
        estimate, variance, slopes = _conditional(fit.problem, grouping, fit.values[0], with_slopes=True)
        error = np.sqrt(variance + np.sum(slopes @ fit.uncertainty.beta_covariance * slopes, axis=1))
        width = -special.ndtri(tail) * error
        interval = Interval(estimate, error, estimate - width, estimate + width)
        note = f"Best linear predictions, with {100 * level:g}% intervals that allow for the error in β, but not in Σ."
    else:
        draws = fit.values[:: -(-len(fit.values) // MAX_DRAWS)]
        means, variances = np.array([_conditional(fit.problem, grouping, row)[:2] for row in draws]).swapaxes(0, 1)
        sd = np.sqrt(np.maximum(variances, 1e-300))
        error = np.sqrt(means.var(axis=0) + variances.mean(axis=0))
        ends = mixture_quantile(means, sd, tail), -mixture_quantile(-means, sd, tail)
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
    for name, group in (("sigma", "residual"), ("nugget_sd", "nugget")):
        if name in blocks.by_name:
            block = blocks[name]
            rows += [
                (group, term if block.axes else "", "sd", title)
                for term, title in zip(block.labels, block.titles, strict=True)
            ]
    frame = pd.DataFrame(rows, columns=["group", "term", "quantity", "parameter"]).join(summary, on="parameter")
    # A posterior's mean variance is the square of its mean SD, plus the variance of that SD.
    spread = 0.0 if isinstance(fit, PointEstimate) else frame["standard_error"] ** 2
    frame["variance"] = (frame["estimate"] ** 2 + spread).where(frame["quantity"] == "sd")
    notes = [f"Standard deviations and correlations, with {100 * level:g}% intervals."]
    if fit.design.family is not None:
        notes.append("Under the t family these are scales: each variance is larger by ν/(ν − 2).")
    if "sigma" not in blocks.by_name:
        notes.append("The residual structure has no single SD. Its parameters are in summary().")
    return with_notes(frame.set_index("parameter"), [*notes, *fit.cautions])


def _require_groupings(fit: Fit) -> list[Grouping]:
    if not fit.design.groupings:
        raise SpecificationError("This model has no random effects. Add a term such as (1 | site) to its formula.")
    return fit.design.groupings


def _conditional(
    problem: Problem, grouping: Grouping, values: NDArray, with_slopes: bool = False
) -> tuple[NDArray, NDArray, NDArray]:
    """The grouping's effects given the data and one (β, θ): their mean, their variance, and ∂ mean/∂β on request."""
    design, shared = problem.design, problem.design.shared
    beta, theta = problem.space.split(values)
    if shared is not None:
        conditional = SharedConditional(problem, theta)
        effects = conditional.mean(beta)
        if not grouping.of_subjects:
            own = shared.effects_of(shared.groupings.index(grouping)).ravel()
            slopes = conditional.slopes[own] if with_slopes else np.empty(0)
            return effects[own], conditional.root[own].power(2).sum(axis=1), slopes
    gain, variance = _gain(problem, grouping, theta)
    if (nu := problem.nu(theta)) is not None:
        # Given its n measurements, a subject's effects are t, with this factor on their variance.
        panel = design.panel
        distance = np.add.reduceat(next(standardise(problem, values[None])).score[0] ** 2, panel.starts[:-1])
        factor = (nu + distance) / np.maximum(nu + panel.counts - 2, 1e-300)
        variance = variance * np.repeat(factor[np.argsort(grouping.codes[panel.starts[:-1]])], len(grouping.terms))
    mean = gain @ (design.mean.response - problem.means(values[None])[0])
    slopes = -gain @ design.slopes(beta, design.inputs()) if with_slopes else np.empty(0)
    if shared is not None:
        through = gain @ shared.matrix
        mean, variance = mean - through @ effects, variance + conditional.variances(through)
        slopes = slopes - through @ conditional.slopes if with_slopes else slopes
    return mean, variance, slopes


def _gain(problem: Problem, grouping: Grouping, theta: NDArray) -> tuple[sparse.csr_array, NDArray]:
    """GZ'Σ⁻¹ for every subject, (levels × q, N), and the diagonal of G − GZ'Σ⁻¹ZG."""
    bound, q = problem.bound, len(grouping.terms)
    (addend,) = (
        each for each in bound.declared.addends if isinstance(each, RandomEffects) and each.grouping is grouping
    )
    covariance = addend.covariance(bound.declared.unpack(theta))
    cross = grouping.values @ covariance
    weights = np.empty(cross.shape)
    for _, batch, sigma in subject_covariances(bound, theta[None]):
        weights[batch.measurements] = np.linalg.inv(sigma[0])[batch.pattern] @ cross[batch.measurements]
    effect = (grouping.codes[:, None] * q + np.arange(q)).ravel()
    gain = sparse.csr_array((weights.ravel(), (effect, np.repeat(np.arange(len(cross)), q))))
    explained = np.bincount(effect, (weights * cross).ravel())
    return gain, np.maximum(np.tile(covariance.diagonal(), len(grouping.levels)) - explained, 0)
