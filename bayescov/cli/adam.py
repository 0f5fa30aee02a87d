"""Read a trial's files: CDISC's names as defaults, and the rows that are not measurements after baseline."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence

import pandas as pd

from bayescov.analysis.prediction.visits import mean_columns
from bayescov.api.model import Model
from bayescov.cli.inputs import READING, as_values, read_data, split_list
from bayescov.cli.model_flags import formula_columns
from bayescov.data.files.cells import Role
from bayescov.data.files.conditions import parse_conditions
from bayescov.data.files.options import Options, fold
from bayescov.data.files.reader import read_numbered
from bayescov.design.occasions import is_subject_level
from bayescov.errors import DataError, listing
from bayescov.structures import Structure

SUBJECT = "USUBJID"
TIME = "AVISITN"
ARM = "TRTP"
DERIVED = "DTYPE"


def with_defaults(arguments: Namespace) -> Namespace:
    """The arguments, with ADaM's subject and the usual model of change from baseline where none is given."""
    arm, time = (name if name.isidentifier() else f"`{name}`" for name in (arguments.arm, arguments.time))
    formula = arguments.formula or f"CHG ~ (BASE + C({arm})) * C({time})"
    return Namespace(**{**vars(arguments), "formula": formula, "subject": arguments.subject or [SUBJECT]})


def read_adam(arguments: Namespace, structures: Sequence[Structure]) -> tuple[pd.DataFrame, list[str], tuple[str, ...]]:
    """The rows for the model, their subject columns, and notes on the rows that were set aside."""
    covariates = [name for text in arguments.covariates or () for name in split_list(text)]
    roles = {"--arm": [arguments.arm], "--covariates": covariates}
    data, subject = read_data(arguments, structures, roles, [DERIVED])
    _refuse_derived_rows(data, arguments.where)
    left, right = formula_columns(arguments)
    measured = [name for name in left if name not in right] or left
    time = data[arguments.time]

    baseline = as_values(time, [visit for text in arguments.baseline for visit in split_list(text)])
    if absent := [visit for visit in baseline if not (time == visit).any()]:
        raise DataError(f"--baseline names {listing(absent)}, but {time.name!r} has {listing(time.dropna().unique())}.")
    informs = data[measured].notna().all(axis=1) & (data[measured].astype(object) != 0).any(axis=1)
    baseline += [
        visit for visit in time.dropna().unique() if visit not in baseline and not informs[time == visit].any()
    ]
    notes = []
    if baseline:
        notes.append(
            f"Rows at {time.name} {listing(baseline)} count only to say who is in the trial: they are at baseline, or "
            "their response is empty or zero throughout."
        )
    if untimed := (time.isna() & data[measured].notna().all(axis=1)).sum():
        notes.append(f"Measurements with no {time.name} are not used: {untimed:,}.")
    return _enrol(data, subject, arguments.time, measured, time.isin(baseline) | time.isna()), subject, tuple(notes)


def default_covariates(model: Model, arm: str) -> list[str]:
    """The mean formula's other columns that are constant within subjects."""
    design = model.problem.design
    others = [name for name in mean_columns(design) if name not in (arm, model.time, *design.subject_columns)]
    return [name for name in others if is_subject_level(design.panel, name)]


def read_event_file(path: str, model: Model) -> pd.DataFrame:
    """The table of events, with subjects and visits read as in the data."""
    roles: dict[str, Role] = dict.fromkeys(model.problem.design.subject_columns, "subject")
    roles |= {model.time: "time", "strategy": "text"}
    names = {fold(name): name for name in roles}

    def choose(columns: Sequence[str]) -> dict[str, Role]:
        return {column: roles.get(names.get(fold(column), ""), "text") for column in columns}

    options = Options.of(columns=None, chooser=choose, **dict.fromkeys(READING))
    events = read_numbered(path, options).rename(columns=lambda column: names.get(fold(column), column))
    # Alone in this file, 12 is a number; beside A7 in the data, it was text.
    for name in set(model.problem.design.subject_columns) & set(events.columns):
        known = {str(label): label for label in model.data[name].dropna().unique()}
        events[name] = [known.get(str(label), label) for label in events[name]]
    return events


def _refuse_derived_rows(data: pd.DataFrame, where: list[str] | None) -> None:
    is_chosen = any(fold(condition.column) == fold(DERIVED) for condition in parse_conditions(where))
    if DERIVED in data and data[DERIVED].notna().any() and not is_chosen:
        raise DataError(
            f"Rows whose {DERIVED} is {listing(data[DERIVED].dropna().unique())} are derived, and would pass for "
            f"measurements. Leave them out with --where {DERIVED}= or name the kinds to keep."
        )


def _enrol(data: pd.DataFrame, subject: list[str], time: str, measured: list[str], aside: pd.Series) -> pd.DataFrame:
    """The data without some rows. A subject who has no others keeps one, with no time and no response."""
    is_lost = aside.groupby([data[name] for name in subject], observed=True, dropna=False).transform("all")
    kept = data[~aside | (is_lost & ~data.duplicated(subject))]
    kept = kept.assign(**{name: kept[name].mask(aside[kept.index]) for name in (time, *measured)})
    if isinstance(kept[time].dtype, pd.CategoricalDtype):
        kept[time] = kept[time].cat.remove_unused_categories()
    elif data[time].dtype.kind in "iuf" and kept[time].dropna().mod(1).eq(0).all():
        kept[time] = kept[time].astype("Int64")
    return kept
