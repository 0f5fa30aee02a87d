import datetime
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import bayescov as bc
from tests.shared import load

DENTAL = load("dental")
AGE, NUMBER = DENTAL["age"], pd.Series(pd.factorize(DENTAL["subject"])[0])
DURATION = pd.to_timedelta(AGE * 30, unit="D")
DATE = pd.Timestamp("2020-01-01") + DURATION
GAPPED = DENTAL["distance"].mask(DENTAL.index == 5)
MIXED = ["007", 7, "7", 7.5, ("a", 1), b"x", "a\0b", "é/ü", datetime.date(2020, 1, 1), uuid.UUID(int=1), 2**70]

COLUMNS = {
    "ordered, unused level": ("sex", pd.Categorical(DENTAL["sex"], ["Male", "Other", "Female"], ordered=True)),
    "numbered levels": ("sex", pd.Categorical(NUMBER % 2, [1, 0])),
    "intervals": ("sex", pd.cut(NUMBER, 2)),
    "bool": ("sex", NUMBER > 9),
    "nullable bool": ("sex", (NUMBER > 9).astype("boolean")),
    "string": ("sex", DENTAL["sex"].astype("string")),
    "arrow text": ("sex", DENTAL["sex"].astype(pd.ArrowDtype(pyarrow.large_string()))),
    "leading zeros": ("subject", NUMBER.map(lambda k: "0" * (k % 3) + str(k // 3 + 1))),
    "mixed objects": ("subject", NUMBER.map(lambda k: MIXED[k] if k < len(MIXED) else k)),
    "long numbers": ("subject", NUMBER.astype("uint64") + 2**63),
    "date": ("age", DATE),
    "zone": ("age", DATE.dt.tz_localize("Europe/Paris")),
    "offset": ("age", DATE.dt.tz_localize(datetime.timezone(datetime.timedelta(hours=5.5)))),
    "date objects": ("age", DATE.dt.date),
    "date levels": ("age", pd.Categorical(DATE, ordered=True)),
    "arrow date": ("age", DATE.astype("date32[pyarrow]")),
    "period": ("age", DATE.dt.to_period("M")),
    "duration": ("age", DURATION.astype("timedelta64[s]")),
    "labels": ("age", "Year " + AGE.astype(str)),
    "narrow": ("age", AGE.astype("int8")),
    "nullable integer": ("distance", (2 * GAPPED).astype("Int64")),
    "nullable float": ("distance", GAPPED.astype("Float32")),
    "half precision": ("distance", GAPPED.astype("float16")),
    "arrow integer": ("distance", (2 * GAPPED).astype("int64[pyarrow]")),
    "decimal": ("distance", GAPPED.astype(object).map(Decimal, na_action="ignore")),
}
# These come back as the NumPy-backed columns that the model made of them.
CONVERTED = {
    "arrow dictionary": ("sex", pd.arrays.ArrowExtensionArray(pyarrow.array(DENTAL["sex"]).dictionary_encode())),
    "dateutil zone": ("age", DATE.dt.tz_localize("dateutil/Europe/Paris")),
    "sparse": ("distance", GAPPED.astype(pd.SparseDtype())),
}


def fitted(data, formula="distance ~ age + sex", subject="subject", time="age"):
    return bc.Model(formula, data, subject, time, bc.CompoundSymmetry()).optimize("ml")


@pytest.mark.parametrize("case", [*COLUMNS, *CONVERTED])
def test_a_column_of_any_type_gives_the_same_model(case, reload):
    name, column = (COLUMNS | CONVERTED)[case]
    fit = fitted(DENTAL.assign(**{name: column}))
    loaded = reload(fit)
    if case in COLUMNS:
        pd.testing.assert_frame_equal(loaded.model.data, fit.model.data, check_exact=True)
    pd.testing.assert_frame_equal(loaded.problem.design.panel.table, fit.design.panel.table, check_exact=True)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert list(map(str, loaded.covariance().index)) == list(map(str, fit.covariance().index))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(216, 0, -2, name="row"),
        pd.Index(NUMBER),
        pd.Index(DENTAL["subject"]),
        pd.CategoricalIndex(DENTAL["sex"]),
        pd.MultiIndex.from_arrays([DENTAL["subject"], DATE.dt.tz_localize("UTC")], names=["a/b", None]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_any_index(index, reload):
    data = DENTAL.set_axis(index)
    pd.testing.assert_frame_equal(reload(fitted(data)).model.data, data)


def test_awkward_names(reload):
    data = DENTAL.rename(columns={"distance": "größe mm/yr", "sex": "row", "subject": "chain", "age": "âge (y)"})
    fit = fitted(data, "np.log(`größe mm/yr`) ~ center(`âge (y)`) + row", "chain", "âge (y)")
    pd.testing.assert_frame_equal(reload(fit).summary(), fit.summary())


def test_polars(reload):
    fit = fitted(polars.from_pandas(DENTAL).with_columns(polars.col("sex").cast(polars.Enum(["Male", "Female"]))))
    pd.testing.assert_frame_equal(reload(fit).model.data, fit.model.data)


def test_only_the_columns_that_are_read_are_kept(reload, path):
    empty = pd.Categorical([np.nan] * len(DENTAL))
    fit = fitted(DENTAL.assign(address="confidential", empty=empty, note=[None, np.nan, pd.NA, 1.0] * 27))
    assert list(reload(fit).model.data) == list(DENTAL)
    assert b"confidential" not in path.read_bytes()
    assert list(reload(fit, columns=["address"]).model.data) == [*DENTAL, "address"]
    pd.testing.assert_frame_equal(reload(fit, columns="all").model.data, fit.model.data)
    with pytest.raises(bc.SpecificationError, match="Did you mean 'address'"):
        fit.save(path, columns=["adress"])


def test_objects_that_cannot_be_stored_are_named(path):
    with pytest.raises(bc.DataError, match="Column 'extra' holds object objects"):
        fitted(DENTAL.assign(extra=object())).save(path, columns="all")
    assert not list(path.parent.iterdir())
