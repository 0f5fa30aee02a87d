import numpy as np
import pytest

import bayescov as bc
from tests.oracle import from_regressions

# Pourahmadi (1999).
EXAMPLE = np.array([[1.0, 1, 1], [1, 5, 5], [1, 5, 14]])


def test_link_of_the_published_example():
    np.testing.assert_allclose(bc.link(EXAMPLE), [1, 0, 1, 0, np.log(4), np.log(9)], atol=1e-12)
    expected = [[0, 1, 0], [1, np.log(4), 1], [0, 1, np.log(9)]]
    np.testing.assert_allclose(bc.algebra.link_matrix(EXAMPLE), expected, atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 5, 9])
def test_decomposition_recovers_the_regressions_that_made_sigma(n):
    random = np.random.default_rng(n)
    phi = np.tril(random.uniform(-1, 1, (n, n)), -1)
    variances = random.lognormal(size=n)
    sigma = from_regressions(phi, variances)
    T, D = bc.decompose(sigma)
    np.testing.assert_allclose(T, np.eye(n) - phi, atol=1e-10)
    np.testing.assert_allclose(D, np.diag(variances), atol=1e-10)
    np.testing.assert_allclose(bc.compose(np.eye(n) - phi, variances), sigma, rtol=1e-10)
    links = np.r_[phi[np.tril_indices(n, -1)], np.log(variances)]
    np.testing.assert_allclose(bc.link(sigma), links, atol=1e-10)
    np.testing.assert_allclose(bc.inverse_link(links), sigma, rtol=1e-10)


def test_each_map_has_its_inverse():
    links = np.random.default_rng(0).normal(size=(4, 15))
    sigma = bc.inverse_link(links)
    T, D = bc.decompose(sigma)
    np.testing.assert_allclose(bc.link(sigma), links, atol=1e-10)
    np.testing.assert_allclose(bc.compose(T, D), sigma)
    np.testing.assert_allclose(bc.compose(T[0], np.diag(D[0])), sigma[0])
    np.testing.assert_allclose(bc.algebra.inverse_link_matrix(bc.algebra.link_matrix(sigma)), sigma)


def test_compound_symmetry_has_flat_rows():
    T, _ = bc.decompose(0.6 * np.eye(6) + 0.4)
    for t in range(2, 7):
        np.testing.assert_allclose(-T[t - 1, : t - 1], 0.4 / (1 + (t - 2) * 0.4))


def test_first_order_antedependence():
    sd, rho = np.array([1, 2, 0.5, 3]), np.array([0.9, -0.4, 0.3])
    correlation = np.array([[rho[min(i, j) : max(i, j)].prod() for i in range(4)] for j in range(4)])
    sigma = correlation * np.outer(sd, sd)
    assert bc.ad1_log_determinant(sd, rho) == pytest.approx(np.linalg.slogdet(sigma)[1])
    np.testing.assert_allclose(bc.ad1_precision(sd, rho).toarray(), np.linalg.inv(sigma), atol=1e-12)
    assert bc.ad1_precision(sd, rho).nnz == 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bc.decompose([[1, 2], [2, 1]]), "not positive definite"),
        (lambda: bc.decompose([[1, 0], [0.5, 1]]), "not symmetric"),
        (lambda: bc.decompose([1, 2]), "square"),
        (lambda: bc.inverse_link([1, 2]), "not 2"),
        (lambda: bc.compose(EXAMPLE, [1, 1, 1]), "lower triangular"),
        (lambda: bc.compose(np.eye(3), EXAMPLE), "diagonal"),
        (lambda: bc.ad1_precision([1, 1], [1]), "strictly between"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(bc.DataError, match=message):
        call()
