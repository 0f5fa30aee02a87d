"""``bayescov fit``."""

from __future__ import annotations

import sys
from argparse import Namespace
from typing import Any, TextIO

import pandas as pd

from bayescov.analysis.checks.predictive import MIN_REPLICATES
from bayescov.api.estimate import Estimate
from bayescov.api.model import Model
from bayescov.api.posterior import Posterior
from bayescov.base.tables import joined_labels, with_notes
from bayescov.base.validation import check_count, resolve_seed
from bayescov.base.version import __version__
from bayescov.cli.constructors import parse_priors, parse_structure
from bayescov.cli.destinations import check_destinations
from bayescov.cli.inputs import build_model, describe_rows
from bayescov.cli.messages import with_flags
from bayescov.cli.printing import write_csv, write_json, write_table
from bayescov.errors import SpecificationError
from bayescov.report.choice import choose_effects
from bayescov.report.verdict import has_converged
from bayescov.specification.specification import Specification
from bayescov.structures import Structure
from bayescov.workflows.classical import GEE

METHODS = ("nuts", "map", "ml", "reml")
TABLES = ("parameters", "covariance", "correlation", "means", "differences", "random-effects", "variance-components")
EFFECT_TABLES = ("means", "differences")
OPTIMISING = ("information", "inference")
SAMPLING = ("draws", "chains", "tune", "target_accept", "engine")


def run(arguments: Namespace, results: TextIO) -> bool:
    """Fit, write the files and print. Returns whether the fit converged."""
    _refuse_idle_flags(arguments)
    seed = resolve_seed(arguments.seed)
    structures = stated_structure(arguments)
    priors = parse_priors(arguments.prior)
    check_destinations(arguments.file, {"--save": arguments.save, "--report": arguments.report})
    model = build_model(arguments, structures, priors)
    heading = model.formula + describe_rows(arguments)
    effect = choose_effect(model, arguments)
    refuse_missing_table(model, arguments.show)
    fit = fit_model(model, arguments, seed)
    inference = {} if arguments.inference is None else {"inference": arguments.inference}
    scale = {} if arguments.scale is None else {"scale": arguments.scale}
    table = _table(fit, arguments.show, effect, inference | scale, arguments.adjust)
    write_files(fit, arguments, heading, replicates=arguments.replicates, seed=seed, progress=False)

    if arguments.format == "json":
        about = describe_fit(fit, arguments.method) | {"where": arguments.where or []}
        write_json(results, {**about, arguments.show: table, "notes": notes_of(fit, table)})
    elif arguments.format == "csv":
        write_csv(results, table)
        if arguments.where:
            announce(arguments, heading)
        warned = {with_flags(caution) for caution in (*fit.cautions, *fit.problem.cautions)}
        announce(arguments, "\n".join(note for note in notes_of(fit, table) if note not in warned))
    else:
        table.attrs["notes"] = notes_of(fit, table)
        write_table(results, table, [f"{fit.title}: {heading}", f"Covariance: {model.covariance!r}"])
    return has_converged(fit)


def write_files(fit: Estimate | Posterior | GEE, arguments: Namespace, title: str, **of_report: Any) -> None:
    """Those of ``--save`` and ``--report``. They come first, so that a reader who closes the pipe keeps them."""
    if arguments.save:
        fit.save(arguments.save)
        announce(arguments, f"Saved the fit, with its data, as {arguments.save}")
    if arguments.report:
        announce(arguments, f"Writing the report {arguments.report}")
        chosen = {name: getattr(arguments, name) for name in ("factor", "by", "inference")}
        fit.report(arguments.report, title=title, **chosen, **of_report)


def stated_structure(arguments: Namespace) -> list[Structure]:
    """That of ``--covariance``, or none, which leaves the choice to the model."""
    return [] if arguments.covariance is None else [parse_structure(arguments.covariance)]


def fit_model(model: Model, arguments: Namespace, seed: int) -> Estimate | Posterior:
    """Fit by ``--method``."""
    if arguments.method == "nuts":
        return model.sample(**sampling_options(arguments), seed=seed, progress=not arguments.quiet)
    return model.optimize(
        arguments.method, information=arguments.information or "expected", progress=not arguments.quiet
    )


def sampling_options(arguments: Namespace) -> dict[str, Any]:
    """The sampler's settings that were given."""
    return {name: value for name in SAMPLING if (value := getattr(arguments, name)) is not None}


def announce(arguments: Namespace, message: str) -> None:
    """Progress, on standard error."""
    if not arguments.quiet:
        print(message, file=sys.stderr)


def refuse_idle_settings(arguments: Namespace) -> None:
    """Refuse the flags of other methods."""
    method = arguments.method
    idle = [name for name in (OPTIMISING if method == "nuts" else SAMPLING) if getattr(arguments, name) is not None]
    if method in ("ml", "reml") and arguments.prior:
        idle.append("prior")
    if idle:
        raise SpecificationError(f"--{idle[0].replace('_', '-')} does not apply to --method {method}. Leave it out.")


