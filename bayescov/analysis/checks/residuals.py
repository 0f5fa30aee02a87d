"""Residuals, standardised innovations and Mahalanobis distances."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.base.requirements import Trait
from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import check_count
from bayescov.errors import SpecificationError
from bayescov.results.conditioning.shared import fitted_with_effects, one_draw_with_effects
from bayescov.results.conditioning.standardise import standardise
from bayescov.results.fit import Fit

# Averages of residuals settle long before a posterior's draws run out.
MAX_DRAWS = 1000
DEFAULT_LAGS = 10


class Residuals:
    """A fit's residuals in the panel's order. A posterior's are averaged over its draws.

    Attributes
    ----------
    fitted, innovation : (N,)
        Xβ, and each measurement's standardised error of prediction from the subject's earlier ones.
    squared_distance, tail_probability : (m,)
        r'Σ⁻¹r, and the probability of a larger one.
    """

    def __init__(self, fit: Fit) -> None:
        self.problem = fit.problem
        self.index = fit.model.data.index
        problem = fit.problem
        panel = fit.design.panel
        problem.require("residuals")
        self.fitted = fit.fitted_means
        kept = slice(None, None, -(-len(fit.values) // MAX_DRAWS))
        # Averages over subjects' own parameters would be too small, where one draw leaves the model's own errors.
        values = fitted_with_effects(fit)[kept] if problem.own is None else one_draw_with_effects(fit)
        shifts = None if fit.mean_shifts is None else fit.mean_shifts[kept]
        self.innovation = np.zeros(len(panel.rows))
        self.squared_distance, self.tail_probability = np.zeros((2, len(panel.subjects)))
        self.weight = np.zeros(len(panel.subjects))
        done = 0
        for chunk in standardise(problem, values, shifts=shifts):
            distance = np.add.reduceat(chunk.score**2, panel.starts[:-1], axis=1)
            self.innovation += chunk.normal_score.sum(axis=0) / len(values)
            self.squared_distance += distance.sum(axis=0) / len(values)
            theta = values[done : done + len(distance), problem.space.theta]
            done += len(distance)
            tail = problem.law(theta, len(panel.subjects)).tail(distance, panel.counts)
            weight = problem.family.weights(problem.family_values(theta), distance, panel.counts)
            self.tail_probability += tail.sum(axis=0) / len(values)
            self.weight += weight.sum(axis=0) / len(values)
        self.notes = [f"Averages over {len(values):,} posterior draws."] if len(values) > 1 else []
        if problem.own is not None:
            self.notes.append("Innovations and distances are given one draw of each subject's own parameters.")
        if fit.design.shared is not None:
            self.notes.append(
                f"Innovations and distances are given the predicted effects of {fit.design.shared.names}."
            )

    @property
    def frame(self) -> pd.DataFrame:
        """What the residual plots show."""
        return pd.DataFrame(
            {"time": self.problem.design.panel.time, "fitted": self.fitted, "innovation": self.innovation}
        )

    def by_measurement(self) -> Table:
        """See `Estimate.residuals`."""
        panel = self.problem.design.panel
        response = self.problem.design.mean.observed
        labels = panel.measurement_labels().to_frame(index=False, allow_duplicates=True)
        columns = {
            "observed": response,
            "fitted": self.fitted,
            "residual": response - self.fitted,
            "standardised_innovation": self.innovation,
        }
        frame = pd.concat([labels, pd.DataFrame(columns)], axis=1).set_axis(self.index[panel.rows])
        return with_notes(frame.iloc[np.argsort(panel.rows, kind="stable")], self.notes)

    def by_subject(self) -> Table:
        """See `Estimate.mahalanobis`."""
        panel = self.problem.design.panel
        columns = {
            "measurements": panel.counts,
            "squared_distance": self.squared_distance,
            "tail_probability": self.tail_probability,
        }
        reading = "Under the model a squared distance is about χ², with one degree of freedom per measurement."
        if (family := self.problem.family).trait is Trait.HEAVY_TAILS:
            columns["weight"] = self.weight
            reading = (
                f"Distances are by the scale matrix, and their tail probabilities are those of {family.title}. "
                "The weight is how much a subject counts in the fit, and averages one."
            )
        return with_notes(pd.DataFrame(columns, panel.subjects), [reading, *self.notes])

    def autocorrelation(self, lags: int | None = None) -> Table:
        """See `Estimate.autocorrelation`."""
        panel = self.problem.design.panel
        if lags is not None:
            check_count("lags", lags, 1)
            if lags >= panel.counts.max():
                raise SpecificationError(
                    f"lags must be under {panel.counts.max()}, the most measurements of a subject, but got {lags}."
                )
        steps = np.arange(1, (lags or min(DEFAULT_LAGS, panel.counts.max() - 1)) + 1)
        position = panel.position
        pairs = []
        correlations = []
        for step in steps:
            later = np.flatnonzero(position >= step)
            pairs.append(len(later))
            correlations.append(_cosine(self.innovation[later], self.innovation[later - step]))
        columns = {"autocorrelation": correlations, "pairs": pairs, "limit": special.ndtri(0.975) / np.sqrt(pairs)}
        reading = "Lags count a subject's own measurements. Under the model about 95% lie within ± limit."
        return with_notes(pd.DataFrame(columns, pd.Index(steps, name="lag")), [reading, *self.notes])


def _cosine(first: NDArray, second: NDArray) -> float:
    """A correlation about zero, which is the innovations' mean under the model."""
    norm = np.sqrt((first @ first) * (second @ second))
    return float(first @ second / norm) if norm > 0 else np.nan
