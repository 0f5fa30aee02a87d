"""A distribution with constant arguments on some entries of the flat parameter vector."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from bayescov.errors import SpecificationError
from bayescov.priors.families import FAMILIES
from bayescov.priors.prior import Prior


@dataclass(frozen=True, eq=False)
class Piece:
    """One distribution on some entries of the flat parameter vector.

    A univariate prior has one value of each argument per entry.
    """

    index: NDArray
    prior: Prior

    def kernel(self) -> Callable[[NDArray], tuple[NDArray, NDArray]]:
        """A function from the entries to their log density, up to a constant, and its gradient."""
        name = self.prior.name
        arguments = self.prior.arguments
        if self.prior.is_correlated_normal:
            whitener = linalg.solve_triangular(arguments["chol"], np.eye(len(self.index)), lower=True)
            return partial(_correlated_normal, arguments["mu"], whitener)
        if self.prior.in_numpy:
            kernel = FAMILIES[name].kernel
            return lambda values: kernel(values, **arguments)
        from bayescov.priors.symbolic import compile_kernel

        return compile_kernel(name, arguments)

    def describe(self, place: int | None = None) -> str:
        """As text, for one entry or for all. A correlated normal is shown by its margins."""
        prior = self.prior
        ending = ""
        if prior.is_correlated_normal:
            sd = np.linalg.norm(prior.arguments["chol"], axis=1)
            prior = broadcast(Prior("Normal", mu=prior.arguments["mu"], sigma=sd), "", sd.shape)
            ending = ", correlated"
        return repr(prior if place is None or prior.multivariate else select(prior, place)) + ending


def _correlated_normal(mu: NDArray, whitener: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
    z = whitener @ (mu - values)
    return -0.5 * z * z, z @ whitener


def _with(prior: Prior, arguments: dict[str, NDArray], support: list[NDArray]) -> Prior:
    """A copy with its arguments and support rearranged. It was checked when first made."""
    copy = object.__new__(Prior)
    copy.__dict__.update(prior.__dict__, arguments=arguments, support=tuple(support))
    return copy


def broadcast(prior: Prior, title: str, shape: tuple[int, ...]) -> Prior:
    """The prior with one value of each argument per entry, in a flat array."""

    def by_term(value: NDArray, table: tuple[int, ...]) -> NDArray:
        return np.array(np.broadcast_to(value, (*(shape or (1,)), *table))).reshape(-1, *table)

    try:
        if not prior.multivariate:
            arguments = {key: by_term(value, prior.table_shape) for key, value in prior.arguments.items()}
            return _with(prior, arguments, [by_term(end, ()) for end in prior.support])
    except ValueError:
        pass
    raise SpecificationError(
        f"The prior {prior!r} does not fit {title!r}, which has shape {shape}. "
        "Give each argument as one number, or one per term."
    )


def select(prior: Prior, places: Any) -> Prior:
    """Some entries of a prior that has been broadcast."""
    arguments = {key: value[places] for key, value in prior.arguments.items()}
    return _with(prior, arguments, [end[places] for end in prior.support])


def merge(pieces: list[Piece]) -> list[Piece]:
    """Join univariate pieces of one family, keeping entries in order."""
    families: dict[Any, list[Piece]] = {}
    for piece in pieces:
        apart = piece.prior.multivariate or piece.prior.table_shape
        key = id(piece) if apart else (piece.prior.name, frozenset(piece.prior.arguments))
        families.setdefault(key, []).append(piece)
    return [alike[0] if len(alike) == 1 else _join(alike) for alike in families.values()]


def _join(alike: list[Piece]) -> Piece:
    index = np.concatenate([piece.index for piece in alike])
    priors = [piece.prior for piece in alike]
    arguments = {key: np.concatenate([prior.arguments[key] for prior in priors]) for key in priors[0].arguments}
    support = [np.concatenate([prior.support[end] for prior in priors]) for end in (0, 1)]
    joined = _with(priors[0], arguments, support)
    return Piece(np.sort(index), select(joined, np.argsort(index)))
