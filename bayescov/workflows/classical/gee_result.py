"""The result of `gee`."""

from __future__ import annotations

import os
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.gaps import Gaps
from bayescov.api.fit_methods import FitMethods
from bayescov.base.chunks import chunks
from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import tail_probability
from bayescov.data.frames import as_frame
from bayescov.errors import ConvergenceWarning, check_choice, warn
from bayescov.results.fit import Interval
from bayescov.results.wald import through_inverse
from bayescov.workflows.classical.gee_fit import SolvedEquations
from bayescov.workflows.classical.saved_gee import save


class GEE(SolvedEquations):
    """The result of `gee`. It has `marginal_means`, `differences`, `contrast`, `wald_test` and `anova`.

    Their ``inference`` is ``"robust"`` (the default: the plain sandwich, with normal tests), ``"naive"``,
    or ``"cr0"``, ``"cr2"`` or ``"cr3"``, which have Bell-McCaffrey degrees of freedom.

    Attributes
    ----------
    coefficients : Series
        On the link's scale.
    family, link, working : str
    trials
        As `gee` was given it.
    scale
        The sum of squared Pearson residuals over N − p. It is 1 for given weights, which carry their own scale.
    converged
    """

    def predict(
        self,
        new_data: pd.DataFrame | None = None,
        *,
        scale: str = "response",
        level: float = 0.95,
        inference: str | None = None,
    ) -> Table:
        """The population's mean in each row. Estimating equations give no distribution for a subject's measurements.

        Parameters
        ----------
        new_data
            Rows in any order, with the columns right of ``~``; by default, the fit's data.
        scale
            ``"response"`` for probabilities, counts or amounts, or ``"link"``. Intervals are made on the link's scale.
        level, inference
            As in `summary`.

        Returns
        -------
        ``estimate``, ``standard_error``, ``lower`` and ``upper``, with the input's order and index. A row that lacks
        a covariate, or that the data cannot determine, is NaN, with a warning.
        """
        check_choice("scale", scale, ("response", "link"))
        tail = tail_probability(level)
        method = self._inference(inference)
        design = self.design
        frame = self.model.data if new_data is None else as_frame(new_data)
        gaps = Gaps(frame.index, "The prediction is NaN in")
        origins = visits.first_visits(design, self.model.data, frame)
        targets = visits.read_visits(design, frame, visits.mean_columns(design), origins, gaps)
        gaps.add(Gaps.MISSING, np.setdiff1d(np.arange(len(frame)), targets.rows, assume_unique=True))
        found = np.full((len(frame), len(Interval._fields)), np.nan)
        for some in chunks(len(targets), design.p):
            part, matrix, offsets = visits.with_mean(design, targets.take(some), gaps)
            if len(part) == 0:
                continue
            columns = method.t_tests(matrix, self._beta, tail, offsets)
            exists = np.ones(len(part), dtype=bool)
            if scale == "response":
                exists = self._equations.has_mean(columns["estimate"])
                gaps.add(
                    f"the {self.link} link gives no mean in the {self.family} family's range there", part.rows[~exists]
                )
                columns = through_inverse(columns, self.mean_link)
            found[part.rows[exists]] = np.column_stack([columns[name] for name in Interval._fields])[exists]
        gaps.refuse_if_empty(found)
        gaps.warn()
        if not self.converged:
            warn("The GEE did not converge, so do not rely on what is predicted from it.", ConvergenceWarning)

        what = "probability" if self.family == "binomial" else f"mean of {design.mean.response_name}"
        where = f", on the {self.link} scale" if scale == "link" and self.link != "identity" else ""
        notes = [f"The population's {what}{where}, with {100 * level:g}% intervals.", *self._meaning, *method.notes]
        return with_notes(pd.DataFrame(found, frame.index, list(Interval._fields)), notes)

    def save(self, path: str | os.PathLike[str], *, columns: Iterable[str] | str | None = None) -> None:
        """Write the fit and its data to one netCDF file, which `load` reads. See `Estimate.save`."""
        save(self, path, columns)

    plot_marginal_means = FitMethods.plot_marginal_means
    plot_differences = FitMethods.plot_differences

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        factor: str | None = None,
        by: str | None = None,
        inference: str | None = None,
    ) -> None:
        """Write one self-contained HTML page: data, model, estimates, working correlation and effects.

        It holds summaries, and no rows of the data. The arguments are those of `Estimate.report`.
        """
        from bayescov.workflows.classical.gee_report import write_report  # it loads Matplotlib

        write_report(self, path, title, factor, by, inference)
