"""Model checks, as methods of every fit."""

from __future__ import annotations

from bayescov.results.fit import Fit


class Checks(Fit):
    """Model checks, as methods of every fit."""
