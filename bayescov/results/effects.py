"""Marginal means and contrasts, as methods of every fit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.tables import Table, with_notes
from bayescov.data.panel import RESPONSE
from bayescov.design.curve import CurveMean
from bayescov.design.design import Design
from bayescov.errors import SpecificationError, listing
from bayescov.results.fit import INTERVALS, Fit, summarise
from bayescov.results.inference import contrasts
from bayescov.results.inference.contrasts import Contrasts, Names, as_names
from bayescov.results.inference.curve_grid import CurveGrid
from bayescov.results.inference.multiplicity import read_method
from bayescov.results.inference.reference_grid import ReferenceGrid
from bayescov.results.inference.table_options import TableOptions
from bayescov.results.labelled_draws import count_chains, label_cells
from bayescov.specification.problem import Problem
from bayescov.specification.specification import Specification

if TYPE_CHECKING:
    from xarray import DataArray

Columns = str | Sequence[str] | None


class LinearEffects(ABC):
    """Marginal means and contrasts, for anything that can summarise linear functions of β."""

    model: Specification
    design: Design
    problem: Problem

    def marginal_means(
        self,
        factor: Columns = None,
        by: Columns = None,
        *,
        weights: str = "equal",
        at: Mapping[str, Any] | None = None,
        change_from: Any = None,
        threshold: float | None = None,
        level: float = 0.95,
        inference: str | None = None,
        interval: str = "eti",
        draws: bool = False,
    ) -> Table | DataArray:
        """Least-squares means: averaged over the other factors, with covariates at their means.

        Parameters
        ----------
        factor, by
            Columns of the data. Rows come in level and time order, with ``factor`` varying fastest.
        weights
            ``"equal"``, or ``"proportional"`` to the number of measurements at each level averaged over.
        at
            Values by column: for a covariate in place of its mean, or for a column of the table.
        change_from
            A visit. Each mean becomes the change from that visit.
        threshold
            Adds ``probability``, the probability that the quantity exceeds this, and ``probability_below``.
        level
            The intervals' coverage.
        inference
            For an `Estimate` only; see `Estimate.summary`.
        interval
            For a `Posterior`: ``"eti"``, equal-tailed, or ``"hdi"``, of highest density.
        draws
            For a `Posterior`: every draw in place of the table, as an ``xarray.DataArray`` with the dimensions
            ``chain``, ``draw``, and one for each column of ``by`` and ``factor``.

        Returns
        -------
        The named columns, ``estimate``, ``standard_error``, ``lower``, ``upper`` and ``estimable``. An
        `Estimate` adds ``df``, ``statistic`` and ``p_value``. A row that is not estimable is NaN.
        Several responses follow one another, with their names in ``response``.
        """
        options = TableOptions(threshold, level, inference, interval, draws)
        factors = self._columns(factor, "factor")
        grid = self._grid([*self._columns(by, "by"), *factors], weights, at)
        wanted = contrasts.grid_means(grid, factors, change_from)
        return self._answer_by_response(wanted, options, list(grid.named), "marginal_mean")

    def differences(
        self,
        factor: str,
        by: Columns = None,
        *,
        reference: Any = None,
        pairs: bool = False,
        adjust: str | None = None,
        family: str = "by",
        weights: str = "equal",
        at: Mapping[str, Any] | None = None,
        change_from: Any = None,
        threshold: float | None = None,
        level: float = 0.95,
        inference: str | None = None,
        interval: str = "eti",
        draws: bool = False,
    ) -> Table | DataArray:
        """The marginal mean at each level of ``factor``, less that at the first or at ``reference``.

        The other arguments and the columns are those of `marginal_means`, and ``contrast`` names each
        difference. In the draws, the dimension ``contrast`` takes the place of ``factor``.

        Parameters
        ----------
        pairs
            Whether to compare every level with each earlier one.
        adjust
            Adjusts p-values and intervals for multiplicity: ``"holm"``, ``"bonferroni"``, or the multivariate t
            method, as ``"mvt"``, ``"dunnett"`` or ``"tukey"``. The last implies ``pairs``. Not for a `Posterior`.
        family
            The rows that are adjusted together: each group of ``"by"``, or the whole ``"table"``.
        """
        options = TableOptions(threshold, level, inference, interval, draws)
        if not isinstance(factor, str):
            raise SpecificationError(f"factor must be one column's name, not {factor!r}. Put the others in by=.")
        if not self._columns(factor, "factor"):
            raise SpecificationError(
                "Responses have their own units, and differences() does not compare them. Use contrast()."
            )
        grid = self._grid([*self._columns(by, "by"), factor], weights, at)
        wanted = contrasts.grid_differences(grid, factor, reference, change_from, pairs, adjust, family)
        dimensions = [*(name for name in grid.named if name != factor), "contrast"]
        return self._answer_by_response(wanted, options, dimensions, "difference", family == "table")

    def contrast(
        self,
        weights: Any,
        *,
        over: Columns = None,
        adjust: str | None = None,
        threshold: float | None = None,
        level: float = 0.95,
        inference: str | None = None,
        interval: str = "eti",
        draws: bool = False,
    ) -> Table | DataArray:
        """Any linear functions of the mean coefficients, of the covariance parameters, or of marginal means.

        Parameters
        ----------
        weights
            A dict of weights by coefficient, an array (p,) or (k, p), a data frame with coefficients
            for columns, or the name of a coefficient or term. A list gives several, and a dict names them.
            Covariance parameters go by their names in `summary`, as in ``"gamma[lag]"``. An `Estimate` gives
            them large-sample inference, and takes them apart from the mean's.
        over
            Columns whose equally weighted marginal means take the place of the coefficients. A cell is
            named by its level, or by a tuple of levels, and an array follows ``marginal_means(over)``.
        adjust
            As in `differences`. All the rows are one family.
        threshold, level, inference, interval, draws
            As in `marginal_means`.
        """
        options = TableOptions(threshold, level, inference, interval, draws)
        if names := as_names(over, "over"):
            wanted = contrasts.cell_contrasts(weights, self._grid(names, "equal", None))
            return self._answer_by_response(wanted.adjusted(read_method(adjust)), options, ["contrast"], "estimate")
        wanted = contrasts.coefficient_contrasts(self.design.mean, self.design.ols, weights, self._covariance_names)
        return self._answer(wanted.adjusted(read_method(adjust)), options, ["contrast"], "estimate")

    @property
    def _covariance_names(self) -> Names:
        """The covariance's quantities that a contrast may weight."""
        return [], {}

    def _grid(self, named: Sequence[str], weights: str, at: Mapping[str, Any] | None) -> ReferenceGrid:
        """The cells whose marginal means are tabulated."""
        return ReferenceGrid(self.design.mean.visits, self.model.data, named, weights, at)

    def _estimable(self, wanted: Contrasts) -> NDArray:
        return contrasts.estimable(wanted.rows, self.design.ols)

    def _columns(self, names: Columns, option: str) -> list[str]:
        """Names of columns. A table of several responses is by response, whether that is asked for or not."""
        return [name for name in as_names(names, option) if not (name == RESPONSE and self.design.panel.responses)]

    def _answer_by_response(
        self, wanted: Contrasts, options: TableOptions, dimensions: list[str], name: str, one_family: bool = True
    ) -> Table | DataArray:
        """`_answer`, for functions of the formula's own columns."""
        responses = self.design.panel.responses
        dimensions = [RESPONSE, *dimensions] if responses else dimensions
        return self._answer(wanted.by_response(responses, one_family), options, dimensions, name)

    def _answer(self, wanted: Contrasts, options: TableOptions, dimensions: list[str], name: str) -> Table | DataArray:
        """The table, or else the draws, with these columns of the labels as their dimensions."""
        _refuse_repeats(wanted.labels)
        if not options.draws:
            return self._tabulate(wanted, options)
        n_chains = count_chains(self)
        estimable = self._estimable(wanted)
        found = self._linear_draws(wanted.only(estimable, self.design.ols.kept), options)
        draws = np.full((len(found), len(estimable)), np.nan)
        draws[:, estimable] = found
        return label_cells(draws, n_chains, wanted.labels[dimensions], name)

    def _tabulate(self, wanted: Contrasts, options: TableOptions) -> Table:
        estimable = self._estimable(wanted)
        columns, notes = self._linear_functions(wanted.only(estimable, self.design.ols.kept), options)
        numbers = pd.DataFrame(columns, index=np.flatnonzero(estimable)).reindex(wanted.labels.index)
        frame = pd.concat([wanted.labels, numbers.assign(estimable=estimable)], axis=1)
        _refuse_repeats(frame)
        if not estimable.all():
            cause = "an empty cell or an aliased term" if wanted.covariance_rows is None else "what the data leave open"
            notes.append(f"Rows of NaN are not estimable: they depend on {cause}.")
        return with_notes(frame, [*wanted.notes, *notes])

    @abstractmethod
    def _linear_functions(self, wanted: Contrasts, options: TableOptions) -> tuple[dict[str, NDArray], list[str]]:
        """The columns and notes of a table of Lβ + c, for L of shape (k, p)."""

    def _linear_draws(self, wanted: Contrasts, options: TableOptions) -> NDArray:
        """The draws of the same, (draws, k), for a fit that has chains."""
        raise NotImplementedError


