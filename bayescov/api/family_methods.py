"""The t family's results, as methods of every fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from bayescov.analysis.checks.residuals import Residuals
from bayescov.base.tables import Table
from bayescov.errors import SpecificationError
from bayescov.results.fit import Fit
from bayescov.results.series import choose_series


class FamilyMethods(Fit):
    """What a fit with ``family="t"`` adds."""

    def scale_matrix(self, subject: Any = None, *, group: Any = None) -> pd.DataFrame:
        """The t family's scale matrix Σ, which the structure describes. `covariance` is Σν/(ν − 2)."""
        self._require_t("scale_matrix")
        series = choose_series(self.problem, subject, group)
        theta = self.values[:, self.space.theta]
        total = sum(chunk.sum(axis=0) for chunk in replace(series, as_scale=True).evaluate(lambda sigma: sigma, theta))
        return pd.DataFrame(total / len(theta), series.labels, series.labels)

    def subject_weights(self) -> Table:
        """How much each subject counts under the t family: the table of `mahalanobis`, with a ``weight``.

        Weights average about one, and an outlying subject's is near zero.
        """
        self._require_t("subject_weights")
        return Residuals(self).by_subject()

    def plot_subject_weights(self, axes: Any = None) -> Any:
        """Draw `subject_weights` in order, and name the least. Takes one axes or makes it, and returns it."""
        from bayescov.plots.weight_plot import plot_weights

        return plot_weights(self.subject_weights()["weight"], axes)

    def _require_t(self, name: str) -> None:
        if self.design.family is None:
            raise SpecificationError(f"{name} is for heavy tails, and this model is normal. Fit it with family='t'.")
