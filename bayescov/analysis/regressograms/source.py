"""What a regressogram asks of a model: its errors in the data, their Σ, and new draws of them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.regressograms.error_draws import ErrorDraws
from bayescov.results.conditioning.shared import one_draw_with_effects
from bayescov.results.fit import Fit
from bayescov.specification.problem import Problem
from bayescov.structures.bound import Parts


class ErrorSource:
    """The errors of a response that is seen, about a mean that least squares can fit.

    Another kind of model overrides what differs, and is chosen in `error_source`. Errors are in the panel's order.
    """

    # Whether `draw` has the covariance that `matrices` gives. If not, what the model expects is simulated.
    has_matrices = True
    # Whether a few of the subjects in `draw` may have explosive series, which would swamp an average.
    may_explode = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def facts(self) -> list[str]:
        """What a figure's key says of `of_fit`."""
        return [] if self.problem.design.shared is None else ["less shared effects"]

    def mean_columns(self, rows: NDArray) -> NDArray:
        """(rows, p) of orthonormal columns, which are fitted anew to the data's errors and to every draw."""
        design = self.problem.design
        return design.matrix(rows) @ design.ols.inverse

    def of_data(self) -> NDArray:
        """(N,) with no fit: the residuals from the least-squares mean. A nonlinear one is linearised there."""
        design = self.problem.design
        return design.mean.linear_response - design.matrix() @ design.ols.coefficients

    def of_fit(self, fit: Fit) -> NDArray:
        """(N,) errors that are distributed as `replicate`'s if the fit is true, but for `mean_columns`."""
        # Predicted effects would take some of the errors with them. A draw given the data leaves exactly Σ.
        if fit.mean_shifts is not None:
            return self.of_data() - fit.mean_shifts[-1]
        if (shared := fit.design.shared) is None:
            return self.of_data()
        effects = one_draw_with_effects(fit)[0, fit.space.size :]
        return self.of_data() - shared.matrix @ effects

    def matrices(self, parts: Parts, series: NDArray) -> NDArray:
        """The covariance of `draw` for some series, (D, series, n, n)."""
        return self.problem.bound.assemble(parts, series)

    def draw(self, values: NDArray, count: int, random: np.random.Generator) -> NDArray:
        """(count, N) at one (β, θ), before `scales`. With the same random numbers they must be smooth in θ."""
        return self._normal.draw(values[self.problem.space.theta], count, random)

    def scales(self, theta: NDArray, count: int, random: np.random.Generator) -> NDArray | None:
        """The factors that multiply the variances of so many subjects, at one θ. None if all are one."""
        return None if self.problem.family.is_normal else self.problem.law(theta, count).draw(random) + np.zeros(count)

    def mean_scale(self, theta: NDArray) -> NDArray:
        """The mean of `scales`, (..., 1), which may be infinite."""
        return self.problem.covariance_factor(theta)

    def replicate(self, values: NDArray, count: int, random: np.random.Generator) -> NDArray:
        """(count, N): the errors of new data sets, at one (β, θ)."""
        panel = self.problem.design.panel
        errors = self.draw(values, count, random)
        scales = self.scales(values[self.problem.space.theta], count * len(panel.subjects), random)
        return errors if scales is None else errors * np.sqrt(scales).reshape(count, -1)[:, panel.subject]

    def replicate_data(self, values: NDArray, count: int, random: np.random.Generator) -> NDArray:
        """`replicate`, but distributed as `of_data`, which still holds any shared effects."""
        errors = self.replicate(values, count, random)
        if (shared := self.problem.design.shared) is None:
            return errors
        theta = np.tile(values[self.problem.space.theta], (count, 1))
        return errors + self.problem.draw_effects(theta, shared.by_grouping(shared.matrix), random)

    def spread(self, values: NDArray, against: str, level: float) -> pd.DataFrame | None:
        """If subjects' own curves differ: at each ``position`` of a ``panel``, the ``lower`` and ``upper`` of most."""
        return None

    @cached_property
    def _normal(self) -> ErrorDraws:
        return ErrorDraws(self.problem.bound)
