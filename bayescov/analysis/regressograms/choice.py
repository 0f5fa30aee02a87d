"""Which `ErrorSource` a model gets."""

from __future__ import annotations

from bayescov.analysis.regressograms.latent_source import LatentSource
from bayescov.analysis.regressograms.own_source import OwnErrorSource
from bayescov.analysis.regressograms.source import ErrorSource
from bayescov.specification.problem import Problem


def error_source(problem: Problem) -> ErrorSource:
    """The source that suits a model."""
    problem.require("regressogram")
    if problem.has_intervals:
        return LatentSource(problem)
    return ErrorSource(problem) if problem.own is None else OwnErrorSource(problem)
