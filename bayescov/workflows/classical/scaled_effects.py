"""Marginal means and contrasts of a mean that has a link."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, Self

from bayescov.api.fit_methods import FitMethods
from bayescov.base.tables import Table, with_notes
from bayescov.errors import SpecificationError, check_choice
from bayescov.families.links import LINKS, Link
from bayescov.results.effects import Columns
from bayescov.results.inference.reference_grid import ReferenceGrid
from bayescov.results.wald import WaldTests
from bayescov.workflows.classical.response_scale import LinearisedGrid, back_transformed

DELTA_METHOD = "On the response scale, by the delta method."


class ScaledEffects(WaldTests):
    """The tables and plots of `LinearEffects`, with a choice of scale."""

    _link: Link
    _is_linearised = False

    def marginal_means(
        self,
        factor: Columns = None,
        by: Columns = None,
        *,
        scale: str = "link",
        weights: str = "equal",
        at: Mapping[str, Any] | None = None,
        change_from: Any = None,
        threshold: float | None = None,
        level: float = 0.95,
        inference: str | None = None,
        interval: str = "eti",
        draws: bool = False,
    ) -> Any:
        """Least-squares means. The options are those of `Estimate.marginal_means`.

        Parameters
        ----------
        scale
            ``"link"``, or ``"response"`` for counts, probabilities or amounts. Averages are taken, and intervals and
            tests made, on the link's scale, and then transformed. Changes from a visit use the delta method.
        """
        check_choice("scale", scale, ("link", "response"))
        options = _table_options(threshold, level, inference, interval, draws)
        options |= {"weights": weights, "at": at, "change_from": change_from}
        tabulate: Callable[..., Any] = super().marginal_means
        if scale == "link" or self._link.name == "identity":
            return self._on_link_scale(tabulate(factor, by, **options))
        if change_from is not None:
            return _noted(WaldTests.marginal_means(self._linearised(), factor, by, **options), DELTA_METHOD)
        return back_transformed(
            lambda threshold: tabulate(factor, by, **options | {"threshold": threshold}),
            self._link,
            threshold,
            f"On the response scale. Averages, intervals and tests of zero are made on the {self._link.name} scale.",
        )

    def differences(
        self,
        factor: str,
        by: Columns = None,
        *,
        scale: str = "link",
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
    ) -> Any:
        """Differences of marginal means. The options are those of `Estimate.differences`.

        Parameters
        ----------
        scale
            ``"link"``; ``"response"`` for differences in counts, probabilities or amounts, by the delta method; or
            ``"ratio"`` for ratios of means under the log link, and odds ratios under the logit.
        """
        check_choice("scale", scale, ("link", "response", "ratio"))
        options = _table_options(threshold, level, inference, interval, draws)
        options |= {"weights": weights, "at": at, "change_from": change_from}
        options |= {"reference": reference, "pairs": pairs, "adjust": adjust, "family": family}
        tabulate = super().differences
        if scale == "ratio":
            table = self._ratios(lambda **chosen: tabulate(factor, by, **chosen), options)
            table["contrast"] = [
                f"{level} / {name.removeprefix(f'{level} - ')}"
                for level, name in zip(table[factor].tolist(), table["contrast"], strict=True)
            ]
            return table
        if scale == "link" or self._link.name == "identity":
            return self._on_link_scale(tabulate(factor, by, **options))
        return _noted(WaldTests.differences(self._linearised(), factor, by, **options), DELTA_METHOD)

    def contrast(
        self,
        weights: Any,
        *,
        scale: str = "link",
        over: Columns = None,
        adjust: str | None = None,
        threshold: float | None = None,
        level: float = 0.95,
        inference: str | None = None,
        interval: str = "eti",
        draws: bool = False,
    ) -> Any:
        """Linear functions of the coefficients or of marginal means. The options are those of `Estimate.contrast`.

        Parameters
        ----------
        scale
            As in `differences`. ``"response"`` weights the means that ``over`` names.
        """
        check_choice("scale", scale, ("link", "response", "ratio"))
        options = _table_options(threshold, level, inference, interval, draws)
        options |= {"over": over, "adjust": adjust}
        tabulate = super().contrast
        if scale == "ratio":
            return self._ratios(lambda **chosen: tabulate(weights, **chosen), options)
        if scale == "link" or self._link.name == "identity":
            return self._on_link_scale(tabulate(weights, **options))
        if not over:
            raise SpecificationError(
                "Coefficients have no response scale. Weight marginal means with over=, or use scale='ratio'."
            )
        return _noted(WaldTests.contrast(self._linearised(), weights, **options), DELTA_METHOD)

    def plot_marginal_means(self, factor: str, by: str | None = None, *, axes: Any = None, **options: Any) -> Any:
        """Draw `marginal_means`, which takes the options, against ``by``. Returns the Matplotlib axes."""
        return self._label(FitMethods.plot_marginal_means(self, factor, by, axes=axes, **options), options)  # type: ignore[arg-type]

    def plot_differences(self, factor: str, by: str | None = None, *, axes: Any = None, **options: Any) -> Any:
        """Draw `differences`, which takes the options, against ``by``. Returns the Matplotlib axes."""
        if options.get("scale") == "ratio":
            raise SpecificationError("Ratios are not drawn. Use scale='link', which shows their logarithms.")
        return self._label(FitMethods.plot_differences(self, factor, by, axes=axes, **options), options)  # type: ignore[arg-type]

    def _label(self, axes: Any, options: Mapping[str, Any]) -> Any:
        if self._link.name != "identity" and options.get("scale", "link") == "link":
            axes.set_ylabel(f"{axes.get_ylabel()} ({self._link.name} scale)")
        return axes

    def _on_link_scale(self, table: Any) -> Table:
        if self._link.name == "identity":
            return table
        return _noted(table, f"On the {self._link.name} scale, not the response's.")

    def _ratios(self, tabulate: Callable[..., Any], options: dict[str, Any]) -> Table:
        if self._link.ratio is None:
            raise SpecificationError(
                f"scale='ratio' needs the log or the logit link, not {self._link.name!r}. Use scale='response'."
            )
        return back_transformed(
            lambda threshold: tabulate(**options | {"threshold": threshold}),
            LINKS["log"],
            options.get("threshold"),
            f"These are {self._link.ratio}. Intervals, and tests that a ratio is 1, are made on the log scale.",
        )

    def _linearised(self) -> Self:
        """The same fit, with the response's means in the cells of its grids."""
        view = copy(self)
        view._is_linearised = True
        return view

    def _grid(self, named: Sequence[str], weights: str, at: Mapping[str, Any] | None) -> ReferenceGrid:
        if self._is_linearised:
            return LinearisedGrid(self.model, named, weights, at, self._link, self._beta)
        return super()._grid(named, weights, at)


def _table_options(
    threshold: float | None, level: float, inference: str | None, interval: str, draws: bool
) -> dict[str, Any]:
    return {"threshold": threshold, "level": level, "inference": inference, "interval": interval, "draws": draws}


def _noted(table: Any, note: str) -> Table:
    return with_notes(table, [note, *table.attrs["notes"]])
