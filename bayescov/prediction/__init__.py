"""Predict, impute and simulate."""

__all__: list[str] = []
