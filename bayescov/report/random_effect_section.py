"""The part of a report on random effects."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from bayescov.analysis.random_effects import random_effects, variance_components
from bayescov.plots.caterpillar_plot import MAX_NAMED_LEVELS, panel_names, plot_caterpillar
from bayescov.report.markup import figure, heading, paragraphs, table
from bayescov.report.verdict import require_convergence
from bayescov.results.point_estimate import PointEstimate
from bayescov.results.posterior_draws import PosteriorDraws

LEVEL = 0.95


def random_effect_section(fit: PointEstimate | PosteriorDraws) -> Iterator[str]:
    """The variance components, and a caterpillar plot for each grouping factor."""
    require_convergence(fit)
    components = variance_components(fit, LEVEL)
    yield heading("Variance components") + table(components.drop(columns="variance").reset_index(drop=True))
    yield paragraphs(note for note in components.attrs["notes"] if note not in fit.cautions)
    for name in dict.fromkeys(grouping.name for grouping in fit.design.groupings):
        effects = random_effects(fit, name, LEVEL)
        terms = panel_names(effects).nunique()
        levels = len(effects) // terms
        height = max(3.0, 1.2 + 0.17 * levels) if levels <= MAX_NAMED_LEVELS else 4.0
        caption = f"The effect of each {name}, in order of size. {effects.attrs['notes'][0]}"
        yield figure(partial(plot_caterpillar, effects, name, LEVEL), terms, caption, panel=(4.0, height))
