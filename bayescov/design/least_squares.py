"""Ordinary least squares on collapsed data: the origin, the axes and the scale of everything after it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from bayescov.base.chunks import chunks
from bayescov.design.collapse import Collapsed
from bayescov.design.grid import Grid
from bayescov.design.mean import MeanDesign
from bayescov.design.occasions import Patterns
from bayescov.design.rank import independent_columns
from bayescov.errors import DataError, IdentificationError, listing


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The OLS fit on the p columns that are not aliased.

    Likelihoods work with b = R(β − β̂), where X = QR, so that neither a large mean nor
    collinear columns cost digits.

    Attributes
    ----------
    kept : (all columns,)
        False for aliased columns.
    aliases : (p, aliased)
        Each aliased column as a combination of the kept ones.
    coefficients : (p,)
    triangle, inverse : (p, p)
        R and R⁻¹.
    """

    kept: NDArray
    aliases: NDArray
    coefficients: NDArray
    triangle: NDArray
    inverse: NDArray
    variance: float

    def centre(self, values: NDArray) -> NDArray:
        """Rows of (X, y), aliased columns included, as rows of (Q, OLS residual)."""
        design = values[:, :-1] if self.kept.all() else values[:, :-1][:, self.kept]
        return np.column_stack([design @ self.inverse, values[:, -1] - design @ self.coefficients])

    def of_part(self, part: MeanDesign, first: int) -> LeastSquares:
        """The axes of one of a mean's `linear_parts`, whose columns start at ``first``, with this fit's β."""
        kept = self.kept[first : first + len(part.columns)]
        start = self.kept[:first].sum()
        own = slice(start, start + kept.sum())
        triangle = np.empty((0, kept.sum()))
        for rows in chunks(len(part.response), len(kept)):
            triangle = np.linalg.qr(np.concatenate([triangle, part.rows(rows)[:, kept]]), mode="r")
        aliases = self.aliases[own, first - start : first - start + (~kept).sum()]
        return LeastSquares(kept, aliases, self.coefficients[own], triangle, np.linalg.inv(triangle), self.variance)

    def by_response(self, scale: Scale) -> list[LeastSquares]:
        """The fit of each response alone. X is block diagonal, and so is R."""
        if not scale.responses:
            return [self]
        kept = self.kept.reshape(len(scale.responses), -1)
        owner = np.nonzero(kept)[0]
        alias_owner = np.nonzero(~kept)[0]
        parts = []
        for k, own in enumerate(scale.responses):
            mine = owner == k
            block = np.ix_(owner == k, owner == k)
            aliases = self.aliases[np.ix_(mine, alias_owner == k)]
            factors = self.triangle[block], self.inverse[block]
            parts.append(LeastSquares(kept[k], aliases, self.coefficients[mine], *factors, own.variance))
        return parts


class SeriesResiduals(NamedTuple):
    """The residuals of pseudo-subjects, with each one's ``subject`` and its ``row`` among the grid's visits, all (M,).

    ``counts`` holds the real measurements at each occasion.
    """

    values: NDArray
    subject: NDArray
    row: NDArray
    counts: NDArray


@dataclass(frozen=True, eq=False)
class Scale:
    """Rough sizes from the OLS residuals, for start values and default priors.

    Attributes
    ----------
    variance
        Over all measurements.
    variances : (occasions,)
        At each occasion.
    correlation
        Between successive measurements of a subject.
    responses
        The scale of each, if there are several. An occasion above is then one response at one visit.
    residuals
        Those of one response.
    """

    variance: float
    variances: NDArray
    correlation: float
    responses: tuple[Scale, ...] = ()
    residuals: SeriesResiduals | None = None

    @property
    def sd(self) -> float:
        """The residual standard deviation."""
        return float(np.sqrt(self.variance))


