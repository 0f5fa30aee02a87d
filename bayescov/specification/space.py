"""All the parameters of a model, as one vector with its priors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.coordinates import Coordinates
from bayescov.base.parameter_blocks import Blocks
from bayescov.design.covariance import CovarianceDesign
from bayescov.design.least_squares import Scale
from bayescov.design.whole import Design
from bayescov.priors.assignment import JointPrior
from bayescov.priors.scaled import MEAN_SD, coefficient_prior
from bayescov.structures.additive import Addend
from bayescov.structures.base import Structure
from bayescov.structures.declared import CovarianceParameters
from bayescov.structures.parameter import Parameter


class ParameterSpace:
    """The vector (β, θ).

    Attributes
    ----------
    beta, theta
        Where the mean's coefficients and the covariance's parameters lie in it.
    blocks
        Where each named parameter lies.
    """

    def __init__(self, design: Design, covariance: CovarianceParameters, priors: Any) -> None:
        self._design = design
        self._covariance = covariance
        self.size = design.p + covariance.size
        self.beta = slice(0, design.p)
        self.theta = slice(design.p, self.size)
        coefficients = _mean_coefficients(design)
        self.blocks = Blocks()
        self.blocks.add("beta", coefficients)
        self.blocks.extend(covariance.blocks)
        defaults = {parameter.name: parameter.prior for parameter in (coefficients, *covariance.parameters)}
        self.prior = JointPrior(self.blocks, defaults, priors)

    def split(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """β and θ, from the last axis."""
        return values[..., self.beta], values[..., self.theta]

    def prior_table(self) -> pd.DataFrame:
        """The prior of every single parameter."""
        return pd.DataFrame({"prior": self.prior.entries()}, index=pd.Index(self.blocks.titles, name="parameter"))

    @cached_property
    def coordinates(self) -> Coordinates:
        """Unconstrained coordinates, within the priors' support."""
        design, covariance, p = self._design, self._covariance, self._design.p
        basis = design.ols.inverse * np.sqrt(len(design.mean.response)) * design.scale.sd
        shifted = [(slice(place.start + p, place.stop + p), matrix) for place, matrix in covariance.bases]
        start = np.r_[design.ols.coefficients, covariance.start]
        units = np.r_[np.linalg.norm(basis, axis=1), covariance.units]
        return Coordinates(self.prior.bounds, start, units, [(self.beta, basis), *shifted])


def covariance_parameters(
    structure: Structure, design: CovarianceDesign, scale: Scale, addends: Sequence[Addend], priors: Any
) -> CovarianceParameters:
    """θ, for a structure and the terms that are added to it."""
    return CovarianceParameters(structure, design, scale, addends)


def _mean_coefficients(design: Design) -> Parameter:
    """β, with a prior centred on the coefficients that fit the response's overall mean."""
    response, ols = design.mean.response, design.ols
    sums = design.mean.column_sums[ols.kept] @ ols.inverse
    centre = response.mean() * ols.inverse @ sums
    basis = ols.inverse * np.sqrt(len(response))
    # Where X cannot fit a constant, the mean itself is part of what β must reach.
    unfitted = 1 - sums @ sums / len(response)
    spread = np.sqrt(response.var() + (unfitted > 1e-9) * unfitted * response.mean() ** 2)
    centre[np.abs(centre) < 1e-9 * spread * np.linalg.norm(basis, axis=1)] = 0.0
    return Parameter("beta", ols.coefficients, coefficient_prior(centre, basis, MEAN_SD * spread), labels=design.terms)
