"""The predicted random effects of a fit, and the variances that they come from."""

from __future__ import annotations

from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.analysis.level_coefficients import FixedParts
from bayescov.base.requirements import Trait
from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import tail_probability
from bayescov.design.groupings import Grouping
from bayescov.design.own_effects import OwnEffects
from bayescov.errors import SpecificationError, suggestion
from bayescov.families.links import IDENTITY
from bayescov.likelihood.latent.own.posterior import effect_moments
from bayescov.results.conditioning.conditional import Conditional
from bayescov.results.conditioning.effect_targets import SubjectEffects, given_data
from bayescov.results.conditioning.moments import Evidence, Moments
from bayescov.results.conditioning.shared import fitted_with_effects, with_effects
from bayescov.results.conditioning.within_intervals import WithinIntervals
from bayescov.results.fit import Fit, Interval, summarise
from bayescov.results.integrated_uncertainty import IntegratedUncertainty, delta_variance
from bayescov.results.mixture_summary import MixtureSummary
from bayescov.results.point_estimate import PointEstimate
from bayescov.structures.random_covariance import RandomEffects

# Each draw gives the effects' whole conditional distribution, so few are needed.
MAX_DRAWS = 500
# Where the sampler did not keep subjects' own parameters, they are drawn for this many draws.
MAX_OWN_DRAWS = 1000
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


def random_effects(fit: Fit, group: str | None, level: float, total: bool = False) -> Table:
    """See `Estimate.random_effects`."""
    fit.problem.require("random_effects")
    grouping = choose_grouping(fit, group)
    fixed = FixedParts(fit.problem, grouping, total)
    if total:
        fit.problem.require("subject_curves")
    method = _within_intervals if fit.problem.has_intervals else _linear if fit.problem.own is None else _own
    interval, note = method(fit, fixed, level)
    notes = [note, *fit.cautions]
    if total:
        notes.insert(1, "Each is the effect plus the fixed terms that go with it. Other covariates are at zero.")
    count = len(grouping.levels)
    names = {"term": grouping.terms}
    if own := fit.design.own:
        names = {"formula": own.formulas, "term": own.names}
    labels = grouping.levels.repeat(len(grouping.terms)).to_frame(index=False)
    columns = pd.DataFrame({**{name: np.tile(each, count) for name, each in names.items()}, **interval._asdict()})
    if taken := set(labels) & set(columns):
        raise SpecificationError(f"The table has its own column {taken.pop()!r}. Rename that column of the data.")
    return with_notes(pd.concat([labels, columns], axis=1), notes)


