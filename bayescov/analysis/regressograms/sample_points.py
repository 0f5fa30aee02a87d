"""Estimate the points of a regressogram, from the data or, in just the same way, from a replicate of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.algebra import compose, decompose
from bayescov.analysis.regressograms.block_form import name_responses, to_blocks
from bayescov.base.binning import quantile_edges
from bayescov.data.panel import RESPONSE
from bayescov.design.layout import Layout
from bayescov.errors import DataError, IdentificationError, SizeError, held_warnings
from bayescov.fitting.optimise.saturated import fit_saturated
from bayescov.fitting.optimise.solution import optimise
from bayescov.likelihood.exact import refuse_exact_visits
from bayescov.likelihood.monotone import is_saturated
from bayescov.specification.assembly import Arguments, assemble
from bayescov.specification.problem import Problem
from bayescov.structures import Independent, ModifiedCholesky, Structure, Unstructured
from bayescov.structures.antedependence import MAX_UNSTRUCTURED_OCCASIONS

TIME, TIME_BIN = "_time", "_time_bin"
DEFAULT_BINS = 8
MEASUREMENTS_PER_BIN = 8
# A longer series is regressed on this many predecessors only.
LONG_SERIES, LONG_SERIES_BAND = 200, 20


@dataclass(frozen=True, eq=False)
class Points:
    """φ and log innovation variances, in the order of a sample's ``pairs`` and ``rows``; Σ unless binned."""

    phi: NDArray
    log_variance: NDArray
    covariance: NDArray | None = None


def band_for(longest: int) -> int | None:
    """How many predecessors a regressogram of such series looks at; None for all."""
    return LONG_SERIES_BAND if longest > LONG_SERIES else None


