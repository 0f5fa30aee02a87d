"""Large data take a chunked path, which small limits reach here."""

import numpy as np
import pytest

import bayescov as bc
from bayescov.design import mean
from tests.cases import make, simulate

DATA = simulate(150).assign(site=lambda data: np.where(data.id == 149, "rare", np.where(data.id % 3, "big", "small")))


@pytest.mark.parametrize(
    ("formula", "chunked"),
    [
        ("y ~ arm * C(time) + site + x", True),
        ("y ~ poly(x, 3) * arm + bs(time, df=4) + scale(x):time", True),
        ("y ~ C(np.floor(x)) + C(site, contr.sum)", True),
        ("y ~ I(x - x.mean()) + arm", False),
    ],
)
def test_chunks_give_the_same_fit(formula, chunked, monkeypatch):
    whole = make(DATA, bc.Unstructured(), formula)
    monkeypatch.setattr(mean, "CHUNK_ROWS", 100)
    monkeypatch.setattr("bayescov.base.chunks.CHUNK_VALUES", 100)
    pieces = make(DATA, bc.Unstructured(), formula)
    assert isinstance(pieces.problem.design.mean.stored, np.ndarray) != chunked
    assert pieces.problem.design.terms == whole.problem.design.terms
    np.testing.assert_allclose(pieces.optimize().values, whole.optimize().values, atol=1e-7)


def test_an_undefined_value_in_a_late_chunk_is_named(monkeypatch):
    monkeypatch.setattr(mean, "CHUNK_ROWS", 100)
    row = DATA.index[DATA.id == 148][0]
    with pytest.raises(bc.DataError, match=f"in row {row}"):
        make(DATA.assign(x=DATA.x.where(DATA.index != row, -50)), bc.Independent(), "y ~ np.log(x + 10)")
