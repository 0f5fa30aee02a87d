"""Predict, impute and simulate."""

from bayescov.prediction.simulation import simulate

__all__ = ["simulate"]
