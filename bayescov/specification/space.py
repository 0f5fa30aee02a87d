"""All the parameters of a model, as one vector with its priors."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property, singledispatch

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.coordinates import Coordinates
from bayescov.base.parameter_blocks import Blocks
from bayescov.design.constraints import Constraints
from bayescov.design.curve import CurveMean
from bayescov.design.design import Design
from bayescov.design.least_squares import LeastSquares, Scale
from bayescov.design.linked_mean import LinkedMean
from bayescov.design.mean import MeanDesign
from bayescov.priors import Prior
from bayescov.priors.choices import Choice, read_choices
from bayescov.priors.scaled import MEAN_REACH, MEAN_SD, WEAK, within_reach
from bayescov.structures.declared import CovarianceParameters
from bayescov.structures.parameter import Parameter, Quantity
from bayescov.structures.prior_plan import PriorPlan
from bayescov.structures.regression_priors import with_normal_prior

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

    def __init__(self, design: Design, covariance: CovarianceParameters, priors: object) -> None:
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
        if len(fixed) > MOST_LISTED:
            fixed[MOST_LISTED:] = [f"and {len(fixed) - MOST_LISTED} more"]
        return [f"Held fixed, and not counted as parameters: {', '.join(fixed)}."] if fixed else []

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
        design = self._design
        covariance = self._covariance
        p = self._design.p
        each = design.ols.by_response(design.scale)
        sd = np.concatenate([np.full(len(own.coefficients), np.sqrt(own.variance)) for own in each])
        basis = design.ols.inverse * np.sqrt(len(design.mean.response)) * sd
        shifted = [(slice(place.start + p, place.stop + p), matrix) for place, matrix in covariance.bases]
        start = np.r_[design.ols.coefficients, covariance.start]
        units = np.r_[np.linalg.norm(basis, axis=1), covariance.units]
        return Coordinates(self.prior.bounds, start, units, [(self.beta, basis), *shifted])


def coefficients_with_priors(priors: object, columns: list[str]) -> NDArray:
    """A mask of the mean's coefficients to which ``priors`` gives a proper prior."""
    mask = np.zeros(len(columns), dtype=bool)
    for choice in _choices_of_beta(priors, columns):
        mask[choice.index] = isinstance(choice.value, Prior) and not choice.value.is_flat
    return mask


def _choices_of_beta(priors: object, columns: list[str]) -> list[Choice]:
    blocks = Blocks()
    blocks.add("beta", Quantity(None, columns))
    return read_choices(blocks, priors, complete=False)


def fixed_coefficients(priors: object, columns: list[str]) -> Constraints:
    """The values at which ``priors`` fixes some of the mean's coefficients."""
    values = np.full(len(columns), np.nan)
    for choice in _choices_of_beta(priors, columns):
        if choice.is_fixed:
            values[choice.index] = choice.fixed_values()
    return Constraints.fixing(values)


def mean_coefficients(mean: MeanDesign, ols: LeastSquares, scale: Scale) -> Parameter:
    """β, with its default prior. A fixed coefficient keeps its place among the labels, so that priors can name it."""
    parts = [_default_prior(*own) for own in zip(mean.parts, ols.by_response(scale), strict=True)]
    declared = ols.kept | mean.constraints.fixed
    start, mu, sigma = table = np.ones((3, declared.sum()))
    table[:, ols.kept[declared]] = ols.coefficients, *np.concatenate(parts, axis=1)
    labels = [name for name, is_declared in zip(mean.columns, declared, strict=True) if is_declared]
    coefficients = Parameter("beta", start, Prior("Normal", mu=mu, sigma=sigma), labels=labels)
    if isinstance(mean, LinkedMean) and len(labels) == len(ols.coefficients) > 0:
        return with_normal_prior(coefficients, *mean.prior(ols))
    return coefficients


@singledispatch
def _default_prior(mean: MeanDesign, ols: LeastSquares) -> tuple[NDArray, NDArray]:
    """The means and SDs of one response's β: about the coefficients that fit its overall mean."""
    response = mean.response
    count = len(mean.response)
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
    return centre, within_reach(MEAN_SD * largest, sizes, MEAN_REACH * spread, floor)


@_default_prior.register
def _curve_prior(mean: CurveMean, ols: LeastSquares) -> tuple[NDArray, NDArray]:
    """About the least-squares fit: a constant says nothing about a rate or a midpoint."""
    errors = np.linalg.norm(ols.inverse, axis=1)
    sizes = np.empty(len(mean.beta))
    for place in mean.curve.places.values():
        sizes[place] = np.abs(mean.beta[place]).max(initial=0)
    wide = MEAN_SD * mean.response.std() * np.sqrt(len(mean.response)) * errors
    return mean.beta, np.minimum(wide, np.maximum(sizes, WEAK / 2 * np.sqrt(ols.variance) * errors))


@_default_prior.register
def _linked_prior(mean: LinkedMean, ols: LeastSquares) -> tuple[NDArray, NDArray]:
    centre, root = mean.prior(ols)
    return centre, np.linalg.norm(root, axis=1)
