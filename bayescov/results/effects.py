"""Marginal means and contrasts, as methods of every fit."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.tables import Summarised, Table, with_notes
from bayescov.data.panel import RESPONSE
from bayescov.design.design import Design
from bayescov.errors import SpecificationError, check_choice
from bayescov.families.links import IDENTITY, LOG, Link
from bayescov.results.inference import contrasts
from bayescov.results.inference.cell_means import CellMeans
from bayescov.results.inference.contrasts import CATEGORY, Contrasts, Names, as_names
from bayescov.results.inference.multiplicity import read_method
from bayescov.results.inference.reference_grid import ReferenceGrid
from bayescov.results.inference.table_options import TableOptions
from bayescov.results.labelled_draws import count_chains, label_cells
from bayescov.specification.problem import Problem
from bayescov.specification.specification import Specification

if TYPE_CHECKING:
    from xarray import DataArray

Columns = str | Sequence[str] | None
SCALES = ("link", "response", "ratio")


class Effects(Summarised):
    """Marginal means and contrasts, for an estimate, a posterior or estimating equations.

    `CellMeans` gives each cell's mean, `contrasts` combines the cells, and the fit summarises the result.
    """

    model: Specification
    design: Design
    problem: Problem

    def marginal_means(
        self,
        factor: Columns = None,
        by: Columns = None,
        *,
        scale: str = "link",
        weights: str = "equal",
        at: Mapping[str, object] | None = None,
        change_from: object = None,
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
        scale
            For a family with a link: ``"link"``, or ``"response"`` for probabilities, counts or amounts. Averages are
            taken on the link's scale, and then transformed. An ordinal response gets a probability by ``category``.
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
        check_choice("scale", scale, SCALES[:2])
        factors = self._columns(factor, "factor")
        grid = self._grid([*self._columns(by, "by"), *factors], weights, at)
        wanted = contrasts.grid_means(self._cells(grid, scale, change_from is not None), grid, factors, change_from)
        return self._answer_by_response(self._on_scale(wanted, scale), options, list(grid.named), "marginal_mean")

    def differences(
        self,
        factor: str,
        by: Columns = None,
        *,
        scale: str = "link",
        reference: object = None,
        pairs: bool = False,
        adjust: str | None = None,
        family: str = "by",
        weights: str = "equal",
        at: Mapping[str, object] | None = None,
        change_from: object = None,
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
        scale
            For a family with a link: ``"link"``; ``"response"`` for differences in probabilities, counts or amounts;
            or ``"ratio"`` for ratios of means under the log link, and odds ratios under the logit.
        pairs
            Whether to compare every level with each earlier one.
        adjust
            Adjusts p-values and intervals for multiplicity: ``"holm"``, ``"bonferroni"``, or the multivariate t
            method, as ``"mvt"``, ``"dunnett"`` or ``"tukey"``. The last implies ``pairs``. Not for a `Posterior`.
        family
            The rows that are adjusted together: each group of ``"by"``, or the whole ``"table"``.
        """
        options = TableOptions(threshold, level, inference, interval, draws)
        check_choice("scale", scale, SCALES)
        if not isinstance(factor, str):
            raise SpecificationError(f"factor must be one column's name, not {factor!r}. Put the others in by=.")
        if not self._columns(factor, "factor"):
            raise SpecificationError(
                "Responses have their own units, and differences() does not compare them. Use contrast()."
            )
        grid = self._grid([*self._columns(by, "by"), factor], weights, at)
        sign = "/" if scale == "ratio" else "-"
        wanted = contrasts.grid_differences(
            self._cells(grid, scale), grid, factor, reference, change_from, pairs, adjust, family, sign
        )
        dimensions = [*(name for name in grid.named if name != factor), "contrast"]
        name = "ratio" if scale == "ratio" else "difference"
        return self._answer_by_response(self._on_scale(wanted, scale), options, dimensions, name, family == "table")

    def contrast(
        self,
        weights: object,
        *,
        scale: str = "link",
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
        scale
            As in `differences`. ``"response"`` weights the means that ``over`` names.
        over
            Columns whose equally weighted marginal means take the place of the coefficients. A cell is
            named by its level, or by a tuple of levels, and an array follows ``marginal_means(over)``.
        adjust
            As in `differences`. All the rows are one family.
        threshold, level, inference, interval, draws
            As in `marginal_means`.
        """
        options = TableOptions(threshold, level, inference, interval, draws)
        check_choice("scale", scale, SCALES)
        method = read_method(adjust)
        if names := as_names(over, "over"):
            grid = self._grid(names, "equal", None)
            categories = self.problem.family.categories if scale == "response" else ()
            wanted = contrasts.cell_contrasts(weights, self._cells(grid, scale), grid, categories).adjusted(method)
            return self._answer_by_response(self._on_scale(wanted, scale), options, ["contrast"], "estimate")
        wanted = contrasts.coefficient_contrasts(self.design.mean, self.design.ols, weights, self._covariance_names)
        if scale == "response" and self.mean_link is not IDENTITY:
            raise SpecificationError(
                "Coefficients have no response scale. Weight marginal means with over=, or use scale='ratio'."
            )
        if wanted.covariance_rows is None:
            wanted = self._on_scale(wanted, scale)
        elif scale == "ratio":
            raise SpecificationError("scale='ratio' is for the mean's coefficients alone. Leave it out.")
        return self._answer(wanted.adjusted(method), options, ["contrast"], "estimate")

    @property
    def mean_link(self) -> Link:
        """The link between the mean and the formula."""
        return self.problem.family.link

    @property
    @abstractmethod
    def _cell_means(self) -> CellMeans:
        """The means at the fit's parameters."""

    @abstractmethod
    def _summarise(self, wanted: Contrasts, options: TableOptions) -> tuple[dict[str, NDArray], list[str]]:
        """The columns and notes of a table of estimable functions, whose rows have shape (k, p)."""

    def _draw(self, wanted: Contrasts, options: TableOptions) -> NDArray:
        """The draws of the same, (draws, k), for a fit that has chains."""
        raise NotImplementedError

    @property
    def _covariance_names(self) -> Names:
        """The covariance's quantities that a contrast may weight."""
        return [], {}

    def _estimable(self, wanted: Contrasts) -> NDArray:
        return contrasts.estimable(wanted.rows, self.design.ols)

    def _grid(self, named: Sequence[str], weights: str, at: Mapping[str, object] | None) -> ReferenceGrid:
        """The cells whose marginal means are tabulated."""
        return ReferenceGrid(self.design.mean.visits, self.model.data, named, weights, at)

    def _cells(self, grid: ReferenceGrid, scale: str, to_combine: bool = True) -> Contrasts:
        """The cells' means. Ratios are taken as differences on the link's scale."""
        means = self._cell_means
        if scale != "response" or self.mean_link is IDENTITY:
            return means.predictors(grid)
        return means.responses(grid) if to_combine else means.shown_as_responses(grid)

    def _on_scale(self, wanted: Contrasts, scale: str) -> Contrasts:
        """The functions, with the scale that they are shown on in a note."""
        link = self.mean_link
        if scale == "ratio":
            if link.ratio is None:
                raise SpecificationError(
                    f"scale='ratio' needs the log or the logit link, not {link.name!r}. Use scale='response'."
                )
            of = " of a higher category" if self.problem.family.categories else ""
            return replace(wanted, link=LOG).noted(f"These are {link.ratio}{of}.")
        if link is IDENTITY:
            return wanted
        if scale == "link":
            return wanted.noted(f"On the {link.name} scale, not the response's.")
        method = ", by the delta method" if wanted.is_tangent else ""
        return wanted.noted(f"On the response scale{method}. Averages are taken on the {link.name} scale.")

    def _columns(self, names: Columns, option: str) -> list[str]:
        """Names of columns. A table of several responses is by response, whether that is asked for or not."""
        return [name for name in as_names(names, option) if not (name == RESPONSE and self.design.panel.responses)]

    def _answer_by_response(
        self, wanted: Contrasts, options: TableOptions, dimensions: list[str], name: str, one_family: bool = True
    ) -> Table | DataArray:
        """`_answer`, for functions of the formula's own columns."""
        if responses := self.design.panel.responses:
            dimensions = [RESPONSE, *dimensions]
            wanted = wanted.by_response(responses, one_family).under(self.design.mean.constraints)
        if self.problem.family.categories and CATEGORY in wanted.labels and CATEGORY not in dimensions:
            dimensions = [*dimensions, CATEGORY]
        return self._answer(wanted, options, dimensions, name)

    def _answer(self, wanted: Contrasts, options: TableOptions, dimensions: list[str], name: str) -> Table | DataArray:
        """The table, or else the draws, with these columns of the labels as their dimensions."""
        contrasts.refuse_repeats(list(wanted.labels))
        estimable = self._estimable(wanted)
        known = wanted.only(estimable, self.design.ols.kept)
        if options.draws:
            n_chains = count_chains(self)
            found = self._draw(known, options)
            draws = np.full((len(found), len(estimable)), np.nan)
            draws[:, estimable] = found
            return label_cells(draws, n_chains, wanted.labels[dimensions], name)
        columns, notes = self._summarise(known, options)
        numbers = pd.DataFrame(columns, index=np.flatnonzero(estimable)).reindex(wanted.labels.index)
        frame = pd.concat([wanted.labels, numbers.assign(estimable=estimable)], axis=1)
        contrasts.refuse_repeats(list(frame))
        if not estimable.all():
            cause = "an empty cell or an aliased term" if wanted.covariance_rows is None else "what the data leave open"
            if self.mean_link.least > -np.inf:
                cause += f", or lie where the {self.mean_link.name} link gives no positive mean"
            notes.append(f"Rows of NaN are not estimable: they depend on {cause}.")
        return with_notes(frame, [*wanted.notes, *notes])
