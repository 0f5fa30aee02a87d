"""Priors that only PyMC knows. Importing this module imports PyMC."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray

from bayescov.errors import SpecificationError, suggestion

MULTIVARIATE = ("MvNormal", "MvStudentT")


def inspect_distribution(name: str, arguments: Mapping[str, NDArray]) -> tuple[bool, tuple[Any, Any]]:
    """Check a distribution and its arguments. Returns whether it is multivariate, and its support."""
    continuous = pm.distributions.continuous
    valid = [*(key for key in continuous.__all__ if key != "Interpolated"), *MULTIVARIATE]
    if name not in valid:
        raise SpecificationError(f"{name!r} is not a continuous PyMC distribution. {suggestion(name, valid)}")
    # PyMC 6 ignores an argument that it does not know, such as sd=.
    known = [key for key in inspect.signature(getattr(pm, name).dist).parameters if key not in ("args", "kwargs")]
    if unknown := [key for key in arguments if key not in known]:
        raise SpecificationError(f"The {name} prior has no argument {unknown[0]!r}. {suggestion(unknown[0], known)}")
    try:
        variable = getattr(pm, name).dist(**arguments)
        with pm.Model() as model:
            registered = getattr(pm, name)("prior", **arguments)
        centre = pm.distributions.distribution.support_point(variable)
        # PyMC checks the values of arguments only when it evaluates the density.
        pm.logp(variable, centre).eval(mode="FAST_COMPILE")
    except Exception as error:
        raise SpecificationError(
            f"PyMC refuses the prior {name}({', '.join(arguments)}): {str(error).splitlines()[0].rstrip('.')}. "
            f"See help(pm.{name}) for its arguments."
        ) from error
    transform = model.rvs_to_transforms[registered]
    if transform is None or name == "VonMises":
        bound = np.pi if name == "VonMises" else np.inf
        return name in MULTIVARIATE, (-bound, bound)
    ends = [transform.backward(pt.constant(np.float64(end)), *variable.owner.inputs) for end in (-np.inf, np.inf)]
    with np.errstate(all="ignore"):
        lower, upper = np.broadcast_arrays(*(end.eval(mode="FAST_COMPILE") for end in ends))
    return False, (np.minimum(lower, upper), np.maximum(lower, upper))


def log_density(name: str, arguments: Mapping[str, Any], value: Any) -> Any:
    """The summed log density of ``value`` as a graph."""
    return pm.logp(getattr(pm, name).dist(**arguments), value).sum()


def compile_kernel(name: str, arguments: Mapping[str, NDArray]) -> Callable[[NDArray], tuple[NDArray, NDArray]]:
    """A function that gives the log density and its gradient. PyTensor interprets it, so nothing is built."""
    value = pt.dvector("value")
    density = log_density(name, arguments, value)
    outputs = [density, pt.grad(density, value, disconnected_inputs="ignore")]
    mode = pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")
    function = pm.pytensorf.compile([value], outputs, mode=mode, on_unused_input="ignore")
    return lambda x: tuple(function(x))
