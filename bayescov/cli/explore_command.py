"""``bayescov explore``."""

from __future__ import annotations

from argparse import Namespace
from typing import TextIO

from bayescov.analysis.regressograms.bins import read_bins
from bayescov.cli.constructors import parse_structure
from bayescov.cli.destinations import check_destinations, picture_format, write_regressogram
from bayescov.cli.fit_command import announce
from bayescov.cli.inputs import build_model, describe_rows
from bayescov.cli.printing import write_csv, write_json, write_table
from bayescov.errors import BayescovError, warn
from bayescov.structures import Independent
from bayescov.workflows.exploration import Regressogram
from bayescov.workflows.selection import search


def run(arguments: Namespace, results: TextIO) -> bool:
    """Print the regressogram and the ranking. Returns whether any candidate converged."""
    candidates = [parse_structure(text) for text in arguments.covariance]
    check_destinations(arguments.file, {"--plot": arguments.plot})
    if arguments.plot:
        picture_format(arguments.plot)
    bins = read_bins(arguments.bins, "--bins")
    model = build_model(arguments, [Independent(), *candidates])
    rows = describe_rows(arguments)
    table = None
    try:
        sample = Regressogram(model, bins)
        table = sample.table
    except BayescovError as error:
        if arguments.plot:
            raise
        warn(f"There is no regressogram. {error}")
    if arguments.plot:
        write_regressogram(arguments.plot, sample.plot, model.problem.design.panel.width)
        announce(arguments, f"Drew the regressogram in {arguments.plot}")
    options = {"criterion": arguments.criterion, "method": arguments.method, "progress": not arguments.quiet}
    ranking = search(model, candidates or None, **options)

    if arguments.format == "json":
        points = None
        if table is not None:
            points = {"phi": sample.phi, "innovation_variances": sample.innovation_variances.to_frame()}
        notes = [*model.problem.notes, *ranking.attrs["notes"]]
        about = {"formula": model.formula, "where": arguments.where or []}
        write_json(results, {**about, "regressogram": points, "ranking": ranking, "notes": notes})
    elif arguments.format == "csv":
        write_csv(results, ranking)
        if arguments.where:
            announce(arguments, model.formula + rows)
        announce(arguments, "\n".join(model.problem.notes))
    else:
        if table is not None:
            write_table(results, table, [f"Regressogram: {model.formula}{rows}"])
            print(file=results)
        print(f"Covariance structures{rows}\n\n{ranking!r}", file=results)
    return bool(ranking.fits)
