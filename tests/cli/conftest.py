from typing import NamedTuple

import pytest

from bayescov.cli import main
from tests.shared import load


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in a scratch folder that holds dental.csv."""
    monkeypatch.chdir(tmp_path)
    load("dental").to_csv("dental.csv", index=False)

    def run(*arguments):
        status = main(list(arguments))
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def fit(run):
    """A REML fit to the dental data. Later flags override these."""

    def fit(*flags, file="dental.csv", command="fit"):
        model = ["--formula", "distance ~ age * sex", "--subject", "subject", "--time", "age", "--method", "reml"]
        return run(command, file, *model, *flags)

    return fit
