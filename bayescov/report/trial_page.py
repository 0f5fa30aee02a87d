"""A trial's analysis as one page. See `Estimate.trial_report`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from functools import partial

import pandas as pd

from bayescov.analysis.trials.side_by_side import SHOWN, TrialAnalysis
from bayescov.base.version import __version__
from bayescov.plots.trial_plots import plot_dropout, plot_strategies
from bayescov.report.markup import facts, figure, heading, paragraphs, table, write_page
from bayescov.report.verdict import verdict
from bayescov.results.point_estimate import PointEstimate
from bayescov.results.posterior_draws import PosteriorDraws

HEADINGS = {"missing_information": "missing information", "delta": "δ"}


def write_trial_page(
    analysis: TrialAnalysis,
    path: str | os.PathLike[str],
    title: str | None,
    data_notes: Sequence[str] = (),
    data_cautions: Sequence[str] = (),
) -> None:
    """Write the page. The notes and cautions say what was done to the rows before the model saw them."""
    fit = analysis.fit
    assert isinstance(fit, PointEstimate | PosteriorDraws)
    sections = {
        "Dropout": _dropout(analysis),
        "Primary analysis": _primary(analysis),
        "Strategies for missing data": _strategies(analysis),
        "Tipping point": _tipping(analysis),
        "Model": _model(fit),
    }
    cautions = [*verdict(fit), *data_cautions, *fit.problem.cautions, *fit.cautions, *analysis.cautions]
    opening = paragraphs(analysis.overview(), "plain") + paragraphs(data_notes) + paragraphs(cautions, "caution")
    write_page(path, fit.model.formula if title is None else title, opening, sections)


def _numbers(frame: pd.DataFrame, labels: list[str]) -> str:
    return table(frame[[*labels, *(name for name in SHOWN if name in frame)]].rename(columns=HEADINGS))


def _dropout(analysis: TrialAnalysis) -> Iterator[str]:
    trial = analysis.trial
    attendance = analysis.attendance()
    means = analysis.means_by_last_visit()
    response = trial.design.mean.response_name
    draw = partial(plot_dropout, attendance, means, trial.times, trial.design.panel.clock, response)
    yield figure(draw, 2, "Who stayed, and how those who left were faring. Each dotted line ends at a last visit.")
    yield table(attendance.rename(columns={"arm": analysis.arms.column, "visit": trial.model.time}))
    if unmeasured := int((trial.dropout == 0).sum()):
        yield paragraphs(
            [f"Subjects with no measurement: {unmeasured:,}. They are imputed and analysed under every strategy."]
        )


def _primary(analysis: TrialAnalysis) -> Iterator[str]:
    yield paragraphs(["The model's own differences, which assume that values are missing at random."], "plain")
    yield _numbers(analysis.primary, ["contrast", analysis.fit.model.time])
    yield paragraphs(analysis.primary.attrs["notes"])


def _strategies(analysis: TrialAnalysis) -> Iterator[str]:
    rows = analysis.at_visit
    quantity = analysis.outcome
    time = analysis.fit.model.time
    primary = analysis.primary[analysis.primary[time] == analysis.trial.labels[analysis.visit]]
    both = pd.concat([primary.assign(strategy="primary"), pd.DataFrame(rows)], ignore_index=True)
    caption = f"Differences in {quantity}, with {100 * analysis.level:g}% intervals."
    yield figure(partial(plot_strategies, both, quantity), 1, caption)
    yield _numbers(rows, ["strategy", "contrast"])
    yield paragraphs(rows.attrs["notes"])
    yield heading("At every visit")
    yield _numbers(analysis.strategies.sort_values(time, key=_in_order, kind="stable"), [time, "strategy", "contrast"])


def _in_order(visits: pd.Series) -> pd.Series:
    return pd.Series(pd.factorize(visits)[0], visits.index)


def _tipping(analysis: TrialAnalysis) -> Iterator[str]:
    if (tipping := analysis.tipping) is None:
        yield paragraphs(analysis.cautions[-1:], "plain")
        return
    deltas = list(tipping.columns[: tipping.columns.get_loc(analysis.arms.column)])
    is_grid = len(deltas) == 2
    contrasts = len(analysis.arms.others)
    yield paragraphs(tipping.verdicts, "plain")
    caption = (
        f"The differences under {analysis.strategies['strategy'].iloc[0]}, as the imputed values are shifted by δ."
    )
    yield figure(tipping.plot, contrasts if is_grid else 1, caption)
    if is_grid:
        yield heading("Where each test turns") + table(tipping.boundary) + heading("The whole grid")
    yield _numbers(tipping, [*deltas, "contrast"])
    yield paragraphs(tipping.attrs["notes"][len(tipping.verdicts) :])


def _model(fit: PointEstimate | PosteriorDraws) -> Iterator[str]:
    model = fit.model
    yield facts(
        {"Mean": model.formula, "Covariance": repr(model.covariance), "Fit": fit.title, "bayescov": __version__}
    )
    yield paragraphs(fit.notes)
