"""Tab completion offers the documented names, and the classes behind them are few."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import bayescov as bc
from bayescov.base.completion import INTERNALS
from tests.interface import results


def test_the_package_offers_what_loads_on_first_use_without_loading_it():
    script = "import sys, bayescov; names = dir(bayescov); assert 'pymc' not in sys.modules; print(*names)"
    offered = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert set(offered) == {*bc.__all__, "RepeatedNormal", "PrecisionNormal", "pool"}


@pytest.mark.parametrize(
    ("name", "documented", "internal"),
    [
        ("estimate", {"summary", "differences", "converged", "model", "aic"}, {"uncertainty", "problem", "space"}),
        ("posterior", {"loo", "idata", "predict", "chains"}, {"arviz_groups", "label_parameters", "design"}),
        ("gee", {"qic", "coefficients", "marginal_means"}, {"problem", "design"}),
    ],
)
def test_a_fit_offers_its_documented_names_and_keeps_the_others(name, documented, internal):
    fit = results()[name]
    assert documented <= set(dir(fit))
    assert not internal & set(dir(fit))
    assert all(hasattr(fit, each) for each in internal)


def test_a_model_offers_its_arguments_and_methods():
    model = results()["estimate"].model
    assert {"formula", "covariance", "build", "optimize", "replace"} <= set(dir(model))
    assert "problem" not in dir(model)


def test_the_api_page_leaves_out_the_same_names():
    settings = (Path(__file__).parents[1] / "mkdocs.yml").read_text()
    assert set("|".join(re.findall(r"!\^\((.*)\)\$", settings)).split("|")) == INTERNALS
