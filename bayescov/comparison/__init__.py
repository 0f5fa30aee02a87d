"""Compare fits, and ways of fitting."""

from bayescov.comparison.ranking import compare

__all__ = ["compare"]