def _linear(fit: Fit, fixed: FixedParts, level: float) -> tuple[Interval, str]:
    """Effects that are jointly normal with the measurements, given the parameters."""
    tail = tail_probability(level)
    conditional = given_data(fit.problem, fixed.grouping)
    if isinstance(fit, PointEstimate):
        beta, theta = fit.space.split(fit.values[0])
        estimate, variance = _moments(conditional, beta, theta)
        slopes = conditional.slopes(beta, theta) + fixed.by_beta
        error = np.sqrt(variance + np.sum(slopes @ fit.uncertainty.beta_covariance * slopes, axis=1))
        note = f"Best linear predictions, with {100 * level:g}% intervals that allow for the error in β, but not in Σ."
        return _normal_interval(estimate + fixed(fit.values)[0], error, tail), note
    draws = fit.values[:: -(-len(fit.values) // MAX_DRAWS)]
    means, variances = np.array([_moments(conditional, *fit.space.split(row)) for row in draws]).swapaxes(0, 1)
    means = means + fixed(draws)
    mixture = Moments(means, np.maximum(variances, 1e-300), Evidence.of_normal(means.shape))
    error = np.sqrt(means.var(axis=0) + variances.mean(axis=0))
    ends = mixture.mixture_quantile(tail), mixture.mixture_quantile(1 - tail)
    return Interval(means.mean(axis=0), error, *ends), _posterior_note(level)


def _own(fit: Fit, fixed: FixedParts, level: float) -> tuple[Interval, str]:
    """Subjects' own parameters: by quadrature about an estimate, or from draws."""
    own, tail = fit.problem.own, tail_probability(level)
    assert own is not None
    # The table lists the subjects as the grouping does, and the model as the panel does.
    subjects = np.argsort(own.effects.codes[fit.design.panel.starts[:-1]])
    if isinstance(fit, PointEstimate):
        assert isinstance(fit.uncertainty, IntegratedUncertainty)
        values = fit.uncertainty.nearby()
        means, variances = (each[:, own.of_subject[subjects]] for each in effect_moments(own.subjects, values))
        means = means.reshape(len(values), -1) + fixed(values)
        error = np.sqrt(variances[0].ravel() + delta_variance(means))
        note = f"Means given the data, with {100 * level:g}% intervals that allow for the error in every parameter."
        return _normal_interval(means[0], error, tail), note
    if fit.latent_draws is None:
        step = -(-len(fit.values) // MAX_OWN_DRAWS)
        values = with_effects(fit.problem, fit.values[::step], np.random.default_rng(getattr(fit, "seed", 0)))
    else:
        values = fitted_with_effects(fit)
    effects = values[:, fit.space.size :].reshape(len(values), *own.shape)[:, subjects].reshape(len(values), -1)
    effects += fixed(values[:, : fit.space.size])
    return summarise(effects, level), _posterior_note(level)


def _normal_interval(estimate: NDArray, error: NDArray, tail: float) -> Interval:
    width = -special.ndtri(tail) * error
    return Interval(estimate, error, estimate - width, estimate + width)


def _posterior_note(level: float) -> str:
    return f"Posterior means and SDs, with {100 * level:g}% equal-tailed intervals."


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
    if (own := fit.design.own) is not None:
        _name_formulas(frame, own)
    # A posterior's mean variance is the square of its mean SD, plus the variance of that SD.
    spread = 0.0 if isinstance(fit, PointEstimate) else frame["standard_error"] ** 2
    frame["variance"] = (frame["estimate"] ** 2 + spread).where(frame["quantity"] == "sd")
    notes = [f"Standard deviations and correlations, with {100 * level:g}% intervals."]
    if (family := fit.problem.family).trait is Trait.HEAVY_TAILS:
        notes.append(f"Under {family.title} these are scales, as scale_matrix() is to covariance().")
    if own is not None and own.places("variance"):
        notes.append("Effects in the variance formula are on the scale of the log variance.")
    if family.trait is Trait.DISCRETE:
        notes.append("They are on the latent scale, where the residual's SD, or that of each innovation, is one.")
    elif "sigma" not in blocks.by_name:
        notes.append("The residual structure has no single SD. Its parameters are in summary().")
    return with_notes(frame.set_index("parameter"), [*notes, *fit.cautions])


def _name_formulas(frame: pd.DataFrame, own: OwnEffects) -> None:
    """Add the column ``formula``, and give each ``term`` as its own formula has it."""
    parts = {term: (formula, name) for term, formula, name in zip(own.terms, own.formulas, own.names, strict=True)}
    for first, second in combinations(own.terms, 2):
        parts[f"{first}, {second}"] = f"{parts[first][0]}, {parts[second][0]}", f"{parts[first][1]}, {parts[second][1]}"
    named = [parts[term] if group == own.name else ("", term) for group, term in frame[["group", "term"]].to_numpy()]
    frame["term"] = [name for _, name in named]
    frame.insert(1, "formula", [formula for formula, _ in named])


def _within_intervals(fit: Fit, fixed: FixedParts, level: float) -> tuple[Interval, str]:
    """The effects of a censored or a discrete response, which are normal given the latent values."""
    summary, effects = MixtureSummary(fit, level), SubjectEffects(fit.problem, fixed.grouping)
    given = WithinIntervals.of_model(fit.problem, summary.typical)

    def mixtures(values: NDArray, count: int, seed: int) -> tuple[NDArray, NDArray, NDArray]:
        errors, weights = given.points(values, count, seed)
        means, variances = effects.condition(values[None, fit.space.theta], errors[None])
        return means[0] + fixed(values[None]).T, np.sqrt(variances[0]), weights[effects.case]

    note = f"Means and SDs given the data, on the latent scale, with {100 * level:g}% {summary.description}."
    return summary.of_mixtures(mixtures, IDENTITY, spread=True), note


def _require_groupings(fit: Fit) -> list[Grouping]:
    if not fit.design.groupings:
        raise SpecificationError("This model has no random effects. Add a term such as (1 | site) to its formula.")
    return fit.design.groupings


def _moments(conditional: Conditional, beta: NDArray, theta: NDArray) -> tuple[NDArray, NDArray]:
    """The effects' mean and variance at one (β, θ)."""
    errors, of_effects = conditional.integrated(beta, theta[None])
    return errors.mean[0], (errors.variance + of_effects)[0]
