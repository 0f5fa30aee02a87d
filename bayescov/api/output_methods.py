"""Saving and reporting, as methods of every fit."""

from __future__ import annotations

import os
from collections.abc import Iterable

from bayescov.analysis.storage.archive import save
from bayescov.results.fit import Fit


class OutputMethods(Fit):
    """Saving and reporting, as methods of every fit."""

    def save(self, path: str | os.PathLike[str], *, columns: Iterable[str] | str | None = None) -> None:
        """Write the model, its data and this fit to one netCDF file, which `load` reads.

        The file holds the data, so share it as you would share them. It is written whole or not at all.
        If `load` will need your own functions or structure, a warning gives the call.

        Parameters
        ----------
        columns
            Columns to keep beside those that the model reads, or ``"all"``.
        """
        save(self, path, columns)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        factor: str | None = None,
        by: str | None = None,
        inference: str | None = None,
        replicates: int | None = None,
        seed: int | None = None,
    ) -> None:
        """Write one self-contained HTML page: effects, data, model, diagnostics, estimates and checks.

        It holds summaries, and no rows of the data. A part that cannot be made says why, with a warning.

        Parameters
        ----------
        factor, by
            Whose marginal means and differences to give. By default these are the factors of the mean
            formula, at each visit where they interact with it.
        inference
            For an `Estimate` only, such as ``"kenward-roger"``; see `Estimate.summary`.
        replicates, seed
            For `check_regressogram`. A posterior's own seed is the default; the page gives the one used.
        """
        from bayescov.report.page import write_report

        write_report(
            self, path, title=title, factor=factor, by=by, inference=inference, replicates=replicates, seed=seed
        )
