"""One model's ML, REML, MAP, Laplace and NUTS answers, side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from bayescov.analysis.regressograms.implied import Implied
from bayescov.base.tables import Summarised, Table, with_notes
from bayescov.errors import BayescovError, held_warnings
from bayescov.results.fit import Fit, Interval
from bayescov.results.point_estimate import PointEstimate

REFERENCE = "NUTS"
# An answer parts from NUTS's when it is this many posterior SDs away, or its interval is this much wider or narrower.
MAX_SHIFT = 0.5
MAX_WIDTH_RATIO = 4 / 3


class MethodComparison(Summarised):
    """What each way of fitting says, measured against NUTS.

    Attributes
    ----------
    fits
        By method. One that does not apply or did not converge is left out, and `notes` say why.
    parameters
        One row per parameter and method: ``estimate``, ``standard_error``, ``lower``, ``upper``, the ``shift``
        from the posterior mean in posterior SDs, the interval's ``width_ratio``, and whether it ``differs``.
    regressogram
        The same for the mean φ at each lag and log σ² at each time, with ``panel``, ``group`` and ``position``.
    against
        ``"lag"`` or ``"steps"``: what ``position`` is for φ.
    """

    def __init__(self, fits: Mapping[str, Fit], notes: list[str], level: float) -> None:
        self.fits = dict(fits)
        self.level = level
        self.problem = fits[REFERENCE].problem
        schedule = self.problem.design.covariance.grid.schedule
        self.against = "steps" if self.problem.bound.structure.counts_steps and schedule.shared else "lag"
        rule = (
            f"An answer differs from NUTS's when it is over {MAX_SHIFT} posterior SDs away, or when one "
            f"{100 * level:g}% interval is over {MAX_WIDTH_RATIO:.2f} times as wide as the other, or missing."
        )
        self.notes = [rule, *notes]
        summaries = {
            method: fit.summary(level).iloc[:, :4].set_axis(Interval._fields, axis=1) for method, fit in fits.items()
        }
        self.parameters = with_notes(_against_reference(summaries), self.notes)
        groups = self.problem.design.covariance.groups
        curves = [self._curves(group) for group in ([None] if groups is None else range(len(groups)))]
        self.regressogram = with_notes(pd.concat(curves, ignore_index=True), self.notes)

    def summary(self) -> Table:
        """One row per parameter: each method's estimate, the posterior SD, and the methods that differ."""
        by_method = {method: rows.set_index("parameter") for method, rows in self.parameters.groupby("method")}
        frame = pd.DataFrame({method: by_method[method]["estimate"] for method in self.fits})
        frame["posterior_sd"] = by_method[REFERENCE]["standard_error"]
        frame["differs"] = [", ".join(m for m in self.fits if by_method[m]["differs"][name]) for name in frame.index]
        counts = self.regressogram.groupby("method", sort=False)["differs"].sum().drop(REFERENCE)
        parted = ", ".join(f"{method} at {count}" for method, count in counts.items() if count) or "none"
        total = len(self.regressogram) // len(self.fits)
        return with_notes(frame, [*self.notes, f"Methods that differ at the regressogram's {total} points: {parted}."])

    def plot(self, axes: Any = None) -> Any:
        """Draw the parameters and both panels of the regressogram. Takes three axes or makes them; returns them."""
        from bayescov.plots.method_plot import plot_methods

        return plot_methods(
            self.parameters,
            self.regressogram,
            self.problem.design.panel.clock,
            self.against,
            self.level,
            MAX_SHIFT,
            axes,
        )

    def _curves(self, group: int | None) -> pd.DataFrame:
        curves = Implied(self.problem, group).curves(self.against)
        frames = {method: curves.of(fit, self.level) for method, fit in self.fits.items()}
        return _against_reference(frames, floor=1e-10)


def compare_with(posterior: Fit, ways: Mapping[str, Callable[[], Fit]], level: float) -> MethodComparison:
    """Fit in each of the named ways that applies, and set the answers against NUTS's."""
    fits = {}
    notes = []
    for method, make in ways.items():
        try:
            with held_warnings():  # each fit's cautions go into the notes
                fit = make()
        except BayescovError as error:
            notes.append(f"{method} is left out: {error}")
            continue
        if isinstance(fit, PointEstimate) and not fit.converged:
            notes.append(f"{method} is left out, because it did not converge: {fit.solution.failure}.")
            continue
        fits[method] = fit
        notes += [f"{method}: {caution}" for caution in fit.cautions]
    notes += [f"{REFERENCE}: {caution}" for caution in posterior.cautions]
    return MethodComparison({**fits, REFERENCE: posterior}, notes, level)


def _against_reference(frames: Mapping[str, pd.DataFrame], floor: float = 0.0) -> pd.DataFrame:
    """Stack each method's intervals, with their distance from the reference's. An SD under ``floor`` is rounding."""
    reference = frames[REFERENCE]
    parts = []
    # What the structure fixes, such as a φ of zero, has no spread to measure by.
    varies = reference["standard_error"] > floor + 1e-12 * reference["estimate"].abs()
    for method, own in frames.items():
        frame = own.reindex(reference.index)
        is_fitted = reference.index.isin(own.index)  # ML and REML have no hyperparameters
        shift = ((frame["estimate"] - reference["estimate"]) / reference["standard_error"]).where(varies)
        ratio = ((frame["upper"] - frame["lower"]) / (reference["upper"] - reference["lower"])).where(varies)
        agrees = (shift.abs() <= MAX_SHIFT) & ratio.between(1 / MAX_WIDTH_RATIO, MAX_WIDTH_RATIO)
        part = pd.DataFrame(frame).assign(shift=shift, width_ratio=ratio, differs=varies & is_fitted & ~agrees)
        part.insert(0, "method", method)
        parts.append(part.reset_index())
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
