"""The parts of a report that only a posterior has: rank plots and cross-validation."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from bayescov.analysis.crossvalidation.loo import leave_one_out
from bayescov.plots.rank_plot import plot_ranks
from bayescov.report.markup import facts, figure, paragraphs
from bayescov.report.verdict import require_convergence
from bayescov.results.posterior_draws import PosteriorDraws

MAX_RANK_PLOTS = 6


def rank_plots(fit: PosteriorDraws) -> Iterator[str]:
    """Those of the sampled parameters whose chains agree least. One chain has nothing to be ranked against."""
    if len(fit.chains.values) < 2:
        return
    titles = list(fit.space.blocks.titles)
    r_hat = fit.summary()["r_hat"]
    worst = r_hat[r_hat.index.isin(titles)].dropna().nlargest(MAX_RANK_PLOTS)
    draws = {f"{name}\nR-hat {value:.3f}": fit.chains.values[..., titles.index(name)] for name, value in worst.items()}
    if not draws:
        return
    rows = 2 if len(draws) in (4, 6) else 1
    caption = "Rank plots of the parameters with the largest R-hat. Where chains agree, each one's bars are level."
    yield figure(partial(plot_ranks, draws), len(draws), caption, rows=rows, panel=(3.2, 2.6))


def cross_validation(fit: PosteriorDraws) -> Iterator[str]:
    require_convergence(fit)
    unit = "subject" if len(fit.design.panel.subjects) > 1 else "observation"
    loo = leave_one_out(fit, unit)
    yield facts(
        {
            "elpd": f"{loo.elpd:.2f}, standard error {loo.se:.2f}",
            "Effective parameters": f"{loo.p:.1f}",
            "Largest Pareto k": f"{loo.pareto_k.max():.2f}",
        }
    )
    yield paragraphs(
        ["The elpd is the expected log predictive density. Of two models for one data set, the higher wins."]
    )
    yield paragraphs(loo.summary().attrs["notes"][1:2])
    yield paragraphs(loo.cautions, "caution")
    yield figure(loo.plot, 1, f"Leave-one-out (LOO) is reliable for each {unit} whose Pareto k lies below the limit.")
