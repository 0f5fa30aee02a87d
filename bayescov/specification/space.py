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
from bayescov.design.least_squares import LeastSquares, Scale
from bayescov.design.mean import MeanDesign
from bayescov.design.whole import Design
from bayescov.priors import Prior
from bayescov.priors.assignment import JointPrior
from bayescov.priors.scaled import MEAN_REACH, MEAN_SD, WEAK, within_reach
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
        coefficients = mean_coefficients(design.mean, design.ols)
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


def mean_coefficients(mean: MeanDesign, ols: LeastSquares) -> Parameter:
    """β, with a prior centred on the coefficients that fit the response's overall mean."""
    response, count = mean.response, len(mean.response)
    sums = mean.column_sums[ols.kept] @ ols.inverse
    centre = response.mean() * ols.inverse @ sums
    # Where X cannot fit a constant, the mean itself is part of what β must reach.
    unfitted = 1 - sums @ sums / count
    spread = np.sqrt(response.var() + (unfitted > 1e-9) * unfitted * response.mean() ** 2)
    errors = np.linalg.norm(ols.inverse, axis=1)
    largest = spread * np.sqrt(count) * errors
    centre[np.abs(centre) < 1e-9 * largest] = 0.0
    # Many terms add up to an absurd mean, so their priors narrow, as far as the data would not notice.
    floor = np.maximum(WEAK * np.sqrt(ols.variance) * errors, 2 * np.abs(ols.coefficients - centre))
    sizes = np.linalg.norm(ols.triangle, axis=0) / np.sqrt(count)
    widths = within_reach(MEAN_SD * largest, sizes, MEAN_REACH * spread, floor)
    terms = [name for name, kept in zip(mean.encoder.columns, ols.kept, strict=True) if kept]
    return Parameter("beta", ols.coefficients, Prior("Normal", mu=centre, sigma=widths), labels=terms)
