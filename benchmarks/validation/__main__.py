"""Run the validation studies and print their tables."""

from __future__ import annotations

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.common import ROOT
from benchmarks.validation import (
    binary_dropout,
    calibration,
    convergence,
    coverage,
    missed_visits,
    references,
    regressograms,
)

STUDIES = {
    "references": lambda pool, sets: references.run(),
    "convergence": lambda pool, sets: convergence.run(sets or 1000, pool),
    "calibration": lambda pool, sets: calibration.run(sets or 200, pool, ROOT / "calibration.png"),
    "coverage": lambda pool, sets: coverage.run(sets or 1000, pool),
    "missed-visits": lambda pool, sets: missed_visits.run(sets or 500, pool),
    "binary-dropout": lambda pool, sets: binary_dropout.run(sets or 1000, pool),
    "regressograms": lambda pool, sets: regressograms.run(sets or 200, pool),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", choices=STUDIES, action="append", help="the default is all")
    parser.add_argument("--sets", type=int, help="the number of simulated data sets")
    parser.add_argument("--workers", type=int, help="the default is one per core")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as executor:
        for name in arguments.study or STUDIES:
            STUDIES[name](executor, arguments.sets)
