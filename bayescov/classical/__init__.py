"""Tests of nested fits, and least-squares methods."""

from bayescov.classical.estimating_equations import GEE, gee
from bayescov.classical.nested import likelihood_ratio_test, score_test
from bayescov.classical.stages import TwoStage, two_stage

__all__ = ["GEE", "TwoStage", "gee", "likelihood_ratio_test", "score_test", "two_stage"]
