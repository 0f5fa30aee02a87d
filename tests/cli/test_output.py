"""Results that cannot be written whole give one message and a failing status."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

from bayescov.cli import main

MODEL = ["dental.csv", "-q", "--formula", "distance ~ age", "--subject", "subject", "--time", "age"]
FIT = ["fit", *MODEL, "--method", "reml"]
COMMANDS = {
    "fit": FIT,
    "gee": ["fit", *MODEL, "--method", "gee"],
    "explore": ["explore", *MODEL, "--covariance", "cs"],
}
posix = pytest.mark.skipif(os.name != "posix", reason="limits a process")


class FullDisk(io.StringIO):
    def flush(self):
        raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    "arguments",
    [
        *([*command, "--format", form] for command in COMMANDS.values() for form in ("table", "csv", "json")),
        ["--version"],
        ["trial", "--help"],
    ],
    ids=lambda arguments: f"{arguments[0]} {arguments[-1]}",
)
def test_every_command_and_format_reports_a_full_disk(run, monkeypatch, capsys, arguments):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", FullDisk())
        assert main(arguments) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert "incomplete" in message
    assert "No space left" in message


def process(unbuffered, **streams):
    """A fit whose CSV, which is one write, passes a limit of 100 bytes on the size of files."""
    import resource

    return subprocess.run(
        [sys.executable, "-B", "-m", "bayescov", *FIT, "--format", "csv"],
        env={**os.environ, "PYTHONPATH": str(Path(__file__).parents[2]), "PYTHONUNBUFFERED": unbuffered},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)),
        text=True,
        **{"stderr": subprocess.PIPE, **streams},
    )


@posix
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_cut_file_never_has_status_0(run, unbuffered):
    with open("results.csv", "w") as results:
        done = process(unbuffered, stdout=results)
    assert (done.returncode, os.path.getsize("results.csv")) == (2, 100)
    (message,) = done.stderr.splitlines()
    assert message.startswith("bayescov: error: The results are incomplete")


@posix
def test_the_status_tells_when_the_message_is_lost_too(run):
    with open("log.txt", "w") as log:
        assert process("", stdout=log, stderr=log).returncode == 2


@posix
def test_a_closed_pipe(run):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe:
        done = process("", stdout=pipe)
    assert done.returncode == 141
    assert len(done.stderr.splitlines()) == 1
