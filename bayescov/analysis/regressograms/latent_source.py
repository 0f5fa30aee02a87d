"""The regressogram of the latent values behind a censored or a discrete response."""

from __future__ import annotations

from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from bayescov.analysis.regressograms.source import ErrorSource
from bayescov.errors import SpecificationError
from bayescov.likelihood.latent.rectangles.measurements import LatentCovariance
from bayescov.results.conditioning.within_intervals import WithinIntervals
from bayescov.results.fit import Fit
from bayescov.structures.bound import Parts


class LatentSource(ErrorSource):
    """One draw of the latent errors given the data, which is exactly N(0, Σ) if the fit is true.

    A discrete family's are standardised, as the data know no other scale.
    """

    @property
    def facts(self) -> list[str]:
        return ["latent"]

    def of_data(self) -> NoReturn:
        raise SpecificationError(
            f"Under {self.problem.family.title} the regressogram is that of latent values, which only a fit can draw. "
            "Fit a rich structure such as Unstructured(), and call its plot_regressogram(). For the priors, use "
            "check_prior_response()."
        )

    def of_fit(self, fit: Fit) -> NDArray:
        values = fit.values[-1:]
        errors = WithinIntervals.of_model(fit.problem, values[0]).draw(values, np.random.default_rng(0))[0]
        return errors / self.problem.latent_unit(values[0])

    def matrices(self, parts: Parts, series: NDArray) -> NDArray:
        return LatentCovariance(self.problem.interval_family, self.problem.bound).of_parts(parts, series)

    def draw(self, values: NDArray, count: int, random: np.random.Generator) -> NDArray:
        return super().draw(values, count, random) / self.problem.latent_unit(values)

    def scales(self, theta: NDArray, count: int, random: np.random.Generator) -> None:
        return None
