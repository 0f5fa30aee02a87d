"""Wide files with several sets of columns, and results beyond a limit, against the same data in a plain file."""

import numpy as np
import pandas as pd
import pytest

from tests.shared import load

DENTAL = load("dental").assign(dose=np.random.default_rng(0).integers(0, 9, 108))


def write_wide(data, **patterns):
    """Each column as a set, whose names are a pattern with the age in it."""
    wide = data.pivot(index=["subject", "sex"], columns="age", values=list(patterns))
    wide.columns = [patterns[name].format(age) for name, age in wide.columns]
    wide.assign(q1="ill", q2=[1, "ill", 2] * 9).to_csv("wide.csv")


@pytest.mark.parametrize(
    "formula", ["distance ~ age", "distance ~ age + dose", "dose ~ age", "np.log(distance) + dose ~ age"]
)
@pytest.mark.parametrize("pattern", ["{}", "_year_{}"])
def test_the_formula_names_the_sets(fit, formula, pattern):
    DENTAL.to_csv("long.csv", index=False)
    write_wide(DENTAL, dose="Dose" + pattern, distance="distance" + pattern)
    flags = ["--formula", formula, "--covariance", "cs"]
    expected = fit(*flags, file="long.csv")
    assert expected.status == 0, expected.err
    assert fit(*flags, "--wide", file="wide.csv") == expected


def test_a_response_that_names_no_set(fit):
    write_wide(DENTAL, dose="dose{}", distance="jaw{}")
    refused = fit("--wide", file="wide.csv")
    assert refused.status == 2
    assert "Call the response 'dose' or 'jaw' or 'q'" in refused.err
    pd.read_csv("wide.csv").drop(columns=["q1", "q2"]).to_csv("wide.csv", index=False)
    taken = fit("--wide", "--formula", "distance ~ age + dose8", file="wide.csv")
    assert taken.status == 0
    assert "Took 'jaw8'" in taken.err


def test_one_measurement_in_two_units_of_time_is_refused(fit):
    write_wide(DENTAL, dose="distance_month{}", distance="distance_year{}")
    assert "different units" in fit("--wide", file="wide.csv").err


@pytest.mark.parametrize("file", ["long.csv", "long.parquet", "wide.csv"])
@pytest.mark.parametrize("limit", [21.2, 25.2])
def test_a_response_with_limits(fit, file, limit):
    is_low = DENTAL["distance"] < limit
    written = DENTAL.assign(distance=DENTAL["distance"].astype(str).mask(is_low, f"<{limit}"))
    written.to_csv("long.csv", index=False)
    written.to_parquet("long.parquet")
    write_wide(written, distance="distance{}")
    DENTAL.assign(distance=DENTAL["distance"].clip(lower=limit)).to_csv("clipped.csv", index=False)
    flags = ["--covariance", "Independent", "--method", "ml", *(["--wide"] if file == "wide.csv" else [])]

    refused = fit(*flags, file=file)
    assert refused.status == 2
    assert "--censored distance" in refused.err
    advised = refused.err.partition("--censored ")[2].split()[0]
    for name in {advised, "distance"}:
        read = fit(*flags, "--censored", name, file=file)
        stated = fit(*flags[:4], "--lower", str(limit), file="clipped.csv")
        assert read.out.partition("Values at")[0] == stated.out.partition("Values at")[0] != ""
        assert "biases" not in read.err
    heavy = fit(*flags, "--censored", "distance", "--family", "t", file=file)
    assert f"{is_low.sum()} of the 108 values of 'distance' lie beyond a limit" in heavy.err
