"""Size limits, and a single series."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import bayescov as bc


def series(subjects, length):
    rows = np.arange(subjects * length)
    return pd.DataFrame({"id": rows // length, "t": rows % length, "y": np.sin(rows**2.0)})


@pytest.mark.parametrize(
    ("structure", "length", "limit"),
    [
        (bc.Unstructured(), 2001, "80"),
        (bc.Shrinkage("1", "1"), 2001, "88"),
        (bc.ModifiedCholesky("1", "1"), 2001, "2,000"),
        (bc.Exponential(), 200_001, "200,000"),
    ],
)
def test_the_message_has_the_limit_that_applies_and_advises_another_structure(structure, length, limit):
    with pytest.raises(bc.SizeError, match=f"at most {limit} occasions") as refusal:
        bc.Model("y ~ t", series(2, length), "id", "t", structure)
    assert str(refusal.value).count(type(structure).__name__) == 1


@pytest.mark.parametrize("formula", ["y ~ C(id)", "y ~ C(id // 100):C(id % 100)"])
def test_a_design_too_big_for_memory_is_never_allocated(formula):
    data = series(9000, 10)
    tracemalloc.start()
    try:
        with pytest.raises(bc.SizeError, match="250,000,000 values"):
            bc.Model(formula, data, "id", "t", bc.Independent())
        assert tracemalloc.get_traced_memory()[1] < 5e8  # the design would take 6.5e9
    finally:
        tracemalloc.stop()


def one_series():
    random = np.random.default_rng(1)
    errors = np.zeros(60)
    for t in range(1, 60):
        errors[t] = 0.7 * errors[t - 1] + random.normal()
    x = random.normal(size=60)
    return pd.DataFrame({"id": 1, "year": np.arange(1900, 1960), "x": x, "y": 5 + x + errors})


@pytest.mark.parametrize("structure", [bc.Autoregressive(), bc.Exponential()])
def test_one_long_series(structure):
    fit = bc.Model("y ~ x", one_series(), "id", "year", structure).optimize("reml")
    assert fit.log_likelihood == pytest.approx(-77.106229, abs=1e-4)  # nlme::gls with corAR1
    assert fit.predict(pd.DataFrame({"id": [1], "year": 1961, "x": 0.0}), given="data").notna().all(axis=None)


@pytest.mark.parametrize(
    "structure",
    [bc.Unstructured(), bc.Toeplitz(), bc.CompoundSymmetry(), bc.Antedependence(1), bc.Independent(heterogeneous=True)],
)
def test_what_one_series_cannot_identify_is_refused(structure):
    with pytest.raises(bc.DataError, match="one subject"):
        bc.Model("y ~ x", one_series(), "id", "year", structure)