def _refuse_repeats(frame: pd.DataFrame) -> None:
    if len(taken := frame.columns[frame.columns.duplicated()]):
        raise SpecificationError(f"The table has its own column {listing(taken)}. Rename that column of the data.")


class Effects(LinearEffects, Fit):
    """Marginal means and contrasts, from a fit's draws."""

    @property
    def _covariance_names(self) -> Names:
        p = self.design.p
        blocks = [block for block in self.reported.blocks if block.name != "beta"]
        places = {block.name: list(range(block.place.start - p, block.place.stop - p)) for block in blocks}
        return list(self.reported.blocks.titles[p:]), places

    def _grid(self, named: Sequence[str], weights: str, at: Mapping[str, Any] | None) -> ReferenceGrid:
        if not isinstance(mean := self.design.mean, CurveMean):
            return super()._grid(named, weights, at)
        return CurveGrid(mean, self.model.data, named, weights, at, self.values[:, self.space.beta])

    def _weighted_quantities(self, rows: NDArray) -> Callable[[NDArray], NDArray]:
        """A function from θ, (points, K), to these sums of the covariance's reported quantities, (points, k)."""
        p = self.design.p
        used = rows.any(axis=0)
        return lambda theta: self.reported(np.pad(theta, [(0, 0), (p, 0)]))[:, p:][:, used] @ rows[:, used].T

    def _estimable(self, wanted: Contrasts) -> NDArray:
        if wanted.rows.shape[1] > len(self.design.ols.kept):
            return np.isfinite(wanted.rows).all(axis=1)
        estimable = super()._estimable(wanted)
        if wanted.covariance_rows is None:
            return estimable
        hidden = self.problem.identification.hidden(self._weighted_quantities(wanted.covariance_rows))
        return estimable & np.logical_not(hidden)

    def _linear_draws(self, wanted: Contrasts, options: TableOptions) -> NDArray:
        if options.inference is not None:
            raise SpecificationError(
                f"inference={options.inference!r} is for an Estimate, and a posterior needs no degrees of freedom. "
                "Leave it out, or fit with optimize('reml')."
            )
        if wanted.adjustment is not None:
            raise SpecificationError(
                f"adjust={wanted.adjustment.method!r} controls the error rate of tests, and a posterior has no "
                "p-values. Leave it out (pairs=True gives all pairs), or fit with optimize('reml')."
            )
        if wanted.rows.shape[1] > self.design.p:  # a curve's means, found draw by draw
            return wanted.rows[:, self.design.p :].T
        beta, theta = self.space.split(self.values)
        draws = beta @ wanted.rows.T + wanted.offsets
        if wanted.covariance_rows is not None:
            draws += self._weighted_quantities(wanted.covariance_rows)(theta)
        return draws

    def _linear_functions(self, wanted: Contrasts, options: TableOptions) -> tuple[dict[str, NDArray], list[str]]:
        draws = self._linear_draws(wanted, options)
        columns = summarise(draws, options.level, options.interval)._asdict()
        notes = [f"Posterior means and SDs, with {100 * options.level:g}% {INTERVALS[options.interval]} intervals."]
        if (threshold := options.threshold) is not None:
            columns["probability"] = np.mean(draws > threshold, axis=0)
            columns["probability_below"] = np.mean(draws < threshold, axis=0)
            notes.append(
                f"probability is the posterior probability of exceeding {threshold:g}, and probability_below that of "
                "lying below it."
            )
        return columns, notes
