"""The mean in each cell of a reference grid, as a function of the parameters.

Xβ is kept as it is. Any other function, such as a curve or an inverse link, is replaced by its tangent at an estimate,
which is the delta method, or is evaluated at each of a posterior's draws. Differences and contrasts are then linear.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.requirements import Trait
from bayescov.families.links import IDENTITY, LOGIT, Link
from bayescov.results.inference.contrasts import Contrasts, estimable
from bayescov.results.inference.reference_grid import ReferenceGrid
from bayescov.specification.problem import Problem

STEP = 1e-5
TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True, eq=False)
class CellMeans:
    """A fit's means. ``beta`` (D, p) and ``theta`` (D, K) are a posterior's draws, or else the one estimate."""

    problem: Problem
    link: Link
    beta: NDArray
    theta: NDArray
    are_draws: bool

    def predictors(self, grid: ReferenceGrid) -> Contrasts:
        """η, the means on the link's scale."""
        notes = (*self._whose_means, *grid.notes)
        if not self.problem.design.mean.is_linear:
            return self._averaged(grid, notes)
        return Contrasts(grid.cells(), grid.rows(), grid.offsets(), notes)

    def responses(self, grid: ReferenceGrid) -> Contrasts:
        """The means on the response's scale, as terms of differences and contrasts."""
        return self._inverted(self.shown_as_responses(grid))

    def shown_as_responses(self, grid: ReferenceGrid) -> Contrasts:
        """The same means, held on a link's scale, where their intervals cannot leave the response's range."""
        cells = self.predictors(grid)
        # A difference of η can be estimable where neither η is, but a difference of means cannot.
        exists = estimable(cells.rows, self.problem.design.ols) & (self._values(cells) > self.link.least).all(axis=0)
        cells = replace(cells, rows=np.where(exists[:, None], cells.rows, np.nan), link=self.link)
        return self._by_category(cells) if self.problem.family.categories else cells

    @property
    def _whose_means(self) -> list[str]:
        """A note, where the population's mean is not that of the typical subject, whose random effects are zero."""
        if self.link is not IDENTITY and Trait.SUBJECT_EFFECTS in self.problem.traits:
            return ["The means are the population's, and not those of a typical subject, as glmer's would be."]
        if (own := self.problem.design.own) is not None and not own.keeps_mean:
            return [
                "The means are the typical subject's, whose effects are zero. The curve is not linear in those "
                "effects, so the population's mean differs: predict() gives it."
            ]
        if own is not None:
            return ["The means are the population's and the typical subject's alike, as the effects leave them be."]
        return []

    def _averaged(self, grid: ReferenceGrid, notes: tuple[str, ...]) -> Contrasts:
        """For a mean that is not linear. Its values are averaged, not its inputs."""
        design = self.problem.design
        cells = Contrasts.zeros(grid.cells(), len(design.ols.kept), notes)

        def at(frame: pd.DataFrame) -> NDArray:
            """The mean at each draw, or else the estimate's with its slopes."""
            new = design.mean.new_rows(frame, np.zeros(len(frame), dtype=int), design.ols.kept)
            means = design.means(self.beta, new.inputs).T + new.offsets[:, None]
            return means if self.are_draws else np.hstack([means, design.slopes(self.beta[0], new.inputs)])

        found = grid.average(at)
        if self.are_draws:
            return cells.drawn(found)
        slopes = np.zeros(cells.rows.shape)
        slopes[:, design.ols.kept] = found[:, 1:]
        slopes[~np.isfinite(found).all(axis=1)] = np.nan
        return self._tangent(cells, found[:, 0], slopes)

    def _inverted(self, cells: Contrasts) -> Contrasts:
        eta = self._values(cells)
        link = cells.link
        cells = replace(cells, link=IDENTITY)
        if self.are_draws:
            return cells.drawn(link.inverse(eta).T)
        slope = link.slope(eta[0])[:, None]
        by_theta = None if cells.covariance_rows is None else np.nan_to_num(slope * cells.covariance_rows)
        return self._tangent(cells, link.inverse(eta[0]), slope * cells.rows, by_theta)

    def _by_category(self, cells: Contrasts) -> Contrasts:
        """The log odds of each category in each cell. They depend on the family's own parameters too."""
        eta = self._values(cells)
        each = replace(cells.by_category(self.problem.family.categories), link=LOGIT)
        if self.are_draws:
            return each.drawn(self._log_odds(eta, self.theta).T)
        by_eta = self._log_odds(eta + STEP, self.theta) - self._log_odds(eta - STEP, self.theta)
        moves = STEP * np.eye(self.theta.shape[1])
        etas = np.repeat(eta, len(moves), axis=0)
        by_theta = self._log_odds(etas, self.theta + moves) - self._log_odds(etas, self.theta - moves)
        rows = by_eta.T / (2 * STEP) * each.rows
        return self._tangent(each, self._log_odds(eta, self.theta)[0], rows, np.nan_to_num(by_theta.T) / (2 * STEP))

    def _log_odds(self, eta: NDArray, theta: NDArray) -> NDArray:
        """(D, cells × categories), for η of shape (D, cells)."""
        with np.errstate(invalid="ignore"):
            chances = self.problem.family.probabilities(self.problem.family_values(theta), eta)
        # Summing the other categories keeps the digits that 1 − p would lose.
        others = chances @ (1 - np.eye(chances.shape[-1]))
        return (np.log(np.maximum(chances, TINY)) - np.log(np.maximum(others, TINY))).reshape(len(eta), -1)

    def _values(self, cells: Contrasts) -> NDArray:
        """(D, cells)."""
        values = cells.values(self.beta, self.problem.design.ols.kept)
        return values if cells.covariance_rows is None else values + self.theta @ cells.covariance_rows.T

    def _tangent(
        self, cells: Contrasts, values: NDArray, by_beta: NDArray, by_theta: NDArray | None = None
    ) -> Contrasts:
        """The linear functions that have these values and slopes at the estimate."""
        slopes = replace(cells, rows=by_beta, offsets=np.zeros(len(values)), covariance_rows=by_theta, is_tangent=True)
        return replace(slopes, offsets=values - self._values(slopes)[0])
