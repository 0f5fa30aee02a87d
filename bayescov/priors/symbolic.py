"""Priors that only PyMC knows. Importing this module imports PyMC."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pytensor.compile.mode import Mode

from bayescov.errors import SpecificationError, suggestion, thread_filter

MULTIVARIATE = ("MvNormal", "MvStudentT")
# Continuous distributions that some versions of PyMC list elsewhere, or not at all.
UNLISTED = ("LogitNormal", "NormalMixture")
INTERPRETED = Mode(linker="py", optimizer="fast_compile")
# PyTensor's settings belong to the whole process.
_settings_lock = threading.RLock()


@contextmanager
def own_graphs() -> Iterator[Any]:
    """Build graphs in double precision and with no compiler, in a model apart from any that the user has open."""
    with (
        _settings_lock,
        pytensor.config.change_flags(floatX="float64", cxx=""),
        thread_filter("ignore", FutureWarning, "SplineWrapper should implement"),  # PyTensor's notice to PyMC
        pm.Model(model=None) as model,
    ):
        yield model


def pymc_arguments(name: str, arguments: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """The arguments as PyMC takes them. `Interpolated` takes one table, which all its terms share."""
    if name == "Interpolated":
        return {key: np.array(value.reshape(-1, value.shape[-1])[0]) for key, value in arguments.items()}
    return dict(arguments)


def inspect_distribution(name: str, arguments: Mapping[str, NDArray]) -> tuple[bool, tuple[Any, Any]]:
    """Check a distribution and its arguments. Returns whether it is multivariate, and its support."""
    _check_names(name, arguments)
    try:
        with own_graphs() as model, np.errstate(all="ignore"):
            variable = getattr(pm, name)("prior", **arguments)
            support = _support(name, arguments, variable, model.rvs_to_transforms[variable])
            centre = pm.distributions.distribution.support_point(variable)
            # PyMC checks the values of arguments only when it evaluates the density.
            pm.logp(variable, centre).eval(mode=INTERPRETED)
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
        raise SpecificationError(
            f"PyMC refuses the prior {name}({', '.join(arguments)}): {cause}. See help(pm.{name}) for its arguments."
        ) from error
    return name in MULTIVARIATE, support


def _check_names(name: str, arguments: Mapping[str, NDArray]) -> None:
    if name == "PolyaGamma":
        raise SpecificationError("PyMC has no gradient for PolyaGamma, and fitting needs one. Use a Gamma prior.")
    valid = sorted({*pm.distributions.continuous.__all__, *UNLISTED, *MULTIVARIATE} - {"PolyaGamma"})
    if name not in valid:
        raise SpecificationError(
            f"{name!r} is not a continuous PyMC distribution whose arguments are numbers. {suggestion(name, valid)}"
        )
    # PyMC 6 ignores an argument that it does not know, such as sd=.
    known = [key for key in inspect.signature(getattr(pm, name).dist).parameters if key not in ("args", "kwargs")]
    if unknown := [key for key in arguments if key not in known]:
        raise SpecificationError(f"The {name} prior has no argument {unknown[0]!r}. {suggestion(unknown[0], known)}")


def _support(name: str, arguments: Mapping[str, NDArray], variable: Any, transform: Any) -> tuple[ArrayLike, ArrayLike]:
    """The range of PyMC's default transform, except where that is not the support."""
    if name == "VonMises":
        return -np.pi, np.pi
    if name == "LogitNormal":
        return 0.0, 1.0
    if name == "Wald":
        return arguments.get("alpha", 0.0), np.inf
    if name == "Interpolated":
        return _table_support(arguments["x_points"], arguments["pdf_points"])
    if transform is None:
        return -np.inf, np.inf
    ends = [transform.backward(pt.constant(np.float64(end)), *variable.owner.inputs) for end in (-np.inf, np.inf)]
    lower, upper = np.broadcast_arrays(*(end.eval(mode=INTERPRETED) for end in ends))
    return np.minimum(lower, upper), np.maximum(lower, upper)


def _table_support(points: NDArray, density: NDArray) -> tuple[float, float]:
    positive = np.flatnonzero(density > 0)
    if density.ndim != 1 or np.any(density < 0) or not len(positive) or np.any(np.diff(positive) > 1):
        raise ValueError("pdf_points must be one list that is positive, except for zeros at its ends")
    return points[max(positive[0] - 1, 0)], points[min(positive[-1] + 1, len(points) - 1)]


def compile_kernel(name: str, arguments: Mapping[str, NDArray]) -> Callable[[NDArray], tuple[NDArray, NDArray]]:
    """A function that gives the summed log density and its gradient. PyTensor interprets it, so nothing is built."""
    with own_graphs() as model:
        model.check_bounds = False  # the arguments were checked when the prior was made
        value = pt.dvector("value")
        density = pm.logp(getattr(pm, name).dist(**pymc_arguments(name, arguments)), value).sum()
        outputs = [density, pt.grad(density, value, disconnected_inputs="ignore")]
        function = pm.pytensorf.compile([value], outputs, mode=INTERPRETED, on_unused_input="ignore")
    lock = threading.Lock()

    def kernel(x: NDArray) -> tuple[NDArray, NDArray]:
        with lock:  # a PyTensor function keeps its inputs and outputs in one place
            return tuple(function(x))

    return kernel


def compile_draws(
    name: str, arguments: Mapping[str, NDArray], shape: tuple[int, int], seed: int
) -> Callable[[], NDArray]:
    """A function that gives a new array of draws at each call."""
    with own_graphs():
        variable = getattr(pm, name).dist(**pymc_arguments(name, arguments), shape=shape)
        return pm.pytensorf.compile([], variable, random_seed=seed, mode=INTERPRETED)
