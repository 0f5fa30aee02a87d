"""The sample regressogram: φ against lag, and log innovation variances against time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import optimize

from bayescov.analysis.regressograms import significance
from bayescov.analysis.regressograms.bins import Bins, read_bins
from bayescov.analysis.regressograms.choice import error_source
from bayescov.analysis.regressograms.expected import Expectation
from bayescov.analysis.regressograms.intervals import Pools, point_intervals
from bayescov.analysis.regressograms.overlay import choose_axis, draw_sample
from bayescov.analysis.regressograms.sample_points import SampleRegressogram
from bayescov.analysis.regressograms.subjects import Subjects
from bayescov.api.model import Model
from bayescov.base.tables import Summarised, Table, joined_labels, with_notes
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
    "binned": "From one regression of the residuals on the sums of their predecessors in each bin of lag.",
}
INTERVALS = (
    "A variance is given as its logarithm. Its interval allows for the degrees of freedom that its regression uses."
)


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

    def __init__(self, model: Model, bins: Bins | None = None) -> None:
        self.model = model
        self.bins = read_bins(bins)
        source = error_source(model.problem)
        self._sample_of = partial(SampleRegressogram, Subjects(source), source.of_data())
        self.sample = self._sample_of(self.bins)
        self.method = self.sample.method

    @property
    def phi(self) -> pd.DataFrame:
        """One row per pair of occasions, or per bin: its ``lag``, and ``phi``."""
        return self.sample.statistic.pairs.assign(phi=self.sample.points.phi)

    @property
    def innovation_variances(self) -> pd.Series:
        """σ²ₜ by time, or by the mean time of each bin."""
        return pd.Series(np.exp(self.sample.points.log_variance), _labels(self.sample), name="innovation_variance")

    def intervals(self, level: float = 0.95) -> Table:
        """One row per plotted point: its ``panel``, ``lag``, ``time``, ``estimate``, ``lower`` and ``upper``.

        The ``"variance"`` rows are logarithms. A late visit's regression uses up degrees of freedom, so its estimate
        runs low. The interval allows for that, and may lie wholly above the estimate.
        """
        frame = point_intervals(self.sample, self.sample.errors, level).dropna(subset="estimate")
        notes = [f"{100 * level:g}% intervals. {significance.NOTES[self.method]}", INTERVALS, *self._notes]
        return with_notes(frame.reset_index(drop=True), notes)

    def pooled(self, level: float = 0.95, *, against: str = "lag") -> Table:
        """The mean φ at each ``"lag"`` or count of ``"steps"``, with its interval and number of ``points``."""
        frame = Pools(self.sample, choose_axis([self.sample], against)).intervals(self.sample.errors, level)
        frame = frame.drop(columns="panel").rename(columns={"position": against}).reset_index(drop=True)
        return with_notes(frame, [f"{100 * level:g}% intervals. Each φ is weighted by its subjects.", *self._notes])

    def covariance(self) -> pd.DataFrame:
        """The sample Σ."""
        if (sigma := self._by_visit.points.covariance) is None:
            raise SpecificationError("A binned regressogram has no single Σ. Read phi and innovation_variances.")
        return pd.DataFrame(sigma, _labels(self._by_visit), _labels(self._by_visit))

    def correlation(self) -> pd.DataFrame:
        """The sample correlation matrix."""
        sigma = self.covariance()
        return pd.DataFrame(to_correlation(sigma.to_numpy()), sigma.index, sigma.columns)

    @property
    def table(self) -> Table:
        """Pourahmadi's table: variances on the diagonal, correlations above it, φ below it, and σ²ₜ in a last row."""
        notes = [METHODS[self.method], *self._notes, *self.model.problem.design.panel.notes]
        if self.method == "binned":
            variances = self.sample.statistic.rows.assign(innovation_variance=self.innovation_variances.to_numpy())
            if self.model.problem.design.panel.responses:
                return with_notes(pd.concat([self.phi, variances], ignore_index=True).rename_axis("bin"), notes)
            return with_notes(pd.concat([self.phi, variances], axis=1).rename_axis("bin"), notes)
        if np.isnan(self.sample.points.log_variance).any():
            notes.append("There are too few subjects for the regressions of the later occasions.")
        entries = self.correlation().to_numpy(copy=True)
        np.fill_diagonal(entries, np.diag(self.covariance()))
        entries[np.tril_indices(len(entries), -1)] = self.sample.points.phi
        labels = joined_labels(_labels(self.sample))
        index = pd.Index([*labels, "innovation variance"], name=labels.name)
        if self.model.problem.design.panel.responses:
            notes.append("Between visits, φ is from the regression on earlier visits alone.")
        frame = pd.DataFrame(np.vstack([entries, self.innovation_variances]), index, labels.rename(None))
        return with_notes(frame, ["Variances on the diagonal, correlations above it, φ below it.", *notes])

    def t_tests(self) -> Table:
        """For each row of `phi`, its ``standard_error``, and the ``t``, ``df`` and ``p_value`` of φ = 0."""
        return significance.t_tests(self.sample)

    def f_tests(self) -> Table:
        """For each visit after the first, the F test that all its φ are zero.

        Visit t of m complete subjects has t − 1 and m − t degrees of freedom under a mean for each visit.
        """
        return significance.f_tests(self._by_visit, _labels(self._by_visit))

    def partial_correlations(self) -> Table:
        """Each pair's ``partial_correlation`` given the visits between them, with its t test.

        Antedependence of order p holds exactly when those more than p steps apart are zero.
        """
        return significance.partial_correlations(self._by_visit)

    def plot_partial_correlations(self, axes: Any = None, *, level: float = 0.95) -> Any:
        """Draw them as a triangle, starring those with p < 1 − ``level``. Takes an axes or makes one; returns it."""
        from bayescov.plots.correlation_plot import plot_partial_correlations

        return plot_partial_correlations(self.partial_correlations(), _labels(self._by_visit), axes, level)

    def fit(self, covariance: Structure) -> RegressogramFit:
        """Fit a structure to the points by ordinary least squares, as one does by eye."""
        self.model.problem.require("one_response", "Least squares on a regressogram")
        with held_warnings():  # making the regressogram has given them already
            problem = self.model.replace(covariance=covariance).problem
        subjects = Subjects(error_source(problem))
        coordinates = problem.bound.coordinates
        target = self.sample.points.values
        if len(subjects.rows) != len(self.sample.subjects.rows):
            raise SpecificationError(
                f"{covariance!r} reads a column with missing values, so it would describe other rows than the "
                "regressogram's. Drop those rows first."
            )

        def misses(u: NDArray, expectation: Expectation) -> NDArray:
            return (expectation(coordinates.values(u)[None])[0] - target)[np.isfinite(target)]

        u = np.zeros(coordinates.size)
        for _ in range(2):  # a simulated expectation is most precise near its centre
            centre = np.r_[np.zeros(problem.design.p), coordinates.values(u)]
            fitted = Expectation(self.sample.statistic, subjects, centre)
            u = optimize.least_squares(misses, u, "3-point", (-20, 20), ftol=1e-13, args=(fitted,)).x
        theta = coordinates.values(u)
        profile = Profile(problem.likelihood, theta, restricted=False)
        reported = Reported(problem)
        values = np.where(reported.hidden, np.nan, reported(np.r_[profile.beta, theta]))
        parameters = ByName(reported.blocks, lambda block: values[block.place])
        return RegressogramFit(parameters, profile.value, *np.split(fitted(theta[None])[0], [len(self.phi)]))

    def plot(self, axes: Any = None, *, against: str = "lag", level: float = 0.95) -> Any:
        """Draw `intervals` and `pooled`, with φ ``against`` ``"lag"`` or ``"steps"``.

        Takes two axes or makes them, and returns them.
        """
        return draw_sample(self.sample, axes, against, level)

    @cached_property
    def _by_visit(self) -> SampleRegressogram:
        """With a point for each pair if that can be had, even where it is too noisy to be the picture."""
        if self.method != "binned" or self.bins is not None:
            return self.sample
        return self._sample_of(however_noisy=True)

    @property
    def _notes(self) -> list[str]:
        weighted = ["Residuals are scaled to a weight of one."] if self.sample.subjects.is_weighted else []
        return [*weighted, *self.sample.statistic.notes]

    def summary(self) -> Table:
        """The same as `table`."""
        return self.table

    def _heading(self) -> list[str]:
        return [f"Regressogram: {self.model.formula}"]


