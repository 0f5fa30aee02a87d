"""Data sets for tests: the shipped ones, and those kept beside the checkout."""

from pathlib import Path

import pandas as pd
import pytest

import bayescov as bc
from bayescov.datasets.catalogue import SHIPPED

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def shared_path(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"../shared/data/{name} is absent")
    return path


def load(name, query=None):
    data = bc.datasets.load(name) if name in SHIPPED else pd.read_csv(shared_path(f"{name}.csv"))
    return data.query(query) if query else data
