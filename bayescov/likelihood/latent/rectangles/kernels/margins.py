"""The ends of each latent interval, Φ⁻¹(F(y − 1)) and Φ⁻¹(F(y)), with their derivatives. Tails are on the log scale."""

from __future__ import annotations

import math

from bayescov.families.interval import COUNT, LOGISTIC, UNBOUNDED
from bayescov.likelihood.compiled.kernels.compilation import subroutine
from bayescov.likelihood.latent.rectangles.frame import Margins
from bayescov.likelihood.latent.rectangles.kernels.special import LOG_2, PEAK, depth

# A sum of probabilities stops at a term this small a share of it, and gives up after this many terms.
NEGLIGIBLE = 1e-17
MOST_TERMS = 10_000_000
# Where a count is less probable than this, one minus the sum up to it could lose too many digits.
IMPROBABLE = math.log(1e-5)
# Past this many terms, a series gives the rest of a sum of logarithms to 1e-13.
MOST_LOGARITHMS = 30.0


@subroutine
def fill_ends(margins: Margins) -> None:
    """Turn the family's two numbers for each measurement into its ends, and fill in their slopes."""
    for m in range(margins.size):
        if margins.kind == COUNT:
            _count_ends(margins, m, margins.response[m], margins.ends[2 * m], margins.ends[2 * m + 1])
            continue
        for side in range(2):
            end = margins.ends[2 * m + side]
            slope = 1.0
            if margins.kind == LOGISTIC and abs(end) < UNBOUNDED / 2:
                log_rest = -math.log1p(math.exp(-abs(end)))
                log_tail = log_rest - abs(end)
                size = depth(log_tail)
                slope = math.exp(log_tail + log_rest + size * size / 2) / PEAK
                end = size if end > 0 else -size
            margins.ends[2 * m + side] = end
            margins.slopes[4 * m + 3 * side] = slope


@subroutine
def _count_ends(margins: Margins, m: int, count: float, log_mean: float, dispersion: float) -> None:
    """For a negative binomial with variance μ + dispersion·μ², which is a Poisson at zero."""
    mean = math.exp(log_mean)
    log_mass, by_dispersion = _log_mass(count, log_mean, dispersion)
    # Sum the side on which the terms fall away, unless it is a long upper tail that the lower side gives as well.
    upwards = count > mean and log_mass < IMPROBABLE
    beyond, beyond_slope = _sum_beyond(count, mean, dispersion, by_dispersion, upwards)
    sign = -1.0 if upwards else 1.0
    for side in range(2):
        at = 2 * m + side
        if side == 0 and count == 0:
            margins.ends[at] = -UNBOUNDED
            margins.slopes[2 * at] = margins.slopes[2 * at + 1] = 0.0
            continue
        own = 0.0 if (side == 1) == upwards else 1.0
        log_tail = log_mass + math.log(beyond + own)
        is_small = log_tail < -LOG_2
        size = depth(log_tail if is_small else math.log(-math.expm1(log_tail)))
        margins.ends[at] = -sign * size if is_small else sign * size
        # P(count)/φ(end). By log μ, F(y) falls by P(y)·μ(1 + dispersion·y)/(1 + dispersion·μ).
        ratio = math.exp(log_mass + size * size / 2) / PEAK
        margins.slopes[2 * at] = -ratio * (mean * (1 + dispersion * count) / (1 + dispersion * mean) if side else count)
        margins.slopes[2 * at + 1] = sign * ratio * (beyond_slope + own * by_dispersion)


@subroutine
def _sum_beyond(count: float, mean: float, dispersion: float, score: float, upwards: bool) -> tuple[float, float]:
    """The probability of the counts above or below one, and its derivative by the dispersion, over P(count)."""
    rate = mean / (1 + dispersion * mean)
    term = 1.0
    total = slope = 0.0
    k = count
    for _ in range(MOST_TERMS):
        if upwards:
            grown = 1 + dispersion * k
            term *= rate * grown / (k + 1)
            score += k / grown - rate
            k += 1
        elif k > 0:
            k -= 1
            grown = 1 + dispersion * k
            term *= (k + 1) / (rate * grown)
            score -= k / grown - rate
        else:
            return total, slope
        total += term
        slope += term * score
        if not term > NEGLIGIBLE * total:
            return total, slope
    return math.nan, math.nan


@subroutine
def _log_mass(count: float, log_mean: float, dispersion: float) -> tuple[float, float]:
    """log P(count), and its derivative by the dispersion."""
    mean = math.exp(log_mean)
    poisson = count * log_mean - math.lgamma(count + 1)
    if dispersion == 0:
        return poisson - mean, 0.0
    # Σ log(1 + k·dispersion) over k < count, which is log Γ(shape + count) − log Γ(shape) − count·log shape.
    rising = slope = k = 0.0
    while k < min(count, MOST_LOGARITHMS):
        rising += math.log1p(k * dispersion)
        slope += k / (1 + k * dispersion)
        k += 1
    if k < count:
        for end, sign in ((count, 1.0), (k, -1.0)):
            # The Euler-Maclaurin formula, for the rest of that sum.
            grown = 1 + end * dispersion
            small = dispersion / grown
            series = small * (1 / 12 - small**2 * (1 / 360 - small**2 / 1260))
            rising += sign * ((1 / small - 0.5) * math.log1p(end * dispersion) - end + series)
            by_series = (1 / 12 - small**2 * (1 / 120 - small**2 / 252)) / grown**2
            slope += sign * (end * end * _log_remainder(end * dispersion) - end / (2 * grown) + by_series)
    spread = dispersion * mean
    value = poisson + rising - (count + 1 / dispersion) * math.log1p(spread)
    return value, slope + (mean - count) * mean / (1 + spread) - mean * mean * _log_remainder(spread)


@subroutine
def _log_remainder(x: float) -> float:
    """(x − log(1 + x))/x², which keeps its digits near zero."""
    if x < 1e-3:
        return 1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))
    return (x - math.log1p(x)) / (x * x)
