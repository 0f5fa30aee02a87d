"""Gather the tables of a GEE for its report."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from bayescov.base.writing import check_destination
from bayescov.plots.effect_plot import plot_effects
from bayescov.report.choice import choose_effects
from bayescov.report.gee_page import EffectTables, Findings, write_page
from bayescov.workflows.classical.gee_fit import GIVEN_WEIGHTS, SolvedEquations

MAX_MATRIX_OCCASIONS = 20
MAX_MATRICES = 6


def write_report(
    fit: SolvedEquations,
    path: str | os.PathLike[str],
    title: str | None,
    factor: str | None,
    by: str | None,
    inference: str | None,
) -> None:
    """See `GEE.report`."""
    check_destination(path)
    chosen = choose_effects(fit.model, factor, by)
    findings = Findings(
        title=fit.model.formula if title is None else str(title),
        method=fit.title,
        cautions=fit.cautions,
        design=fit.design,
        model={
            "Mean": fit.model.formula,
            "Family": fit.family,
            "Link": fit.link,
            "Working covariance": fit.working,
            "Time": fit.model.time,
            "Converged": "yes" if fit.converged else "no",
            "QIC": f"{fit.qic:.2f}",
        },
        estimates=fit.summary(inference=inference),
        correlations=_correlations(fit),
        effects=[_effect(fit, *pair, inference) for pair in chosen] if fit.converged else None,
    )
    write_page(path, findings)


def _correlations(fit: SolvedEquations) -> dict[str, pd.DataFrame]:
    """By caption: the one matrix, one for each group, or the first subject's where subjects differ."""
    design = fit.design.covariance
    if fit.working == GIVEN_WEIGHTS or design.grid.longest > MAX_MATRIX_OCCASIONS:
        return {}
    if fit.working != repr(fit.model.covariance) or len(design.grid.lengths) == 1:
        return {"All subjects": fit.correlation()}
    if design.groups is not None and len(design.grid.lengths) == len(design.groups):
        by = fit.model.covariance.by
        return {f"{by} = {group}": fit.correlation(group=group) for group in design.groups[:MAX_MATRICES]}
    return {"The first subject; others differ": fit.correlation(fit.design.panel.subjects[0])}


def _effect(fit: SolvedEquations, factor: str, by: str | None, inference: str | None) -> EffectTables:
    options: dict[str, Any] = {"scale": "response", "inference": inference}
    means = fit.marginal_means(factor, by, **options)
    differences = fit.differences(factor, by, **options)

    def draw(axes: Any) -> None:
        plot_effects(fit, means, factor, by, axes[0], options)
        plot_effects(fit, differences, factor, by, axes[1], options, compared=True)

    tables = {
        "Marginal means of": means.drop(columns=["statistic", "p_value"]),
        "Differences in": differences.drop(columns=factor),
    }
    if (ratio := fit.mean_link.ratio) is not None:
        ratios = fit.differences(factor, by, scale="ratio", inference=inference)
        tables[f"{ratio.capitalize()} for"] = ratios.drop(columns=factor)
    return EffectTables(factor if by is None else f"{factor}, by {by}", tables, draw)
