"""Priors as plain data, and their densities in NumPy."""

from bayescov.priors.prior import Prior

__all__ = ["Prior"]
