"""The sample regressogram: φ against lag, and log innovation variances against time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import optimize

from bayescov.analysis.regressograms.implied import Implied
from bayescov.analysis.regressograms.overlay import draw_sample
from bayescov.analysis.regressograms.sample_points import SampleRegressogram
from bayescov.analysis.regressograms.significance import Significance
from bayescov.api.model import Model
from bayescov.base.tables import Summarised, Table, joined_labels, with_notes
from bayescov.base.validation import check_count
from bayescov.design.random_terms import split_random
from bayescov.errors import SpecificationError, held_warnings
from bayescov.likelihood.profile import Profile
from bayescov.results.fit import to_correlation
from bayescov.results.point_estimate import ByName
from bayescov.results.reported import Reported
from bayescov.structures import Independent, Structure

METHODS = {
    "moments": "From the sample covariance of the least-squares residuals.",
    "ml": "Some visits were missed, so this is the ML unstructured covariance.",
    "binned": "Times are irregular, or too many for a point per pair, so φ and log σ² are fitted by ML in bins.",
}


@dataclass(frozen=True, eq=False)
class RegressogramFit:
    """A structure fitted to a regressogram's points by least squares.

    Attributes
    ----------
    log_likelihood
        The data's, at these covariance parameters and the GLS estimate of β.
    phi, log_innovation_variance
        The fitted value at each point.
    """

    parameters: Mapping[str, pd.Series]
    log_likelihood: float
    phi: NDArray
    log_innovation_variance: NDArray

    def __repr__(self) -> str:
        fitted = pd.concat({name: values for name, values in self.parameters.items() if name != "beta"})
        return f"Least squares on the regressogram\n{fitted.to_string()}\nLog likelihood {self.log_likelihood:.3f}."


class Regressogram(Summarised):
    """The regressions of each measurement on its predecessors, with no structure imposed. See `regressogram`.

    Attributes
    ----------
    method
        ``"moments"``, ``"ml"`` or ``"binned"``.
    """

    def __init__(self, model: Model, bins: int | None = None) -> None:
        self.model = model
        self.sample = SampleRegressogram(model.problem, bins=bins)
        self.method = self.sample.method

    @property
    def phi(self) -> pd.DataFrame:
        """One row per pair of occasions, or per bin: its ``lag``, and ``phi``."""
        return self.sample.pairs.assign(phi=self.sample.points.phi)

    @property
    def innovation_variances(self) -> pd.Series:
        """σ²ₜ by time, or by the mean time of each bin."""
        return pd.Series(np.exp(self.sample.points.log_variance), self._labels, name="innovation_variance")

    def covariance(self) -> pd.DataFrame:
        """The sample Σ."""
        if self.sample.points.covariance is None:
            raise SpecificationError("A binned regressogram has no single Σ. Read phi and innovation_variances.")
        return pd.DataFrame(self.sample.points.covariance, self._labels, self._labels)

    def correlation(self) -> pd.DataFrame:
        """The sample correlation matrix."""
        return pd.DataFrame(to_correlation(self.covariance().to_numpy()), self._labels, self._labels)

    @property
    def table(self) -> Table:
        """Pourahmadi's table: variances on the diagonal, correlations above it, φ below it, and σ²ₜ in a last row."""
        notes = [METHODS[self.method], *self.model.problem.design.panel.notes]
        if self.method == "binned":
            variances = self.sample.rows.assign(innovation_variance=self.innovation_variances.to_numpy())
            if self.sample.responses:
                return with_notes(pd.concat([self.phi, variances], ignore_index=True).rename_axis("bin"), notes)
            return with_notes(pd.concat([self.phi, variances], axis=1).rename_axis("bin"), notes)
        if np.isnan(self.sample.points.log_variance).any():
            notes.append("There are too few subjects for the regressions of the later occasions.")
        entries = self.correlation().to_numpy(copy=True)
        np.fill_diagonal(entries, np.diag(self.covariance()))
        entries[np.tril_indices(len(entries), -1)] = self.sample.points.phi
        labels = joined_labels(self._labels)
        index = pd.Index([*labels, "innovation variance"], name=labels.name)
        if self.sample.responses:
            notes.append("Between visits, φ is from the regression on earlier visits alone.")
        frame = pd.DataFrame(np.vstack([entries, self.innovation_variances]), index, labels.rename(None))
        return with_notes(frame, ["Variances on the diagonal, correlations above it, φ below it.", *notes])

    def t_tests(self) -> Table:
        """For each row of `phi`, its ``standard_error``, and the ``t``, ``df`` and ``p_value`` of φ = 0."""
        return self._significance.t_tests()

    def f_tests(self) -> Table:
        """For each visit after the first, the F test that all its φ are zero.

        Visit t of m complete subjects has t − 1 and m − t degrees of freedom under a mean for each visit.
        """
        return self._significance.f_tests(self._labels)

    def partial_correlations(self) -> Table:
        """Each pair's ``partial_correlation`` given the visits between them, with its t test.

        Antedependence of order p holds exactly when those more than p steps apart are zero.
        """
        return self._significance.partial_correlations()

    def plot_partial_correlations(self, axes: Any = None, *, level: float = 0.95) -> Any:
        """Draw them as a triangle, starring those with p < 1 − ``level``. Takes an axes or makes one; returns it."""
        from bayescov.plots.partial_correlation_plot import plot_partial_correlations

        return plot_partial_correlations(self.partial_correlations(), self._labels, axes, level)

    def fit(self, covariance: Structure) -> RegressogramFit:
        """Fit a structure to the points by ordinary least squares, as one does by eye."""
        self.model.problem.require("one_response", "Least squares on a regressogram")
        with held_warnings():  # making the regressogram has given them already
            problem = self.model.replace(covariance=covariance).problem
        implied, sample, coordinates = Implied(problem), self.sample, problem.bound.coordinates
        if self.method == "binned":
            classes = np.searchsorted(sample.lag_edges, implied.lag), np.searchsorted(sample.time_edges, implied.time)
        else:
            row = pd.Index(sample.times).get_indexer(implied.time)
            later, earlier = row[implied.layout.later], row[implied.layout.earlier]
            classes = np.where((later >= 0) & (earlier >= 0), later * (later - 1) // 2 + earlier, -1), row
        fitted, target = implied.averages(*classes), np.r_[sample.points.phi, sample.points.log_variance]
        known = np.isfinite(target)

        def residuals(u: NDArray) -> NDArray:
            return (fitted(coordinates.values(u)[None])[0] - target)[known]

        best = optimize.least_squares(residuals, np.zeros(coordinates.size), "3-point", (-20, 20), ftol=1e-13)
        theta = coordinates.values(best.x)
        profile, reported = Profile(problem.likelihood, theta, restricted=False), Reported(problem)
        values = np.where(reported.hidden, np.nan, reported(np.r_[profile.beta, theta]))
        parameters = ByName(reported.blocks, lambda block: values[block.place])
        return RegressogramFit(parameters, profile.value, *np.split(fitted(theta[None])[0], [len(sample.pairs)]))

    def plot(self, axes: Any = None, *, against: str = "lag") -> Any:
        """Draw both panels, with φ ``against`` ``"lag"`` or ``"steps"``. Takes two axes or makes them; returns them."""
        return draw_sample(self.sample, axes, against)

    @cached_property
    def _significance(self) -> Significance:
        return Significance(self.sample)

    @property
    def _labels(self) -> pd.Index:
        panel, rows = self.model.problem.design.panel, self.sample.rows
        if self.method != "binned":
            return panel.labels(rows["time"].to_numpy(), np.arange(len(rows)) % panel.width)
        return rows.set_index(["time", *rows.columns.drop("time")]).index.set_names(
            [self.model.time, *rows.columns.drop("time")]
        )

    def summary(self) -> Table:
        """The same as `table`."""
        return self.table

    def _heading(self) -> list[str]:
        return [f"Regressogram: {self.model.formula}"]


def regressogram(
    formula: str, data: Any, subject: str | Sequence[str], time: str, *, bins: int | None = None, **options: Any
) -> Regressogram:
    """The sample φ and innovation variances of the residuals from a mean.

    Complete data give the sample covariance, with divisor m − 1 under a saturated mean. Missed
    visits give the ML unstructured Σ. Irregular times are binned by lag and by time.

    Parameters
    ----------
    bins
        Bin lag and time into this many classes, even if the times are regular. Irregular times get 8.
    **options
        ``occasions``, ``time_origin`` and ``context``, as for `Model`.

    Examples
    --------
    >>> import bayescov as bc
    >>> dental = bc.datasets.load("dental")
    >>> bc.regressogram("distance ~ C(age) * sex", dental, subject="subject", time="age").phi.shape
    (6, 5)
    """
    if bins is not None:
        check_count("bins", bins, 1)
    # A regressogram shows the whole covariance, so random terms play no part in it.
    return Regressogram(Model(split_random(formula)[0], data, subject, time, Independent(), **options), bins)
