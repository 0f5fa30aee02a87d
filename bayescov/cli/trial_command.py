"""``bayescov trial``."""

from __future__ import annotations

from argparse import Namespace
from typing import Any, TextIO

import pandas as pd

from bayescov.analysis.trials.events import read_events
from bayescov.analysis.trials.jackknife import Running
from bayescov.analysis.trials.side_by_side import TrialAnalysis, analyse_trial
from bayescov.analysis.trials.trial_data import read_trial
from bayescov.api.model import Model
from bayescov.base.tables import wrap
from bayescov.base.validation import check_count, resolve_seed
from bayescov.cli.adam import read_adam, read_event_file, with_defaults
from bayescov.cli.constructors import parse_priors
from bayescov.cli.destinations import check_destinations
from bayescov.cli.fit_command import announce, describe_fit, fit_model, refuse_idle_settings, stated_structure
from bayescov.cli.inputs import as_values, describe_rows, make_model, split_list
from bayescov.cli.messages import with_flags
from bayescov.cli.printing import write_csv, write_json, write_table
from bayescov.errors import SpecificationError, warn
from bayescov.report.verdict import has_converged


def run(arguments: Namespace, results: TextIO) -> bool:
    """Fit, analyse, write the page and print. Returns whether the fit converged."""
    arguments = with_defaults(arguments)
    refuse_idle_settings(arguments)
    if arguments.imputations is not None:
        check_count("--imputations", arguments.imputations, 2)
    seed = resolve_seed(arguments.seed)
    structures = stated_structure(arguments)
    priors = parse_priors(arguments.prior)
    for source in filter(None, [arguments.file, arguments.events]):
        check_destinations(source, {"--report": arguments.report})
    file = read_adam(arguments, structures)
    model = make_model(arguments, file.data, file.subject, structures, priors)
    choices = _choices(arguments, model)
    fit = fit_model(model, arguments, seed)
    if arguments.method != "nuts" and not has_converged(fit):
        warn("Nothing is imputed from this fit, and no report is written. Choose a simpler --covariance.")
        return False

    announce(arguments, "Imputing and analysing")
    settings = {"inference": arguments.inference, "count": arguments.imputations, "seed": seed, "level": 0.95}
    running = Running(executor=None, progress=not arguments.quiet)
    analysis = analyse_trial(fit, arguments.arm, covariates=file.covariates, running=running, **choices, **settings)
    heading = model.formula + describe_rows(arguments)
    if arguments.report:
        from bayescov.report.trial_page import write_trial_page

        announce(arguments, f"Writing the report {arguments.report}")
        write_trial_page(analysis, arguments.report, heading, file.notes, file.cautions)
    opening = [*analysis.overview(), *file.notes, *file.cautions]
    notes = [*opening, *analysis.strategies.attrs["notes"], *map(with_flags, analysis.cautions)]
    if arguments.format == "json":
        tables = {"dropout": analysis.attendance(), "primary": analysis.primary, "strategies": analysis.strategies}
        tipping = analysis.tipping
        tables |= {"tipping": tipping, "tipping_points": None if tipping is None else tipping.boundary}
        about = describe_fit(fit, arguments.method) | {"where": arguments.where or []}
        write_json(results, {**about, **tables, "notes": [*notes, *map(with_flags, fit.notes)]})
    elif arguments.format == "csv":
        write_csv(results, analysis.strategies)
        announce(arguments, "\n".join([heading, *notes]))
    else:
        fitted = [f"{fit.title}: {heading}", f"Covariance: {model.covariance!r}"]
        _print(results, analysis, [*wrap(opening), "", *fitted])
    return has_converged(fit)


def _choices(arguments: Namespace, model: Model) -> dict[str, Any]:
    """The flags that name arms, visits and subjects, as the data hold those. A fault in the events shows at once."""
    arm = model.data[arguments.arm]
    time = model.data[model.time]
    events = None if arguments.events is None else read_event_file(arguments.events, model)
    if events is not None:
        read_events(read_trial(model), "MAR", events)
    return {
        "reference": as_values(arm, [arguments.reference])[0],
        "strategies": [name for text in arguments.strategy for name in split_list(text)] or None,
        "events": events,
        "delta": _delta(arguments.delta, arm),
        "visit": None if arguments.visit is None else as_values(time, [arguments.visit])[0],
    }


def _delta(texts: list[str], arm: pd.Series) -> list[float] | dict[object, list[float] | float] | None:
    """One list of numbers for all but the reference, or ``ARM=`` and a list or number for each of some arms."""
    by_arm: dict[object, list[float] | float] = {}
    for text in texts:
        level, _, listed = text.rpartition("=")
        try:
            values = [float(item) for item in split_list(listed)]
        except ValueError:
            values = []
        if not values or (not level and len(texts) > 1) or (level and as_values(arm, [level])[0] in by_arm):
            raise SpecificationError(
                f"--delta {text!r} must list numbers, as in 0,1,2,3. For a grid, name each arm once: "
                "--delta Drug=0,2,4 --delta Placebo=-2,0,2."
            )
        if not level:
            return values
        by_arm[as_values(arm, [level])[0]] = values if len(values) > 1 else values[0]
    return by_arm or None


def _print(results: TextIO, analysis: TrialAnalysis, heading: list[str]) -> None:
    write_table(results, analysis.primary, [*heading, "", "Primary analysis"])
    visit = f"{analysis.fit.model.time} {analysis.trial.labels[analysis.visit]}"
    write_table(results, analysis.at_visit, ["", f"Strategies for missing data, at {visit}"])
    if (tipping := analysis.tipping) is not None:
        boundary = tipping.boundary.copy()
        boundary.attrs["notes"] = tipping.verdicts
        write_table(
            results, boundary, ["", f"Tipping point under {analysis.strategies['strategy'].iloc[0]}, at {visit}"]
        )
