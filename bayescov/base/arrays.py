"""The types of code that is written once, for NumPy, for the sampler's tape and for PyTensor."""

from __future__ import annotations

from typing import Any, TypeAlias

# A NumPy array, a traced one or a PyTensor variable. They share their arithmetic, and no base class.
Array: TypeAlias = Any
# The module of an `Array`'s functions, by convention called xp: NumPy, its traced twin, or pytensor.tensor.
Namespace: TypeAlias = Any
