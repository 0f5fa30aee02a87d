"""Randomised quantile residuals, for a censored or a discrete response."""

from __future__ import annotations

import numpy as np
from scipy import special

from bayescov.analysis.checks.residuals import Residuals
from bayescov.base.tables import Table, with_notes
from bayescov.likelihood.subjects import error_sd, whiteners
from bayescov.results.conditioning.within_intervals import WithinIntervals
from bayescov.results.fit import Fit


class QuantileResiduals(Residuals):
    """Those of one draw of the latent errors given the data. An average of several would be too narrow.

    Attributes
    ----------
    quantile : (N,)
        The draw over its SD: Φ⁻¹ of a value between F(y − 1) and F(y) (Dunn and Smyth 1996).
    """

    def __init__(self, fit: Fit) -> None:
        self.problem = problem = fit.problem
        self.index = fit.model.data.index
        self.fitted = fit.fitted_means
        panel = fit.design.panel
        values = fit.values.mean(axis=0)
        theta = values[problem.space.theta]
        errors = WithinIntervals.of_model(problem, values).draw(values[None], np.random.default_rng(0))
        self.quantile = errors[0] / error_sd(problem.bound, theta)
        self.innovation = np.empty(len(panel.rows))
        for batch, whitener in whiteners(problem.bound, theta):
            self.innovation[batch.measurements] = batch.apply(whitener[None], errors[:, batch.measurements])[0]
        self.squared_distance = np.add.reduceat(self.innovation**2, panel.starts[:-1])
        self.tail_probability = special.chdtrc(panel.counts, self.squared_distance)
        where = "the posterior mean" if fit.has_draws else "the estimate"
        self.notes = [
            f"From one seeded draw of the latent values given the data, at {where}. Under the model, quantile "
            "residuals are standard normal, and innovations are independent too."
        ]

    def by_measurement(self) -> Table:
        table = super().by_measurement()
        table.insert(table.shape[1] - 1, "quantile_residual", self.quantile[np.argsort(self.problem.design.panel.rows)])
        notes = self.notes
        if self.problem.family.categories:
            notes = [*notes, "The columns observed, fitted and residual count the categories from zero."]
        return with_notes(table, notes)


def residuals_of(fit: Fit) -> Residuals:
    """The kind that suits a fit."""
    return QuantileResiduals(fit) if fit.problem.has_intervals else Residuals(fit)
