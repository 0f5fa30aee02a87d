"""Generalised estimating equations with an identity link: weighted least squares with robust errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.api.model import Model
from bayescov.api.plot_methods import EffectPlots
from bayescov.base.tables import Summarised, Table, with_notes
from bayescov.base.validation import tail_probability
from bayescov.errors import ConvergenceWarning, IdentificationError, SpecificationError, check_choice, warn
from bayescov.results.inference.sampling_distribution import Inference
from bayescov.results.inference.sandwich import POWERS, Sandwich
from bayescov.results.wald import WaldTests
from bayescov.structures import Independent
from bayescov.workflows.classical.given_weights import given_whitener
from bayescov.workflows.classical.working import MAX_ITERATIONS, WORKING, Clusters, Solved, iterate

TOLERANCE = 1e-3
SYNONYMS = {"ar(1)": "ar1", "autoregressive": "ar1", "independent": "independence"}


class GEE(WaldTests, EffectPlots, Summarised):
    """The result of `gee`. It has `marginal_means`, `differences`, `contrast`, `wald_test` and `anova`.

    Their ``inference`` is ``"robust"`` (the default: the plain sandwich, with normal tests), ``"naive"``,
    or ``"cr0"``, ``"cr2"`` or ``"cr3"``, which have Bell-McCaffrey degrees of freedom.

    Attributes
    ----------
    coefficients : Series
    scale
        The residual sum of squares over N − p. It is 1 for given weights, which carry their own scale.
    converged
    """

    def __init__(self, model: Model, name: str, solved: Solved) -> None:
        self.model = model
        self.problem = model.problem
        self.design = model.problem.design
        self.scale = solved.scale
        self.converged = solved.converged
        self.coefficients = pd.Series(solved.beta, index=pd.Index(self.design.terms, name="term"), name="estimate")
        self._name, self._fit, self._working = name, solved.fit, solved.working
        self._inferences: dict[str, Inference] = {}

    @property
    def cautions(self) -> list[str]:
        """What is wrong with the fit."""
        failure = (
            f"The estimating equations did not converge in {MAX_ITERATIONS} iterations. Do not use these estimates; "
            "try a simpler working correlation."
        )
        return [] if self.converged else [failure]

    def correlation(self) -> pd.DataFrame:
        """The working correlation, labelled by time, or by visit number where subjects have their own times."""
        if self._working is None:
            raise SpecificationError("This fit has given weights, and so no working correlation.")
        panel, schedule = self.design.panel, self.design.covariance.grid.schedule
        visits = np.arange(schedule.size)
        labels = panel.clock.label(panel.times) if schedule.shared else pd.Index(visits + 1, name="occasion")
        return pd.DataFrame(self._working.between(visits[:, None], visits), index=labels, columns=labels)

    def summary(self, level: float = 0.95, *, inference: str | None = None) -> Table:
        """Each coefficient with its naive and robust standard errors, and an interval and test by ``inference``."""
        method, naive = self._inference(inference), self._inference("naive")
        tests = method.t_tests(np.eye(self.design.p), self._beta, tail_probability(level))
        robust = self._inference("robust") if method is naive else method
        errors = {
            "estimate": tests.pop("estimate"),
            "naive_standard_error": np.sqrt(naive.covariance.diagonal()),
            "robust_standard_error": np.sqrt(np.abs(robust.covariance.diagonal())),
        }
        del tests["standard_error"]
        weights = "Given weights." if self._working is None else f"Scale {self.scale:.6g}."
        if self._name in ("exchangeable", "ar1") and self._working is not None:
            weights += f" Working correlation {self._working.alpha:.4f}" + " per step" * (self._name == "ar1") + "."
        panel = self.design.panel
        size = f"{len(panel.rows):,} measurements on {len(panel.subjects):,} subjects."
        if panel.counts.min() < self.design.covariance.grid.schedule.size:
            size += " Unlike a likelihood fit, this one needs any missed visits to be missing completely at random."
        notes = [" ".join([f"{100 * level:g}% intervals.", *method.notes]), weights, size, *panel.notes]
        frame = pd.DataFrame(errors | tests, index=self.coefficients.index)
        return with_notes(frame, [*notes, *self.problem.cautions, *self.cautions])

    @property
    def _beta(self) -> NDArray:
        return self.coefficients.to_numpy()

    @property
    def _working_covariance(self) -> NDArray:
        return self.scale * self._fit.root @ self._fit.root.T

    def _inference(self, name: str | None) -> Inference:
        name = "robust" if name is None else name.lower() if isinstance(name, str) else name
        check_choice("inference", name, ("robust", "naive", *POWERS))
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
        return [f"GEE, {self._name}: {self.model.formula}"]


def gee(
    formula: str,
    data: pd.DataFrame,
    subject: str | Sequence[str],
    time: str,
    working: str | None = None,
    *,
    weights: Any = None,
    occasions: str = "auto",
    tolerance: float = TOLERANCE,
    context: Mapping[str, Any] | None = None,
) -> GEE:
    """Weighted least squares under a working correlation, with naive and robust standard errors.

    Parameters
    ----------
    formula, data, subject, time, occasions, context
        As in `Model`. Visits are found by their time, never by row position.
    working
        ``"independence"`` (the default), ``"exchangeable"``, ``"ar1"`` or ``"unstructured"``.
    weights
        In place of ``working``: one matrix W (n, n) for all occasions, or a dict that gives each subject
        a matrix for their own measurements, in time order. The naive covariance is then (Σ X'WX)⁻¹.
    tolerance
        The iteration ends when no coefficient changes by more than this share of itself, as in R's
        ``gee``, and the step is also under a hundredth of a standard error.

    Examples
    --------
    >>> import bayescov as bc
    >>> fit = bc.gee("distance ~ age * sex", bc.datasets.load("dental"), "subject", "age", "exchangeable")
    >>> list(fit.summary().columns[:3])
    ['estimate', 'naive_standard_error', 'robust_standard_error']
    """
    if weights is not None and working is not None:
        raise SpecificationError("Give working or weights, not both.")
    if not isinstance(working, str | None):
        raise SpecificationError(f"working must be one of {', '.join(WORKING)}. Pass matrices as weights=.")
    if not (isinstance(tolerance, Real) and 0 <= tolerance < 1):
        raise SpecificationError(f"tolerance must be at least 0 and below 1, not {tolerance!r}.")
    name = "independence" if working is None else SYNONYMS.get(working.lower(), working.lower())
    check_choice("working", name, WORKING)
    model = Model(formula, data, subject, time, Independent(), occasions=occasions, context=context)
    problem, shared = model.problem, model.problem.design.covariance.grid.schedule.shared
    if not shared and occasions == "auto" and (name == "unstructured" or not isinstance(weights, Mapping | None)):
        raise SpecificationError(
            f"One matrix for all subjects needs common visits, but {time!r} has {len(problem.design.panel.times):,} "
            "distinct times. Round them to visits, or pass occasions='own' to match each subject's first, second, ... "
            "visit."
        )
    problem.design.panel.require_subjects("A GEE", "Fit a Model with a structure such as Autoregressive().")
    clusters, response = Clusters(problem.design), problem.design.mean.response
    if weights is not None:
        whitener, ols = given_whitener(weights, clusters, shared), problem.design.ols
        fit = clusters.fit(response - problem.design.matrix() @ ols.coefficients, whitener)
        return GEE(model, "given weights", Solved(ols.coefficients + ols.inverse @ fit.shift, fit, None, 1.0, True))
    try:
        result = GEE(model, name, iterate(clusters, response, WORKING[name], tolerance))
    except np.linalg.LinAlgError:
        raise IdentificationError(
            f"The {name} working correlation is not positive definite at these residuals, as happens with few "
            "subjects or unequal variances. Choose a simpler one, or fit a Model and use inference='cr2'."
        ) from None
    for caution in result.cautions:
        warn(caution, ConvergenceWarning)
    return result
