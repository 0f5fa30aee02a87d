"""Fitted models: `Estimate` for a maximum, `Posterior` for draws."""
