"""The commands and their flags."""

from __future__ import annotations

import argparse
import unicodedata
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

from bayescov.base.version import __version__
from bayescov.cli import adam, gee_command
from bayescov.cli import demo_command as demo
from bayescov.cli import explore_command as explore
from bayescov.cli import fit_command as fit
from bayescov.cli import trial_command as trial
from bayescov.cli.printing import FORMATS
from bayescov.errors import SpecificationError
from bayescov.families import NAMED
from bayescov.families.links import LINKS
from bayescov.fitting.sample.nuts import ENGINES
from bayescov.results.inference.multiplicity import METHODS as ADJUSTMENTS
from bayescov.results.uncertainty import INFERENCES
from bayescov.workflows.selection.searching import CRITERIA

EXAMPLE = """example:
  bayescov fit trial.csv --formula "score ~ baseline + arm * C(week)" --subject id --time week \\
      --covariance Unstructured --method reml --report report.html

exit status: 0 done, 2 bad input or a full disk, 3 the fit did not converge, 130 interrupted"""

TRIAL_EXAMPLE = """example:
  bayescov trial adqs.xpt --where PARAMCD=ACTOT --where DTYPE= --reference Placebo --report trial.html"""

# The reader spells accents this way, and some keyboards do not.
_name = partial(unicodedata.normalize, "NFC")

AddFlag = Callable[..., argparse.Action]


