"""ML and REML from data frame to standard errors, in units of G: R's gls on the unstructured FEV1 fit."""

from __future__ import annotations

import shutil
import subprocess
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.common import DATA, case_data, case_model, print_table, reference_cases

REPEATS = 15
# Name, whether to add Kenward-Roger, the fastest peer's time and the target, both in G.
CASES = [
    ("fev-us-reml", False, 0.2, 0.1),
    ("bcva-us-reml", False, 9, 0.45),
    ("bcva-us-reml", True, 125, 2.5),
    ("cd4-mcd813-ml", False, 2.5, 0.125),
    ("cd4-hpc811-ml", False, 6, 0.6),
]
GLS = """
library(nlme)
data <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
fit <- function() gls(FEV1 ~ RACE + SEX + ARMCD * AVISIT, data, corSymm(form = ~ VISITN | USUBJID),
                      varIdent(form = ~ 1 | AVISIT), method = "REML", na.action = na.omit)
cat(format(as.numeric(logLik(fit())), digits = 12), median(replicate(15, system.time(fit())[["elapsed"]])))
"""


def yardstick() -> float:
    """G in seconds, after checking that gls reaches the reference answer."""
    if not shutil.which("Rscript") or not (DATA / "fev.csv").exists():
        raise SystemExit("This benchmark needs R with nlme, and ../shared/data.")
    output = subprocess.run(["Rscript", "-e", GLS, DATA / "fev.csv"], capture_output=True, text=True, check=True)
    log_likelihood, seconds = map(float, output.stdout.split())
    assert abs(log_likelihood - reference_cases()["fev-us-reml"]["log_likelihood"]) < 1e-3
    return seconds


def rows(unit: float) -> Iterator[tuple[object, ...]]:
    for name, kenward_roger, peer, target in CASES:
        case = reference_cases()[name]
        data, seconds = case_data(case), []
        for _ in range(REPEATS + 1):
            began = time.perf_counter()
            fit = case_model(case, data).optimize(case["method"])
            errors = (
                fit.summary(inference="kenward-roger")["standard_error"]
                if kenward_roger
                else fit.standard_errors["beta"]
            )
            seconds.append(time.perf_counter() - began)
            assert abs(fit.log_likelihood - case["log_likelihood"]) < 1e-3 and (errors > 0).all()
        typical = np.median(seconds[1:])
        label = name + ", Kenward-Roger" * kenward_roger
        yield label, f"{1e3 * typical:.0f}", f"{typical / unit:.3f}", target, f"{peer * unit / typical:.0f}"


if __name__ == "__main__":
    unit = yardstick()
    print(f"G = {unit:.3f} s")
    print_table(["case", "ms", "G", "target, G", "times faster than the fastest peer (indirect)"], rows(unit))
