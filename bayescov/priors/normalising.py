"""The constants that the kernels of `FAMILIES` leave out, which matter once an argument is a parameter."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.priors.families import FAMILIES

Arguments = Mapping[str, NDArray]
# The families that are symmetric about a location, or are halves of one, with their location and scale arguments.
LOCATION_AND_SCALE = {
    **dict.fromkeys(("Normal", "TruncatedNormal", "HalfNormal", "StudentT", "HalfStudentT"), ("mu", "sigma")),
    "LogNormal": ("mu", "sigma"),
    "Cauchy": ("alpha", "beta"),
    "HalfCauchy": ("alpha", "beta"),
    "Laplace": ("mu", "b"),
}
_CONSTANTS: dict[str, Callable[..., NDArray]] = {
    "Exponential": lambda lam: np.log(lam),
    "Gamma": lambda alpha, beta: alpha * np.log(beta) - special.gammaln(alpha),
    "InverseGamma": lambda alpha, beta: alpha * np.log(beta) - special.gammaln(alpha),
    "Beta": lambda alpha, beta: -special.betaln(alpha, beta),
}
_DISTRIBUTION_FUNCTIONS: dict[str, Callable[..., NDArray]] = {
    "Exponential": lambda x, lam: -np.expm1(-lam * x),
    "Gamma": lambda x, alpha, beta: special.gammainc(alpha, beta * x),
    "InverseGamma": lambda x, alpha, beta: special.gammaincc(alpha, beta / x),
    "Beta": lambda x, alpha, beta: special.betainc(alpha, beta, x),
}


def log_constant(name: str, arguments: Arguments) -> NDArray:
    """What makes the kernel a density, less terms that no argument changes."""
    if name in _CONSTANTS:
        return _CONSTANTS[name](**arguments)
    constant = -np.log(arguments[LOCATION_AND_SCALE[name][1]])
    if (nu := arguments.get("nu")) is not None:
        constant = constant - special.betaln(nu / 2, 0.5) - np.log(nu) / 2
    return constant


def is_truncated(name: str, lower: NDArray, upper: NDArray) -> bool:
    """Whether the bounds cut into the family's support."""
    least, most = FAMILIES[name].support
    return bool(np.any(lower > least) or np.any(upper < most))


@np.errstate(divide="ignore")
def log_mass(name: str, arguments: Arguments, lower: NDArray, upper: NDArray) -> NDArray:
    """The log probability between the bounds; infinite where it underflows, which rules those arguments out."""
    if name in _DISTRIBUTION_FUNCTIONS:
        mass = _DISTRIBUTION_FUNCTIONS[name](upper, **arguments) - _DISTRIBUTION_FUNCTIONS[name](lower, **arguments)
    else:
        location, scale = LOCATION_AND_SCALE[name]
        ends = (np.log(lower), np.log(upper)) if name == "LogNormal" else (lower, upper)
        low, high = ((end - arguments.get(location, 0.0)) / arguments[scale] for end in ends)
        # Probabilities near one have no digits left, so a range in the upper tail is reflected.
        sign = np.where(low > 0, -1.0, 1.0)
        mass = sign * (_standard_cdf(name, sign * high, arguments) - _standard_cdf(name, sign * low, arguments))
    return np.where(mass > 0, np.log(mass), np.inf)


def _standard_cdf(name: str, z: NDArray, arguments: Arguments) -> NDArray:
    if name == "Laplace":
        tail = np.exp(-np.abs(z)) / 2
        return np.where(z < 0, tail, 1 - tail)
    if name.endswith("Normal"):
        return special.ndtr(z)
    return special.stdtr(arguments.get("nu", 1.0), z)
