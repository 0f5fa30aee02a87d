"""The step that maximises a quadratic model of the objective within limits, and its correction by secants (BFGS)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from bayescov.likelihood.spectra import submatrix

RIDGE = 1e-13
# With fewer parameters, factorising a corrected matrix is quicker than the two-loop recursion.
TWO_LOOP_SIZE = 100


class QuadraticModel:
    """g's − ½s'Is within low ≤ s ≤ high. Where no limit is met, one factorisation of I serves every step."""

    def __init__(self, information: NDArray, gradient: NDArray, low: NDArray, high: NDArray) -> None:
        self.information = information
        self.gradient = gradient
        self.low = low
        self.high = high
        self._solve = factorise(information) if (low < high).all() else None

    def step(self) -> NDArray:
        """The maximiser."""
        if self._solve is not None and self._allows(step := self._solve(self.gradient)):
            return step
        return bounded_step(self.information, self.gradient, self.low, self.high)

    def corrected_step(self, secants: Sequence[Secant]) -> NDArray:
        """The maximiser once the secants have corrected a dense I."""
        correction = Correction(self.information, secants)
        if self._solve is not None and len(self.gradient) >= TWO_LOOP_SIZE:
            step = secant_step(self._solve, correction.secants, self.gradient)
            if self._allows(step):
                return step
        return QuadraticModel(correction.matrix(), self.gradient, self.low, self.high).step()

    def _allows(self, step: NDArray) -> bool:
        return bool(((self.low <= step) & (step <= self.high)).all())


def bounded_step(information: NDArray, gradient: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """The maximiser of g's − ½s'Is within low ≤ s ≤ high, by the active-set method."""
    step = np.zeros(len(gradient))
    free = low < high
    for _ in range(3 * int((np.isfinite(low) | np.isfinite(high)).sum()) + 1):
        move = np.zeros(len(step))
        remaining_gradient = gradient - information @ step
        move[free] = factorise(submatrix(information, free))(remaining_gradient[free])
        with np.errstate(all="ignore"):
            room = np.where(move > 0, (high - step) / move, np.where(move < 0, (low - step) / move, np.inf))
        if len(room) and room.min() < 1:
            blocked = room.argmin()
            step += room[blocked] * move
            step[blocked] = (high if move[blocked] > 0 else low)[blocked]
            free[blocked] = False
            continue
        step += move
        remaining_gradient = gradient - information @ step
        released = ~free & (low < high) & np.where(step <= low, remaining_gradient > 0, remaining_gradient < 0)
        if not released.any():
            break
        free[released.argmax()] = True
    return step


def factorise(information: NDArray) -> Callable[[NDArray], NDArray]:
    """A function that applies information⁻¹, with the least ridge that makes the matrix positive definite."""
    if information.shape[0] == 0:
        return np.zeros_like
    diagonal = np.abs(information.diagonal())
    diagonal = diagonal + 1e-5 * min(diagonal.max(), 1.0) + 1e-300
    ridge = RIDGE
    if not isinstance(information, np.ndarray):
        matrix = sparse.csc_array(information + sparse.diags_array(ridge * diagonal))
        return lambda right: sparse.linalg.spsolve(matrix, right)
    while ridge < 1e20:
        # The transpose of a C array is in LAPACK's order, so this is the only copy.
        ridged = information.copy(order="C")
        ridged.reshape(-1)[:: len(ridged) + 1] += ridge * diagonal
        root, failed = lapack.dpotrf(ridged.T, lower=1, clean=0, overwrite_a=1)
        if not failed:
            return lambda right: lapack.dpotrs(root, right, lower=1)[0]
        ridge *= 100
    return np.zeros_like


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
