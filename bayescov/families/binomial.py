"""A yes/no response."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray

from bayescov.base.arrays import Array, Namespace
from bayescov.design.formulas import Terms
from bayescov.design.linked_mean import LinkedMean, link_mean
from bayescov.design.mean import MeanDesign
from bayescov.design.yes_no import YesNo, read_yes_no
from bayescov.errors import DataError
from bayescov.families.discrete import Discrete, as_labels, link_sd, normal_scores, on_link_scale
from bayescov.families.interval import LOGISTIC, NORMAL, UNBOUNDED, describe_values
from bayescov.families.links import LOGIT, Link
from bayescov.structures.base import Values


@dataclass(frozen=True)
class Binomial(Discrete):
    """P(y = 1) = G(η), for the logistic or the normal distribution function G."""

    link: Link = LOGIT
    coding: YesNo = field(default=YesNo("the response"), compare=False)
    dtype: object = field(default=None, compare=False)
    is_yes_no = True

    @property
    def title(self) -> str:
        return "the binomial family"

    @property
    def notes(self) -> list[str]:
        return [self.coding.note, *super().notes]

    @property
    def prediction_notes(self) -> list[str]:
        return ["The mean is a probability.", self.coding.note]

    @property
    def margin(self) -> int:
        return LOGISTIC if self.link is LOGIT else NORMAL

    def numbers(self, values: Values, eta: Array, bounds: NDArray, xp: Namespace) -> tuple[Array, Array]:
        yes = bounds[:, 0]
        return -eta * yes - UNBOUNDED * (1 - yes), -eta * (1 - yes) + UNBOUNDED * yes

    def response(self, values: Values, eta: NDArray, latent: NDArray, table: pd.DataFrame) -> NDArray:
        return np.heaviside(eta + on_link_scale(self.link, latent), 0.0)

    def steps(self, values: Values, eta: NDArray) -> NDArray:
        return np.tile([0.0, 1.0], (len(eta), 1))

    def learn(self, left: Terms, data: pd.DataFrame) -> Self:
        coding = read_yes_no(left, data)
        return replace(self, coding=coding, dtype=data[coding.columns[0]].dtype if coding.columns else None)

    def coded(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self.coding.coded(frame)

    def labelled(self, name: str, codes: NDArray) -> NDArray | ExtensionArray:
        if name not in self.coding.columns:
            return codes
        return as_labels(codes, (self.coding.no, self.coding.yes), self.dtype)

    def outcomes(self, bounds: NDArray) -> dict[str, NDArray]:
        return {f"{self.coding.response} = {self.coding.yes}": bounds[:, 0] == 1}

    def refuse_values(self, name: str, response: NDArray, index: pd.Index, rows: NDArray) -> None:
        if (strange := ~np.isin(response, (0, 1))).any():
            raise DataError(
                f"The response {describe_values(name, response[strange], index, rows[strange])}, but the binomial "
                "family needs 0 for no and 1 for yes. Recode them, or set a missing answer to NaN. For several "
                "categories use family='ordinal', and for successes out of several trials, bc.gee."
            )

    def linked(self, mean: MeanDesign) -> LinkedMean:
        scores = normal_scores(mean.observed)
        level = float(self.link.apply(mean.observed.mean()))
        return link_mean(mean, level + link_sd(self.link) * scores / scores.std(), level, link_sd(self.link))
