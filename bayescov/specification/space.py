"""All the parameters of a model, as one vector with its priors."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.coordinates import Coordinates
from bayescov.base.parameter_blocks import Blocks
from bayescov.design.covariance import CovarianceDesign
from bayescov.design.curve import CurveMean
from bayescov.design.design import Design
from bayescov.design.least_squares import LeastSquares, Scale
from bayescov.design.mean import MeanDesign
from bayescov.priors import Prior
from bayescov.priors.scaled import MEAN_REACH, MEAN_SD, WEAK, within_reach
from bayescov.specification.held_mean import held_coefficients
from bayescov.structures.additive import Addend
from bayescov.structures.base import Structure
from bayescov.structures.declared import CovarianceParameters
from bayescov.structures.parameter import Parameter
from bayescov.structures.prior_plan import PriorPlan

MOST_LISTED = 8


class ParameterSpace:
    """The vector (β, θ).

    Attributes
    ----------
    beta, theta
        Where the mean's coefficients and the covariance's parameters lie in it.
    blocks
        Where each named parameter lies.
    plan
        What the user's priors make of the declared parameters.
    """

    def __init__(self, design: Design, covariance: CovarianceParameters, priors: Any) -> None:
        self._design = design
        self._covariance = covariance
        self.size = design.p + covariance.size
        self.beta = slice(0, design.p)
        self.theta = slice(design.p, self.size)
        coefficients = mean_coefficients(design.mean, design.ols, design.scale)
        self.blocks = Blocks()
        self.blocks.add("beta", replace(coefficients, start=0.0, labels=design.terms))
        self.blocks.extend(covariance.blocks)
        self.plan = PriorPlan([(coefficients, None), *covariance.declarations], priors)
        assert self.plan.free.sum() == self.size, "the design and θ were made for other priors"
        self.prior = self.plan.joint_prior(self.blocks)

    def given(self, values: NDArray) -> ParameterSpace:
        """The same vector, under the priors that are left when the hyperparameters have these values."""
        other = copy(self)
        other.prior = self.prior.given(values)
        other.__dict__.pop("coordinates", None)
        return other

    @property
    def notes(self) -> list[str]:
        """What a reader of any fit should know about the parameters."""
        fixed = [f"{title} = {value:g}" for title, value in self.plan.fixed_by_title.items()]
        more = f", and {len(fixed) - MOST_LISTED} more" * (len(fixed) > MOST_LISTED)
        return [f"Held fixed, and not counted as parameters: {', '.join(fixed[:MOST_LISTED])}{more}."] * bool(fixed)

    def split(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """β and θ, from the last axis."""
        return values[..., self.beta], values[..., self.theta]

    def prior_table(self) -> pd.DataFrame:
        """The prior of every single parameter."""
        plan = self.plan
        texts = np.empty(plan.whole.size, dtype=object)
        texts[plan.free] = self.prior.entries()
        texts[list(plan.fixed)] = [f"fixed at {value:g}" for value in plan.fixed.values()]
        return pd.DataFrame({"prior": list(texts)}, index=pd.Index(plan.whole.titles, name="parameter"))

    @cached_property
    def coordinates(self) -> Coordinates:
        """Unconstrained coordinates, within the priors' support."""
        design, covariance, p = self._design, self._covariance, self._design.p
        each = design.ols.by_response(design.scale)
        sd = np.concatenate([np.full(len(own.coefficients), np.sqrt(own.variance)) for own in each])
        basis = design.ols.inverse * np.sqrt(len(design.mean.response)) * sd
        shifted = [(slice(place.start + p, place.stop + p), matrix) for place, matrix in covariance.bases]
        start = np.r_[design.ols.coefficients, covariance.start]
        units = np.r_[np.linalg.norm(basis, axis=1), covariance.units]
        return Coordinates(self.prior.bounds, start, units, [(self.beta, basis), *shifted])


def covariance_parameters(
    structure: Structure,
    design: CovarianceDesign,
    scale: Scale,
    addends: Sequence[Addend],
    priors: Any,
    coefficients: Parameter | None = None,
) -> CovarianceParameters:
    """θ, for a structure and the terms that are added to it. With β's declaration, it holds β's hyperparameters."""
    return CovarianceParameters(structure, design, scale, addends, priors, coefficients)


def mean_coefficients(mean: MeanDesign, ols: LeastSquares, scale: Scale) -> Parameter:
    """β, with a prior centred on the coefficients that fit each response's overall mean."""
    if not scale.responses:
        return _one_response(mean, ols)
    parts = [_one_response(*own) for own in zip(mean.parts, ols.by_response(scale), strict=True)]
    arguments = {key: np.concatenate([part.prior.arguments[key] for part in parts]) for key in ("mu", "sigma")}
    labels = [mean.columns[k] for k in np.flatnonzero(ols.kept)]
    return Parameter("beta", ols.coefficients, Prior("Normal", **arguments), labels=labels)


def _one_response(mean: MeanDesign, ols: LeastSquares) -> Parameter:
    if isinstance(mean, CurveMean):
        return _curve_coefficients(mean, ols)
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
    # A fixed coefficient keeps its place among the labels, so that the priors can name it.
    declared = ols.kept | np.isin(mean.columns, list(held_coefficients(mean)))
    start, mu, sigma = table = np.ones((3, declared.sum()))
    table[:, ols.kept[declared]] = ols.coefficients, centre, widths
    labels = [mean.columns[k] for k in np.flatnonzero(declared)]
    return Parameter("beta", start, Prior("Normal", mu=mu, sigma=sigma), labels=labels)


def _curve_coefficients(mean: CurveMean, ols: LeastSquares) -> Parameter:
    """β of a nonlinear mean, about its least-squares fit: a constant says nothing about a rate or a midpoint."""
    errors, sizes = np.linalg.norm(ols.inverse, axis=1), np.empty(len(mean.beta))
    for place in mean.curve.places.values():
        sizes[place] = np.abs(mean.beta[place]).max()
    wide = MEAN_SD * mean.response.std() * np.sqrt(len(mean.response)) * errors
    widths = np.minimum(wide, np.maximum(sizes, WEAK / 2 * np.sqrt(ols.variance) * errors))
    return Parameter("beta", ols.coefficients, Prior("Normal", mu=mean.beta, sigma=widths), labels=mean.columns)
