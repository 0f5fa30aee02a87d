"""Data sets drawn from given parameters, from the prior, or from a fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.blocks import gather
from bayescov.analysis.prediction.cases import Cases
from bayescov.analysis.prediction.gaps import Gaps
from bayescov.analysis.prediction.history import History, model_history
from bayescov.analysis.prediction.interval_targets import IntervalTargets, known_history
from bayescov.analysis.prediction.intervals import unidentified
from bayescov.analysis.prediction.new_groups import by_group
from bayescov.analysis.prediction.own_effects import TargetSubjects
from bayescov.analysis.prediction.parameter_values import fitted_values, given_values
from bayescov.analysis.prediction.predict import warn_unless_converged
from bayescov.analysis.prediction.response import Response, read_responses
from bayescov.analysis.prediction.visits import Visits
from bayescov.base.validation import check_count, generator
from bayescov.data.frames import as_frame
from bayescov.errors import DataError, SpecificationError, warn
from bayescov.results.conditioning.conditional import Conditional
from bayescov.results.conditioning.shared import SharedRows, with_effects
from bayescov.results.conditioning.within_intervals import POINTS_FOR_A_DRAW
from bayescov.results.fit import Fit
from bayescov.specification.problem import Problem
from bayescov.specification.specification import Specification


def simulate(
    model: Specification,
    parameters: Mapping[str, Any] | str | None = None,
    *,
    new_data: Any = None,
    count: int | None = None,
    seed: int | None = None,
) -> Any:
    """Draw the response afresh, from given parameters or from the prior. For a fit, use ``fit.simulate``.

    Parameters
    ----------
    parameters
        None or ``"prior"`` draws them from the prior, anew for each data set. A dict gives ``"beta"`` and each
        parameter of the structure, as numbers in order or as a Series or dict by label; ``estimate.parameters``
        is such a dict. Single entries such as ``"beta[age]"`` serve too, as in ``attrs["parameters"]``.
        `Model.prior_table` lists them.
    new_data
        Subjects, times and covariates to simulate for; it need not have the response. By default, the model's
        data, in which a missed visit stays missed.
    count
        How many data sets to return as a list. By default there is one, not in a list.
    seed
        The same seed gives the same data.

    Returns
    -------
    DataFrame, or a list of them
        The data's rows and columns with a new response. ``attrs["parameters"]`` has the values behind it.

    Examples
    --------
    >>> import bayescov as bc
    >>> model = bc.Model("distance ~ age", bc.datasets.load("dental"), "subject", "age", bc.Autoregressive())
    >>> bc.simulate(model, {"beta": [17, 0.7], "sigma": 2, "rho": 0.6}, seed=1).shape
    (108, 4)
    """
    if not isinstance(model, Specification):
        raise SpecificationError(f"simulate needs a bc.Model, not {type(model).__name__}. For a fit: fit.simulate().")
    size, random = how_many(count), generator(seed)
    problem = model.problem
    if isinstance(parameters, Mapping):
        # The data do not depend on hyperparameters, so those may be left out, as an ML fit leaves them out.
        named = {str(name).partition("[")[0] for name in parameters}
        if not any(each.name in named for each in problem.space.plan.hyperparameters):
            problem = model.problem_for("ml")
        values = np.tile(given_values(problem, parameters), (size, 1))
    elif parameters is None or (isinstance(parameters, str) and parameters == "prior"):
        values = problem.draw_prior(size, random)
    else:
        raise SpecificationError(f"parameters must be None, 'prior' or a dict of values by name, not {parameters!r}.")
    tables = _replicate(model, problem, None, values, new_data, random)
    return tables[0] if count is None else tables


def simulate_fit(fit: Fit, new_data: Any, count: int | None, seed: int | None) -> Any:
    """See `Estimate.simulate`."""
    random = generator(seed)
    tables = _replicate(fit.model, fit.problem, fit, fitted_values(fit, how_many(count), random), new_data, random)
    warn_unless_converged(fit)
    return tables[0] if count is None else tables


def how_many(count: int | None) -> int:
    """The number of data sets."""
    if count is not None:
        check_count("count", count, 1)
    return count or 1


def _replicate(
    model: Specification, problem: Problem, fit: Fit | None, values: NDArray, new_data: Any, random: np.random.Generator
) -> list[pd.DataFrame]:
    problem.require("simulation")
    responses = read_responses(problem.design)
    frame = model.data if new_data is None else as_frame(new_data)
    gaps = Gaps(frame.index, "Nothing is simulated for")
    if new_data is None:
        targets = visits.model_visits(problem.design)
    else:
        needed = [
            *visits.measurement_columns(problem.design),
            *(name for each in responses for name in each.covariates),
        ]
        targets = visits.read_visits(
            problem.design, frame, needed, visits.first_visits(problem.design, model.data, frame), gaps
        )
        gaps.add(Gaps.MISSING, np.setdiff1d(np.arange(len(frame)), targets.rows))
        subject = visits.subject_column(problem.design)
        if (twice := pd.DataFrame({0: targets.table[subject], 1: targets.time}).duplicated()).any():
            raise DataError(
                f"Duplicate measurements: {subject} {targets.table[subject][twice.argmax()]} has two rows at one "
                "time. Keep one row per subject and time."
            )
        targets = targets.for_each_response(len(responses))
    targets, drawn = draw_rows(problem, fit, values, targets, None, random, gaps)
    gaps.refuse_if_empty(drawn)
    gaps.warn()
    blank = frame.assign(**{name: np.nan for each in responses if each.is_reversible for name in each.measured})
    # The real measurements must not pass for simulated ones.
    covariates = visits.measurement_columns(problem.design)
    real = {name for each in responses if not each.is_reversible for name in each.measured}
    blank = blank.drop(columns=[name for name in real if name in blank and name not in covariates])
    return fill_responses(problem, blank, np.full((len(responses), len(frame)), np.nan), targets, drawn, values)


def draw_rows(
    problem: Problem,
    fit: Fit | None,
    values: NDArray,
    targets: Visits,
    history: History | None,
    random: np.random.Generator,
    gaps: Gaps,
    censor: bool = True,
) -> tuple[Visits, NDArray]:
    """The targets that have a mean, and a joint draw of them for each row of (β, θ), (D, targets).

    With a ``fit``, what its data cannot identify is NaN. Without ``censor``, no limits apply.
    """
    targets, design, offset = visits.with_mean(problem.design, targets, gaps)
    drawn = np.full((len(values), len(targets)), np.nan)
    whole = [(problem, values, np.arange(len(targets)))]
    for own, its_values, served in whole if fit is None else by_group(fit, values, targets, history, random):
        if len(served):
            rows = targets.take(served), design[served], offset[served]
            drawn[:, served] = _draw(own, fit, its_values, *rows, history, random, gaps, censor)
    return targets, drawn


def _draw(
    problem: Problem,
    fit: Fit | None,
    values: NDArray,
    targets: Visits,
    design: NDArray,
    offset: NDArray,
    history: History | None,
    random: np.random.Generator,
    gaps: Gaps,
    censor: bool,
) -> NDArray:
    drawn = np.full((len(values), len(targets)), np.nan)
    theta = values[:, problem.space.theta]
    subjects = None if problem.own is None else TargetSubjects(problem, targets, history, apart=True)
    code = None if subjects is None else subjects.code
    cases = Cases(problem, targets, gaps, None if history is None else history.visits, subject=code)
    if problem.has_intervals:
        known = None if history is None else known_history(problem, history)
        for block in gather(cases, cases.joint(), theta, max(len(values), POINTS_FOR_A_DRAW), divide=False):
            wanted = block.wanted
            each = IntervalTargets(problem, block, known, design[wanted], offset[wanted], values.mean(axis=0))
            hidden = each.hidden() & (fit is not None)
            found = each.draw(values, random, targets.table.iloc[wanted] if censor else None)
            drawn[:, wanted] = np.where(hidden, np.nan, found)
            gaps.add(Gaps.HIDDEN, targets.rows[wanted[hidden]])
        return drawn
    added = np.broadcast_to(offset, drawn.shape)
    shared = SharedRows.of_frame(problem, targets.table, targets.response, recognise=history is not None)
    if shared is not None:
        # A new level has one effect in all the blocks.
        added = added + problem.draw_effects(theta, shared.new, random)
    depth = max(len(values), problem.design.p)
    if subjects is not None:
        effects = subjects.draw(values, random, fit)
    elif history is not None:
        values = with_effects(problem, values, random)
    observed = (history or model_history(problem.design)).observed
    for block in gather(cases, cases.joint(), theta, depth, divide=False):
        own = None if shared is None else shared.take(block.wanted)
        conditional = Conditional(problem, block, observed, design[block.wanted], own)
        if subjects is None:
            found = conditional.draw(values, random)
        else:
            found = subjects.means(values, effects, block.wanted, design[block.wanted])
            found = found + subjects.errors(block, values, effects, random)
        drawn[:, block.wanted] = found + added[:, block.wanted]
        if fit is not None:
            hidden = block.wanted[unidentified(fit, conditional, measurement=True)]
            drawn[:, hidden] = np.nan
            gaps.add(Gaps.HIDDEN, targets.rows[hidden])
    return drawn


def fill_responses(
    problem: Problem, frame: pd.DataFrame, transformed: NDArray, targets: Visits, drawn: NDArray, values: NDArray
) -> list[pd.DataFrame]:
    """A copy of the frame for each draw. ``transformed`` (responses, rows) is the left sides where none is drawn."""
    columns: dict[str, NDArray | list[NDArray | ExtensionArray]] = {}
    coded = problem.family.coded(frame)
    for k, response in enumerate(read_responses(problem.design)):
        mine = np.flatnonzero(targets.response == k)
        name, column = _filled(response, coded, transformed[k], targets.take(mine), drawn[:, mine])
        if name in columns:
            raise SpecificationError(f"Two responses are made from {name!r}. Compute each as a column of its own.")
        columns[name] = [problem.family.labelled(name, each) for each in column] if response.is_plain else column
    tables, titles = [], problem.space.blocks.titles
    for k, parameters in enumerate(values):
        tables.append(frame.assign(**{name: column[k] for name, column in columns.items()}))
        tables[-1].attrs = {**frame.attrs, "parameters": dict(zip(titles, parameters.tolist(), strict=True))}
    return tables


def _filled(
    response: Response, frame: pd.DataFrame, transformed: NDArray, targets: Visits, drawn: NDArray
) -> tuple[str, NDArray]:
    """The name of one response's column, and its values for each draw, (D, rows)."""
    if response.is_reversible:
        name, drawn = response.measured[0], response.reverse(drawn, targets.table)
        known = pd.to_numeric(frame[name]).to_numpy(dtype=float, na_value=np.nan)
    else:
        name, known = response.name, transformed
        warn(
            f"Not every value of {name} leads back to one value of the data's own column, so the draws stay on "
            f"that scale, in a new column {name!r}. To fit them, put that name in backticks left of '~'."
        )
    column = np.tile(known, (len(drawn), 1))
    column[:, targets.rows] = drawn
    return name, column
