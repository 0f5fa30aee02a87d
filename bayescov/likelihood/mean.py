"""The mean, as the likelihood takes it: residuals of the collapsed measurements, and their slopes in β."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.design.collapse import Collapsed
from bayescov.design.design import Design
from bayescov.design.least_squares import LeastSquares


class Mean(ABC):
    """The mean of M measurements, in the order of ``centred``.

    *Values* V have shape (M, p + 1): the mean's slopes in the coordinates that `LeastSquares.centre` makes
    orthonormal, beside the response. Their product with `column` is the residual.

    Attributes
    ----------
    is_linear
        Whether ``centred.values`` are the values at every β.
    """

    is_linear = False

    def __init__(self, centred: Collapsed, ols: LeastSquares) -> None:
        self.centred = centred
        self.ols = ols

    @abstractmethod
    def values(self, beta: NDArray) -> NDArray:
        """Those of the model that is linear about β. Raises LinAlgError where the mean is undefined."""

    @abstractmethod
    def residual(self, beta: Array, xp: Namespace = np) -> Array:
        """The response less the mean, (M,). It is NaN where the mean is undefined."""

    def column(self, beta: NDArray) -> NDArray:
        """c such that the values times c are the residuals at β."""
        column = np.empty(len(beta) + 1)
        column[:-1] = self.ols.triangle.dot(self.ols.coefficients - beta)
        column[-1] = 1.0
        return column

    def linearised(self, beta: NDArray) -> LinearMean:
        """The linear mean that touches this one at β."""
        return LinearMean(replace(self.centred, values=self.values(beta)), self.ols)


class LinearMean(Mean):
    """Xβ. Its subjects may have been collapsed."""

    is_linear = True

    def values(self, beta: NDArray) -> NDArray:
        return self.centred.values

    def residual(self, beta: Array, xp: Namespace = np) -> Array:
        values = self.centred.values
        return values[:, :-1] @ (self.ols.triangle @ (self.ols.coefficients - beta)) + values[:, -1]


class GeneralMean(Mean):
    """Any mean that a design can evaluate. Its subjects are whole."""

    def __init__(self, centred: Collapsed, design: Design) -> None:
        super().__init__(centred, design.ols)
        assert centred.rows is not None
        self.design = design
        self.inputs = design.inputs(centred.rows)
        self.response = design.mean.response[centred.rows]

    def values(self, beta: NDArray) -> NDArray:
        slopes = self.design.slopes(beta, self.inputs)
        response = self.residual(beta) + slopes @ (beta - self.ols.coefficients)
        values = np.column_stack([slopes @ self.ols.inverse, response])
        if not np.isfinite(values).all():
            raise np.linalg.LinAlgError("the mean is undefined")
        return values

    def residual(self, beta: Array, xp: Namespace = np) -> Array:
        with np.errstate(all="ignore"):
            return self.response - self.design.evaluate(beta, self.inputs, xp)


def make_mean(design: Design, centred: Collapsed) -> Mean:
    """The design's mean, on some of its subjects."""
    return LinearMean(centred, design.ols) if design.mean.is_linear else GeneralMean(centred, design)
