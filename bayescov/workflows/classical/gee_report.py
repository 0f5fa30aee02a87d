"""The report of estimating equations."""

from __future__ import annotations

import os
from collections.abc import Iterator

import pandas as pd
from numpy.typing import NDArray

from bayescov.base.writing import check_destination
from bayescov.design.design import Design
from bayescov.plots.effect_plot import plot_effects
from bayescov.report import attendance
from bayescov.report.choice import choose_effects
from bayescov.report.markup import facts, figure, heading, paragraphs, table, write_page
from bayescov.report.sections import MAX_MATRICES, MAX_MATRIX_OCCASIONS, NO_FACTOR, software
from bayescov.workflows.classical.gee_fit import GIVEN_WEIGHTS, SolvedEquations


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
    model = {
        "Mean": fit.model.formula,
        "Family": fit.family,
        "Link": fit.link,
        "Working covariance": fit.working,
        "Time": fit.model.time,
        "Converged": "yes" if fit.converged else "no",
        "QIC": f"{fit.qic:.2f}",
    }
    sections = {
        "Data": _data(fit.design),
        "Model": [facts(model)],
        "Estimates": [_noted(fit.summary(inference=inference))],
        "Correlation": _correlation_section(fit),
        "Effects": _effects(fit, chosen, inference),
        "Versions": [facts(software())],
    }
    opening = paragraphs([fit.title], "plain") + paragraphs(fit.cautions, "caution")
    write_page(path, fit.model.formula if title is None else title, opening, sections)


def _noted(frame: pd.DataFrame) -> str:
    shown = frame.drop(columns="estimable", errors="ignore")
    if "df" in shown and not (shown["df"] < float("inf")).any():
        shown = shown.drop(columns="df")
    spelt = {"naive_standard_error": "naive standard error", "robust_standard_error": "robust standard error"}
    return table(shown.rename(columns=spelt)) + paragraphs(frame.attrs.get("notes", ()))


def _data(design: Design) -> Iterator[str]:
    panel = design.panel
    is_shared = design.covariance.grid.schedule.shared
    yield facts(
        {
            "Response": design.mean.response_name,
            "Subjects": f"{len(panel.subjects):,} ({panel.subjects.name})",
            "Measurements": f"{len(panel.rows):,}, from {len(panel.table):,} rows",
            **(attendance.patterns(design) if is_shared else {}),
        }
    )
    if is_shared:
        yield table(attendance.by_visit(design))


def _correlation_section(fit: SolvedEquations) -> Iterator[str]:
    if not (matrices := _correlations(fit)):
        yield paragraphs(["No working correlation is shown for given weights, or for long series."], "plain")
        return
    for caption, matrix in matrices.items():
        yield heading(caption) + table(matrix.map("{:.2f}".format))
    yield paragraphs(["This is the working correlation. The robust standard errors hold even if it is wrong."])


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


def _effects(fit: SolvedEquations, chosen: list[tuple[str, str | None]], inference: str | None) -> Iterator[str]:
    if not fit.converged:
        yield paragraphs(["The fit did not converge, so no effects are shown."], "caution")
        return
    if not chosen:
        yield paragraphs([NO_FACTOR], "plain")
    for factor, by in chosen:
        yield from _effect(fit, factor, by, inference)


def _effect(fit: SolvedEquations, factor: str, by: str | None, inference: str | None) -> Iterator[str]:
    means = fit.marginal_means(factor, by, scale="response", inference=inference)
    differences = fit.differences(factor, by, scale="response", inference=inference)

    def draw(axes: NDArray) -> None:
        plot_effects(fit, means, factor, by, axes[0], {"scale": "response"})
        plot_effects(fit, differences, factor, by, axes[1], {"scale": "response"}, compared=True)

    label = factor if by is None else f"{factor}, by {by}"
    yield heading(f"Marginal means of {label}") + _noted(means.drop(columns=["statistic", "p_value"]))
    yield heading(f"Differences in {label}") + _noted(differences.drop(columns=factor))
    if (ratio := fit.mean_link.ratio) is not None:
        ratios = fit.differences(factor, by, scale="ratio", inference=inference)
        yield heading(f"{ratio.capitalize()} for {label}") + _noted(ratios.drop(columns=factor))
    yield figure(draw, 2, f"Marginal means and differences of {label}, on the response scale.")