class Parser(argparse.ArgumentParser):
    """Gives one message for a mistake, and takes no abbreviation that a later flag could make ambiguous."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        raise SpecificationError(f"{message}. See {self.prog} --help.")


def build_parser() -> Parser:
    """Each command sets ``run``, a function of the arguments and of the stream for results."""
    parser = Parser(prog="bayescov", description="Model the mean and covariance of repeated measurements.")
    parser.epilog = EXAMPLE
    parser.add_argument("--version", action="version", version=f"bayescov {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, purpose: str, run: gee_command.Run) -> Parser:
        added = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        added.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        added.set_defaults(run=run)
        return added

    _add_fit(command("fit", "fit one model to a file", partial(gee_command.dispatch, fit.run)))
    _add_explore(command("explore", "show the regressogram, and rank covariance structures", explore.run))
    _add_trial(command("trial", "analyse a trial with dropout, under several assumptions", trial.run))
    example = command("demo", "sample a shipped data set, and draw its regressogram", demo.run)
    example.add_argument("--output", default="demo", metavar="FOLDER", help="for the picture (default: demo)")
    _add_sampling(example, "numpy")
    return parser


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EXAMPLE
    add = _add_model(parser)
    _add_fitting(add, (*fit.METHODS, "gee"), "nuts", (*INFERENCES, *gee_command.INFERENCES))
    _add_shape(add, gee_command.FAMILIES)
    parser.set_defaults(takes_limits=True)
    add = parser.add_argument_group("results").add_argument
    add("--show", choices=fit.TABLES, default="parameters", help="the table to print (default: parameters)")
    add("--format", type=str.lower, choices=FORMATS, default="table", help="default: table")
    add("--factor", type=_name, metavar="COLUMN", help="whose means and differences to give, such as the arm")
    add("--by", type=_name, metavar="COLUMN", help="give them at each level of this (default: each visit)")
    add(
        "--adjust",
        type=str.lower,
        choices=list(ADJUSTMENTS),
        help="for multiplicity, among the differences at each --by",
    )
    add("--scale", choices=("link", "response", "ratio"), help="of the means or differences shown (default: link)")
    add("--save", metavar="FIT.nc", help="write the model, its data and the fit, for bayescov.load")
    add("--report", metavar="REPORT.html", help="write a report as one page")
    add("--replicates", type=int, metavar="N", help="for the report's regressogram check; fewer are quicker")
    _add_sampling(parser, "pymc")
    _add_reading(parser)
    gee_command.add_flags(parser)


def _add_trial(parser: argparse.ArgumentParser) -> None:
    parser.epilog = TRIAL_EXAMPLE
    _add_fitting(_add_model(parser, for_adam=True), fit.METHODS, "reml", INFERENCES)
    parser.set_defaults(family=None, link=None, lower=None, upper=None, nu=None, nonlinear=[], start=[])
    add = parser.add_argument_group("trial").add_argument
    lists: dict[str, Any] = {"type": _name, "action": "append"}
    add("--arm", type=_name, default=adam.ARM, metavar="COLUMN", help=f"the randomised group (default: {adam.ARM})")
    add("--reference", type=_name, required=True, metavar="ARM", help="the arm to compare with, and to borrow from")
    add("--baseline", **lists, default=[], metavar="T1,...", help="visits whose rows only say who is in the trial")
    add("--covariates", **lists, metavar="A,B,...", help="columns or terms to adjust for (default: the formula's)")
    add("--strategy", **lists, default=[], metavar="MAR,JR,...", help="from MAR, JR, CR, CIR and LMCF (default: all)")
    add("--events", metavar="FILE", help="each event's subject, first affected visit and, optionally, strategy")
    add("--visit", type=_name, metavar="T", help="the visit of chief interest (default: the last)")
    add("--delta", **lists, default=[], metavar="[ARM=]D1,D2,...", help="the tipping point's range; two make a grid")
    add("--imputations", type=int, metavar="N", help="use Rubin's rules, as nuts does with 1000, and not the jackknife")
    add = parser.add_argument_group("results").add_argument
    add("--format", type=str.lower, choices=FORMATS, default="table", help="csv holds the strategies alone")
    add("--report", metavar="REPORT.html", help="write the analysis as one page")
    _add_sampling(parser, "pymc")
    _add_reading(parser)


def _add_fitting(add: AddFlag, methods: Sequence[str], method: str, inferences: Sequence[str]) -> None:
    add(
        "--covariance",
        type=_name,
        metavar="C",
        help='a name, or a call such as "ARMA(1, 1)" (default: Unstructured, or Independent beside random terms)',
    )
    add("--method", type=str.lower, choices=methods, default=method, help=f"default: {method}")
    add("--prior", action="append", default=[], help="flat, or as in 'beta=Normal(mu=0, sigma=10)'; may be repeated")
    add("--information", choices=("expected", "observed"), help="for map, ml and reml (default: expected)")
    add("--inference", type=str.lower, choices=inferences, help="for the mean's tests (default: satterthwaite)")


def _add_shape(add: AddFlag, gee_families: Sequence[str] = ()) -> None:
    """The family and a nonlinear mean."""
    choices = list(dict.fromkeys([*NAMED, *gee_families]))
    purpose = "t has heavy tails, and gamma needs --method gee" if gee_families else "t has heavy tails"
    add("--family", type=str.lower, choices=choices, help=f"{purpose} (default: normal)")
    add("--link", type=str.lower, choices=list(LINKS), help="default: the family's canonical link")
    for side in ("lower", "upper"):
        add(f"--{side}", metavar="LIMIT", help=f"the {side} limit of detection: a number, a column or an expression")
    add("--nu", type=float, help="fix the degrees of freedom of --family t")
    lists: dict[str, Any] = {"type": _name, "action": "append", "default": []}
    add(
        "--nonlinear", **lists, metavar="NAME=FORMULA", help="a parameter of a nonlinear mean, as in top=diet; one each"
    )
    add("--start", **lists, metavar="NAME=VALUE", help="its start value, as in top=350")


def _bins(text: str) -> int | list[float]:
    try:
        return [float(edge) for edge in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a count nor edges such as 0.5,1.5,7") from None


def _add_explore(parser: argparse.ArgumentParser) -> None:
    add = _add_model(parser)
    _add_shape(add)
    add(
        "--covariance",
        type=_name,
        action="append",
        default=[],
        metavar="C",
        help="a candidate; may be repeated (default: the usual ones for these times)",
    )
    add("--method", type=str.lower, choices=("reml", "ml"), help="default: reml, where the model has it")
    add("--criterion", type=str.lower, choices=list(CRITERIA), default="bic", help="default: bic")
    add("--bins", type=_bins, metavar="N", help="the regressogram's number of bins, or edges of lag as 0.5,1.5,7")
    add = parser.add_argument_group("results").add_argument
    add("--format", type=str.lower, choices=FORMATS, default="table", help="csv holds the ranking alone")
    add("--plot", metavar="PICTURE", help="draw the regressogram as .png, .svg or .pdf")
    _add_reading(parser)


def _add_model(parser: argparse.ArgumentParser, for_adam: bool = False) -> AddFlag:
    parser.add_argument("file", metavar="FILE", help="CSV, TSV, Excel, Parquet, R, SAS, SPSS or Stata")
    add = parser.add_argument_group("model").add_argument
    mean = "(default: CHG on BASE and the arm, at each visit)" if for_adam else 'as in "weight ~ diet * C(day)"'
    add("--formula", type=_name, required=not for_adam, metavar="F", help=f"the mean {mean}")
    add(
        "--subject",
        type=_name,
        action="append",
        required=not for_adam,
        metavar="COLUMN",
        help="says who was measured; or several that do so together, as in site,id"
        + (f" (default: {adam.SUBJECT})" if for_adam else ""),
    )
    when = f"says when (default: {adam.TIME})" if for_adam else "says when"
    add(
        "--time",
        type=_name,
        required=not for_adam,
        default=adam.TIME if for_adam else None,
        metavar="COLUMN",
        help=when,
    )
    add(
        "--where",
        action="append",
        metavar="COLUMN=VALUE",
        help="use only these rows, as in PARAMCD=ACTOT; also A,B for either, and != < <= > >=; may be repeated",
    )
    add("--weights", type=_name, metavar="COLUMN", help="known weights, which divide each measurement's variance")
    add("--equal-at-baseline", type=_name, metavar="COLUMN", help="the arm, whose levels share the first visit's mean")
    add("--occasions", choices=("auto", "shared", "own"), default="auto", help="one schedule, or each subject's own")
    add("--time-origin", choices=("study", "subject"), default="study", help="subject: from each one's first visit")
    add("--schedule", metavar="T1,T2,...", help="all planned times, if nobody has a row for some")
    add(
        "--levels",
        action="append",
        default=[],
        metavar="COLUMN=A,B,...",
        help="the order of a factor's or the visits' labels, reference first; may be repeated",
    )
    return add


def _add_sampling(parser: argparse.ArgumentParser, engine: str) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add("--seed", type=int, metavar="N", help="the same seed gives the same results")
    add("--draws", type=int, metavar="N", help="per chain (default: 1000)")
    add("--chains", type=int, metavar="N", help="default: 4")
    add("--tune", type=int, metavar="N", help="warm-up draws per chain")
    add("--target-accept", type=float, metavar="P", help="nearer 1 takes smaller steps")
    add("--engine", choices=ENGINES, help=f"numpy refuses priors that need PyMC (default: {engine})")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading", "For what the file does not settle itself.").add_argument
    add("--wide", action="store_true", help="one row per subject, with columns such as week_0 and week_4")
    add("--sheet", help="the Excel sheet or R data frame, by name or position")
    add("--header", type=int, metavar="ROW", help="the row of column names, counting from 1")
    add("--encoding", help="such as cp1250")
    add("--delimiter", metavar="CHARACTER", help="or tab")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")
    add("--missing", action="append", metavar="CODE", help="a further code for a missing value; may be repeated")
    add("--text", action="append", metavar="COLUMN", help="keep a column as written; may be repeated")
    add("--numbers", action="append", metavar="COLUMN", help="read numbers, or a scale's codes; may be repeated")
    add("--dates", action="append", metavar="COLUMN", help="read dates, such as 20240131; may be repeated")
    add("--censored", action="append", metavar="COLUMN", help="read <50 as a value and its limit; may be repeated")
