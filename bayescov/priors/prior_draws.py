"""Draws from the priors, truncated as they are in the posterior."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # scipy.stats is slow to import, and loads when first used
from numpy.typing import NDArray

from bayescov.errors import SpecificationError, listing
from bayescov.priors.assignment import JointPrior
from bayescov.priors.links import NestedPrior
from bayescov.priors.pieces import Piece

# Each family of `FAMILIES` that is not flat. The bounds do the halving and the truncation.
DISTRIBUTIONS: dict[str, Callable[..., Any]] = {
    "Normal": lambda mu, sigma: scipy.stats.norm(mu, sigma),
    "TruncatedNormal": lambda mu, sigma, **_: scipy.stats.norm(mu, sigma),
    "HalfNormal": lambda sigma: scipy.stats.norm(0, sigma),
    "StudentT": lambda nu, mu, sigma: scipy.stats.t(nu, mu, sigma),
    "HalfStudentT": lambda nu, sigma: scipy.stats.t(nu, 0, sigma),
    "Cauchy": lambda alpha, beta: scipy.stats.cauchy(alpha, beta),
    "HalfCauchy": lambda beta: scipy.stats.cauchy(0, beta),
    "Laplace": lambda mu, b: scipy.stats.laplace(mu, b),
    "LogNormal": lambda mu, sigma: scipy.stats.lognorm(sigma, scale=np.exp(mu)),
    "Exponential": lambda lam: scipy.stats.expon(scale=1 / lam),
    "Gamma": lambda alpha, beta: scipy.stats.gamma(alpha, scale=1 / beta),
    "InverseGamma": lambda alpha, beta: scipy.stats.invgamma(alpha, scale=beta),
    "Beta": lambda alpha, beta: scipy.stats.beta(alpha, beta),
}
REJECTION_ROUNDS = 200
REJECTION_BATCH = 2_000
MOST_ROUNDS_OF_REJECTION = 300


def draw_prior(prior: JointPrior, count: int, random: np.random.Generator) -> NDArray:
    """Draws of (β, θ), (count, p + K), strictly within ``prior.bounds``. Refuses an improper prior."""
    titles = prior.blocks.titles
    if prior.improper.any():
        raise SpecificationError(
            f"Nothing can be drawn from the flat prior on {listing(titles[prior.improper], 4)}. "
            "Give a proper prior, or use the defaults (priors=None)."
        )
    values = np.empty((count, prior.blocks.size))
    parts: list[Piece | NestedPrior] = [*prior.pieces, *prior.links]
    for part in parts:
        lower, upper = prior.bounds.lower[part.index], prior.bounds.upper[part.index]
        name = part.family if isinstance(part, NestedPrior) else part.prior.name
        if isinstance(part, Piece) and not part.prior.in_numpy:
            draws = _by_rejection(part, lower, upper, count, random)
        elif isinstance(part, Piece) and part.prior.is_correlated_normal:
            unlimited = np.isinf([lower, upper]).all()
            draws = _correlated(part, count, random) if unlimited else _by_rejection(part, lower, upper, count, random)
        else:
            arguments = part.arguments_at(values) if isinstance(part, NestedPrior) else part.prior.arguments
            draws = by_inversion(name, arguments, lower, upper, random.uniform(size=(count, len(lower))))
        if (failed := ~np.isfinite(draws).all(axis=0)).any():
            raise SpecificationError(
                f"The {name} prior on {listing(titles[part.index[failed]], 4)} has almost no mass on "
                "finite values that the parameter can take, so it cannot be drawn from. Move or narrow it."
            )
        values[:, part.index] = np.clip(draws, np.nextafter(lower, upper), np.nextafter(upper, lower))
    return values


def by_inversion(name: str, arguments: dict[str, NDArray], lower: NDArray, upper: NDArray, share: NDArray) -> NDArray:
    """Quantiles of a distribution that is truncated to a range."""
    if name not in DISTRIBUTIONS:
        return lower + share * (upper - lower)
    law = DISTRIBUTIONS[name](**arguments)
    # Probabilities near one have no digits left, so a range in the upper tail is measured from above.
    from_below = law.ppf(law.cdf(lower) + share * (law.cdf(upper) - law.cdf(lower)))
    from_above = law.isf(law.sf(upper) + share * (law.sf(lower) - law.sf(upper)))
    return np.where(law.cdf(lower) > 0.5, from_above, from_below)


def _correlated(piece: Piece, count: int, random: np.random.Generator) -> NDArray:
    return piece.prior.arguments["mu"] + random.normal(size=(count, len(piece.index))) @ piece.prior.arguments["chol"].T


def _by_rejection(piece: Piece, lower: NDArray, upper: NDArray, count: int, random: np.random.Generator) -> NDArray:
    """PyMC's draws that fall within the bounds; NaN where too few do."""
    from bayescov.priors.symbolic import compile_draws

    shape = (max(count, REJECTION_BATCH), len(lower))
    draw = compile_draws(piece.prior.name, piece.prior.arguments, shape, int(random.integers(2**31)))
    values = np.full((count, len(lower)), np.nan)
    filled = np.zeros(len(lower), dtype=int)
    for _ in range(REJECTION_ROUNDS):
        with np.errstate(all="ignore"):
            batch = draw()
        inside = (lower < batch) & (batch < upper)
        if piece.prior.multivariate:
            inside &= inside.all(axis=1, keepdims=True)
        for entry in np.flatnonzero(filled < count):
            kept = batch[inside[:, entry], entry][: count - filled[entry]]
            values[filled[entry] : filled[entry] + len(kept), entry] = kept
            filled[entry] += len(kept)
        if filled.min() == count:
            break
    return values


def draw_rising(
    prior: JointPrior, place: slice, entries: Callable[[NDArray], NDArray], count: int, random: np.random.Generator
) -> NDArray:
    """`draw_prior`, given that a block rises. ``entries`` gives it whole, and ``place`` is that of its free part."""
    values = draw_prior(prior, count, random)
    ordered = values.copy()
    ordered[:, place] = np.sort(values[:, place])
    # Sorting is exact where the prior treats the entries alike, as the default does.
    probe = draw_prior(prior, 1, random)[0]
    turned = probe.copy()
    turned[place] = np.roll(probe[place], 1)
    is_alike = np.isclose(prior.log_density(probe)[0], prior.log_density(turned)[0], rtol=1e-12)
    if is_alike and (np.diff(entries(ordered)) > 0).all():
        return ordered
    kept = values[:0]
    for _ in range(MOST_ROUNDS_OF_REJECTION):
        kept = np.r_[kept, values[(np.diff(entries(values)) > 0).all(axis=1)]]
        if len(kept) >= count:
            return kept[:count]
        values = draw_prior(prior, max(count, 100), random)
    raise SpecificationError(
        "The priors seldom put the thresholds in rising order. Centre them in order, or give them all the same prior."
    )
