"""Predict, impute and simulate."""