def _labels(sample: SampleRegressogram) -> pd.Index:
    """Those of the innovation variances."""
    panel = sample.problem.design.panel
    rows = sample.statistic.rows
    if sample.method != "binned":
        return panel.labels(rows["time"].to_numpy(), np.arange(len(rows)) % panel.width)
    others = list(rows.columns.drop("time"))
    return rows.set_index(["time", *others]).index.set_names([panel.clock.column, *others])


def regressogram(
    formula: str, data: Any, subject: str | Sequence[str], time: str, *, bins: Bins | None = None, **options: Any
) -> Regressogram:
    """The sample φ and innovation variances of the residuals from a mean.

    Complete data give the sample covariance, with divisor m − 1 under a saturated mean. Missed
    visits give the ML unstructured Σ. Irregular times, and series too long for their subjects, are binned:
    all residuals are regressed on the sums of their predecessors in each bin of lag.

    Parameters
    ----------
    bins
        The most bins of lag and of time, or your own edges of lag, such as ``[0.5, 1.5, 2.5, 7]``. A bin includes
        its upper edge, and lags beyond the edges are left out. Either makes even a few shared visits binned.
    **options
        ``occasions``, ``time_origin``, ``weights`` and ``context``, as for `Model`.

    Examples
    --------
    >>> import bayescov as bc
    >>> dental = bc.datasets.load("dental")
    >>> bc.regressogram("distance ~ C(age) * sex", dental, subject="subject", time="age").phi.shape
    (6, 5)
    """
    # A regressogram shows the whole covariance, so random terms play no part in it.
    return Regressogram(Model(split_random(formula)[0], data, subject, time, Independent(), **options), bins)
