"""From ``pm.Normal.dist(...)`` to the name and arguments of a prior. Importing this module imports PyMC."""

from __future__ import annotations

import inspect
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable

from bayescov.errors import SpecificationError
from bayescov.priors.symbolic import INTERPRETED, MULTIVARIATE, UNLISTED, own_graphs

Argument: TypeAlias = NDArray | TensorVariable
REMEDY = "Write it as bc.Prior(name, ...), or supply the parameter to bc.RepeatedNormal in a PyMC model of your own."
# Where PyMC's variable has other inputs than the first arguments of ``dist``, the names of its last inputs.
INPUTS = {
    "HalfNormal": ("sigma",),
    "HalfCauchy": ("beta",),
    "StudentT": ("nu", "mu", "sigma"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "MvStudentT": ("nu", "mu", "scale"),
    "Triangular": ("lower", "c", "upper"),
    "SkewNormal": ("mu", "sigma", "alpha"),
    "AsymmetricLaplace": ("b", "kappa", "mu"),
    "Wald": ("mu", "lam", "alpha"),
    "Rice": ("b", "sigma"),
}
CUSTOM = ("LogitNormal",)
# The rates that it keeps as scales.
RATES = {"Exponential": "lam", "Gamma": "beta"}


def describe_distribution(variable: TensorVariable) -> tuple[str, dict[str, Argument]]:
    """The name and arguments of an unnamed distribution. An argument that is itself one stays a variable."""
    if variable.name is not None:
        raise SpecificationError(
            f"{variable.name!r} is a variable of a PyMC model, and a prior must stand alone, as pm.Normal.dist(0, 1) "
            f"does. {REMEDY}"
        )
    kind = type(getattr(variable.owner, "op", None))
    names = sorted({*pm.distributions.continuous.__all__, *UNLISTED, *MULTIVARIATE})
    name = next((name for name in names if getattr(getattr(pm, name), "rv_type", None) is kind), None)
    # PyMC makes a new class for each of these.
    name = kind.__name__ if kind.__name__ in CUSTOM else name
    if name is None or not _is_distribution(variable):
        raise SpecificationError(f"{variable} is not a plain continuous PyMC distribution. {REMEDY}")
    inputs = _inputs(variable)
    with own_graphs():
        if name in INPUTS:
            given = dict(zip(INPUTS[name], inputs[-len(INPUTS[name]) :], strict=True))
        else:
            given = dict(zip(inspect.signature(getattr(pm, name).dist).parameters, inputs, strict=False))
        if name in RATES:
            given[RATES[name]] = _reciprocal(given[RATES[name]])
        arguments = {key: _argument(name, key, value) for key, value in given.items()}
        if not any(isinstance(value, TensorVariable) for value in arguments.values()):
            _verify(name, arguments, variable)
    return name, arguments


def _inputs(variable: TensorVariable) -> list[TensorVariable]:
    return list(variable.owner.op.dist_params(variable.owner))


def _is_distribution(variable: Any) -> bool:
    return isinstance(getattr(variable.owner, "op", None), RandomVariable | pm.SymbolicRandomVariable)


def _unwrap(value: TensorVariable) -> TensorVariable:
    """Without the axes that broadcasting added."""
    while value.owner is not None and isinstance(value.owner.op, DimShuffle) and value.owner.op.augment:
        value = value.owner.inputs[0]
    return value


def _reciprocal(scale: TensorVariable) -> TensorVariable:
    """The rate that PyMC turned into a scale."""
    scale = _unwrap(scale)
    inverted = scale.owner is not None and str(getattr(scale.owner.op, "scalar_op", "")) == "reciprocal"
    return scale.owner.inputs[0] if inverted else 1 / scale.astype("float64")


def _argument(name: str, key: str, value: TensorVariable) -> Argument:
    value = _unwrap(value)
    if _is_distribution(value) and value.ndim == 0:
        return value
    if any(_is_distribution(each) for each in ancestors([value])):
        raise SpecificationError(
            f"In the {name} prior, {key} is computed from random variables, and only a number or one scalar "
            f"distribution can be converted. {REMEDY}"
        )
    return np.asarray(value.astype("float64").eval(mode=INTERPRETED))


def _verify(name: str, arguments: dict[str, Argument], variable: TensorVariable) -> None:
    """The arguments must give the same inputs again, as PyMC's versions order and transform them differently."""
    try:
        again = getattr(pm, name).dist(**arguments)
        same = all(
            np.allclose(mine.eval(mode=INTERPRETED), theirs.eval(mode=INTERPRETED), rtol=1e-6, atol=0)
            for mine, theirs in zip(_inputs(again), _inputs(variable), strict=True)
        )
    except (TypeError, ValueError):
        same = False
    if not same:
        raise SpecificationError(f"The arguments of pm.{name}.dist cannot be read back from it. {REMEDY}")
