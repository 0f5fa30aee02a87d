"""What a model's assembly does differently for a censored or a discrete response."""

from __future__ import annotations

from bayescov.families.interval import IntervalFamily
from bayescov.families.normal import Normal
from bayescov.likelihood.identification import Identification
from bayescov.likelihood.joint import Likelihood
from bayescov.likelihood.latent.rectangles.identification import CorrelationIdentification


def identify(likelihood: Likelihood) -> Identification:
    """What the design cannot determine. Censoring hides nothing by design."""
    family = likelihood.family
    if not isinstance(family, IntervalFamily):
        return Identification(likelihood)
    if family.is_discrete:
        return CorrelationIdentification(family, likelihood.bound)
    return Identification(Likelihood(likelihood.mean, Normal(), likelihood.bound, likelihood.patterns))
