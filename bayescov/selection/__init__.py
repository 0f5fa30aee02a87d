"""Choose a covariance structure: searches, fallback orders and likelihood-ratio tests."""

from bayescov.selection.ranking import search
from bayescov.selection.succession import fallback

__all__ = ["fallback", "search"]
