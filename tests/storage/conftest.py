import json

import h5netcdf
import pytest

import bayescov as bc
from bayescov.analysis.storage.archive import DESCRIPTIONS
from bayescov.analysis.storage.netcdf import digest
from tests.shared import load


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


@pytest.fixture
def reload(path):
    def reload(fit, **options):
        fit.save(path, **options)
        return bc.load(path)

    return reload


@pytest.fixture(scope="package")
def estimate():
    return bc.Model("distance ~ age * sex", load("dental"), "subject", "age", bc.ModifiedCholesky()).optimize("reml")


@pytest.fixture
def edited(estimate, path):
    """Save a fit, and change one part of its description, with a checksum to match."""

    def edited(part, change, fit=estimate):
        fit.save(path)
        with h5netcdf.File(path, "a") as file:
            description = json.loads(file.attrs[part])
            change(description)
            file.attrs[part] = json.dumps(description)
            file.attrs["sha256"] = digest(file, DESCRIPTIONS)
        return path

    return edited
