"""Predict, impute and simulate."""

from bayescov.analysis.prediction.simulation import simulate

__all__ = ["simulate"]
