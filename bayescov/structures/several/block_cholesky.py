"""`ModifiedCholesky` over several responses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from bayescov.base.arrays import Array, Namespace
from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale
from bayescov.priors.scaled import unexplained
from bayescov.structures.base import Values
from bayescov.structures.declarations import regression_coefficients
from bayescov.structures.forms import Regression, append
from bayescov.structures.parameter import Parameter
from bayescov.structures.regression_priors import (
    autoregression_coefficients,
    prior_axes,
    variance_coefficients,
    with_normal_prior,
)
from bayescov.structures.several.joint import Joint, blocks

# The prior SD of a coefficient between two standardised innovations, which is like a correlation.
WITHIN_VISIT_SD = 0.6


@dataclass(frozen=True, repr=False)
class BlockCholesky(Joint):
    """yₜ = Σⱼ Φₜⱼyⱼ + eₜ, and (I − Aₜ)eₜ has independent entries, with Aₜ strictly lower triangular.

    Each entry of Φ follows the dependence formula, with coefficients ``gamma``. The log variances (``lambda``)
    and the entries of A (``within_visit``) follow the variance formula. The scalar φ are A, and (I − Aₜ)Φₜⱼ.
    """

    description = (
        "gamma[a | b: ...] is for the regression of a on earlier b, and within_visit[a | b: ...] for that of a's "
        "innovation on b's."
    )

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        visits = grid.visits
        each = list(zip(grid.responses, scale.responses, strict=True))
        variances = {}
        dependence = {}
        within = {}
        level = regression_coefficients("within_visit", visits, "variance", 0.0, WITHIN_VISIT_SD)
        level = with_normal_prior(level, np.zeros(level.size), WITHIN_VISIT_SD * prior_axes(level, visits, "variance"))
        for k, (name, own) in enumerate(each):
            variances[name] = variance_coefficients(visits, own, innovations=True)
            on_itself = autoregression_coefficients(visits, own)
            for j, (predictor, other) in enumerate(each):
                pair = f"{name} | {predictor}"
                # The other responses' pasts share about as much room as its own has, or series would explode.
                room = own.sd / other.sd / np.sqrt(len(each))
                dependence[pair] = on_itself if j == k else _about_zero(on_itself, room)
                if j < k:
                    within[pair] = _about_zero(level, _innovation_sd(own) / _innovation_sd(other))
        return [_joined(variances), _joined(dependence), _joined(within)]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Regression:
        grid = blocks(grid)
        width = len(grid.responses)
        designs = grid.visits.designs

        def predictors(name: str, role: str, count: int) -> Array:
            """(..., count, the design's rows), for ``count`` regressions whose coefficients lie end to end."""
            size = designs[role].shape[1]
            return values[name][..., np.arange(count * size).reshape(count, size)] @ designs[role].T

        lagged = append(predictors("gamma", "dependence", width**2), 0.0, xp)
        within = predictors("within_visit", "variance", width * (width - 1) // 2)
        response, predictor = np.divmod(grid.entry, width)
        visit = grid.visit[grid.later]
        phi = lagged[..., grid.entry, grid.visit_pair]
        for earlier in range(width - 1):
            follows = response > earlier
            coefficient = within[..., (response * (response - 1) // 2 + earlier) * follows, visit] * (1.0 * follows)
            is_itself = 1.0 * ((grid.visit_steps == 0) & (predictor == earlier))
            phi = phi + coefficient * (is_itself - lagged[..., earlier * width + predictor, grid.visit_pair])
        return Regression(phi, predictors("lambda", "variance", width)[..., grid.response, grid.visit])


def _innovation_sd(scale: Scale) -> float:
    return float(scale.sd * np.sqrt(unexplained(scale.correlation)))


def _about_zero(parameter: Parameter, ratio: float) -> Parameter:
    """The same coefficients for another predictor: centred on zero, and in units ``ratio`` times as large."""
    zeros = np.zeros(parameter.size)
    basis = np.asarray(parameter.basis)
    unit = np.asarray(parameter.large_change)
    scaled = replace(parameter, start=zeros, basis=ratio * basis, unit=ratio * unit)
    return with_normal_prior(scaled, zeros, ratio * _prior_root(parameter))


def _prior_root(parameter: Parameter) -> NDArray:
    return np.diag(parameter.prior.arguments["sigma"]) if parameter.prior_root is None else parameter.prior_root


def _joined(parts: Mapping[str, Parameter]) -> Parameter:
    """Regressions with normal priors, end to end. Each label starts with its part's key."""
    each = list(parts.values())

    def gathered(read: Callable[[Parameter], Any]) -> NDArray:
        return np.concatenate([np.broadcast_to(read(part), part.size) for part in each])

    start = gathered(lambda part: part.start)
    unit = gathered(lambda part: part.large_change)
    labels = [f"{key}: {term}" for key, part in parts.items() for term in part.labels or ()]
    basis = linalg.block_diag(*(part.basis for part in each))
    joined = replace(each[0], start=start, labels=labels, basis=basis, unit=unit)
    centre = gathered(lambda part: part.prior.arguments["mu"])
    return with_normal_prior(joined, centre, linalg.block_diag(*map(_prior_root, each)))
