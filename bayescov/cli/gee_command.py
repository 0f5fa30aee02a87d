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
from bayescov.cli.fit_command import announce
from bayescov.cli.inputs import READING, describe_rows, read_data, read_schedule
from bayescov.cli.messages import with_flags
from bayescov.cli.printing import write_csv, write_json, write_table
from bayescov.errors import BayescovError, SpecificationError
from bayescov.families.links import LINKS
from bayescov.report.choice import choose_effects
from bayescov.workflows.classical import GEE, gee
from bayescov.workflows.classical.estimating_equations import refuse_random_effects
from bayescov.workflows.classical.working import WORKING

FAMILIES = ("poisson", "binomial", "gamma")
INFERENCES = ("robust", "naive")
OWN_FLAGS = ("link", "working", "scale", "trials")
# Any other flag is refused. A seed changes nothing here, as in a likelihood fit.
HONOURED = frozenset(
    (
        *OWN_FLAGS,
        *READING,
        *("file", "formula", "subject", "time", "wide", "levels", "occasions", "time_origin", "schedule"),
        *("method", "family", "covariance", "inference", "show", "format", "factor", "by"),
        *("save", "report", "quiet", "seed"),
    )
)

Run = Callable[[Namespace, TextIO], bool]


def add_flags(parser: ArgumentParser) -> None:
    """The flags that only this method has."""
    add = parser.add_argument_group("estimating equations", "For --method gee.").add_argument
    add("--link", type=str.lower, choices=list(LINKS), help="default: the family's canonical link")
    add("--working", type=str.lower, choices=list(WORKING), help="or give --covariance (default: independence)")
    add("--trials", metavar="COLUMN", help="or one number: the binomial response counts successes in so many trials")
    add("--scale", choices=("link", "response", "ratio"), help="of the means or differences shown (default: link)")
    parser.set_defaults(default_of=parser.get_default)


def dispatch(otherwise: Run, arguments: Namespace, results: TextIO) -> bool:
    """Run ``--method gee`` here, and any other method by ``otherwise``."""
    if arguments.method == "gee":
        return run(arguments, results)
    given = [f"--{name}" for name in OWN_FLAGS if getattr(arguments, name) is not None]
    if arguments.family in FAMILIES:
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
    if arguments.save:
        fit.save(arguments.save)
        announce(arguments, f"Saved the fit, with its data, as {arguments.save}")
    if arguments.report:
        announce(arguments, f"Writing the report {arguments.report}")
        chosen = {name: getattr(arguments, name) for name in ("factor", "by", "inference")}
        fit.report(arguments.report, title=heading, **chosen)
    notes = [with_flags(note) for note in dict.fromkeys([*table.attrs.get("notes", ()), *fit.notes])]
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
    shows_effect = arguments.show in ("means", "differences")
    if arguments.scale and not shows_effect:
        raise SpecificationError("--scale needs --show means or --show differences. Add one.")
    if (arguments.factor or arguments.by) and not (arguments.report or shows_effect):
        raise SpecificationError("--factor and --by need --show means, --show differences or --report. Add one.")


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
    show = arguments.show
    inference = arguments.inference
    effects = choose_effects(fit.model, arguments.factor, arguments.by)
    if show == "parameters":
        return fit.summary(inference=inference)
    if show in ("means", "differences"):
        if len(effects) != 1:
            raise SpecificationError(f"--show {show} needs one factor of the formula. Name it with --factor.")
        tabulate = fit.marginal_means if show == "means" else fit.differences
        return tabulate(*effects[0], scale=arguments.scale or "link", inference=inference)
    design = fit.design.covariance
    matrix = getattr(fit, show)
    if arguments.covariance and len(design.grid.lengths) > fit.problem.bound.declared.n_groups:
        raise SpecificationError(f"Subjects differ in their {show} matrices here. Use --show parameters.")
    if design.groups is None:
        return matrix().rename_axis(columns=None)
    stacked = pd.concat({group: matrix(group=group) for group in design.groups}, names=[fit.model.covariance.by])
    return stacked.rename_axis(columns=None).reset_index()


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
