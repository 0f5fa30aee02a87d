"""Predictions for the rows of a data frame. See `Estimate.predict`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.blocks import SubjectBlock, gather
from bayescov.analysis.prediction.cases import Cases
from bayescov.analysis.prediction.gaps import Gaps
from bayescov.analysis.prediction.history import model_history, read_history
from bayescov.analysis.prediction.interval_predictions import IntervalPredictions
from bayescov.analysis.prediction.intervals import FromDraws, FromMaximum, unidentified
from bayescov.analysis.prediction.new_groups import requests_by_group
from bayescov.analysis.prediction.own_intervals import OwnDraws, OwnMaximum, OwnSample
from bayescov.analysis.prediction.request import Request
from bayescov.analysis.prediction.response import read_responses
from bayescov.analysis.prediction.visits import Visits
from bayescov.base.chunks import chunks
from bayescov.base.requirements import WITH_OWN
from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import tail_probability
from bayescov.data.frames import as_frame
from bayescov.data.panel import RESPONSE
from bayescov.data.subject_columns import with_subject
from bayescov.design.groupings import level_labels
from bayescov.errors import ConvergenceWarning, SpecificationError, check_choice, listing, warn
from bayescov.results.conditioning.conditional import Conditional
from bayescov.results.conditioning.shared import SharedRows
from bayescov.results.fit import Fit, Interval
from bayescov.results.point_estimate import PointEstimate
from bayescov.specification.problem import Problem


class TargetBlock(NamedTuple):
    """Some targets: their cells in the result, their distribution, their offsets, and a mask of the unidentified."""

    cells: NDArray
    block: SubjectBlock
    conditional: Conditional
    offset: NDArray
    hidden: NDArray


def read_request(fit: Fit, new_data: Any, kind: str | None, given: Any) -> Request:
    """The arguments of `Estimate.predict`, checked and read."""
    problem, conditional = fit.problem, given is not None
    problem.require("prediction")
    if kind is None:
        # All that an answer's own interval could say is that it is one of the answers.
        kind = "measurement" if conditional and not problem.family.link.gives_probability else "mean"
    check_choice("kind", kind, ("mean", "measurement", "subject", "typical"))
    if kind == "typical" and conditional:
        raise SpecificationError(
            "kind='typical' is a subject whose effects are zero, whatever is given. Use 'subject'."
        )
    if kind == "typical" and not problem.traits.keys() <= WITH_OWN:
        raise SpecificationError("This model's means are the population's, and it has no typical subject. Use 'mean'.")
    if kind == "subject":
        problem.require("subject_curves")
        if not problem.design.groupings:
            raise SpecificationError(
                "kind='subject' adds random effects to the mean, and this model has none. Use 'mean'."
            )
        conditional, given = True, "data" if given is None else given
    frame = fit.model.data if new_data is None else as_frame(new_data)
    source = _source(given, frame)
    if source is not None:
        problem.require("new_visits")
    origins = visits.first_visits(problem.design, fit.model.data, frame, *([] if source is None else [source]))
    by_subject = conditional or kind == "measurement"
    needed = visits.measurement_columns(problem.design)[0 if conditional else 1 :] if by_subject else None
    gaps = Gaps(frame.index, "The prediction is NaN in")
    needed = visits.mean_columns(problem.design) if needed is None else needed
    if (own := problem.design.own) is not None and kind == "mean" and not own.keeps_mean:
        needed = [*needed, *own.columns]
    targets = visits.read_visits(problem.design, frame, needed, origins, gaps)

    gaps.add(Gaps.MISSING, np.setdiff1d(np.arange(len(frame)), targets.rows, assume_unique=True))
    targets = targets.for_each_response(problem.design.panel.width)
    history = None
    if by_subject:
        history = model_history(problem.design) if source is None else read_history(problem, source, origins)
        if conditional and source is not frame:
            _warn_of_strangers(problem, targets, fit.model.data if source is None else source)
    return Request(frame, kind, conditional, targets, history, gaps)


def predict(fit: Fit, new_data: Any, kind: str | None, given: Any, level: float) -> Table:
    """One row for each of ``new_data`` and each response."""
    tail_probability(level)
    request = read_request(fit, new_data, kind, given)
    problem = fit.problem
    frame, kind, conditional, _, _, gaps = request
    axis, labels = values_of_a_row(problem)
    width = len(labels) or 1
    found = np.full((4, len(frame) * width), np.nan)
    description = "intervals"
    for view, part in requests_by_group(fit, request):
        route = predictions(view, part, level)
        description = route.description
        for cells, interval in route.intervals():
            found[:, cells] = interval
    gaps.refuse_if_empty(found)
    gaps.warn()
    warn_unless_converged(fit)

    what = {
        "mean": "The mean of",
        "measurement": "A new measurement of",
        "subject": "The mean, with random effects, of",
        "typical": "The mean of",
    }[kind]
    whom = "given each subject's observed visits" if conditional else "in the population"
    if kind == "typical":
        whom = "for the typical subject, whose effects are zero"
    notes = [f"{what} {problem.design.mean.response_name} {whom}, with {100 * level:g}% {description}."]
    notes += problem.family.prediction_notes
    if not all(response.is_plain for response in read_responses(problem.design)):
        notes.append("Values are on the scale of the formula's left side, and are not transformed back.")
    table = pd.DataFrame(found.T, frame.index if width == 1 else frame.index.repeat(width), list(Interval._fields))
    if width > 1:
        table.insert(0, axis, list(labels) * len(frame))
    return with_notes(table, notes)


def values_of_a_row(problem: Problem) -> tuple[str, tuple[object, ...]]:
    """What tells a row's predictions apart, and their labels. There are none if it has one."""
    categories = problem.family.categories
    return ("category", categories) if categories else (RESPONSE, problem.design.panel.responses)


