"""``bayescov demo``."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import TextIO

import pandas as pd

from bayescov import datasets
from bayescov.api.model import Model
from bayescov.base.tables import with_notes
from bayescov.base.writing import check_destination
from bayescov.cli.destinations import write_regressogram
from bayescov.cli.fit_command import announce, sampling_options
from bayescov.cli.printing import write_table
from bayescov.errors import DataError
from bayescov.report.verdict import has_converged
from bayescov.structures import ModifiedCholesky


def run(arguments: Namespace, results: TextIO) -> bool:
    """Print the posterior beside the REML fit, and draw it over the regressogram. Returns whether both converged."""
    picture = Path(arguments.output).expanduser() / "regressogram.png"
    try:
        picture.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"The folder {picture.parent} cannot be made ({error.strerror}). Choose another.") from None
    check_destination(picture)

    covariance = ModifiedCholesky(variance="poly(time, 3)", dependence="poly(np.log(steps), 3)")
    chicks = datasets.load("chicks").query("day <= 20")
    model = Model("weight ~ day + I(day**2) + day:diet", chicks, "chick", "day", covariance)
    reml = model.optimize("reml", information="observed", progress=not arguments.quiet)
    announce(arguments, "Sampling the posterior for the chick data")
    options = {"engine": "numpy", **sampling_options(arguments)}
    posterior = model.sample(
        **options, seed=1 if arguments.seed is None else arguments.seed, progress=not arguments.quiet
    )
    write_regressogram(picture, posterior.plot_regressogram)

    sides = {
        "posterior": posterior.summary()[["mean", "sd", "lower", "upper"]],
        "REML": reml.summary()[["estimate", "standard_error"]],
    }
    reading = "beta is the mean, lambda the log innovation variance, and gamma the dependence on earlier weighings."
    table = with_notes(pd.concat(sides, axis=1), [reading, "Intervals are 95%, equal-tailed.", *posterior.notes])
    heading = [
        "Weights of chicks on four diets, in grams, on every second day from hatching to day 20",
        f"Mean: {model.formula}",
    ]
    write_table(results, table, [*heading, f"Covariance: {covariance!r}"])
    print(f"\nThe regressogram is in {picture}", file=results)
    return has_converged(posterior) and has_converged(reml)
