"""The regressogram of a model's data: choose the statistic that suits the design, and take it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.regressograms.binned import Binned
from bayescov.analysis.regressograms.bins import Bins, read_bins
from bayescov.analysis.regressograms.by_visit import ByVisit, Complete
from bayescov.analysis.regressograms.missed_visits import MissedVisits
from bayescov.analysis.regressograms.source import ErrorSource
from bayescov.analysis.regressograms.statistic import DEPENDENCE, SAME_VISIT, VARIANCE, Errors, Points, Statistic
from bayescov.analysis.regressograms.subjects import Subjects
from bayescov.data.panel import RESPONSE
from bayescov.errors import DataError, IdentificationError
from bayescov.likelihood.exact import refuse_exact_visits
from bayescov.structures.antedependence import MAX_UNSTRUCTURED_OCCASIONS

# Where the subjects with every visit are too few for the last one's regression, the ML fit has at best a local maximum.
# The picture is then binned beyond so many visits, or if one has fewer subjects per coefficient than this.
FEW_VISITS = 20
SUBJECTS_PER_COEFFICIENT = 4


class SampleRegressogram:
    """The sample regressogram of a problem's data, or of one ``by`` group's.

    Parameters
    ----------
    residuals : (N,)
        On the whole panel.
    however_noisy
        Whether to give a point for each pair of visits wherever that can be done at all.
    """

    def __init__(
        self, subjects: Subjects, residuals: NDArray, bins: Bins | None = None, however_noisy: bool = False
    ) -> None:
        self.subjects = subjects
        self.problem = subjects.problem
        self.residuals = subjects.take(residuals)
        measurements = subjects.measurements
        chosen = read_bins(bins)
        if measurements.visit[-1] + 1 == measurements.n_subjects:
            raise DataError("A regressogram needs repeated measurements, but every subject has just one.")
        statistic: Statistic | None = self._by_visit(however_noisy) if chosen is None else None
        points = None if statistic is None else statistic.estimate(self.residuals)
        if statistic is None or points is None or (statistic.method == "ml" and np.isnan(points.values).any()):
            statistic = Binned(measurements, chosen)
            points = statistic.estimate(self.residuals)
            if np.isnan(points.phi).all() or np.isnan(points.log_variance).all():
                raise IdentificationError(
                    "The data are too few for a regressogram in these bins. Pass a smaller bins=."
                )
        self.statistic: Statistic = statistic
        self.points: Points = points
        self.method = statistic.method

    def estimate(self, residuals: NDArray) -> Points:
        """The points of other residuals, (..., N), on the whole panel."""
        return self.statistic.estimate(self.subjects.take(residuals))

    @cached_property
    def errors(self) -> Errors:
        return self.statistic.errors(self.residuals, self.points)

    @cached_property
    def places(self) -> pd.DataFrame:
        """Where each point lies, φ first. Times are numeric, as on the plot's axis."""
        pairs = self.statistic.pairs
        rows = self.statistic.rows
        parts = [pairs.assign(panel=np.where(pairs["lag"] > 0, DEPENDENCE, SAME_VISIT)), rows.assign(panel=VARIANCE)]
        names = [RESPONSE, "predictor"] if RESPONSE in rows else []
        columns = ["panel", *names, "time", "earlier_time", "lag", "steps"]
        frame = pd.concat(parts, ignore_index=True).reindex(columns=columns)
        if (group := self.subjects.group) is not None:
            frame.insert(1, "group", np.asarray(self.problem.design.covariance.groups, dtype=object)[group])
        return frame

    def _by_visit(self, however_noisy: bool) -> ByVisit | None:
        """The statistic with a point for each pair of visits, if the design allows it."""
        measurements = self.subjects.measurements
        visits = len(np.unique(measurements.occasion))
        counts = np.bincount(measurements.subject)
        size = visits * measurements.width
        completers = int((counts == size).sum())
        fewest_visits = np.bincount(measurements.of_visits(measurements.subject)).min()
        if len(counts) == 1 or size > MAX_UNSTRUCTURED_OCCASIONS:
            return None
        if not measurements.scheduled and fewest_visits < visits:
            return None
        is_scarce = completers < size + measurements.basis.shape[1] / size and not however_noisy
        if is_scarce and visits > FEW_VISITS:
            return None
        refuse_exact_visits(self.problem.likelihood)
        if completers == len(counts):
            return Complete(measurements)
        statistic = MissedVisits(measurements, self.residuals)
        if is_scarce and statistic.attendance.min() < SUBJECTS_PER_COEFFICIENT * size:
            return None
        return statistic if statistic.is_identified else None


def sample_regressograms(source: ErrorSource, residuals: NDArray, bins: Bins | None) -> list[SampleRegressogram]:
    """The sample regressogram of each ``by`` group, or of everyone."""
    groups = source.problem.design.covariance.groups
    codes = [None] if groups is None else range(len(groups))
    return [SampleRegressogram(Subjects(source, group), residuals, bins) for group in codes]
