"""Saving and reporting, as methods of every fit."""

from __future__ import annotations

import os
from collections.abc import Iterable

from bayescov.results.fit import Fit


class Output(Fit):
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
        from bayescov.storage.archive import save

        save(self, path, columns)