def fit_least_squares(mean: MeanDesign, collapsed: Collapsed) -> LeastSquares:
    """Fit, and refuse a mean that leaves nothing for a covariance to describe."""
    total = len(mean.response)
    for part in mean.parts:
        if np.ptp(part.response) == 0:
            raise DataError(
                f"The response {part.response_name!r} is constant ({part.response[0]:g}), so it has no variance to "
                "model. Check that the formula names the right column."
            )
    rows = collapsed.values
    if mean.anchors is not None:
        rows = np.vstack([rows, mean.anchors])
        total += len(mean.anchors)
    triangle = np.linalg.qr(rows, mode="r")
    kept = independent_columns(triangle[:, :-1])
    p = int(kept.sum())
    if p >= total:
        raise IdentificationError(
            f"The mean formula has more terms than the data can identify: {len(kept)} for {total} measurements "
            f"({listing(mean.columns)}). Remove terms, so that some residuals are left."
        )
    if not kept.all():
        triangle = np.linalg.qr(triangle[:, np.r_[np.flatnonzero(kept), len(kept), np.flatnonzero(~kept)]], mode="r")
    inverse = linalg.solve_triangular(triangle[:p, :p], np.eye(p)) if p else np.empty((0, 0))
    residual = abs(triangle[p, p]) if len(triangle) > p else 0.0
    if residual <= 1e-14 * np.linalg.norm(triangle[:, p]):
        raise _reproduced(mean)
    aliases = inverse @ triangle[:p, p + 1 :]
    return LeastSquares(kept, aliases, inverse @ triangle[:p, p], triangle[:p, :p], inverse, residual**2 / (total - p))


def _reproduced(mean: MeanDesign) -> DataError:
    return DataError(
        f"The mean formula reproduces {mean.response_name!r} exactly, so no variance is left to model. "
        "Check that the response is not also among the terms."
    )


def residual_scale(centred: Collapsed, grid: Grid, patterns: Patterns, mean: MeanDesign, ols: LeastSquares) -> Scale:
    """Moments of the residuals in the last column of centred, collapsed data."""
    residual = centred.values[:, -1]
    row = patterns.rows_of(centred.pattern)
    counts = np.bincount(grid.position, patterns.attendance(grid.n_rows), grid.schedule.size)
    subject = np.repeat(np.arange(len(centred.pattern)), patterns.lengths[centred.pattern])
    if not (width := len(grid.responses)):
        return _moments(SeriesResiduals(residual, subject, row, counts), grid, ols.variance)
    visit, response = np.divmod(row, width)
    each = []
    for k, (part, kept) in enumerate(zip(mean.parts, ols.kept.reshape(width, -1), strict=True)):
        mine = response == k
        squares = residual[mine] @ residual[mine]
        df = len(part.response) - kept.sum()
        if df <= 0 or squares <= 1e-24 * (part.response @ part.response):
            raise _reproduced(part)
        series = SeriesResiduals(residual[mine], subject[mine], visit[mine], counts[k::width])
        each.append(_moments(series, grid.visits, squares / df))
    variances = np.column_stack([own.variances for own in each]).ravel()
    return Scale(ols.variance, variances, float(np.mean([own.correlation for own in each])), tuple(each))


def weighted_scale(
    centred: Collapsed, grid: Grid, patterns: Patterns, mean: MeanDesign, ols: LeastSquares, weights: NDArray
) -> Scale:
    """`residual_scale` for an error of weight one, by weighted least squares. ``weights`` are by row of the grid."""
    values = centred.values * np.sqrt(weights[patterns.rows_of(centred.pattern), None])
    design = values[:, :-1]
    response = values[:, -1:]
    residual = response - design @ np.linalg.lstsq(design, response)[0]
    variance = float(np.sum(residual**2)) / (len(mean.response) - design.shape[1])
    return residual_scale(replace(centred, values=residual), grid, patterns, mean, replace(ols, variance=variance))


def _moments(series: SeriesResiduals, grid: Grid, variance: float) -> Scale:
    residual, subject, row, counts = series
    position = grid.position[row]
    squares = np.bincount(position, residual**2, len(counts))
    # Occasions with few measurements, or with residuals forced to zero, lean on the typical one.
    informed = (counts > 1) & (squares > 1e-20 * variance)
    typical = float(np.median(squares[informed] / counts[informed])) if informed.any() else variance
    variances = np.where(informed, squares / np.maximum(counts, 1), typical)
    weight = 1 / (1 + counts / 2) ** 2
    variances = variances ** (1 - weight) * typical**weight

    standard = residual / np.sqrt(variances[position])
    follows = np.diff(subject) == 0
    later, earlier = standard[1:][follows], standard[:-1][follows]
    norm = np.sqrt((later @ later) * (earlier @ earlier))
    return Scale(variance, variances, float(later @ earlier / norm) if norm > 0 else 0.0, residuals=series)
