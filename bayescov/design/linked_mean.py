"""A linear mean on the scale of a link, for a discrete response."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.design.least_squares import LeastSquares
from bayescov.design.mean import MeanDesign
from bayescov.design.rank import independent_columns
from bayescov.errors import IdentificationError

# Prior SDs in units of the link, which for the logit are 1.8: that of η's overall level, and that of its change over
# one SD of a covariate. Two equal arms then differ by a log odds ratio with an SD of 2.5.
LEVEL_SD = 0.85
EFFECT_SD = 0.7
# The most that all the effects together let η vary, as a root mean square, where the data would not notice.
REACH = 1.4
# A prior this many standard errors wide has a hundredth of the data's weight.
WEAK = 10.0


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkedMean(MeanDesign):
    """Xβ plus the offset is η, and not the mean of the response.

    Attributes
    ----------
    rough : (N,)
        A stand-in for η less the offset, whose least-squares fit gives the start values.
    level
        The constant that fits the response, less the mean offset. None if thresholds take its place.
    unit
        The size of a large change in η.
    """

    rough: NDArray
    level: float | None
    unit: float

    @property
    def linear_response(self) -> NDArray:
        return self.rough

    def prior(self, ols: LeastSquares) -> tuple[NDArray, NDArray]:
        """The centre of β's default prior, and a root of its covariance.

        Its axes are those of uncorrelated changes in η, so that it does not depend on how the terms are coded.
        """
        count = len(self.rough)
        p = len(ols.coefficients)
        axes = ols.inverse * np.sqrt(count)
        constant = self.column_sums[ols.kept] @ axes / count
        along = np.outer(constant, constant)
        fitted = np.linalg.solve(axes, ols.coefficients)
        seen = np.sqrt(max(fitted @ fitted - (fitted @ constant) ** 2, 0)) / self.unit
        n_effects = max(p - (self.level is not None), 1)
        effect = min(EFFECT_SD, max(REACH / np.sqrt(n_effects), WEAK / np.sqrt(count), seen))
        if self.level is None:
            # The thresholds take up η's mean, so only its departures from that count.
            return np.zeros(p), self.unit * effect * axes @ np.linalg.cholesky(np.linalg.inv(np.eye(p) - along))
        covariance = effect**2 * np.eye(p) + (LEVEL_SD**2 - effect**2) * along
        centre = self.level * constant * (np.abs(constant) > 1e-9)
        return axes @ centre, self.unit * axes @ np.linalg.cholesky(covariance)


def link_mean(
    mean: MeanDesign, rough: NDArray, level: float | None, unit: float, keeps_total: bool = False
) -> LinkedMean:
    """``rough`` and ``level`` stand for η with its offset. With ``keeps_total``, exp η starts at the response's sum."""
    matrix = mean.rows()
    rough = rough - mean.offsets
    if level is None:
        with_constant = np.column_stack([np.ones(len(matrix)), matrix])
        if independent_columns(with_constant).sum() <= independent_columns(matrix).sum():
            raise IdentificationError(
                "The thresholds take the intercept's place, but the mean's other terms add up to a constant too. Keep "
                "the intercept in the formula, with no '0 +' or '- 1', and leave out any term that is constant."
            )
        rough = rough - np.linalg.lstsq(with_constant, rough)[0][0]
    fitted = matrix @ np.linalg.lstsq(matrix, rough)[0]
    if keeps_total:
        rough = rough + np.log(mean.observed.sum()) - special.logsumexp(fitted + mean.offsets)
    if np.std(rough - fitted) < 1e-6 * unit:
        # Terms that separate every measurement leave no residual, and priors may still give a fit.
        rough = rough + np.random.default_rng(0).normal(0, unit / 10, len(rough))
    parts = {each.name: getattr(mean, each.name) for each in fields(mean)}
    return LinkedMean(**parts, rough=rough, level=None if level is None else level - mean.offsets.mean(), unit=unit)


def without_intercept(mean: MeanDesign) -> MeanDesign:
    """The mean with its intercept tied to zero. Its factors keep the coding that an intercept gives them."""
    constraints = mean.constraints
    is_intercept = (np.array(mean.columns) == "Intercept") & constraints.free
    if not is_intercept.any():
        return mean
    ties = np.insert(constraints.ties * ~is_intercept, constraints.tied[: is_intercept.argmax()].sum(), 0.0, axis=0)
    constraints = replace(constraints, tied=constraints.tied | is_intercept, ties=ties)
    return replace(mean, column_sums=mean.column_sums * ~is_intercept, constraints=constraints)
