"""``bayescov fit --method gee``."""

from __future__ import annotations

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import Any, TextIO

import pandas as pd

from bayescov.base.version import __version__
from bayescov.cli.constructors import parse_structure
from bayescov.cli.destinations import check_destinations
from bayescov.cli.fit_command import (
    announce,
    choose_effect,
    matrix_table,
    notes_of,
    refuse_idle_factors,
    refuse_missing_table,
    write_files,
)
from bayescov.cli.inputs import READING, describe_rows, read_data, read_schedule
from bayescov.cli.printing import write_csv, write_json, write_table
from bayescov.errors import BayescovError, SpecificationError
from bayescov.families import NAMED
from bayescov.workflows.classical import GEE, gee
from bayescov.workflows.classical.estimating_equations import refuse_random_effects
from bayescov.workflows.classical.working import WORKING

FAMILIES = ("poisson", "binomial", "gamma")
INFERENCES = ("robust", "naive")
OWN_FLAGS = ("working", "trials")
# Any other flag is refused. A seed changes nothing here, as in a likelihood fit.
HONOURED = frozenset(
    (
        *OWN_FLAGS,
        *READING,
        *("file", "formula", "subject", "time", "wide", "levels", "occasions", "time_origin", "schedule"),
        *("method", "family", "link", "scale", "covariance", "inference", "show", "format", "factor", "by"),
        *("save", "report", "quiet", "seed"),
    )
)

Run = Callable[[Namespace, TextIO], bool]


def add_flags(parser: ArgumentParser) -> None:
    """The flags that only this method has."""
    add = parser.add_argument_group("estimating equations", "For --method gee.").add_argument
    add("--working", type=str.lower, choices=list(WORKING), help="or give --covariance (default: independence)")
    add("--trials", metavar="COLUMN", help="or one number: the binomial response counts successes in so many trials")
    parser.set_defaults(default_of=parser.get_default)


def dispatch(otherwise: Run, arguments: Namespace, results: TextIO) -> bool:
    """Run ``--method gee`` here, and any other method by ``otherwise``."""
    if arguments.method == "gee":
        return run(arguments, results)
    given = [f"--{name}" for name in OWN_FLAGS if getattr(arguments, name) is not None]
    if arguments.family in FAMILIES and arguments.family not in NAMED:
        given.insert(0, f"--family {arguments.family}")
    if arguments.inference in INFERENCES:
        given.append(f"--inference {arguments.inference}")
    if given:
        raise SpecificationError(f"{given[0]} does not apply to --method {arguments.method}. Use --method gee.")
    return otherwise(arguments, results)


def run(arguments: Namespace, results: TextIO) -> bool:
    """Fit, write the files and print. Returns whether the fit converged."""
    _refuse_idle_flags(arguments)
    check_destinations(arguments.file, {"--save": arguments.save, "--report": arguments.report})
    try:
        fit = _fit(arguments)
        table = _table(fit, arguments)
    except BayescovError as error:
        raise type(error)(re.sub(r"\b(family|link|working|scale)='(\w+)'", r"--\1 \2", str(error))) from None
    heading = fit.model.formula + describe_rows(arguments)
    write_files(fit, arguments, heading)
    notes = notes_of(fit, table)
    if arguments.format == "json":
        write_json(results, _describe(fit) | {"where": arguments.where or [], arguments.show: table, "notes": notes})
    elif arguments.format == "csv":
        write_csv(results, table)
        announce(arguments, "\n".join([f"{fit.title}: {heading}", *notes]))
    else:
        table.attrs["notes"] = notes
        write_table(results, table, [f"{fit.title}: {heading}"])
    return fit.converged


def _refuse_idle_flags(arguments: Namespace) -> None:
    for name, value in vars(arguments).items():
        if name not in HONOURED and value != arguments.default_of(name):
            raise SpecificationError(f"--{name.replace('_', '-')} does not apply to --method gee. Leave it out.")
    if arguments.show not in ("parameters", "covariance", "correlation", "means", "differences"):
        raise SpecificationError(f"--show {arguments.show} does not apply to --method gee. Choose another table.")
    if arguments.working and arguments.covariance:
        raise SpecificationError("--working and --covariance both set the working covariance. Give one.")
    refuse_idle_factors(arguments)


def _fit(arguments: Namespace) -> GEE:
    refuse_random_effects(arguments.formula)
    structure = None if arguments.covariance is None else parse_structure(arguments.covariance)
    trials = int(arguments.trials) if arguments.trials and arguments.trials.isdecimal() else arguments.trials
    further = {"--trials": [trials]} if isinstance(trials, str) else None
    data, subject = read_data(arguments, [] if structure is None else [structure], further)
    return gee(
        arguments.formula,
        data,
        subject,
        arguments.time,
        arguments.working if structure is None else structure,
        family=arguments.family or "normal",
        link=arguments.link,
        trials=trials,
        occasions=arguments.occasions,
        time_origin=arguments.time_origin,
        schedule=read_schedule(arguments, data),
    )


def _table(fit: GEE, arguments: Namespace) -> pd.DataFrame:
    if effect := choose_effect(fit.model, arguments):
        tabulate = fit.marginal_means if arguments.show == "means" else fit.differences
        return tabulate(*effect, scale=arguments.scale or "link", inference=arguments.inference)
    if arguments.show == "parameters":
        return fit.summary(inference=arguments.inference)
    if arguments.covariance:
        refuse_missing_table(fit.model, arguments.show)
    return matrix_table(fit, arguments.show)


def _describe(fit: GEE) -> dict[str, Any]:
    return {
        "bayescov": __version__,
        "formula": fit.model.formula,
        "method": "gee",
        "family": fit.family,
        "link": fit.link,
        "trials": fit.trials,
        "working": fit.working,
        "subjects": len(fit.design.panel.subjects),
        "measurements": len(fit.design.panel.rows),
        "converged": fit.converged,
        "scale": fit.scale,
        "qic": fit.qic,
    }
