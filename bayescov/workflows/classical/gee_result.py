"""The result of `gee`."""

from __future__ import annotations

import os
from typing import Any

from bayescov.workflows.classical.gee_fit import SolvedEquations


class GEE(SolvedEquations):
    """The result of `gee`. It has `marginal_means`, `differences`, `contrast`, `wald_test` and `anova`.

    Their ``inference`` is ``"robust"`` (the default: the plain sandwich, with normal tests), ``"naive"``,
    or ``"cr0"``, ``"cr2"`` or ``"cr3"``, which have Bell-McCaffrey degrees of freedom.

    Attributes
    ----------
    coefficients : Series
        On the link's scale.
    family, link, working : str
    scale
        The sum of squared Pearson residuals over N − p. It is 1 for given weights, which carry their own scale.
    converged
    """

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
