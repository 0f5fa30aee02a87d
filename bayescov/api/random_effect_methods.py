"""Random effects, as methods of every fit."""

from __future__ import annotations

from typing import Any

from bayescov.analysis.random_effects import choose_grouping, random_effects, variance_components
from bayescov.base.tables import Table
from bayescov.results.fit import Fit


class RandomEffectMethods(Fit):
    """The results of terms such as ``(1 + age | subject)``."""

    def random_effects(self, group: str | None = None, *, level: float = 0.95) -> Table:
        """Each level's deviation from the population, predicted from the data.

        Parameters
        ----------
        group
            A grouping factor as the formula names it. It may be left out if there is only one.

        Returns
        -------
        DataFrame
            A row per level and ``term``, with ``estimate``, ``standard_error``, ``lower`` and ``upper``. The standard
            error includes the error in β, as SAS's does, so it is larger than lme4's conditional SD.

        See Also
        --------
        variance_components : The spread that the effects are drawn from.

        Examples
        --------
        >>> import bayescov as bc
        >>> model = bc.Model("distance ~ age + (1 + age | subject)", bc.datasets.load("dental"), "subject", "age")
        >>> model.optimize("reml").random_effects("subject").shape
        (54, 6)
        """
        return random_effects(self, group, level)

    def variance_components(self, *, level: float = 0.95) -> Table:
        """The SDs and correlations of the random effects, and the residual SD.

        Returns
        -------
        DataFrame
            Indexed by parameter: its ``group``, ``term`` and ``quantity`` (``"sd"`` or ``"correlation"``), its
            ``estimate``, ``standard_error``, ``lower`` and ``upper``, and the ``variance`` that goes with an SD.
        """
        return variance_components(self, level)

    def plot_random_effects(self, group: str | None = None, *, axes: Any = None, level: float = 0.95) -> Any:
        """Draw `random_effects` as a caterpillar. Takes one axes per term or makes them, and returns them."""
        from bayescov.plots.caterpillar_plot import plot_caterpillar

        return plot_caterpillar(self.random_effects(group, level=level), choose_grouping(self, group).name, level, axes)
