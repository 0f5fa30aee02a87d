"""Model checks, as methods of every fit."""

from __future__ import annotations

from concurrent.futures import Executor
from functools import cached_property
from typing import Any

from bayescov.analysis.checks.predictive import RegressogramCheck, check_fit
from bayescov.analysis.checks.residuals import Residuals
from bayescov.api.family_methods import FamilyMethods
from bayescov.api.random_effect_methods import RandomEffectMethods
from bayescov.base.tables import Table


class CheckMethods(RandomEffectMethods, FamilyMethods):
    """Model checks, as methods of every fit."""

    def check_regressogram(
        self,
        replicates: int | None = None,
        *,
        seed: int | None = None,
        level: float = 0.95,
        bins: int | None = None,
        executor: Executor | None = None,
    ) -> RegressogramCheck:
        """Compare the data's regressogram with those of data sets simulated from the fit.

        Each replicate has the data's subjects, covariates and missed visits, and its regressogram is
        taken just as the data's is. A posterior gives each one its own draw; an estimate is plugged in.

        Parameters
        ----------
        replicates
            By default 1,000 for complete data, and 200 where each regressogram takes a fit.
        level
            Of the predictive intervals.
        bins
            Bin lag and time, as in `regressogram`.
        executor
            Runs the replicates, with the same results.

        Returns
        -------
        RegressogramCheck
            With ``points``, ``overall`` and ``plot()``.
        """
        return check_fit(self, replicates=replicates, seed=seed, level=level, bins=bins, executor=executor)

    def residuals(self) -> Table:
        """One row per measurement, in the data's order and with its index.

        The columns are the subject, the time, ``observed``, the ``fitted`` mean, the ``residual``, and the
        ``standardised_innovation``: the error of predicting the measurement from the subject's earlier ones,
        over its SD. Under the model these are independent and standard normal. A posterior averages its draws.
        """
        return self._residuals.by_measurement()

    def mahalanobis(self) -> Table:
        """One row per subject: the ``measurements``, the ``squared_distance`` r'Σ⁻¹r, and its ``tail_probability``."""
        return self._residuals.by_subject()

    def autocorrelation(self, lags: int | None = None) -> Table:
        """The standardised innovations' ``autocorrelation`` within subjects, by default up to 10 measurements apart."""
        return self._residuals.autocorrelation(lags)

    def plot_residuals(self, axes: Any = None) -> Any:
        """Draw the standardised innovations: a Q-Q plot, against time and fitted values, and their autocorrelation.

        Takes four axes or makes them, and returns them.
        """
        from bayescov.plots.residual_plots import plot_innovations

        return plot_innovations(
            self._residuals.frame,
            self.autocorrelation(),
            self.design.panel.clock,
            self.design.mean.response_name,
            axes,
        )

    def plot_mahalanobis(self, axes: Any = None) -> Any:
        """Draw a Q-Q plot of the subjects' distances, and name the outliers. Takes one axes or makes it; returns it."""
        from bayescov.plots.residual_plots import plot_distances

        return plot_distances(self.mahalanobis(), axes)

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals(self)
