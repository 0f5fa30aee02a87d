"""The likelihood through the compiled kernel, for samplers."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.normal import Likelihood
from bayescov.likelihood.plan import make_plan


class CompiledLikelihood:
    """A likelihood laid out as the kernel takes it. ``plan`` is None where the kernel does not serve."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.plan = make_plan(likelihood.solver) if likelihood.is_quadratic else None
        self.columns = likelihood.centred.values.flatten("F")

    def joint(self, values: NDArray) -> tuple[float, NDArray]:
        """As `Likelihood.joint`. The first call loads Numba, which takes a second or so."""
        if self.plan is None:
            return self.likelihood.joint(values)
        from bayescov.likelihood import kernels

        p = self.likelihood.n_coefficients
        flat, jacobian = self.likelihood.bound.linearise(values[p:])
        flat = np.ascontiguousarray(flat)
        deviance, _, product, by_flat = kernels.deviance(
            self.plan, flat, self.columns, self.likelihood.column(values[:p])
        )
        if not math.isfinite(deviance):
            return -np.inf, np.zeros(len(values))
        return self.likelihood.from_deviance(deviance, product, by_flat @ jacobian)
