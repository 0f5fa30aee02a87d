"""The order and the tilts under which a rectangle's weights vary least. Any others would only be less accurate."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.families.interval import UNBOUNDED

# An earlier visit is conditioned on first unless a later one's log probability is this much smaller.
TIE = 1e-5
MOST_STEPS = 50
SETTLED = 1e-9


@np.errstate(all="ignore")
def adapt(covariance: NDArray, ends: NDArray, exact: NDArray, present: NDArray) -> tuple[NDArray, NDArray]:
    """Each subject's order of measurements, and the tilts in that order, both (U, n).

    ``covariance`` is (U, n, n), ``ends`` is (U, n, 2), and the masks are (U, n). What is not ``present`` must have
    the identity's row, and stays last.
    """
    order, root, values = _least_probable_first(covariance, ends, exact, present)
    subjects = np.arange(len(order))[:, None]
    known = exact[subjects, order]
    free = present & ~known
    scale = np.diagonal(root, axis1=1, axis2=2)
    centre = root @ (values * known)[..., None]
    limits = np.where(free[..., None], (ends[subjects, order] - centre) / scale[..., None], [-UNBOUNDED, UNBOUNDED])
    below = np.tril(root / scale[..., None], -1) * free[:, :, None] * free[:, None, :]
    return order, _minimax_tilts(below, limits)


def _least_probable_first(
    covariance: NDArray, ends: NDArray, exact: NDArray, present: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The order of Genz and Bretz (2009), after the exact values; L in that order; and typical standardised values."""
    count, n = exact.shape
    subjects = np.arange(count)
    left = covariance.copy()
    mean, values = np.zeros((2, count, n))
    columns = np.zeros((count, n, n))
    order = np.zeros((count, n), dtype=int)
    taken = np.zeros((count, n), dtype=bool)
    for t in range(n):
        sd = np.sqrt(np.diagonal(left, axis1=1, axis2=2))
        limits = (ends - mean[..., None]) / sd[..., None]
        log_probability, typical, _ = _truncated(limits)
        rank = np.where(exact, -np.inf, np.where(present, np.nan_to_num(log_probability), 1.0) + TIE * np.arange(n))
        order[:, t] = chosen = np.where(taken, np.inf, rank).argmin(axis=1)
        taken[subjects, chosen] = True
        values[:, t] = np.where(exact, limits[..., 0], typical * present)[subjects, chosen]
        columns[:, :, t] = column = left[subjects, chosen] / sd[subjects, chosen, None]
        mean += column * values[:, t, None]
        left -= column[:, :, None] * column[:, None, :]
    return order, np.tril(columns[subjects[:, None], order]), values


def _minimax_tilts(below: NDArray, limits: NDArray) -> NDArray:
    """The tilts that make the largest weight least (Botev 2017), by Newton's method with halved steps.

    With B the strict lower triangle of L over its diagonal, they are B'ψ, where ψ holds the means of the
    standard normals truncated to the limits less (BB' + B + B')ψ.
    """
    coupling = below @ below.mT + below + below.mT

    def residual(some: NDArray, at: NDArray) -> tuple[NDArray, NDArray]:
        _, mean, variance = _truncated(limits[some] - coupling[some] @ at[..., None])
        return mean - at, np.clip(1 - variance, 0, 1 - 1e-9)

    means = np.zeros(below.shape[:2])
    moving = np.arange(len(means))
    gap, narrowing = residual(moving, means)
    length = np.ones(len(means))
    for _ in range(MOST_STEPS):
        moving = np.flatnonzero(np.abs(gap).max(axis=1) > SETTLED)
        if not len(moving):
            break
        slope = np.eye(means.shape[1]) + narrowing[moving, :, None] * coupling[moving]
        trial = means[moving] + length[moving, None] * np.linalg.solve(slope, gap[moving, :, None])[..., 0]
        new_gap, new_narrowing = residual(moving, trial)
        gains = np.sum(new_gap**2, axis=1) < np.sum(gap[moving] ** 2, axis=1)
        length[moving] = np.where(gains, np.minimum(2 * length[moving], 1), length[moving] / 2)
        means[moving[gains]] = trial[gains]
        gap[moving[gains]] = new_gap[gains]
        narrowing[moving[gains]] = new_narrowing[gains]
    found = np.abs(gap).max(axis=1) < 1e-3
    return np.where(found[:, None], (means[:, None, :] @ below)[:, 0], 0.0)


def _truncated(limits: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The log probability, the mean and the variance of a standard normal between limits (..., 2)."""
    sign = np.where(limits.sum(axis=-1) > 0, -1.0, 1.0)
    low = np.minimum(sign * limits[..., 0], sign * limits[..., 1])
    high = np.maximum(sign * limits[..., 0], sign * limits[..., 1])
    log_high = special.log_ndtr(high)
    log_probability = log_high + np.log(-np.expm1(special.log_ndtr(low) - log_high))
    at_low, at_high = (np.exp(-(end**2) / 2 - log_probability) / np.sqrt(2 * np.pi) for end in (low, high))
    mean = at_low - at_high
    return log_probability, sign * mean, 1 + low * at_low - high * at_high - mean**2
