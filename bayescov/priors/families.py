"""The distributions that need no compiler, under PyMC's names and arguments."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Kernel = Callable[..., tuple[NDArray, NDArray]]
REQUIRED = None
REAL, POSITIVE, UNIT = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)


@dataclass(frozen=True)
class PriorFamily:
    """A univariate distribution.

    Attributes
    ----------
    defaults
        Its arguments; None marks one that must be given.
    positive
        The arguments that must exceed zero.
    kernel
        ``kernel(x, **arguments)`` gives the log density, less its constant, and its derivative.
    """

    defaults: dict[str, float | None]
    positive: tuple[str, ...]
    support: tuple[float, float]
    kernel: Kernel


def _flat(x: NDArray, **_: NDArray) -> tuple[NDArray, NDArray]:
    return np.zeros_like(x), np.zeros_like(x)


def _normal(x: NDArray, sigma: NDArray, mu: NDArray | float = 0.0, **_: NDArray) -> tuple[NDArray, NDArray]:
    z = (mu - x) / sigma
    return -0.5 * z * z, z / sigma


def _student(x: NDArray, nu: NDArray | float, sigma: NDArray, mu: NDArray | float = 0.0) -> tuple[NDArray, NDArray]:
    z = (x - mu) / sigma
    return -0.5 * (nu + 1) * np.log1p(z * z / nu), -(nu + 1) * z / (sigma * (nu + z * z))


def _cauchy(x: NDArray, beta: NDArray, alpha: NDArray | float = 0.0) -> tuple[NDArray, NDArray]:
    return _student(x, 1.0, beta, alpha)


def _laplace(x: NDArray, mu: NDArray, b: NDArray) -> tuple[NDArray, NDArray]:
    return -np.abs(x - mu) / b, -np.sign(x - mu) / b


def _log_normal(x: NDArray, mu: NDArray, sigma: NDArray) -> tuple[NDArray, NDArray]:
    log = np.log(x)
    value, slope = _normal(log, sigma, mu)
    return value - log, (slope - 1) / x


def _exponential(x: NDArray, lam: NDArray) -> tuple[NDArray, NDArray]:
    return -lam * x, -lam + 0 * x


def _gamma(x: NDArray, alpha: NDArray, beta: NDArray) -> tuple[NDArray, NDArray]:
    return (alpha - 1) * np.log(x) - beta * x, (alpha - 1) / x - beta


def _inverse_gamma(x: NDArray, alpha: NDArray, beta: NDArray) -> tuple[NDArray, NDArray]:
    return -(alpha + 1) * np.log(x) - beta / x, (beta / x - alpha - 1) / x


def _beta(x: NDArray, alpha: NDArray, beta: NDArray) -> tuple[NDArray, NDArray]:
    return (alpha - 1) * np.log(x) + (beta - 1) * np.log1p(-x), (alpha - 1) / x - (beta - 1) / (1 - x)


_SHAPES: dict[str, float | None] = {"alpha": REQUIRED, "beta": REQUIRED}
FAMILIES = {
    "Flat": PriorFamily({}, (), REAL, _flat),
    "HalfFlat": PriorFamily({}, (), POSITIVE, _flat),
    "Uniform": PriorFamily({"lower": 0.0, "upper": 1.0}, (), REAL, _flat),
    "Normal": PriorFamily({"mu": 0.0, "sigma": 1.0}, ("sigma",), REAL, _normal),
    "TruncatedNormal": PriorFamily(
        {"mu": 0.0, "sigma": 1.0, "lower": -np.inf, "upper": np.inf}, ("sigma",), REAL, _normal
    ),
    "HalfNormal": PriorFamily({"sigma": 1.0}, ("sigma",), POSITIVE, _normal),
    "StudentT": PriorFamily({"nu": REQUIRED, "mu": 0.0, "sigma": 1.0}, ("nu", "sigma"), REAL, _student),
    "HalfStudentT": PriorFamily({"nu": REQUIRED, "sigma": 1.0}, ("nu", "sigma"), POSITIVE, _student),
    "Cauchy": PriorFamily(_SHAPES, ("beta",), REAL, _cauchy),
    "HalfCauchy": PriorFamily({"beta": REQUIRED}, ("beta",), POSITIVE, _cauchy),
    "Laplace": PriorFamily({"mu": REQUIRED, "b": REQUIRED}, ("b",), REAL, _laplace),
    "LogNormal": PriorFamily({"mu": 0.0, "sigma": 1.0}, ("sigma",), POSITIVE, _log_normal),
    "Exponential": PriorFamily({"lam": REQUIRED}, ("lam",), POSITIVE, _exponential),
    "Gamma": PriorFamily(_SHAPES, ("alpha", "beta"), POSITIVE, _gamma),
    "InverseGamma": PriorFamily(_SHAPES, ("alpha", "beta"), POSITIVE, _inverse_gamma),
    "Beta": PriorFamily(_SHAPES, ("alpha", "beta"), UNIT, _beta),
}
