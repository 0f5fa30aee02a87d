"""From partial correlations or angles, which are free, to factors of a correlation matrix."""

from __future__ import annotations

import numpy as np

from bayescov.base.arrays import Array, Namespace
from bayescov.design.layout import Layout
from bayescov.structures.forms import Regression, Root, append


def with_marginal_sd(phi: Array, log_share: Array, log_sd: Array, grid: Layout, xp: Namespace) -> Regression:
    """T and D of SRS, from φ and the log innovation variances of the correlation matrix R."""
    ratio = xp.exp(log_sd[..., grid.later] - log_sd[..., grid.earlier])
    return Regression(phi * ratio, log_share + 2 * log_sd)


def levinson(partial: Array, order: int, xp: Namespace) -> list[Array]:
    """Autoregressive coefficients of orders 1 to ``order``, by lag, from partial autocorrelations."""
    rows = [partial[..., :1]] if order else []
    for k in range(1, order):
        newest = partial[..., k : k + 1]
        rows.append(xp.concatenate([rows[-1] - newest * rows[-1][..., ::-1], newest], axis=-1))
    return rows


def autocorrelations(partial: Array, order: int, count: int, xp: Namespace) -> Array:
    """Those of a stationary AR(``order``) at lags 0 to ``count`` − 1, from its partial autocorrelations."""
    rows = levinson(partial, order, xp)
    rho = xp.ones_like(rows[0])
    # The Yule-Walker equation of order k gives the autocorrelation at k from the shorter ones.
    for row in rows:
        rho = xp.concatenate([rho, xp.sum(row * rho[..., ::-1], axis=-1, keepdims=True)], axis=-1)
    # Later ones follow the autoregression itself. Powers of its companion matrix double their number at each step.
    step = rows[-1][..., None, :] * np.eye(order, 1) + np.eye(order, k=-1)
    states = rho[..., :0:-1][..., None]
    for _ in range(int(np.ceil(np.log2(max(count - order, 1))))):
        states = xp.concatenate([states, step @ states], axis=-1)
        step = step @ step
    return xp.concatenate([rho[..., :order], states[..., 0, :]], axis=-1)[..., :count]


def stationary_regressions(partial: Array, order: int, grid: Layout, xp: Namespace) -> tuple[Array, Array]:
    """φ per pair and the log innovation share per row of a stationary AR(``order``)."""
    if order == 0:
        return np.zeros(grid.n_pairs), np.zeros(grid.n_rows)
    known = grid.predecessors[grid.later]
    phi = xp.concatenate(levinson(partial, order, xp), axis=-1)[..., known * (known - 1) // 2 + grid.steps - 1]
    shares = append(xp.cumsum(xp.log((1 - partial) * (1 + partial)), axis=-1), 0.0, xp)
    return phi, shares[..., np.where(grid.predecessors > 0, grid.predecessors - 1, order)]


def lattice_regressions(partial: Array, grid: Layout, xp: Namespace) -> tuple[Array, Array]:
    """φ and log innovation shares from each pair's correlation given the measurements between them.

    Step k joins row t's forward residual on k − 1 predecessors with row t − 1's backward residual.
    """
    rows = np.arange(grid.n_rows)
    width = grid.band + 1
    previous = np.maximum(rows - 1, 0)
    older = np.arange(width) - 1
    padded = append(partial, 0.0, xp)
    # Each residual is a list of weights on the measurements 0, 1, ... steps back.
    forward = backward = xp.zeros_like(padded[..., :1, None]) + np.tile(np.eye(1, width), (grid.n_rows, 1))
    log_forward = log_backward = xp.zeros_like(padded[..., :1]) + np.zeros(grid.n_rows)
    for k in range(1, width):
        pi = padded[..., grid.pair(rows, k)]
        shifted = backward[..., previous, :][..., np.maximum(older, 0)] * (older >= 0)
        log_shifted = log_backward[..., previous]
        ratio = xp.exp((log_forward - log_shifted) / 2)
        forward, backward = forward - (pi * ratio)[..., None] * shifted, shifted - (pi / ratio)[..., None] * forward
        lost = xp.log((1 - pi) * (1 + pi))
        log_forward = log_forward + lost
        log_backward = log_shifted + lost
    return -forward[..., grid.later, grid.steps], log_forward


def spherical_root(cosine: Array, sine: Array, sd: Array, grid: Layout, xp: Namespace) -> Root:
    """The root of SRS when Lₜⱼ = cosₜⱼ Πₗ₍ₗ<ⱼ₎ sinₜₗ and Lₜₜ = Πₗ sinₜₗ give R = LL'."""
    rows = np.arange(grid.n_rows)
    column = np.arange(grid.longest)
    before = np.where(column > 0, grid.pair(rows[:, None], grid.position[:, None] - column + 1), grid.n_pairs)
    products = xp.cumprod(append(sine, 1.0, xp)[..., before], axis=-1)
    below = cosine * products[..., grid.later, grid.position[grid.earlier]] * sd[..., grid.later]
    return Root(below, products[..., rows, grid.position] * sd)


def root_matrix(partial: Array, sd: Array, layout: Layout, xp: Namespace) -> Array:
    """The Cholesky factor, (..., q, q), from q SDs and each pair's correlation given all before the earlier."""
    factors = spherical_root(partial, xp.sqrt((1 - partial) * (1 + partial)), sd, layout, xp)
    lower, diagonal = factors.arrange(*layout.triangles(np.array([0]), layout.n_rows), xp)
    return (lower + np.eye(layout.n_rows) * diagonal[..., None])[..., 0, :, :]


def markov_regressions(log_rho: Array, grid: Layout, xp: Namespace) -> tuple[Array, Array]:
    """φ and log innovation shares from the log correlation of each pair of neighbours."""
    log_share = append(xp.log(-xp.expm1(2 * log_rho)), 0.0, xp)
    return xp.exp(log_rho), log_share[..., grid.last_pair]
