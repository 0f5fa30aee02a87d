"""From a file and flags to a model."""

from __future__ import annotations

import csv
from argparse import Namespace
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd
from pandas.api import types

from bayescov.api.model import Model
from bayescov.cli.model_flags import (
    censored_response,
    formula_columns,
    limit_columns_named,
    model_options,
    random_terms,
)
from bayescov.data.files.cells import Role, tidy
from bayescov.data.files.conditions import parse_conditions
from bayescov.data.files.limits import has_limits, limit_columns
from bayescov.data.files.options import Chooser, Options, as_texts, fold
from bayescov.data.files.reader import read_numbered
from bayescov.data.files.wide import stack_sets
from bayescov.data.files.wide_names import Members, sets_in_use
from bayescov.data.frames import require_columns
from bayescov.design import formulas
from bayescov.design.grid import PAIR_VARIABLES, ROW_VARIABLES
from bayescov.design.own_effects import covariance_terms
from bayescov.errors import DataError, SpecificationError, listing, warn
from bayescov.structures import Structure

READING = (
    "sheet",
    "header",
    "encoding",
    "delimiter",
    "decimal",
    "dayfirst",
    "missing",
    "text",
    "numbers",
    "dates",
    "censored",
    "where",
)
# Their response may be a factor.
LABELLED_FAMILIES = ("binomial", "ordinal")


def build_model(arguments: Namespace, structures: Sequence[Structure], priors: Any = None) -> Model:
    """The model with the first structure, if there is one, on the columns that any of them reads."""
    return make_model(arguments, *read_data(arguments, structures), structures, priors)


def read_data(
    arguments: Namespace,
    structures: Sequence[Structure],
    further: Mapping[str, list[str]] | None = None,
    optional: Sequence[str] = (),
) -> tuple[pd.DataFrame, list[str]]:
    """The table and its subject's columns. ``further`` has other columns that are needed, by flag."""
    left, right = formula_columns(arguments)
    random = [*random_terms(arguments), *(term for structure in structures for term in structure.random_terms())]
    groupings = [name for term in random for name in term.columns]
    levels = dict(map(_split_levels, arguments.levels))
    named = [name for structure in structures for name in _names_in(structure)]
    roles = {
        "--time": [arguments.time],
        "--formula": [*left, *right, *groupings],
        "--covariance": [name for name in named if name not in (*ROW_VARIABLES, *PAIR_VARIABLES)],
        "--levels": list(levels),
        "--weights": [] if arguments.weights is None else [arguments.weights],
        **limit_columns_named(arguments),
        **(further or {}),
    }
    if arguments.wide:
        data, subject = _read_wide(arguments, roles, named, left)
    else:
        # A column called "lag" is read too, so that the model can refuse a formula that is ambiguous.
        labels = [name for name in groupings if name not in (*left, *right, *named, arguments.time)]
        data, subject = _read_long(arguments, roles, [*named, *optional], left, labels)
    for name, order in levels.items():
        data[name] = _put_in_order(data[name], order)
    if arguments.censored:
        _warn_of_limits(data, censored_response(arguments, data))
    return data, subject


def _warn_of_limits(data: pd.DataFrame, modelled: str | None) -> None:
    for name in data.columns.drop([modelled] if modelled else []):
        if has_limits(data, name) and (count := data[limit_columns(name)].notna().any(axis=1).sum()):
            warn(
                f"{count:,} of the {data[name].count():,} values of {name!r} lie beyond a limit. This model takes them "
                "to have been measured at the limit, which biases its estimates unless they are few."
            )


def make_model(
    arguments: Namespace, data: pd.DataFrame, subject: list[str], structures: Sequence[Structure], priors: Any
) -> Model:
    """The model that the flags describe, for a table that has been read."""
    options = {**model_options(arguments, data), "schedule": read_schedule(arguments, data)}
    key = subject[0] if len(subject) == 1 else subject
    return Model(arguments.formula, data, key, arguments.time, *structures[:1], priors=priors, **options)


def read_schedule(arguments: Namespace, data: pd.DataFrame) -> list[Any] | None:
    """The visits of ``--schedule``, as the time column holds them."""
    return None if arguments.schedule is None else as_values(data[arguments.time], split_list(arguments.schedule))


def describe_rows(arguments: Namespace) -> str:
    """The rows that ``--where`` chose, as a clause for a heading."""
    conditions = parse_conditions(arguments.where)
    return f", where {' and '.join(map(str, conditions))}" if conditions else ""


def _names_in(structure: Structure) -> list[str]:
    parsed = [formulas.parse_terms(text, role) for role, text in structure.formulas().items()]
    parsed += covariance_terms(structure.random_terms()).values()
    by = [] if structure.by is None else [structure.by]
    return [*(name for terms in parsed for name in terms.names.variables), *structure.variables(), *by]


def _read(arguments: Namespace, chooser: Chooser, **replaced: None) -> pd.DataFrame:
    flags = {name: getattr(arguments, name) for name in READING} | replaced
    options = Options.of(columns=None, chooser=chooser, **flags)
    return read_numbered(arguments.file, options, progress=not arguments.quiet)