def _refuse_idle_flags(arguments: Namespace) -> None:
    refuse_idle_settings(arguments)
    if arguments.adjust is not None and arguments.method == "nuts":
        raise SpecificationError(
            "--adjust controls the error rate of tests, which --method nuts has not. Leave it out."
        )
    if arguments.adjust is not None and arguments.show != "differences":
        raise SpecificationError("--adjust needs --show differences. Add it, or leave this out.")
    if arguments.replicates is not None:
        check_count("--replicates", arguments.replicates, MIN_REPLICATES)
        if not arguments.report:
            raise SpecificationError("--replicates needs --report. Add it, or leave this out.")
    refuse_idle_factors(arguments)


def refuse_idle_factors(arguments: Namespace) -> None:
    """Refuse ``--factor``, ``--by`` and ``--scale`` where no effect is shown."""
    if arguments.scale and arguments.show not in EFFECT_TABLES:
        raise SpecificationError("--scale needs --show means or --show differences. Add one.")
    if (arguments.factor or arguments.by) and not (arguments.report or arguments.show in EFFECT_TABLES):
        raise SpecificationError("--factor and --by need --show means, --show differences or --report. Add one.")


def choose_effect(model: Specification, arguments: Namespace) -> tuple[str, str | None] | None:
    """The factor and ``by`` of the table to show, if it has them."""
    effects = choose_effects(model, arguments.factor, arguments.by)
    if arguments.show not in EFFECT_TABLES:
        return None
    if len(effects) != 1:
        raise SpecificationError(f"--show {arguments.show} needs one factor of the formula. Name it with --factor.")
    return effects[0]


def refuse_missing_table(model: Specification, show: str) -> None:
    """Refuse a table that the model cannot give."""
    design = model.problem.design
    n_groups = model.problem.bound.declared.n_groups
    if show in ("covariance", "correlation"):
        model.problem.require("covariance", f"--show {show}")
    if show in ("covariance", "correlation") and len(design.covariance.grid.lengths) > n_groups:
        raise SpecificationError(f"Subjects differ in their {show} matrices here. Use --show parameters, or --save.")
    if show in ("random-effects", "variance-components") and not design.groupings:
        raise SpecificationError(f"--show {show} needs a random term in the formula, such as (1 | site). Add one.")


def _table(
    fit: Any, name: str, effect: tuple[str, str | None] | None, inference: dict[str, Any], adjust: str | None
) -> pd.DataFrame:
    if effect is not None and name == "means":
        return fit.marginal_means(effect[0], by=effect[1], **inference)
    if effect is not None:
        return fit.differences(effect[0], by=effect[1], adjust=adjust, **inference)
    if name == "parameters":
        return fit.summary(**inference)
    if name == "variance-components":
        return fit.variance_components()
    if name == "random-effects":
        return _random_effects(fit)
    return matrix_table(fit, name)


def matrix_table(fit: Estimate | Posterior | GEE, name: str) -> pd.DataFrame:
    """The ``"covariance"`` or the ``"correlation"``, with one group's below another's."""
    groups = fit.design.covariance.groups

    def matrix(**which: Any) -> pd.DataFrame:
        found = getattr(fit, name)(**which)
        return pd.DataFrame(found.to_numpy(), *[joined_labels(found.index)] * 2)

    if groups is None:
        return matrix().rename_axis(columns=None)
    stacked = pd.concat({group: matrix(group=group) for group in groups}, names=[fit.model.covariance.by])
    return stacked.rename_axis(columns=None).reset_index()


def _random_effects(fit: Estimate | Posterior) -> pd.DataFrame:
    """Those of every grouping, one below another."""
    tables = {name: fit.random_effects(name) for name in dict.fromkeys(each.name for each in fit.design.groupings)}
    notes = dict.fromkeys(note for table in tables.values() for note in table.attrs["notes"])
    frames = [pd.DataFrame(table).set_axis(["level", *table.columns[1:]], axis=1) for table in tables.values()]
    stacked = pd.concat(frames, keys=list(tables), names=["group"]).reset_index("group")
    return with_notes(stacked.reset_index(drop=True), notes)


def notes_of(fit: Estimate | Posterior | GEE, table: pd.DataFrame) -> list[str]:
    """The table's notes and the fit's, in the command's words."""
    return [with_flags(note) for note in dict.fromkeys([*table.attrs.get("notes", ()), *fit.notes])]


def describe_fit(fit: Estimate | Posterior, method: str) -> dict[str, Any]:
    """What a JSON result says of any fit."""
    model = fit.model
    panel = fit.design.panel
    about = {
        "bayescov": __version__,
        "formula": model.formula,
        "structure": repr(model.covariance),
        "method": method,
        "subjects": len(panel.subjects),
        "measurements": len(panel.rows),
        "converged": has_converged(fit),
    }
    if isinstance(fit, Posterior):
        return about | {"seed": fit.seed, "diagnostics": fit.diagnostics()}
    return about | {"log_likelihood": fit.log_likelihood, "aic": fit.aic, "bic": fit.bic}
