"""Solver calls that name a residual by its column c, of shape (p + 1,), in place of giving Vc."""

from __future__ import annotations

from functools import partial
from typing import Any

from numpy.typing import NDArray

from bayescov.likelihood.solver import Factorisation, Matrix, Solver


def accept_columns(solver: Solver, values: NDArray) -> Any:
    """Let the solver take ``whiten(state)``, ``score(state, c)`` and ``information(state, jacobian, c)`` too."""
    for name, method in (("whiten", _whiten), ("score", _score), ("information", _information)):
        setattr(solver, name, partial(method, solver))
    vars(solver)["values"] = values
    return solver


def _whiten(solver: Any, state: Factorisation, values: NDArray | None = None) -> NDArray:
    return type(solver).whiten(solver, state, solver.values if values is None else values)


def _score(solver: Any, state: Factorisation, residuals: NDArray) -> tuple[float, NDArray, NDArray]:
    if residuals.ndim == 2:
        return type(solver).score(solver, state, residuals)
    quadratic, solved, gradient = type(solver).score(solver, state, solver.values @ residuals[:, None])
    return quadratic, solved[:, 0] @ solver.values, gradient


def _information(solver: Any, state: Factorisation, jacobian: Matrix, residual: NDArray) -> Matrix:
    residual = residual if residual.ndim == 2 else solver.values @ residual[:, None]
    return type(solver).information(solver, state, jacobian, residual)
