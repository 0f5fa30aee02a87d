"""Read a trial's files: CDISC's names as defaults, and the rows that are not measurements after baseline."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from bayescov.analysis.trials.adjustment import Covariates, FromModel, is_column
from bayescov.api.model import Model
from bayescov.cli.adam_rows import ANALYSIS_FLAG, Rows, is_adam_column
from bayescov.cli.inputs import READING, as_values, read_data, split_list
from bayescov.cli.model_flags import formula_columns
from bayescov.data.files.cells import Role, tidy
from bayescov.data.files.conditions import parse_conditions
from bayescov.data.files.options import Options, fold
from bayescov.data.files.reader import read_numbered
from bayescov.design import formulas
from bayescov.errors import DataError, listing
from bayescov.structures import Structure

SUBJECT = "USUBJID"
TIME = "AVISITN"
ARM = "TRTP"
# A formula that reads one of these has the baseline in it already.
FROM_BASELINE = {"BASE", "CHG", "PCHG", "R2BASE"}
# Quoted text, or one character.
_PIECE = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|.""", re.DOTALL)


@dataclass(frozen=True, eq=False)
class TrialFile:
    """The rows for the model, their subject columns, and what a reader should know of how they were chosen."""

    data: pd.DataFrame
    subject: list[str]
    covariates: Covariates
    notes: list[str]
    cautions: list[str]


def with_defaults(arguments: Namespace) -> Namespace:
    """The arguments, with ADaM's subject and the usual model of change from baseline where none is given."""
    arm, time = (name if name.isidentifier() else f"`{name}`" for name in (arguments.arm, arguments.time))
    formula = arguments.formula or f"CHG ~ (BASE + C({arm})) * C({time})"
    return Namespace(**{**vars(arguments), "formula": formula, "subject": arguments.subject or [SUBJECT]})


def read_adam(arguments: Namespace, structures: Sequence[Structure]) -> TrialFile:
    """Read the file, and keep the measurements at planned visits and a row for each subject who has none."""
    of_visits = {"AVISIT", "AVISITN", "ABLFL", arguments.time.upper()}
    records, header = _read_records(_without(arguments, lambda name: _marks_records(name) or name in of_visits))
    covariates = _split_covariates(arguments.covariates or [], header)
    roles = {"--arm": [arguments.arm], "--covariates": _columns_of(covariates, header)}
    data, subject = read_data(arguments, structures, roles)
    chosen = data.index
    if arguments.wide:  # its rows are not the file's
        records = data[subject].rename(columns=str.upper).astype(str)
    everyone = records[[name.upper() for name in subject]]
    # Conditions on DTYPE and the analysis flags choose records. They remove nobody from the trial.
    wider = _without(arguments, _marks_records)
    if wider.where != (arguments.where or []) and len(_absent(everyone, data)):
        data = read_data(wider, structures, roles)[0]

    left, right = formula_columns(arguments)
    measured = [name for name in left if name not in right] or left
    measured = [name for name in measured if name.upper() != "BASE"] or measured
    undefined = _without_baseline(data, subject, measured, [*left, *right])
    kept = data[~undefined]
    rows = Rows(
        records.reindex(kept.index, fill_value=""),
        _subject_codes(kept[subject]),
        kept[arguments.time],
        kept[measured],
        pd.Series(~kept.index.isin(chosen), kept.index),
        {condition.column.upper() for condition in parse_conditions(arguments.where)},
    )
    if len(removed := _absent(everyone, data)):
        rows.caution(
            f"The condition on visits removes all rows of {_name(removed)}, so they are not imputed or analysed. "
            "Visits at or before baseline need no condition."
        )
    if undefined.any():
        lost = data.loc[undefined, subject].drop_duplicates()
        rows.caution(f"Left out, with no BASE and no {', '.join(measured)}: {_name(lost)}.")
    if len(rescued := _absent(kept[subject], kept[~rows.aside])):
        rows.notes.append(f"No record of {_name(rescued)} meets the conditions. They stay in the trial, unmeasured.")
    _choose_rows(rows, arguments, {name.upper() for name in (*left, *right, *subject)})
    notes = [*rows.describe_parameter(), f"The visits are {rows.name_visits(rows.used)}.", *rows.notes]
    stated = FromModel.TERMS if arguments.covariates is None else covariates
    return TrialFile(_enrol(kept, rows), subject, stated, notes, rows.cautions)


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


