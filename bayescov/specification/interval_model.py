"""What a model's assembly does differently for a censored or a discrete response."""

from __future__ import annotations

import numpy as np

from bayescov.design.covariance import CovarianceDesign
from bayescov.design.design import Design
from bayescov.design.least_squares import Scale
from bayescov.design.mean import MeanDesign
from bayescov.errors import SizeError
from bayescov.families.discrete import normal_scores
from bayescov.families.interval import UNBOUNDED, IntervalFamily
from bayescov.families.links import PROBIT
from bayescov.families.normal import Normal
from bayescov.likelihood.identification import Identification
from bayescov.likelihood.joint import Likelihood
from bayescov.likelihood.latent.rectangles.identification import CorrelationIdentification

# Each subject's Σ is dense, and their integral has a dimension for each measurement.
MOST_OCCASIONS = 100
# A rough latent correlation is never put higher than this.
HIGHEST_CORRELATION = 0.9


def refuse_long_series(family: IntervalFamily, covariance: CovarianceDesign) -> None:
    """Raise past `MOST_OCCASIONS`."""
    grid = covariance.grid
    if grid.longest > MOST_OCCASIONS:
        own = "If each subject has fewer, pass occasions='own'. Otherwise fit" if grid.schedule.shared else "Fit"
        raise SizeError(
            f"With {family.title} a series can have at most {MOST_OCCASIONS} occasions, and the longest here has "
            f"{grid.longest:,}. {own} a shorter stretch, or use bc.gee."
        )


def latent_scale(scale: Scale, mean: MeanDesign) -> Scale:
    """Rough sizes for a latent vector whose innovations have variance one."""
    # Few categories hide about this share of a small correlation.
    correlation = scale.correlation / normal_scores(mean.observed).var()
    correlation = float(np.clip(correlation, -HIGHEST_CORRELATION, HIGHEST_CORRELATION))
    variances = np.where(np.arange(len(scale.variances)) > 0, 1 / (1 - correlation**2), 1.0)
    return Scale(1 / (1 - max(correlation, 0)), variances, correlation)


def identify(likelihood: Likelihood) -> Identification:
    """What the design cannot determine. Censoring hides nothing by design."""
    family = likelihood.family
    if not isinstance(family, IntervalFamily):
        return Identification(likelihood)
    if family.is_discrete:
        return CorrelationIdentification(family, likelihood.bound)
    return Identification(Likelihood(likelihood.mean, Normal(), likelihood.bound, likelihood.patterns))


def describe_intervals(family: IntervalFamily, design: Design) -> list[str]:
    """How much is censored, or how the coefficients stand beside a mixed model's."""
    if not family.is_discrete:
        bounds = family.bounds(design.mean.observed, design.panel.table.iloc[design.panel.rows])
        below, above = (np.abs(bounds) == UNBOUNDED).sum(axis=0)
        return [f"Of {len(bounds):,} measurements, {below:,} are censored below and {above:,} above."]
    if not design.groupings:
        return []
    if family.link is PROBIT:
        return [
            "The random effects act on the latent normal. With a random intercept alone, of SD σ, the likelihood is "
            "that of glmer and clmm, whose subject-specific coefficients are these times √(1 + σ²)."
        ]
    return [
        "The random effects act on the latent normal, and not on the link's scale. So the model differs from glmer's "
        "and clmm's, whose coefficients are subject-specific. Only with the probit link are the likelihoods the same."
    ]
