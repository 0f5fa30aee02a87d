"""bayescov beside mmrm, lme4, lmerTest, Stan and brms, run here on the same data. Those not installed are named."""

from __future__ import annotations

import argparse
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import stan
from benchmarks.common import DATA, case_data, case_model, has_data, print_table, reference_cases, say_left_out
from benchmarks.mixed_speed import LECTURES
from benchmarks.targets import CD4_SLOPES, timed

REPEATS = 3
TIMER = """
suppressMessages(library({package}))
data <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
if ("USUBJID" %in% names(data)) data$USUBJID <- factor(data$USUBJID)
work <- function() {{ fit <- {call}; summary(fit); fit }}
cat(format(as.numeric(logLik(work())), digits = 12), median(replicate({repeats}, system.time(work())[["elapsed"]])))
"""
FEV = "mmrm(FEV1 ~ RACE + SEX + ARMCD * AVISIT + us(AVISIT | USUBJID), data)"
BCVA = "mmrm(BCVA_CHG ~ RACE + BCVA_BL + ARMCD * AVISIT + us(AVISIT | USUBJID), data)"
SLOPES = "lmer(sqrt(cd4) ~ time + packs + cesd + (1 + time | id), data)"
CROSSED = "lmer(rating ~ service + (1 | student) + (1 | lecturer) + (1 | department), data, REML = FALSE)"


class Peer(NamedTuple):
    """A fit with its summary, as a case of ours and as a call in R."""

    label: str
    case: dict[str, Any]
    package: str
    call: str


PEERS = [
    Peer("fev, unstructured", reference_cases()["fev-us-reml"], "mmrm", FEV),
    Peer("bcva, unstructured", reference_cases()["bcva-us-reml"], "mmrm", BCVA),
    Peer("cd4, random slopes", CD4_SLOPES, "lmerTest", SLOPES),
    Peer("lectures, crossed", LECTURES, "lme4", CROSSED),
]


def can_run(label: str, case: dict[str, Any], package: str | None) -> bool:
    """Whether the data and the R package are at hand. Says what is not."""
    if not has_data(case):
        say_left_out(label, case)
        return False
    probe = ["Rscript", "-e", f"stopifnot(nzchar(system.file(package = '{package}')))"]
    if package and (not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode):
        print(f"Left out {label}: it needs Rscript, with the package {package}.")
        return False
    return True


def fit_and_test(peer: Peer, data: Any) -> float:
    fit = case_model(peer.case, data).optimize(peer.case.get("method", "reml"), progress=False)
    # lme4 gives no degrees of freedom.
    fit.summary(inference="asymptotic" if peer.package == "lme4" else "satterthwaite")
    return fit.log_likelihood


def likelihood_row(peer: Peer) -> tuple[object, ...]:
    program = TIMER.format(package=peer.package, call=peer.call, repeats=REPEATS)
    command = ["Rscript", "-e", program, DATA / f"{peer.case['data']}.csv"]
    log_likelihood, theirs = map(float, subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split())
    work = partial(fit_and_test, peer, case_data(peer.case))
    assert abs(work() - log_likelihood) < 1e-2, f"{peer.label}: the log likelihoods differ"
    ours = np.median([timed(work)[0] for _ in range(REPEATS)])
    return peer.label, peer.package, f"{1e3 * theirs:.0f}", f"{1e3 * ours:.0f}", f"{theirs / ours:.1f}"


def sampling_rows(names: list[str]) -> Iterator[tuple[object, ...]]:
    for name in names:
        peer, case, write = stan.PROGRAMS[name]
        data = case_data(case)
        model = case_model(case, data)
        with tempfile.TemporaryDirectory() as folder:
            write(model, Path(folder))
            compiling, _ = timed(partial(stan.build, Path(folder)))
            seconds, _ = timed(partial(stan.sample, Path(folder)))
            theirs = stan.smallest_ess(Path(folder)) / seconds
        model.sample(seed=1, progress=False)
        seconds, posterior = timed(partial(model.sample, seed=1, progress=False))
        ours = posterior.diagnostics()["min_ess_bulk"] / seconds
        yield name, peer, f"{compiling:.0f}", f"{theirs:,.0f}", f"{ours:,.0f}", f"{ours / theirs:.0f}"


def main(only: str | None = None, data: str | None = None) -> None:
    if only != "sampling":
        peers = [peer for peer in PEERS if data in (None, peer.case["data"])]
        peers = [peer for peer in peers if can_run(f"{peer.package} on {peer.label}", peer.case, peer.package)]
        print_table(["fit", "peer", "its ms", "our ms", "times faster"], map(likelihood_row, peers))
    if only == "likelihood":
        return
    if stan.home() is None:
        print("Left out Stan and brms: they need CmdStan, in the folder that CMDSTAN names.")
        return
    names = [
        name
        for name, (peer, case, _) in stan.PROGRAMS.items()
        if data in (None, name) and can_run(f"{peer} on {name}", case, "brms" if peer == "brms" else None)
    ]
    header = ["data", "peer", "its compilation, s", "its ESS per second", "ours", "times faster"]
    print_table(header, sampling_rows(names))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["likelihood", "sampling"])
    parser.add_argument("--data", choices=sorted({*stan.PROGRAMS, *(peer.case["data"] for peer in PEERS)}))
    arguments = parser.parse_args()
    main(arguments.only, arguments.data)