def _choose_rows(rows: Rows, arguments: Namespace, in_model: set[str]) -> None:
    time = rows.time
    baseline = as_values(time, [visit for text in arguments.baseline for visit in split_list(text)])
    if absent := [visit for visit in baseline if not (time == visit).any()]:
        raise DataError(f"--baseline names {listing(absent)}, but {time.name!r} has {listing(time.dropna().unique())}.")
    rows.leave_out_baseline(baseline, is_covariate=not FROM_BASELINE.isdisjoint(in_model))
    rows.leave_out_unplanned(as_values(time, split_list(arguments.schedule or "")))
    if not rows.used.any():
        raise DataError(" ".join(["No measurement is left to model.", *rows.notes, "Check --time and --where."]))
    rows.refuse_mixed_records(in_model)
    rows.keep_one_per_visit()
    rows.warn_of_copies()
    rows.warn_of_flags()


def _marks_records(column: str) -> bool:
    return column == "DTYPE" or bool(ANALYSIS_FLAG.fullmatch(column))


def _without(arguments: Namespace, is_lifted: Callable[[str], bool]) -> Namespace:
    """The arguments without the conditions on some columns, which are named in capitals."""
    kept = [text for text in arguments.where or [] if not is_lifted(parse_conditions(text)[0].column.upper())]
    return Namespace(**{**vars(arguments), "where": kept})


def _read_records(arguments: Namespace) -> tuple[pd.DataFrame, list[str]]:
    """The subject's columns and ADaM's own, as text and named in capitals, and all the file's column names."""
    subject = {fold(name): name for text in arguments.subject for name in (text, *split_list(text))}
    header: list[str] = []

    def choose(columns: Sequence[str]) -> dict[str, Role]:
        header.extend(columns)
        wanted = [name for name in columns if fold(name) in subject or is_adam_column(name.upper())]
        return dict.fromkeys(wanted or columns[:1], "subject")

    options = Options.of(columns=None, chooser=choose, **{name: getattr(arguments, name) for name in READING})
    records = read_numbered(arguments.file, options)
    records.columns = pd.Index([subject.get(fold(name), str(name)).upper() for name in records.columns])
    records = records.loc[:, ~records.columns.duplicated()]
    return records.astype(object).where(records.notna(), "").astype(str), header


def _split_covariates(texts: list[str], header: list[str]) -> list[str]:
    """The items between commas, where those inside a term such as ``poly(BASE, 2)`` do not count."""
    items = []
    for text in texts:
        depth = 0
        items.append("")
        for piece in [text] if text in header else _PIECE.findall(text):
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
            if piece == "," and depth == 0:
                items.append("")
            else:
                items[-1] += piece
    return [re.sub(r'^"([^"]*)"$', r"\1", tidy(item)) for item in items if item.strip()]


def _columns_of(covariates: list[str], header: list[str]) -> list[str]:
    names: list[str] = []
    for text in covariates:
        names += [text] if is_column(text, header) else formulas.parse_terms(text, "--covariates").names.variables
    return names


def _subject_codes(labels: pd.DataFrame) -> pd.Series:
    """A number for each row's subject, or −1 if it has none."""
    return labels.groupby(list(labels.columns), observed=True).ngroup().fillna(-1).astype(int)


def _absent(labels: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """The subjects of a larger choice of the file's rows who have none in ``data``."""
    codes = _subject_codes(labels.mask(labels.astype(object) == ""))
    return labels[(codes >= 0) & ~codes.isin(codes[labels.index.isin(data.index)])].drop_duplicates()


def _name(subjects: pd.DataFrame) -> str:
    labels = ["/".join(map(str, row)) for row in subjects.to_numpy()]
    return f"{len(labels):,} subject{'' if len(labels) == 1 else 's'} ({listing(labels, 5)})"


def _without_baseline(data: pd.DataFrame, subject: list[str], measured: list[str], read: list[str]) -> pd.Series:
    """The rows of subjects who have neither the BASE that the formula reads nor any response."""
    base = [name for name in read if name.upper() == "BASE"][:1]
    if not base:
        return pd.Series(False, data.index)
    is_known = data[base[0]].notna() | data[measured].notna().all(axis=1)
    return ~is_known.groupby(_subject_codes(data[subject])).transform("any")


def _enrol(data: pd.DataFrame, rows: Rows) -> pd.DataFrame:
    """The data without the rows set aside. A subject who has no others keeps one, with no time and no response."""
    time = str(rows.time.name)
    measured = list(rows.response.columns)
    is_lost = rows.aside.groupby(rows.subject).transform("all")
    fullest = data.drop(columns=[time, *measured]).notna().sum(axis=1)[is_lost].groupby(rows.subject).idxmax()
    kept = data[~rows.aside | data.index.isin(fullest)]
    kept = kept.assign(**{name: kept[name].mask(rows.aside[kept.index]) for name in (time, *measured)})
    if isinstance(kept[time].dtype, pd.CategoricalDtype):
        kept[time] = kept[time].cat.remove_unused_categories()
    elif data[time].dtype.kind in "iuf" and kept[time].dropna().mod(1).eq(0).all():
        kept[time] = kept[time].astype("Int64")
    return kept
