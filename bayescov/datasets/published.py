"""Data sets that are not shipped: get the published wide files, and make them long."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayescov.errors import DataError, listing

ADDRESS = (
    "https://raw.githubusercontent.com/TanchyKing/antedep/355a34576c8e5bf6dce875ea92c774f068fa33f5/data-raw/external/"
)


@dataclass(frozen=True)
class Study:
    """A data set's published files (name to SHA-256), its reader, and the long table they give."""

    checksums: dict[str, str]
    read: Callable[..., pd.DataFrame]
    columns: tuple[str, ...]
    rows: int


def _lengthen(subjects: pd.DataFrame, values: pd.DataFrame, time: str, times: list[int], response: str) -> pd.DataFrame:
    long = subjects.loc[subjects.index.repeat(len(times))].reset_index(drop=True)
    long[time] = np.tile(times, len(subjects))
    long[response] = values.to_numpy().ravel()
    return long


def _read_cattle(first: Path, second: Path) -> pd.DataFrame:
    groups = [pd.read_csv(path, sep=r"\s+", header=None) for path in (first, second)]
    weights = pd.concat(groups)
    labels = ["A"] * len(groups[0]) + ["B"] * len(groups[1])
    calves = pd.DataFrame({"id": range(1, len(weights) + 1), "group": labels})
    return _lengthen(calves, weights, "day", [*range(0, 127, 14), 133], "weight")


def _read_race(path: Path) -> pd.DataFrame:
    wide = pd.read_csv(path)
    runners = pd.DataFrame({"runner": wide["Subject"], "age": wide["Age"]})
    return _lengthen(runners, wide.iloc[:, 2:], "section", list(range(1, 11)), "minutes")


def _read_cochlear(path: Path) -> pd.DataFrame:
    wide = pd.read_csv(path, sep=r"\s+", header=None)
    users = pd.DataFrame({"id": range(1, len(wide) + 1), "group": wide[0]})
    return _lengthen(users, wide.iloc[:, 1:], "month", [1, 9, 18, 30], "score")


STUDIES = {
    "cattle": Study(
        {
            "cattle_growth_data_Treatment_A.txt": ("10670df373f32d3a9fdbca35422ef2f5981108686909505705117944a872c89a"),
            "cattle_growth_data_Treatment_B.txt": ("df16834c68175ce570c81b64c9860ad0141f4be0ad0ad4eb462f53f3281f1ca5"),
        },
        _read_cattle,
        ("id", "day", "group", "weight"),
        660,
    ),
    "race": Study(
        {"100km_race_combined_extracted.csv": ("ae31c66acb446783603cde5733ad025612bbd66747a2cf00ab1d9d1079a0d46f")},
        _read_race,
        ("runner", "age", "section", "minutes"),
        800,
    ),
    "cochlear": Study(
        {"speech_recognition_data.txt": "f939a2b9e35f4757d35e74cfbc5c8a8714663285f835b10f4835e1535c40fab9"},
        _read_cochlear,
        ("id", "group", "month", "score"),
        164,
    ),
}


def load_published(name: str) -> pd.DataFrame:
    """The long table of a study, from the folder in ``BAYESCOV_DATA`` or else from the web."""
    study = STUDIES[name]
    if folder := os.environ.get("BAYESCOV_DATA"):
        table = _from_folder(name, Path(folder).expanduser())
    else:
        table = study.read(*_download(name))
    return table[list(study.columns)]


def _from_folder(name: str, folder: Path) -> pd.DataFrame:
    study = STUDIES[name]
    # The originals go first, because their checksums vouch for every value.
    for place in (folder, folder / "original"):
        paths = [place / file for file in study.checksums]
        if all(path.is_file() for path in paths):
            for path in paths:
                if hashlib.sha256(path.read_bytes()).hexdigest() != study.checksums[path.name]:
                    raise DataError(
                        f"{path} differs from the published file: its SHA-256 checksum does not match. "
                        f"Replace it with an unedited copy of {ADDRESS}{path.name}."
                    )
            return study.read(*paths)
    if (path := folder / f"{name}.csv").is_file():
        return _read_long(name, path)
    state = f"holds neither {name}.csv nor the published files" if folder.is_dir() else "is not a folder"
    raise DataError(
        f"BAYESCOV_DATA names {folder}, which {state}. Put {listing(study.checksums)} from {ADDRESS} "
        "there, or unset BAYESCOV_DATA to download the data."
    )


def _read_long(name: str, path: Path) -> pd.DataFrame:
    study = STUDIES[name]
    problem = (
        f"{path} is not the {name} data, which have {study.rows} rows and the columns "
        f"{listing(study.columns)}. Replace it, or read a table of your own with read_table."
    )
    try:
        table = pd.read_csv(path)
    except (OSError, ValueError) as error:
        raise DataError(problem) from error
    numeric = set(table.select_dtypes("number"))
    measured = set(study.columns) - {"group"}
    if len(table) != study.rows or not set(study.columns) <= set(table) or not measured <= numeric:
        raise DataError(problem)
    return table


def _download(name: str) -> list[Path]:
    import pooch

    checksums = STUDIES[name].checksums
    cache = Path(os.environ.get("BAYESCOV_CACHE") or pooch.os_cache("bayescov")).expanduser()
    store = pooch.create(path=cache, base_url=ADDRESS, registry=checksums)
    remedy = (
        f"Try again when online, or copy {listing(checksums)} from {ADDRESS} into a folder and set the "
        "environment variable BAYESCOV_DATA to that folder. The shipped data sets, such as 'dental', "
        "'milk', 'chicks' and 'btheb', need no download."
    )
    try:
        return [Path(store.fetch(file, downloader=pooch.HTTPDownloader(timeout=20))) for file in checksums]
    except OSError as error:  # Network errors of the requests library are among these.
        raise DataError(
            f"The {name} data could not be downloaded into {cache} ({type(error).__name__}). {remedy}"
        ) from error
    except ValueError as error:
        raise DataError(
            f"The download of the {name} data was discarded: its checksum does not match. {remedy}"
        ) from error
