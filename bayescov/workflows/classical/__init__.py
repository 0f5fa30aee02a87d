"""Tests of nested fits, estimating equations, and two-stage least squares."""

from bayescov.workflows.classical.estimating_equations import gee
from bayescov.workflows.classical.gee_result import GEE
from bayescov.workflows.classical.nested_tests import likelihood_ratio_test, score_test
from bayescov.workflows.classical.two_stage_fit import TwoStage, two_stage

__all__ = ["GEE", "TwoStage", "gee", "likelihood_ratio_test", "score_test", "two_stage"]