class SampleRegressogram:
    """The sample regressogram of a problem's data, or of one ``by`` group's.

    Attributes
    ----------
    method
        ``"moments"`` for complete data, ``"ml"`` for missed visits, or ``"binned"``.
    measurements : (N,)
        A mask of the panel's measurements that it uses.
    pairs, rows
        Where the points lie: ``lag`` and ``time``, and unless binned also ``steps`` and ``earlier_time``.
        Several responses add ``response`` and ``predictor``, and pairs within a visit, whose lag is zero.
    points
        Those of the real data.
    """

    def __init__(self, problem: Problem, group: int | None = None, bins: int | None = None) -> None:
        design, panel = problem.design.covariance, problem.design.panel
        of_subject = design.series_group[design.patterns.series[design.patterns.of_subject]]
        self.source, self.group = problem, group
        self.measurements = np.full(len(panel.rows), True) if group is None else of_subject[panel.subject] == group
        # A nonlinear mean is linearised once, for the data and their replicates alike.
        mean = problem.design.mean
        self._formula, columns = mean.as_linear()
        self._linearising_shift = mean.linear_response - mean.response
        visits, used = panel.visits, np.unique(panel.visit[self.measurements])
        self.frame = visits.frame().assign(**columns, **{TIME: visits.time}).iloc[used]
        self.times = np.unique(self.frame[TIME])
        self.responses = panel.responses
        self.width = panel.width
        counts = np.unique(visits.subject[used], return_counts=True)[1]
        if counts.max() < 2:
            raise DataError("A regressogram needs repeated measurements, but every subject has just one.")
        if len(counts) == 1:
            # One series has no sample covariance, and each bin of lags needs several of its measurements.
            bins = bins or int(np.clip(counts[0] // MEASUREMENTS_PER_BIN, 2, DEFAULT_BINS))
        regular = design.grid.schedule.shared or len(self.times) == counts.min()
        if (
            bins is not None
            or not regular
            or len(self.times) * self.width > MAX_UNSTRUCTURED_OCCASIONS
            or not self._by_visit(counts)
        ):
            self._by_bin(bins or DEFAULT_BINS, int(counts.max()))

    def estimate(self, response: NDArray) -> Points:
        """The points for another response on the panel's N measurements; NaN if its fit does not converge."""
        response = (response + self._linearising_shift)[self.measurements]
        if self.method == "moments":
            return self._moments(response)
        return self._maximum_likelihood(self.problem.variant(response=response))

    def _problem(self, structure: Structure, occasions: str, **context: Any) -> Problem:
        source = self.source
        subject = str(source.design.panel.subjects.name)
        context = {**source.design.context, **context}
        with held_warnings():  # the source has given them already
            return assemble(
                Arguments(self._formula, self.frame, subject, TIME, structure, occasions=occasions, context=context)
            )

    def _by_visit(self, counts: NDArray) -> bool:
        """Set up one point per pair of visits, if the data allow it."""
        self.layout = layout = Layout(np.array([len(self.times) * self.width]))
        visit, response = np.divmod(layout.position, self.width)
        time = self.times[visit]
        occasion = np.searchsorted(self.source.design.panel.times, time)
        later, earlier = layout.later, layout.earlier
        self.pairs = pd.DataFrame(
            {
                **name_responses(self.responses, response[later], response[earlier]),
                "time": time[later],
                "earlier_time": time[earlier],
                "lag": time[later] - time[earlier],
                "steps": occasion[later] - occasion[earlier],
            }
        )
        self.rows = pd.DataFrame({**name_responses(self.responses, response), "time": time})
        if self.measurements.sum() == len(counts) * layout.n_rows:
            self.method, self.problem = "moments", self._problem(Independent(), "shared")
            refuse_exact_visits(self.problem.likelihood)
            self._basis = self.problem.design.matrix() @ self.problem.design.ols.inverse
            self.points = self._moments(self.problem.design.mean.response)
            return True
        self.method, self.problem = "ml", self._problem(Unstructured(), "shared")
        if self.problem.identification.nullity:
            return False
        self.points = self._maximum_likelihood(self.problem)
        return bool(np.isfinite(self.points.log_variance).all())

    def _by_bin(self, bins: int, longest: int) -> None:
        """Set up a modified Cholesky fit with φ constant in bins of lag, and log σ² in bins of time."""
        if longest * self.width > LONG_SERIES and self.measurements.sum() < len(self.frame) * self.width:
            # A gap within a visit calls for each series' whole Σ.
            raise SizeError(
                f"Where some visits lack a response, a regressogram takes series of at most {LONG_SERIES} values, and "
                f"these have {longest * self.width:,}. Leave out those visits, or take a shorter stretch."
            )
        self.method, time = "binned", self.frame[TIME].to_numpy()
        self.time_edges = quantile_edges(time, bins)
        self.frame = self.frame.assign(**{TIME_BIN: np.searchsorted(self.time_edges, time)})
        band = band_for(longest)
        grid = self._problem(ModifiedCholesky("1", "1", band), "own").design.covariance.grid.visits
        self.lag_edges = quantile_edges(grid.lag, bins)
        structure = ModifiedCholesky(f"0 + C({TIME_BIN})", "0 + C(lag_bin(lag))", band)
        self.problem = self._problem(structure, "own", lag_bin=partial(np.searchsorted, self.lag_edges))
        self.pairs = pd.DataFrame(
            {"lag": pd.Series(grid.lag).groupby(np.searchsorted(self.lag_edges, grid.lag)).mean()}
        )
        self.rows = pd.DataFrame({"time": self.frame.groupby(TIME_BIN)[TIME].mean().to_numpy()})
        if self.responses:
            self._repeat_bins()
        self.points = self._maximum_likelihood(self.problem)
        if not np.isfinite(self.points.log_variance).all():
            raise IdentificationError(f"The data are too few for a regressogram in {bins} bins. Pass a smaller bins=.")

    def _repeat_bins(self) -> None:
        """The bins once for each regression, in the order of their coefficients."""
        names = partial(name_responses, self.responses)
        lagged = [self.pairs.assign(**names(*entry)) for entry in np.ndindex(self.width, self.width)]
        within = [
            self.rows.assign(lag=0.0, **names(*entry)) for entry in zip(*np.tril_indices(self.width, -1), strict=True)
        ]
        self.pairs = pd.concat([*lagged, *within], ignore_index=True)[[RESPONSE, "predictor", "time", "lag"]]
        self.rows = pd.concat([self.rows.assign(**names(k)) for k in range(self.width)], ignore_index=True)

    def _moments(self, response: NDArray) -> Points:
        n = self.layout.n_rows
        centred = response - self.problem.design.matrix() @ self.problem.design.ols.coefficients
        residual = (centred - self._basis @ (self._basis.T @ centred)).reshape(-1, n)
        # The divisor is m − 1 under a saturated mean.
        covariance = residual.T @ residual / (len(residual) - self.problem.design.p / n)
        # With few subjects the later regressions fit exactly, and have no points.
        sd = np.abs(np.linalg.qr(residual, mode="r").diagonal())
        usable = int(np.cumprod(sd > 1e-7 * np.linalg.norm(residual, axis=0)[: len(sd)]).sum())
        unit, variances = np.full((n, n), np.nan), np.full(n, np.nan)
        if usable:
            unit[:usable, :usable], diagonal = decompose(covariance[:usable, :usable])
            variances[:usable] = diagonal.diagonal()
        return Points(to_blocks(-unit[np.tril_indices(n, -1)], self.layout, self.width), np.log(variances), covariance)

    def _maximum_likelihood(self, problem: Problem) -> Points:
        theta = self._ml_parameters(problem)
        if theta is None:
            return Points(np.full(len(self.pairs), np.nan), np.full(len(self.rows), np.nan))
        values = problem.bound.declared.unpack(theta)
        if self.method == "binned":
            return Points(np.r_[values["gamma"], values.get("within_visit", [])], values["lambda"])
        unit = np.eye(self.layout.n_rows)
        unit[self.layout.later, self.layout.earlier] = -values["phi"]
        log_variance = values["log_innovation_variance"]
        return Points(
            to_blocks(values["phi"], self.layout, self.width), log_variance, compose(unit, np.exp(log_variance))
        )

    def _ml_parameters(self, problem: Problem) -> NDArray | None:
        """θ, or None if its fit does not converge."""
        # Points need no β and no information matrix, so the quick fit serves any number of visits.
        if self.method == "ml" and is_saturated(problem.likelihood):
            fit = fit_saturated(problem, restricted=False)
            if fit.regular:
                return fit.theta
        solution = optimise(problem, "ml")
        return None if solution.failure else solution.values[problem.space.theta]


def sample_regressograms(problem: Problem, bins: int | None = None) -> list[SampleRegressogram]:
    """The sample regressogram of each ``by`` group, or of everyone."""
    groups = problem.design.covariance.groups
    return [SampleRegressogram(problem, group, bins) for group in ([None] if groups is None else range(len(groups)))]
