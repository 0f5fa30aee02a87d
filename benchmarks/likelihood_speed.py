"""ML and REML from data frame to standard errors, in ms and in units of G: R's gls on the unstructured FEV1 fit."""

from __future__ import annotations

import shutil
import subprocess
import time
from typing import NamedTuple

import numpy as np

from benchmarks.common import DATA, case_data, case_model, has_data, print_table, reference_cases, say_left_out

REPEATS = 15


class Timing(NamedTuple):
    """A reference fit to time. Its target, if it has one, is in G."""

    name: str
    kenward_roger: bool = False
    target: float | None = None

    @property
    def label(self) -> str:
        return self.name + ", Kenward-Roger" * self.kenward_roger


TIMINGS = [
    Timing("fev-us-reml", target=0.1),
    Timing("bcva-us-reml", target=0.45),
    Timing("bcva-us-reml", kenward_roger=True, target=2.5),
    Timing("cd4-mcd813-ml", target=0.125),
    Timing("cd4-hpc811-ml", target=0.6),
    Timing("btheb-us-reml"),
    Timing("btheb-us-reml", kenward_roger=True),
    Timing("milk-exp-nugget-reml"),
    Timing("chicks-mcd-ml"),
    Timing("chicks-hpc-ml"),
]
GLS = """
library(nlme)
data <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
fit <- function() gls(FEV1 ~ RACE + SEX + ARMCD * AVISIT, data, corSymm(form = ~ VISITN | USUBJID),
                      varIdent(form = ~ 1 | AVISIT), method = "REML", na.action = na.omit)
cat(format(as.numeric(logLik(fit())), digits = 12), median(replicate(15, system.time(fit())[["elapsed"]])))
"""


def yardstick() -> float | None:
    """G in seconds, after checking that gls reaches the reference answer. None where it cannot be measured."""
    case = reference_cases()["fev-us-reml"]
    if not has_data(case):
        say_left_out("G", case)
        return None
    probe = ["Rscript", "-e", "library(nlme)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("Left out G: it needs Rscript, with the package nlme.")
        return None
    output = subprocess.run(["Rscript", "-e", GLS, DATA / "fev.csv"], capture_output=True, text=True, check=True)
    log_likelihood, seconds = map(float, output.stdout.split())
    assert abs(log_likelihood - case["log_likelihood"]) < 1e-3
    print(f"G = {seconds:.3f} s")
    return seconds


def median_seconds(timing: Timing) -> float:
    """The time of a fit, after one that warms up. Each must reach the reference answer."""
    case = reference_cases()[timing.name]
    data = case_data(case)
    seconds = []
    for _ in range(REPEATS + 1):
        began = time.perf_counter()
        fit = case_model(case, data).optimize(case["method"])
        if timing.kenward_roger:
            errors = fit.summary(inference="kenward-roger")["standard_error"]
        else:
            errors = fit.standard_errors["beta"]
        seconds.append(time.perf_counter() - began)
        assert abs(fit.log_likelihood - case["log_likelihood"]) < 1e-3 and (errors > 0).all()
    return float(np.median(seconds[1:]))


def row(timing: Timing, unit: float | None) -> list[object]:
    seconds = median_seconds(timing)
    cells: list[object] = [timing.label, f"{1e3 * seconds:.0f}"]
    if unit is None:
        return cells
    return [*cells, f"{seconds / unit:.3f}", timing.target or ""]


def main() -> None:
    unit = yardstick()
    available = []
    for timing in TIMINGS:
        case = reference_cases()[timing.name]
        if has_data(case):
            available.append(timing)
        else:
            say_left_out(timing.label, case)
    in_units = [] if unit is None else ["G", "target, G"]
    print_table(["case", "ms", *in_units], (row(timing, unit) for timing in available))


if __name__ == "__main__":
    main()
