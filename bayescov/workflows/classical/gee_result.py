"""The result of `gee`."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import pandas as pd

from bayescov.base.tables import Table
from bayescov.workflows.classical.gee_fit import SolvedEquations
from bayescov.workflows.classical.gee_prediction import predict
from bayescov.workflows.classical.saved_gee import save


class GEE(SolvedEquations):
    """The result of `gee`. It has `marginal_means`, `differences`, `contrast`, `wald_test` and `anova`.

    Their ``inference`` is ``"robust"`` (the default: the plain sandwich, with normal tests), ``"naive"``,
    or ``"cr0"``, ``"cr2"`` or ``"cr3"``, which have Bell-McCaffrey degrees of freedom.

    Attributes
    ----------
    coefficients : Series
        On the link's scale.
    family, link, working : str
    trials
        As `gee` was given it.
    scale
        The sum of squared Pearson residuals over N − p. It is 1 for given weights, which carry their own scale.
    converged
    """

    def predict(
        self,
        new_data: pd.DataFrame | None = None,
        *,
        scale: str = "response",
        level: float = 0.95,
        inference: str | None = None,
    ) -> Table:
        """The population's mean in each row. Estimating equations give no distribution for a subject's measurements.

        Parameters
        ----------
        new_data
            Rows in any order, with the columns right of ``~``; by default, the fit's data.
        scale
            ``"response"`` for probabilities, counts or amounts, or ``"link"``. Intervals are made on the link's scale.
        level, inference
            As in `summary`.

        Returns
        -------
        ``estimate``, ``standard_error``, ``lower`` and ``upper``, with the input's order and index. A row that lacks
        a covariate, or that the data cannot determine, is NaN, with a warning.
        """
        return predict(self, new_data, scale, level, inference)

    def save(self, path: str | os.PathLike[str], *, columns: Iterable[str] | str | None = None) -> None:
        """Write the fit and its data to one netCDF file, which `load` reads. See `Estimate.save`."""
        save(self, path, columns)

    def plot_marginal_means(
        self, factor: str, by: str | None = None, *, axes: Any = None, label: str | None = None, **options: Any
    ) -> Any:
        """See `Estimate.plot_marginal_means`."""
        from bayescov.plots.effect_plot import plot_effects

        return plot_effects(self, self.marginal_means(factor, by, **options), factor, by, axes, options, label=label)

    def plot_differences(
        self, factor: str, by: str | None = None, *, axes: Any = None, label: str | None = None, **options: Any
    ) -> Any:
        """See `Estimate.plot_differences`."""
        from bayescov.plots.effect_plot import plot_effects

        return plot_effects(self, self.differences(factor, by, **options), factor, by, axes, options, True, label)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        factor: str | None = None,
        by: str | None = None,
        inference: str | None = None,
    ) -> None:
        """Write one self-contained HTML page: data, model, estimates, working correlation and effects.

        It holds summaries, and no rows of the data. The arguments are those of `Estimate.report`.
        """
        from bayescov.workflows.classical.gee_report import write_report  # it loads Matplotlib

        write_report(self, path, title, factor, by, inference)
