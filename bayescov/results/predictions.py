"""Predictions and simulations, as methods of every fit."""

from __future__ import annotations

from bayescov.results.fit import Fit


class Predictions(Fit):
    """Predictions and simulations, as methods of every fit."""
