"""The solution of generalised estimating equations, with its standard errors and working covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.api.model import Model
from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import read_choice, tail_probability
from bayescov.errors import SpecificationError
from bayescov.families.links import Link
from bayescov.fitting.optimise.solution import limits_reached
from bayescov.results.fit import Decomposition
from bayescov.results.inference.cell_means import CellMeans
from bayescov.results.inference.contrasts import Contrasts
from bayescov.results.inference.sampling_distribution import Inference
from bayescov.results.inference.sandwich import POWERS, Sandwich
from bayescov.results.point_estimate import PointEstimate
from bayescov.results.wald import WaldTests
from bayescov.workflows.classical.quasi_scoring import Equations, MeanState
from bayescov.workflows.classical.response_families import read_family
from bayescov.workflows.classical.structured_working import FittedStructure
from bayescov.workflows.classical.working import MAX_ITERATIONS, Exchangeable, FirstOrder, MomentCorrelation, Solved

GIVEN_WEIGHTS = "given weights"


class SolvedEquations(WaldTests):
    """The numbers of a `GEE`. ``doubts`` are cautions on the data, and ``meaning`` says what a probability is of."""

    def __init__(
        self,
        model: Model,
        name: str,
        solved: Solved,
        equations: Equations | None = None,
        doubts: list[str] | None = None,
        meaning: Sequence[str] = (),
    ) -> None:
        equations = equations or Equations(model.problem.design, *read_family("normal", None))
        self.model = model
        self.problem = model.problem
        self.design = model.problem.design
        self.family = equations.family.name
        self.link = equations.link.name
        self.trials = None if equations.trials is None else equations.trials.given
        self.working = name
        self.scale = solved.scale
        self.converged = solved.converged
        self.coefficients = pd.Series(solved.beta, index=pd.Index(self.design.terms, name="term"), name="estimate")
        self._equations = equations
        self._fit = solved.fit
        self._working = solved.working
        self._doubts = model.problem.cautions if doubts is None else doubts
        self._meaning = list(meaning)
        self._inferences: dict[str, Inference] = {}

    @property
    def title(self) -> str:
        """How the model was fitted, in a few words."""
        family = "" if self._equations.is_linear else f", {self.family} family, {self.link} link"
        return f"GEE{family}, {self.working}"

    @property
    def cautions(self) -> list[str]:
        """What is wrong with the fit."""
        cautions = []
        if not self.converged:
            cautions.append(
                f"The estimating equations did not converge in {MAX_ITERATIONS} iterations. Do not use these "
                "estimates; try a simpler working correlation."
            )
        if isinstance(self._working, FittedStructure) and self._working.solution.boundary.any():
            reached = limits_reached(self._working.model.problem, self._working.solution)
            cautions.append(
                f"The working covariance is on its boundary: {', '.join(reached)}. A simpler one may do as well."
            )
        return cautions

    @property
    def notes(self) -> list[str]:
        """What `summary` prints beneath its table."""
        working = self._working
        panel = self.design.panel
        weights = "Given weights." if self.working == GIVEN_WEIGHTS else f"Scale {self.scale:.6g}."
        if isinstance(working, Exchangeable):
            weights += f" Working correlation {working.alpha:.4f}."
        if isinstance(working, FirstOrder):
            weights += f" Working correlation {working.alpha:.4f} per step."
        if not self._equations.is_linear:
            weights += f" QIC {self.qic:.2f}."
        if self.link != "identity":
            weights += f" Coefficients are on the {self.link} scale."
        size = f"{len(panel.rows):,} measurements on {len(panel.subjects):,} subjects."
        if panel.counts.min() < self.design.covariance.grid.schedule.size:
            size += " Unlike a likelihood fit, this one needs any missed visits to be missing completely at random."
        return [*self._meaning, weights, size, *panel.notes, *self._doubts, *self.cautions]

    @property
    def quasi_likelihood(self) -> float:
        """That of independent measurements with these means, at unit scale."""
        return self._mean.quasi_likelihood

    @cached_property
    def qic(self) -> float:
        """Pan's criterion −2Q + 2 tr(ΩV), at unit scale. Lower is better, among fits of one family to the same rows.

        Q is `quasi_likelihood`, Ω its information, and V the robust covariance. Any other common scale would
        divide the whole, and so rank the fits alike.
        """
        design = self._equations.clusters.basis * self._mean.slopes[:, None]
        return -2 * self.quasi_likelihood + 2 * float(np.sum(design.T @ design * self._inference("robust").centred))

    def fitted(self) -> pd.DataFrame:
        """Each measurement's ``mean``, on the response scale, and ``pearson_residual``, indexed as the data are.

        With ``trials``, the mean is the probability of a success.
        """
        rows = self.design.panel.rows
        columns = {"mean": self._mean.means, "pearson_residual": self._mean.pearson}
        return pd.DataFrame(columns, index=self.model.data.index[rows]).iloc[np.argsort(rows)]

    def correlation(self, subject: object = None, *, group: object = None) -> pd.DataFrame:
        """The working correlation, labelled by time, or by visit number where subjects have their own times.

        ``subject`` and ``group`` say whose, where a structure gives subjects different ones.
        """
        if isinstance(self._working, FittedStructure):
            return self._working.estimate.correlation(subject, group=group)
        if not isinstance(self._working, MomentCorrelation):
            raise SpecificationError("This fit has given weights, and so no working correlation.")
        if subject is not None or group is not None:
            raise SpecificationError(f"All subjects share the {self.working} correlation. Leave out subject and group.")
        panel = self.design.panel
        schedule = self.design.covariance.grid.schedule
        visits = np.arange(schedule.size)
        labels = panel.clock.label(panel.times) if schedule.shared else pd.Index(visits + 1, name="occasion")
        return pd.DataFrame(self._working.between(visits[:, None], visits), index=labels, columns=labels)

    def covariance(self, subject: object = None, *, group: object = None) -> pd.DataFrame:
        """The working covariance of the Pearson residuals, and not of the response; see `correlation`."""
        if isinstance(self._working, FittedStructure):
            return self._working.estimate.covariance(subject, group=group)
        return self.scale * self.correlation(subject, group=group)

    def decomposition(self, subject: object = None, *, group: object = None) -> Decomposition:
        """T and D of `covariance`, where a structure gives it."""
        return self._structure().decomposition(subject, group=group)

    @property
    def working_parameters(self) -> dict[str, pd.Series]:
        """The estimates of a working structure's parameters, by name."""
        return {name: values for name, values in self._structure().parameters.items() if name != "beta"}

    def summary(self, level: float = 0.95, *, inference: str | None = None) -> Table:
        """Each coefficient with its naive and robust standard errors, and an interval and test by ``inference``."""
        method = self._inference(inference)
        naive = self._inference("naive")
        tests = method.t_tests(np.eye(self.design.p), self._beta, tail_probability(level))
        robust = self._inference("robust") if method is naive else method
        errors = {
            "estimate": tests.pop("estimate"),
            "naive_standard_error": np.sqrt(naive.covariance.diagonal()),
            "robust_standard_error": np.sqrt(np.abs(robust.covariance.diagonal())),
        }
        del tests["standard_error"]
        frame = pd.DataFrame(errors | tests, index=self.coefficients.index)
        return with_notes(frame, [" ".join([f"{100 * level:g}% intervals.", *method.notes]), *self.notes])

    @property
    def mean_link(self) -> Link:
        return self._equations.link

    @property
    def _cell_means(self) -> CellMeans:
        return CellMeans(self.problem, self.mean_link, self._beta[None], np.empty((1, 0)), are_draws=False)

    def _on_scale(self, wanted: Contrasts, scale: str) -> Contrasts:
        return super()._on_scale(replace(wanted, notes=(*self._meaning, *wanted.notes)), scale)

    def _structure(self) -> PointEstimate:
        if not isinstance(self._working, FittedStructure):
            raise SpecificationError(
                "This needs a structure as the working covariance, such as working=bc.ModifiedCholesky(). "
                "Use correlation() or covariance()."
            )
        return self._working.estimate

    @cached_property
    def _mean(self) -> MeanState:
        state = self._equations.at(self.design.ols.triangle @ self._beta)
        assert state is not None, "the iteration keeps the means within range"
        return state

    @property
    def _beta(self) -> NDArray:
        return self.coefficients.to_numpy()

    @property
    def _working_covariance(self) -> NDArray:
        scale = 1.0 if self._working.has_scale else self.scale
        return scale * self._fit.root @ self._fit.root.T

    def _inference(self, name: str | None) -> Inference:
        name = read_choice("inference", "robust" if name is None else name, ("robust", "naive", *POWERS))
        if name not in self._inferences:
            ols = self.design.ols
            if name == "naive":
                method = Inference(ols, self._working_covariance, ["Normal tests, from the naive standard errors."])
            elif name == "robust":
                plain = self._inference("cr0")
                notes = ["Normal tests, from the robust standard errors.", *plain.notes[1:]]
                method = Inference(ols, plain.centred, notes)
            else:
                method = Sandwich(ols, self._fit, name)
            self._inferences[name] = method
        return self._inferences[name]

    def _heading(self) -> list[str]:
        return [f"{self.title}: {self.model.formula}"]
