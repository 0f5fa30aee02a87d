"""A response of ordered categories."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from bayescov.base.arrays import Array, Namespace
from bayescov.data import frames
from bayescov.design.formulas import Terms
from bayescov.design.least_squares import LeastSquares
from bayescov.design.linked_mean import LinkedMean, link_mean, without_intercept
from bayescov.design.mean import MeanDesign
from bayescov.errors import DataError, SpecificationError, listing
from bayescov.families.discrete import Discrete, as_labels, link_sd, normal_scores, on_link_scale
from bayescov.families.interval import LOGISTIC, NORMAL, UNBOUNDED
from bayescov.families.links import LOGIT, Link
from bayescov.priors import Prior
from bayescov.structures.base import Values
from bayescov.structures.parameter import Parameter
from bayescov.structures.prior_plan import PriorPlan

THRESHOLD = "threshold"
MOST_CATEGORIES = 100
# The prior SD of each threshold about their common level, in SDs of the link. At one, every way of sharing the
# probability among the categories would be about equally likely.
THRESHOLD_SD = 1.5


@dataclass(frozen=True)
class Ordinal(Discrete):
    """P(y ≤ k) = G(cₖ − η), for rising thresholds c. The response is held as each category's place, from zero."""

    link: Link = LOGIT
    column: str = ""
    labels: tuple[object, ...] = ()
    dtype: object = field(default=None, compare=False)
    thresholds: Parameter | None = field(default=None, compare=False)
    rising = THRESHOLD

    @property
    def title(self) -> str:
        return "the ordinal family"

    @property
    def notes(self) -> list[str]:
        order = " < ".join(map(str, self.labels))
        return [
            f"The categories of {self.column} are {order}. A positive coefficient favours higher ones.",
            *super().notes,
        ]

    @property
    def prediction_notes(self) -> list[str]:
        return ["The mean is the probability of each category.", self.notes[0]]

    @property
    def margin(self) -> int:
        return LOGISTIC if self.link is LOGIT else NORMAL

    @property
    def categories(self) -> tuple[object, ...]:
        return self.labels

    def parameters(self) -> list[Parameter]:
        return [] if self.thresholds is None else [self.thresholds]

    def numbers(self, values: Values, eta: Array, bounds: NDArray, xp: Namespace) -> tuple[Array, Array]:
        place = bounds[:, 0].astype(int)
        is_first = 1.0 * (place == 0)
        is_last = 1.0 * (place == len(self.labels) - 1)
        lower = values[THRESHOLD][..., np.maximum(place - 1, 0)] - eta
        upper = values[THRESHOLD][..., np.minimum(place, len(self.labels) - 2)] - eta
        return lower * (1 - is_first) - UNBOUNDED * is_first, upper * (1 - is_last) + UNBOUNDED * is_last

    def response(self, values: Values, eta: NDArray, latent: NDArray, table: pd.DataFrame) -> NDArray:
        beyond = (eta + on_link_scale(self.link, latent))[..., None] - values[THRESHOLD][..., None, :]
        return np.heaviside(beyond, 0.0).sum(axis=-1)

    def probabilities(self, values: Values, eta: NDArray) -> NDArray:
        ends = values[THRESHOLD][..., None, :] - eta[..., None]
        outer = np.full((*ends.shape[:-1], 1), np.inf)
        lower = np.concatenate([-outer, ends], axis=-1)
        upper = np.concatenate([ends, outer], axis=-1)
        # Both links are symmetric, and the nearer tail keeps the digits.
        sign = np.where(lower > 0, -1.0, 1.0)
        return sign * (self.link.inverse(sign * upper) - self.link.inverse(sign * lower))

    def mean(self, values: Values, eta: NDArray) -> NDArray:
        return self.probabilities(values, eta) @ np.arange(len(self.labels))

    def steps(self, values: Values, eta: NDArray) -> NDArray:
        return np.tile(np.arange(len(self.labels), dtype=float), (len(eta), 1))

    def learn(self, left: Terms, data: pd.DataFrame) -> Self:
        name = " + ".join(str(factor.expr) for factor in left.factors)
        if list(left.names.variables) != [name]:
            raise SpecificationError(
                f"An ordinal response must be one column, not {name!r}. Compute it as a column beforehand."
            )
        frames.require_columns(data, [name], "The mean formula")
        column = data[name]
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
            return replace(self, column=name, labels=tuple(column.cat.categories.tolist()), dtype=column.dtype)
        labels = pd.Index(column.dropna().unique().tolist())
        if len(labels) and not (types.is_numeric_dtype(labels) or types.is_bool_dtype(labels)):
            raise DataError(
                f"The categories of {name!r} have no order: {listing(labels)}. State it, as in data[{name!r}] = "
                f"pd.Categorical(data[{name!r}], [...], ordered=True), or code them as numbers."
            )
        frames.refuse_infinite(frames.plain_column(column), data.index)
        is_whole = labels.dtype.kind == "f" and (labels == labels.to_numpy().round()).all()
        return replace(self, column=name, labels=tuple(sorted((labels.astype(int) if is_whole else labels).tolist())))

    def coded(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.column not in frame:
            return frame
        column = frame[self.column]
        codes = column.astype(object).map(dict(zip(self.labels, range(len(self.labels)), strict=True))).astype(float)
        if (strange := (codes.isna() & column.notna()).to_numpy()).any():
            raise DataError(
                f"{self.column!r} is {listing(column[strange].unique())} in "
                f"{frames.describe_rows(frame.index, np.flatnonzero(strange))}, but its categories are "
                f"{listing(self.labels, 20)}. Correct these rows, or leave them empty."
            )
        return frame.assign(**{self.column: codes.to_numpy()})

    def labelled(self, name: str, codes: NDArray) -> NDArray | ExtensionArray:
        return as_labels(codes, self.labels, self.dtype)

    def outcomes(self, bounds: NDArray) -> dict[str, NDArray]:
        return {f"{self.column} = {label}": bounds[:, 0] == place for place, label in enumerate(self.labels)}

    def checked(self, mean: MeanDesign, index: pd.Index) -> MeanDesign:
        if len(self.labels) > MOST_CATEGORIES:
            raise DataError(
                f"{self.column!r} has {len(self.labels):,} different values, and the ordinal family takes at most "
                f"{MOST_CATEGORIES}. Group them with pd.cut, or use the normal family."
            )
        counts = np.bincount(mean.observed.astype(int), minlength=len(self.labels))
        if unused := [label for label, count in zip(self.labels, counts, strict=True) if count == 0]:
            raise DataError(
                f"No measurement that the model can use has {self.column!r} in the category {listing(unused)}, so the "
                f"thresholds round it cannot be told apart. Merge it with a neighbour, or drop it with "
                f"data[{self.column!r}].cat.remove_unused_categories()."
            )
        return super().checked(mean, index)

    def cautions(self, mean: MeanDesign) -> list[str]:
        if not all(type(label) is int for label in self.labels):
            return []
        gaps = np.diff(np.array(self.labels))
        if gaps.min() > 1 or gaps.max() == 1:
            return []
        skipped = [f"{low} and {high}" for (low, high), gap in zip(pairwise(self.labels), gaps, strict=True) if gap > 1]
        return [
            f"No value of {self.column!r} lies between {', or '.join(skipped)}, so an unused category there gets no "
            "probability. If one of these is a code for a missing answer, set it to NaN."
        ]

    def linked(self, mean: MeanDesign) -> LinkedMean:
        scores = normal_scores(mean.observed)
        return link_mean(without_intercept(mean), link_sd(self.link) * scores / scores.std(), None, link_sd(self.link))

    def started(self, mean: MeanDesign, ols: LeastSquares, priors: object) -> Self:
        assert isinstance(mean, LinkedMean)
        below = np.cumsum(np.bincount(mean.observed.astype(int)))[:-1] / len(mean.observed)
        marginal = self.link.apply(below) + mean.offsets.mean()
        typical = mean.column_sums[ols.kept] / len(mean.observed)
        # The thresholds' mean must be able to follow that of η, wherever β's prior may put it.
        own = (THRESHOLD_SD * mean.unit) ** 2
        shift = max(np.sum((typical @ mean.prior(ols)[1]) ** 2) - own / len(below), 0.0)
        covariance = shift + own * np.eye(len(below))
        thresholds = Parameter(
            THRESHOLD,
            marginal + typical @ ols.coefficients,
            Prior("Normal", mu=np.full(len(below), marginal.mean()), sigma=np.sqrt(covariance.diagonal())),
            labels=[f"{low}|{high}" for low, high in pairwise(self.labels)],
            unit=mean.unit,
            prior_root=np.linalg.cholesky(covariance),
        )
        fixed = PriorPlan([(thresholds, None)], priors, complete=False).fixed
        return replace(self, thresholds=replace(thresholds, start=_through(np.asarray(thresholds.start), fixed)))


def _through(start: NDArray, fixed: Mapping[int, float]) -> NDArray:
    """Rising thresholds, moved so that they take the fixed values at those places and still rise."""
    if not fixed:
        return start
    places = sorted(fixed)
    values = np.array([fixed[place] for place in places])
    if not (np.diff(values) > 0).all():
        raise SpecificationError(
            f"The thresholds must rise, but priors fixes them at {listing(values.tolist())}. List the lowest first."
        )
    return start + np.interp(start, start[places], values - start[places])
