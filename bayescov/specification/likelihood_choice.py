"""Choose the likelihood that a design calls for."""

from __future__ import annotations

from bayescov.design.collapse import Collapsed
from bayescov.design.curve import CurveMean
from bayescov.design.design import Design
from bayescov.design.occasions import Patterns
from bayescov.likelihood.joint import Likelihood
from bayescov.likelihood.mean import NonlinearLikelihood
from bayescov.likelihood.mixture import StudentLikelihood
from bayescov.structures.bound import BoundStructure


def make_likelihood(design: Design, bound: BoundStructure, patterns: Patterns, centred: Collapsed) -> Likelihood:
    """The likelihood of some of the design's subjects. Only a linear, normal model's may have been shortened."""
    if design.family is not None:
        return StudentLikelihood(bound, patterns, centred, design.ols, design.family.nu)
    if isinstance(design.mean, CurveMean):
        return NonlinearLikelihood(bound, patterns, centred, design.ols, design.mean)
    return Likelihood(bound, patterns, centred, design.ols, design.shared)
