"""Correct an information matrix by recent changes of the gradient (BFGS)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Secant(NamedTuple):
    """A step, and the fall of the gradient along it."""

    step: NDArray
    change: NDArray


def secant_step(solve: Callable[[NDArray], NDArray], secants: Sequence[Secant], gradient: NDArray) -> NDArray:
    """The corrected information's inverse times a gradient, by the two-loop recursion.

    ``solve`` applies the uncorrected inverse. Each secant must show positive curvature.
    """
    shares = []
    for step, change in reversed(secants):
        curvature = np.vdot(step, change)
        share = np.vdot(step, gradient) / curvature
        gradient = gradient - share * change
        shares.append((share, curvature))
    direction = solve(gradient)
    for (step, change), (share, curvature) in zip(secants, reversed(shares), strict=True):
        direction = direction + (share - np.vdot(change, direction) / curvature) * step
    return direction


class Correction:
    """The BFGS updates of an information I, kept as a weighted sum of outer products.

    Attributes
    ----------
    secants
        Those applied, with Powell's damping, which keeps the matrix positive definite.
    """

    def __init__(self, information: NDArray, secants: Sequence[Secant]) -> None:
        self._information = information
        self._vectors = np.zeros((2 * len(secants), len(information)))
        self._weights = np.zeros(2 * len(secants))
        self.secants: list[Secant] = []
        uncorrected = np.array([secant.step for secant in secants]) @ information
        for k, (step, change) in enumerate(secants):
            predicted = uncorrected[k] + (self._vectors.dot(step) * self._weights).dot(self._vectors)
            expected = step.dot(predicted)
            seen = step.dot(change)
            if not expected > 0:
                continue
            if seen < 0.1 * expected:
                weight = 0.9 * expected / (expected - seen)
                change = weight * change + (1 - weight) * predicted
                seen = step.dot(change)
            self._vectors[2 * k : 2 * k + 2] = change, predicted
            self._weights[2 * k : 2 * k + 2] = 1 / seen, -1 / expected
            self.secants.append(Secant(step, change))

    def matrix(self) -> NDArray:
        """The corrected information."""
        return self._information + (self._vectors.T * self._weights) @ self._vectors
