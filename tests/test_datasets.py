import dataclasses
import functools
import hashlib
import http.server
import shutil
import socket
import subprocess
import sys
import threading

import pandas as pd
import pytest

from bayescov.datasets import load, published
from bayescov.errors import DataError, SpecificationError
from tests.shared import shared_path


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    """Point downloads at a loopback port that is reserved and refuses connections."""
    monkeypatch.delenv("BAYESCOV_DATA", raising=False)
    monkeypatch.setenv("BAYESCOV_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(published, "ADDRESS", f"http://127.0.0.1:{closed.getsockname()[1]}/")
        yield


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that a loopback server publishes."""
    folder = tmp_path / "served"
    folder.mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(published, "ADDRESS", f"http://127.0.0.1:{server.server_port}/")
        yield folder
        server.shutdown()


@pytest.mark.parametrize("name", ["dental", "milk", "schools", "ovary", "penicillin", "epilepsy", "wheeze", "liver"])
def test_shipped_data_equal_the_reference_copies(name):
    pd.testing.assert_frame_equal(load(name), pd.read_csv(shared_path(f"{name}.csv")), check_exact=True)


@pytest.mark.parametrize(
    ("name", "subject", "time", "response", "subjects", "rows"),
    [
        ("schools", "child", "year", "math", 1721, 7230),
        ("ovary", "mare", "k", "follicles", 11, 308),
        ("penicillin", "plate", "position", "diameter", 24, 144),
        ("epilepsy", "subject", "period", "seizures", 59, 236),
        ("wheeze", "child", "age", "wheeze", 537, 2148),
        ("liver", "id", "visit", "log_bilirubin", 312, 1129),
    ],
)
def test_shipped_data_have_one_row_per_subject_and_occasion(name, subject, time, response, subjects, rows):
    data = load(name)
    assert data[subject].nunique() == subjects
    assert len(data) == data[response].count() == rows
    assert not data.duplicated([subject, time]).any()


def test_liver_has_the_trials_arms():
    # As randomised: 158 to D-penicillamine and 154 to placebo.
    assert load("liver").groupby("arm")["id"].nunique().to_dict() == {"drug": 158, "placebo": 154}


def test_chicks_have_diet_as_a_factor():
    chicks = load("chicks")
    assert list(chicks) == ["weight", "day", "chick", "diet"]
    assert len(chicks) == 578
    sizes = chicks.groupby("diet")["chick"].nunique()
    assert sizes.to_dict() == {"diet 1": 20, "diet 2": 10, "diet 3": 10, "diet 4": 10}


def test_btheb_keeps_missed_visits():
    trial = load("btheb")
    assert list(trial) == ["subject", "month", "treatment", "drug", "length", "bdi_pre", "bdi"]
    assert list(trial["treatment"].cat.categories) == ["TAU", "BtheB"]
    assert trial["month"].tolist() == [2, 3, 5, 8] * 100
    # The non-missing counts of bdi.2m to bdi.8m in HSAUR's BtheB.
    assert trial.groupby("month")["bdi"].count().tolist() == [97, 73, 58, 52]


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(SpecificationError, match="Did you mean 'cattle'"):
        load("catle")


def test_shipped_data_need_no_downloader():
    code = "import sys, bayescov.datasets as d; d.load('milk'); print('pooch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("name", published.STUDIES)
@pytest.mark.parametrize("source", ["web", "folder", "subfolder", "long"])
def test_every_source_gives_the_reference_table(name, source, served, monkeypatch):
    if source == "long":
        shutil.copy(shared_path(f"{name}.csv"), served)
    else:
        place = served / "original" if source == "subfolder" else served
        place.mkdir(exist_ok=True)
        for file in published.STUDIES[name].checksums:
            shutil.copy(shared_path(f"original/{file}"), place)
    if source != "web":
        monkeypatch.setenv("BAYESCOV_DATA", str(served))
    pd.testing.assert_frame_equal(load(name), pd.read_csv(shared_path(f"{name}.csv")), check_exact=True)


def test_a_download_is_cached(served, monkeypatch):
    content = b"A 1 2 3 NA\n"
    checksums = {"made_up.txt": hashlib.sha256(content).hexdigest()}
    study = dataclasses.replace(published.STUDIES["cochlear"], checksums=checksums)
    monkeypatch.setitem(published.STUDIES, "cochlear", study)
    (served / "made_up.txt").write_bytes(content)
    first = load("cochlear")
    (served / "made_up.txt").unlink()
    assert first["score"].dropna().tolist() == [1, 2, 3]
    pd.testing.assert_frame_equal(load("cochlear"), first)


@pytest.mark.parametrize("local", [False, True])
def test_an_altered_file_is_refused(served, monkeypatch, local):
    (served / "speech_recognition_data.txt").write_text("A 1 2 3 4\n")
    if local:
        monkeypatch.setenv("BAYESCOV_DATA", str(served))
    with pytest.raises(DataError, match="checksum does not match"):
        load("cochlear")


def test_offline_the_error_says_what_to_do():
    with pytest.raises(DataError, match=r"could not be downloaded.*Treatment_A.*BAYESCOV_DATA"):
        load("cattle")


def test_a_folder_without_the_data_is_reported(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESCOV_DATA", str(tmp_path))
    with pytest.raises(DataError, match=r"holds neither race\.csv"):
        load("race")
    (tmp_path / "race.csv").write_text("runner,age,section,minutes\n1,2,3,4\n")
    with pytest.raises(DataError, match="800 rows"):
        load("race")