class LinearPredictions:
    """Those of one request, where the errors given the history have a known law."""

    def __init__(self, fit: Fit, request: Request, level: float) -> None:
        self.fit = fit
        self.request = request
        self.summariser = FromMaximum(fit, level) if isinstance(fit, PointEstimate) else FromDraws(fit, level)
        self.description = self.summariser.description

    def intervals(self) -> Iterator[tuple[NDArray, Interval]]:
        """Some cells of the table, and their figures, until all are covered."""
        summariser = self.summariser
        if self.request.history is None:
            for cells, design, offset in self._population():
                yield cells, _shifted(summariser.population(design), offset)
            return
        for each in target_blocks(self.fit, self.request, summariser.depth):
            # A subject's own curve is uncertain by the conditional variance of its effects.
            summary = summariser.subject(each.conditional, each.block, self.request.kind != "mean")
            yield each.cells, Interval(*np.where(each.hidden, np.nan, _shifted(summary, each.offset)))

    def means(self) -> Iterator[tuple[NDArray, NDArray]]:
        """The same cells, and their means at each of a posterior's draws, (D, cells)."""
        summariser = self.summariser
        assert isinstance(summariser, FromDraws)
        if self.request.history is None:
            for cells, design, offset in self._population():
                yield cells, self.fit.design.means(summariser.beta, design) + offset
            return
        for each in target_blocks(self.fit, self.request, summariser.depth):
            yield each.cells, np.where(each.hidden, np.nan, summariser.moments(each.conditional).mean + each.offset)

    def _population(self) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        targets = self.request.targets
        for some in chunks(len(targets), self.summariser.depth):
            part, design, offset = visits.with_mean(self.fit.design, targets.take(some), self.request.gaps)
            if len(part):
                yield part.cells(self.fit.design.panel.width), design, offset


def predictions(
    fit: Fit, request: Request, level: float, every_draw: bool = False
) -> LinearPredictions | IntervalPredictions | OwnSample:
    """The route that suits a fit. Unless ``every_draw``, a costly one may thin a posterior."""
    if fit.problem.has_intervals:
        return IntervalPredictions(fit, request, level, every_draw)
    if fit.problem.own is not None:
        return (OwnDraws if fit.has_draws else OwnMaximum)(fit, request, level)
    return LinearPredictions(fit, request, level)


def warn_unless_converged(fit: Fit) -> None:
    """Repeat the warning of a failed fit, which its predictions would otherwise hide."""
    if isinstance(fit, PointEstimate) and not fit.converged:
        warn(f"The {fit.title} did not converge, so do not rely on what is predicted from it.", ConvergenceWarning)


def _shifted(interval: Interval, offset: NDArray) -> Interval:
    estimate, error, lower, upper = interval
    return Interval(estimate + offset, error, lower + offset, upper + offset)


def _source(given: Any, frame: pd.DataFrame) -> pd.DataFrame | None:
    """The frame whose responses are conditioned on; None for the model's data, or for none."""
    if isinstance(given, str):
        check_choice("given", given, ("data", "new_data"))
        return frame if given == "new_data" else None
    if isinstance(given, bool):
        raise SpecificationError("given must be 'data', 'new_data' or a data frame of observed visits.")
    return None if given is None else as_frame(given)


def _warn_of_strangers(problem: Problem, targets: Visits, source: pd.DataFrame) -> None:
    subject = visits.subject_column(problem.design)
    source = with_subject(source, problem.design.subject_columns)
    names = pd.Index(targets.table[subject].astype(object).unique())
    if len(strangers := names[~names.isin(source[subject].astype(object))]):
        warn(
            f"No visits are given for {subject} {listing(strangers)}, so their rows are predicted as a new "
            "subject's. If that is not meant, check the spelling and the type of the identifiers."
        )


def _warn_of_new_levels(shared: SharedRows, targets: Visits) -> None:
    groupings = [each for each in shared.problem.design.groupings if not each.of_subjects]
    for grouping, matrix in zip(groupings, shared.new, strict=True):
        if matrix.shape[1]:
            labels = level_labels(targets.table, grouping.keys)[1]
            warn(
                f"The model's data have no {grouping.name} {listing(labels[~labels.isin(grouping.levels)])}, so its "
                "effect is that of a new level. If that is not meant, check the spelling and the type of the labels."
            )


def target_blocks(fit: Fit, request: Request, depth: int) -> Iterator[TargetBlock]:
    """The targets, a block at a time."""
    _, kind, conditional, targets, history, gaps = request
    assert history is not None
    problem = fit.problem
    targets, design, offset = visits.with_mean(problem.design, targets, gaps)
    if len(targets) == 0:
        return
    cases = Cases(problem, targets, gaps, request.visits_before(problem), effects_only=kind == "subject")
    shared = SharedRows.of_frame(problem, targets.table, targets.response, recognise=conditional)
    if shared is not None and conditional:
        _warn_of_new_levels(shared, targets)
    cells = targets.cells(cases.width)
    for block in gather(cases, cases.marginal(conditional), fit.values[:, fit.space.theta], depth, divide=True):
        own = None if shared is None else shared.take(block.wanted)
        given = Conditional(problem, block, history.observed, design[block.wanted], own)
        hidden = unidentified(fit, given, kind != "mean")
        gaps.add(Gaps.HIDDEN, targets.rows[block.wanted][hidden])
        yield TargetBlock(cells[block.wanted], block, given, offset[block.wanted], hidden)
