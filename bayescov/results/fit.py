"""What `Estimate` and `Posterior` have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.algebra import decompose
from bayescov.base.tables import Table, joined_labels, paragraphs, with_notes
from bayescov.base.validation import tail_probability
from bayescov.errors import SizeError, SpecificationError, check_choice
from bayescov.results.effects import Effects
from bayescov.results.inference.cell_means import CellMeans
from bayescov.results.inference.contrasts import Contrasts, Names
from bayescov.results.inference.table_options import INTERVALS
from bayescov.results.labelled_draws import count_chains, label_draws, wants_draws
from bayescov.results.reported import Reported
from bayescov.results.series import Series, choose_series
from bayescov.specification.problem import Problem
from bayescov.specification.specification import Specification

if TYPE_CHECKING:
    from xarray import DataArray

MAX_ENTRIES_DRAWN = 250_000_000


class Decomposition(NamedTuple):
    """The factors of TΣT' = D, labelled by time."""

    T: pd.DataFrame
    D: pd.DataFrame

    def _parts(self) -> dict[str, Table]:
        variances = pd.DataFrame({"innovation_variance": np.diag(self.D)}, index=self.D.index)
        return {
            # Adding zero turns −0 into 0.
            "T, with −φ below the diagonal:": with_notes(self.T.round(12) + 0.0, []),
            "The diagonal of D:": with_notes(variances, []),
        }

    def __repr__(self) -> str:
        return "\n\n".join(f"{title}\n{table!r}" for title, table in self._parts().items())

    def _repr_html_(self) -> str:
        return "".join(paragraphs([title]) + table._repr_html_() for title, table in self._parts().items())


class Interval(NamedTuple):
    """A quantity's estimate, its standard error or posterior SD, and its interval."""

    estimate: NDArray
    standard_error: NDArray
    lower: NDArray
    upper: NDArray


