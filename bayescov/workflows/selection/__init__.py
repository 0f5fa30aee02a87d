"""Choose a covariance structure: searches, fallback orders and likelihood-ratio tests."""

from bayescov.workflows.selection.equality import equal_covariance_test
from bayescov.workflows.selection.fallback_order import fallback
from bayescov.workflows.selection.order import antedependence_tests, variable_order
from bayescov.workflows.selection.searching import search

__all__ = ["antedependence_tests", "equal_covariance_test", "fallback", "search", "variable_order"]
