"""Data, reference cases and tables for the benchmarks."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayescov as bc
from bayescov.datasets.catalogue import SHIPPED

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"


def reference_cases(*files: str) -> dict[str, dict[str, Any]]:
    """The reference fits, by name. By default, those with a normal response, a linear mean and no added terms."""
    names = files or ("fits", "paper_fits", "shipped_fits", "r_fits")
    paths = [ROOT / "tests" / "reference" / f"{name}.json" for name in names]
    return {case["name"]: case for path in paths for case in json.loads(path.read_text())}


def has_data(case: dict[str, Any]) -> bool:
    """Whether a case's data set is shipped, or lies beside the checkout."""
    return case["data"] in SHIPPED or (DATA / f"{case['data']}.csv").exists()


def say_left_out(label: str, case: dict[str, Any]) -> None:
    """Name a case that cannot run, and the file that it needs."""
    print(f"Left out {label}: ../shared/data/{case['data']}.csv is absent.", flush=True)


def case_data(case: dict[str, Any]) -> pd.DataFrame | None:
    """A case's rows, or None if its data set is absent."""
    if not has_data(case):
        say_left_out(case["name"], case)
        return None
    name = case["data"]
    data = bc.datasets.load(name) if name in SHIPPED else pd.read_csv(DATA / f"{name}.csv")
    return data.query(case["query"]) if "query" in case else data


def case_model(case: dict[str, Any], data: pd.DataFrame) -> bc.Model:
    """A case's model. Its structure and priors are stored as Python expressions."""
    names = {**vars(bc), "np": np}
    structure = eval(case["covariance"], names)
    options = {"priors": eval(case.get("priors", "None"), names), "occasions": case.get("occasions", "auto")}
    options |= case.get("options", {})
    if "(" in options.get("family", ""):
        options["family"] = eval(options["family"], names)
    return bc.Model(case["formula"], data, case["subject"], case["time"], structure, **options)


def long_format(y: np.ndarray, times: np.ndarray, kept: np.ndarray | None = None) -> pd.DataFrame:
    """Responses (subjects, visits) as rows of id, time, arm and y. Odd subjects are in arm B."""
    kept = np.ones(y.shape, dtype=bool) if kept is None else kept
    subject = np.nonzero(kept)[0]
    arm = pd.Categorical.from_codes(subject % 2, ["A", "B"])
    return pd.DataFrame({"id": subject, "time": np.broadcast_to(times, y.shape)[kept], "arm": arm, "y": y[kept]})


def dropout(shape: tuple[int, int], hazard: float, random: np.random.Generator) -> np.ndarray:
    """A mask of attended visits, when each visit is a subject's last with the given probability."""
    return np.arange(shape[1]) < random.geometric(max(hazard, 1e-12), shape[0])[:, None]


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, a row at a time."""
    print("\n| " + " | ".join(header) + " |\n|" + " --- |" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
