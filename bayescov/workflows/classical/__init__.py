"""Tests of nested fits, and least-squares methods."""

from bayescov.workflows.classical.estimating_equations import GEE, gee
from bayescov.workflows.classical.nested_tests import likelihood_ratio_test, score_test
from bayescov.workflows.classical.two_stage_fit import TwoStage, two_stage

__all__ = ["GEE", "TwoStage", "gee", "likelihood_ratio_test", "score_test", "two_stage"]
