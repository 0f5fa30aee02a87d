"""Saving and reporting, as methods of every fit."""

from __future__ import annotations

from bayescov.results.fit import Fit


class Output(Fit):
    """Saving and reporting, as methods of every fit."""
