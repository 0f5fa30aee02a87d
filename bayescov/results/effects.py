"""Marginal means and contrasts, as methods of every fit."""

from __future__ import annotations

from bayescov.results.fit import Fit


class Effects(Fit):
    """Marginal means and contrasts, as methods of every fit."""