class Fit(Effects):
    """A fitted model.

    Attributes
    ----------
    model : Model
    """

    has_draws = False

    def __init__(self, model: Specification, problem: Problem | None = None) -> None:
        self.model = model
        self.problem = problem or model.problem
        self.design = self.problem.design
        self.space = self.problem.space

    @property
    @abstractmethod
    def values(self) -> NDArray:
        """(β, θ) as rows: the posterior's draws, or the one estimate."""

    @property
    @abstractmethod
    def title(self) -> str:
        """How the model was fitted, in a few words."""

    @abstractmethod
    def summary(self, level: float = 0.95) -> Table:
        """One row per parameter, with the notes that a reader needs."""

    @abstractmethod
    def interval(self, function: Callable[[NDArray], NDArray], level: float = 0.95) -> Interval:
        """An interval for a function of the covariance parameters θ, which maps (points, K) to (points, k)."""

    @property
    @abstractmethod
    def cautions(self) -> list[str]:
        """What is wrong or unusual about the fit."""

    @cached_property
    def reported(self) -> Reported:
        return Reported(self.problem)

    @property
    def latent_draws(self) -> NDArray | None:
        """The latent values that were sampled with each row of `values`, (D, ·), if they were kept."""
        return None

    @property
    def mean_shifts(self) -> NDArray | None:
        """What each row of `values` adds to the design's mean, (D, N), where a trace brought its own."""
        return None

    @property
    def fitted_means(self) -> NDArray:
        """(N,) the population mean of each measurement, in the panel's order."""
        values = self.values.mean(axis=0)
        eta = self.problem.means(values[None])[0] + self.design.mean.offsets
        return self.problem.family.mean(self.problem.family_values(values[self.space.theta]), eta)

    def covariance(
        self, subject: object = None, *, group: object = None, draws: bool = False
    ) -> pd.DataFrame | DataArray:
        """Σ, labelled by time; for a posterior, its mean. Entries that the data cannot identify are NaN.

        With several responses, the labels are pairs of a time and a response.

        Parameters
        ----------
        subject, group
            Whose Σ, where they differ. Under shared occasions it covers the whole schedule.
        draws
            For a `Posterior`: every draw, as an ``xarray.DataArray``. If the time column is ``week``, its
            dimensions are ``chain``, ``draw``, ``week`` and ``week_2``.
        """
        series = choose_series(self.problem, subject, group)
        if wants_draws(draws):
            return self._matrix_draws(series, np.asarray, "covariance")
        return self._matrix(series, np.asarray)

    def correlation(
        self, subject: object = None, *, group: object = None, draws: bool = False
    ) -> pd.DataFrame | DataArray:
        """The correlation matrix; see `covariance`."""
        series = replace(choose_series(self.problem, subject, group), as_scale=True)
        if wants_draws(draws):
            return self._matrix_draws(series, to_correlation, "correlation")
        return self._matrix(series, to_correlation)

    def decomposition(self, subject: object = None, *, group: object = None) -> Decomposition:
        """T and D of TΣT' = D, with any nugget included in Σ; see `covariance`."""
        series = choose_series(self.problem, subject, group)
        if series.has_unknown_visits:
            raise SpecificationError(
                "This subject missed a visit whose covariates are unknown, so Σ has gaps and no decomposition. "
                "Pick another subject, or pass the measured part of covariance() to bayescov.algebra.decompose."
            )
        return Decomposition(*(self._matrix(series, lambda sigma, k=k: decompose(sigma)[k]) for k in range(2)))

    def _matrix(self, series: Series, function: Callable[..., NDArray]) -> pd.DataFrame:
        theta = self.values[:, self.space.theta]
        total = sum(chunk.sum(axis=0) for chunk in series.evaluate(function, theta))
        return pd.DataFrame(total / len(theta), index=series.labels, columns=series.labels)

    def _matrix_draws(self, series: Series, function: Callable[..., NDArray], name: str) -> DataArray:
        n_chains = count_chains(self)
        theta = self.values[:, self.space.theta]
        if (size := len(theta) * len(series.times) ** 2) > MAX_ENTRIES_DRAWN:
            raise SizeError(
                f"These draws would hold {size:,} numbers, and the limit is {MAX_ENTRIES_DRAWN:,}. "
                "Take fewer draws, or read the parameters' draws in idata."
            )
        time = str(self.design.panel.clock.column)
        matrices = np.concatenate(list(series.evaluate(function, theta)))
        labels = joined_labels(series.labels)
        return label_draws(matrices, n_chains, {time: labels, f"{time}_2": labels}, name)

    @property
    def _cell_means(self) -> CellMeans:
        beta, theta = self.space.split(self.values)
        return CellMeans(self.problem, self.mean_link, beta, theta, self.has_draws)

    @property
    def _covariance_names(self) -> Names:
        p = self.design.p
        blocks = [block for block in self.reported.blocks if block.name != "beta"]
        places = {block.name: list(range(block.place.start - p, block.place.stop - p)) for block in blocks}
        return list(self.reported.blocks.titles[p:]), places

    def _estimable(self, wanted: Contrasts) -> NDArray:
        estimable = super()._estimable(wanted)
        if wanted.covariance_rows is None:
            return estimable
        hidden = self.problem.identification.hidden(self._weighted_quantities(wanted.covariance_rows))
        return estimable & np.logical_not(hidden)

    def _weighted_quantities(self, rows: NDArray) -> Callable[[NDArray], NDArray]:
        """A function from θ, (points, K), to these sums of the covariance's reported quantities, (points, k)."""
        p = self.design.p
        used = np.flatnonzero(rows.any(axis=0))
        return lambda theta: self.reported(np.pad(theta, [(0, 0), (p, 0)]))[:, p + used] @ rows[:, used].T

    def _heading(self) -> list[str]:
        return [f"{self.title}: {self.model.formula}", f"Covariance: {self.model.covariance!r}"]


def to_correlation(covariance: NDArray) -> NDArray:
    """Correlation matrices from covariance matrices (..., n, n)."""
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return np.where(np.eye(sd.shape[-1], dtype=bool), 1.0, covariance / sd[..., None] / sd[..., None, :])


def summarise(draws: NDArray, level: float, interval: str = "eti") -> Interval:
    """The mean, SD and interval of each column. ``interval`` is one of `INTERVALS`."""
    tail = tail_probability(level)
    check_choice("interval", interval, tuple(INTERVALS))
    ends = _shortest_interval(draws, level) if interval == "hdi" else np.quantile(draws, [tail, 1 - tail], axis=0)
    return Interval(draws.mean(axis=0), draws.std(axis=0, ddof=1), *ends)


def _shortest_interval(draws: NDArray, level: float) -> NDArray:
    """The ends, (2, ...), of the narrowest range that holds this share of each column, as in ArviZ."""
    ordered = np.sort(draws, axis=0)
    span = int(level * len(draws))
    first = np.argmin(ordered[span:] - ordered[: len(draws) - span], axis=0)
    ends = np.take_along_axis(ordered, np.stack([first, first + span]), axis=0)
    return np.where(np.isnan(ordered[-1]), np.nan, ends)
