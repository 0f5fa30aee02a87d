"""The report of estimating equations, from the tables that it is handed."""

from __future__ import annotations

import os
import platform
from collections.abc import Callable, Iterator, Mapping
from html import escape
from importlib import metadata
from importlib.resources import files
from typing import Any, NamedTuple

import pandas as pd

from bayescov.base.version import __version__
from bayescov.base.writing import write_atomically
from bayescov.design.design import Design
from bayescov.report import attendance
from bayescov.report.markup import facts, figure, heading, paragraphs, table
from bayescov.report.page import PAGE
from bayescov.report.sections import LIBRARIES


class EffectTables(NamedTuple):
    """One factor's tables, by the start of their heading, and a function that draws on two axes."""

    label: str
    tables: Mapping[str, pd.DataFrame]
    draw: Callable[[Any], None]


class Findings(NamedTuple):
    """What the page shows. ``effects`` is None for a fit that did not converge."""

    title: str
    method: str
    cautions: list[str]
    design: Design
    model: Mapping[str, str]
    estimates: pd.DataFrame
    correlations: Mapping[str, pd.DataFrame]
    effects: list[EffectTables] | None


def write_page(path: str | os.PathLike[str], findings: Findings) -> None:
    """Write the page, whole or not at all."""
    sections = {
        "Data": _data(findings.design),
        "Model": [facts(findings.model)],
        "Estimates": [_noted(findings.estimates)],
        "Correlation": _correlations(findings.correlations),
        "Effects": _effects(findings.effects),
        "Versions": [_versions()],
    }
    page = PAGE.format(
        title=escape(findings.title),
        style=(files("bayescov.report") / "style.css").read_text(encoding="utf-8"),
        opening=paragraphs([findings.method], "plain") + paragraphs(findings.cautions, "caution"),
        links="".join(f'<a href="#{name.lower()}">{name}</a>' for name in sections),
        sections="\n".join(
            f'<section id="{name.lower()}"><h2>{name}</h2>{"".join(pieces)}</section>'
            for name, pieces in sections.items()
        ),
    )
    write_atomically(path, page.encode("utf-8", "replace"))


def _noted(frame: pd.DataFrame) -> str:
    shown = frame.drop(columns="estimable", errors="ignore")
    if "df" in shown and not (shown["df"] < float("inf")).any():
        shown = shown.drop(columns="df")
    spelt = {"naive_standard_error": "naive standard error", "robust_standard_error": "robust standard error"}
    return table(shown.rename(columns=spelt)) + paragraphs(frame.attrs.get("notes", ()))


def _data(design: Design) -> Iterator[str]:
    panel, is_shared = design.panel, design.covariance.grid.schedule.shared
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


def _correlations(matrices: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    if not matrices:
        yield paragraphs(["No working correlation is shown for given weights, or for long series."], "plain")
        return
    for caption, matrix in matrices.items():
        yield heading(caption) + table(matrix.map("{:.2f}".format))
    yield paragraphs(["This is the working correlation. The robust standard errors hold even if it is wrong."])


def _effects(effects: list[EffectTables] | None) -> Iterator[str]:
    if effects is None:
        yield paragraphs(["The fit did not converge, so no effects are shown."], "caution")
    elif not effects:
        yield paragraphs(["The mean formula has no factor to compare. Its coefficients are under Estimates."], "plain")
    for label, tables, draw in effects or []:
        for start, frame in tables.items():
            yield heading(f"{start} {label}") + _noted(frame)
        yield figure(draw, 2, f"Marginal means and differences of {label}, on the response scale.")


def _versions() -> str:
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in LIBRARIES)
    return facts({"bayescov": __version__, "Python": platform.python_version(), "Libraries": libraries})