def _subject_columns(texts: list[str], columns: Sequence[str]) -> list[str]:
    """Commas separate columns, unless the file has one of that whole name."""
    known = set(map(fold, columns))
    names = [name for text in texts for name in ([text] if fold(text) in known else split_list(text) or [text])]
    return list(dict.fromkeys(names))


def _read_long(
    arguments: Namespace, roles: dict[str, list[str]], also: list[str], response: Sequence[str], labels: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The table and its subject's columns. Only those in use are read, so a stray word in another does no harm."""
    subject: list[str] = []
    respelt: dict[str, str] = {}

    def choose(columns: Sequence[str]) -> dict[str, Role]:
        subject.extend(_subject_columns(arguments.subject, columns))
        needed = {*subject, *(name for names in roles.values() for name in names)}
        for name in sorted(needed.difference(columns)):
            alike = [column for column in columns if fold(column) == fold(name)]
            if len(alike) == 1 and alike[0] not in (*needed, *respelt):
                respelt[alike[0]] = name
        names = {column: respelt.get(column, column) for column in columns}
        limits = {limit: name for name in as_texts(arguments.censored) for limit in limit_columns(name)}
        _require(
            [*names.values(), *(limit for limit in limits if limit not in columns)], {"--subject": subject, **roles}
        )
        needed.update(names[name] for limit, name in limits.items() if limit in needed)
        return {
            column: _role(name, [*subject, *labels], _numeric(arguments, response), arguments.time)
            for column, name in names.items()
            if name in needed or name in also
        }

    data = _read(arguments, choose)
    if respelt:
        pairs = ", ".join(f"{column!r} for {name!r}" for column, name in respelt.items())
        warn(f"Took the file's {pairs}. Spell names as the file does to confirm this.")
    return data.rename(columns=respelt), subject


def _numeric(arguments: Namespace, responses: Sequence[str]) -> Sequence[str]:
    """The responses that must be numbers."""
    return [] if arguments.family in LABELLED_FAMILIES else responses


def _role(name: str, subject: list[str], response: Sequence[Hashable], time: str | None) -> Role:
    if name in subject:
        return "subject"
    if name == time:
        return "time"
    return "response" if name in response else "other"


def _read_wide(
    arguments: Namespace, roles: dict[str, list[str]], also: list[str], responses: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Each set of columns that the model names becomes one column. The other sets are not read."""
    subject: list[str] = []
    sets: dict[str, Members] = {}
    censored = as_texts(arguments.censored)
    variables = [name for names in (*roles.values(), also) for name in names if name != arguments.time]

    def choose(columns: Sequence[str]) -> dict[str, Role]:
        subject.extend(_subject_columns(arguments.subject, columns))
        names = list(dict.fromkeys(columns))
        _require(names, {"--subject": subject})
        sets.update(sets_in_use([name for name in names if name not in subject], responses[0], variables))
        stacked = {str(member): name for name, members in sets.items() for member in members.values()}
        # Where each column of the file goes. To name one column of a set is to name them all.
        long_names = {name: stacked.get(name, name) for name in names}
        limited = [long_names.get(name, name) for name in censored]
        limits = [limit for name in limited for limit in limit_columns(name)]
        _require(list(dict.fromkeys([*long_names.values(), arguments.time, *limits])), {**roles, "--censored": limited})
        return {
            column: "censored" if name in limited else _role(name, subject, _numeric(arguments, responses), None)
            for column, name in long_names.items()
            if name in (*subject, *variables, arguments.time)
        }

    return stack_sets(_read(arguments, choose, censored=None), subject, sets, arguments.time), subject


def _require(columns: list[str], roles: dict[str, list[str]]) -> None:
    for role, names in roles.items():
        require_columns(pd.DataFrame(columns=columns), names, role)


def split_list(text: str) -> list[str]:
    """The items between commas."""
    return [tidy(item) for item in next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])]


def _split_levels(text: str) -> tuple[str, list[str]]:
    name, _, listed = text.partition("=")
    labels = split_list(listed)
    if not labels or len(set(labels)) < len(labels):
        raise SpecificationError(f"--levels {text!r} must list a column's labels once each, as in arm=Placebo,Drug.")
    return tidy(name), labels


def as_values(column: pd.Series, texts: list[str]) -> list[Any]:
    """Typed values as the column holds them."""
    dated = types.is_datetime64_any_dtype(column)
    try:
        if dated:
            return list(pd.to_datetime(texts, format="ISO8601"))
        known = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
        if types.is_bool_dtype(known):
            return [{"true": True, "false": False}.get(text.lower(), text) for text in texts]
        return pd.to_numeric(texts).tolist() if types.is_numeric_dtype(known) else texts
    except ValueError:
        kind = "dates such as 2024-01-31" if dated else "numbers"
        raise SpecificationError(f"Column {column.name!r} holds {kind}, so list those, not {listing(texts)}.") from None


def _put_in_order(column: pd.Series, labels: list[str]) -> pd.Categorical:
    values = list(dict.fromkeys(as_values(column, labels)))
    if unlisted := [value for value in column.dropna().unique() if value not in values]:
        raise DataError(f"Column {column.name!r} has {listing(unlisted)}, which --levels leaves out. List every label.")
    return pd.Categorical(column, values, ordered=True)
