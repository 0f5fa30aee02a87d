"""Marginal means and contrasts, as methods of every fit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.tables import Table, with_notes
from bayescov.design.whole import Design
from bayescov.errors import SpecificationError, listing
from bayescov.results.fit import Fit, summarise
from bayescov.results.inference import contrasts
from bayescov.results.inference.contrasts import Contrasts, as_names
from bayescov.results.inference.multiplicity import read_method
from bayescov.results.inference.reference_grid import ReferenceGrid
from bayescov.specification.arguments import Specification
from bayescov.specification.problem import Problem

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
    ) -> Table:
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
            Adds ``probability``, the probability that the quantity exceeds this.
        level
            The intervals' coverage.
        inference
            For an `Estimate` only; see `Estimate.summary`.

        Returns
        -------
        The named columns, ``estimate``, ``standard_error``, ``lower``, ``upper`` and ``estimable``. An
        `Estimate` adds ``df``, ``statistic`` and ``p_value``. A row that is not estimable is NaN.
        """
        factors = as_names(factor, "factor")
        grid = ReferenceGrid(self.design.mean, self.model.data, [*as_names(by, "by"), *factors], weights, at)
        return self._tabulate(contrasts.grid_means(grid, factors, change_from), threshold, level, inference)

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
    ) -> Table:
        """The marginal mean at each level of ``factor``, less that at the first or at ``reference``.

        The other arguments and the columns are those of `marginal_means`, and ``contrast`` names each
        difference.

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
        if not isinstance(factor, str):
            raise SpecificationError(f"factor must be one column's name, not {factor!r}. Put the others in by=.")
        grid = ReferenceGrid(self.design.mean, self.model.data, [*as_names(by, "by"), factor], weights, at)
        wanted = contrasts.grid_differences(grid, factor, reference, change_from, pairs, adjust, family)
        return self._tabulate(wanted, threshold, level, inference)

    def contrast(
        self,
        weights: Any,
        *,
        over: Columns = None,
        adjust: str | None = None,
        threshold: float | None = None,
        level: float = 0.95,
        inference: str | None = None,
    ) -> Table:
        """Any linear functions of the mean coefficients, or of marginal means.

        Parameters
        ----------
        weights
            A dict of weights by coefficient, an array (p,) or (k, p), a data frame with coefficients
            for columns, or the name of a coefficient or term. A list gives several, and a dict names them.
        over
            Columns whose equally weighted marginal means take the place of the coefficients. A cell is
            named by its level, or by a tuple of levels, and an array follows ``marginal_means(over)``.
        adjust
            As in `differences`. All the rows are one family.
        threshold, level, inference
            As in `marginal_means`.
        """
        names = as_names(over, "over")
        grid = ReferenceGrid(self.design.mean, self.model.data, names, "equal", None) if names else None
        wanted = contrasts.given_contrasts(self.design.mean, self.design.ols, weights, grid)
        return self._tabulate(wanted.adjusted(read_method(adjust)), threshold, level, inference)

    def _tabulate(self, wanted: Contrasts, threshold: float | None, level: float, inference: str | None) -> Table:
        if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(threshold)):
            raise SpecificationError(f"threshold must be one finite number, not {threshold!r}.")
        ols = self.design.ols
        estimable = contrasts.estimable(wanted.rows, ols)
        columns, notes = self._linear_functions(wanted.only(estimable, ols.kept), threshold, level, inference)
        numbers = pd.DataFrame(columns, index=np.flatnonzero(estimable)).reindex(wanted.labels.index)
        frame = pd.concat([wanted.labels, numbers.assign(estimable=estimable)], axis=1)
        if len(taken := frame.columns[frame.columns.duplicated()]):
            raise SpecificationError(f"The table has its own column {listing(taken)}. Rename that column of the data.")
        if not estimable.all():
            notes.append("Rows of NaN are not estimable: they depend on an empty cell or an aliased term.")
        return with_notes(frame, [*wanted.notes, *notes])

    @abstractmethod
    def _linear_functions(
        self, wanted: Contrasts, threshold: float | None, level: float, inference: str | None
    ) -> tuple[dict[str, NDArray], list[str]]:
        """The columns and notes of a table of Lβ + c, for L of shape (k, p)."""


class Effects(LinearEffects, Fit):
    """Marginal means and contrasts, from a fit's draws."""

    def _linear_functions(
        self, wanted: Contrasts, threshold: float | None, level: float, inference: str | None
    ) -> tuple[dict[str, NDArray], list[str]]:
        if inference is not None:
            raise SpecificationError(
                f"inference={inference!r} is for an Estimate, and a posterior needs no degrees of freedom. "
                "Leave it out, or fit with optimize('reml')."
            )
        if wanted.adjustment is not None:
            raise SpecificationError(
                f"adjust={wanted.adjustment.method!r} controls the error rate of tests, and a posterior has no "
                "p-values. Leave it out (pairs=True gives all pairs), or fit with optimize('reml')."
            )
        draws = self.values[:, self.space.beta] @ wanted.rows.T + wanted.offsets
        columns = summarise(draws, level)._asdict()
        notes = [f"Posterior means and SDs, with {100 * level:g}% equal-tailed intervals."]
        if threshold is not None:
            columns["probability"] = np.mean(draws > threshold, axis=0)
            notes.append(f"probability is the posterior probability of exceeding {threshold:g}.")
        return columns, notes
