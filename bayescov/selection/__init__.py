"""Choose a covariance structure: searches, fallback orders and likelihood-ratio tests."""

from bayescov.selection.equality import equal_covariance_test
from bayescov.selection.order import antedependence_tests, variable_order
from bayescov.selection.ranking import search
from bayescov.selection.succession import fallback

__all__ = ["antedependence_tests", "equal_covariance_test", "fallback", "search", "variable_order"]
