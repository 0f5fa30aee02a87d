"""The textbook PyMC model: priors on β and θ, Σ⁻¹ = T'D⁻¹T in the graph, and a multivariate normal."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayescov.design.collapse import collapse
from bayescov.errors import SizeError, SpecificationError
from bayescov.fitting.pymc.correlated import correlate
from bayescov.fitting.pymc.matrices import PatternMatrices
from bayescov.fitting.pymc.observed import subject_variable
from bayescov.fitting.pymc.operations import SubjectTerms
from bayescov.fitting.pymc.prior_variables import declare_parameters
from bayescov.fitting.pymc.rectangles import observe_intervals
from bayescov.fitting.pymc.shared_variables import declare_effects, shared_means
from bayescov.likelihood.joint import Likelihood
from bayescov.likelihood.mean import make_mean
from bayescov.likelihood.residuals import ResidualDensity
from bayescov.specification.problem import Problem
from bayescov.structures.forms import transpose

MAX_ENTRIES = 200_000_000


def build_model(problem: Problem, deterministics: bool = False) -> pm.Model:
    """The model, with the measurements as ``y`` of dimensions (subject, occasion)."""
    design, graph = problem.design, SubjectGraph(problem)
    with pm.Model(model=None) as model:
        beta, theta = declare_parameters(problem.space, rising=problem.family.rising)
        if problem.own is None:
            mean = design.evaluate(beta, design.inputs(), pt)
        else:
            effects = declare_effects(problem.own.covariance, design.panel.subjects, problem, theta)
            theta = pt.concatenate([theta, effects.ravel()])
            mean = problem.own.means(pt.concatenate([beta, theta]), xp=pt)
        mean = pt.as_tensor(design.mean.offsets) + mean
        if design.shared is not None:
            mean = mean + shared_means(problem, theta)
        graph.observe("y", mean, theta)
        if deterministics:
            graph.record("y", mean, theta)
    return model


class SubjectGraph:
    """The N measurements as a table of m subjects by n occasions, and their distribution in the open PyMC model.

    θ is (K,), followed by the effects of any parameters that are the subjects' own. Means and residuals are (N,), in
    the panel's order, unless ``n_rows`` is given. They then have a value for each of the data's rows, and those with
    no measurement are ignored.
    """

    def __init__(self, problem: Problem, n_rows: int | None = None) -> None:
        self.problem = problem
        self.bound = (problem.own or problem).bound
        self.grid = self.bound.grid
        self.patterns = patterns = self.bound.design.patterns
        panel = problem.design.panel
        n = self.grid.longest
        is_common = len(patterns.counts) == 1 and patterns.lengths[0] == n
        if (entries := len(panel.subjects) * n * (problem.design.p + (1 if is_common else n))) > MAX_ENTRIES:
            raise SizeError(
                f"The textbook model would hold {entries:,} numbers, and the limit is {MAX_ENTRIES:,}. "
                "Use sample() or optimize(), which collapse the data."
            )
        self.matrices = PatternMatrices(self.bound)
        self.rows = np.arange(len(panel.rows)) if n_rows is None else panel.rows
        self.size = n_rows or len(self.rows)

    @cached_property
    def density(self) -> ResidualDensity:
        """That of whole subjects, given any effects that they share."""
        design = self.problem.design
        whole = collapse(design.mean, self.patterns, shorten=False)
        mean = make_mean(design, replace(whole, values=design.ols.centre(whole.values)))
        likelihood = Likelihood(mean, self.problem.family, self.bound, self.patterns)
        return ResidualDensity(likelihood, self.rows, self.size)

    def log_density(self, theta: TensorVariable, residual: TensorVariable) -> TensorVariable:
        """Each subject's, (m,). Its sum, and the gradient of that, run in the kernel."""
        return SubjectTerms(self.density)(theta, residual)

    def observe(self, name: str, mean: TensorVariable, theta: TensorVariable, prefix: str = "") -> TensorVariable:
        """Add the observed variable. A missed visit holds zero. Under an `IntervalFamily` it is a potential."""
        if self.problem.has_intervals:
            return observe_intervals(self.problem, name, mean[self.rows], theta)
        y = np.where(self.matrices.present, self.problem.design.mean.observed[self.matrices.measurement], 0.0)
        variable = subject_variable(self.density, mean, theta)
        return pm.modelcontext(None).register_rv(variable, name, observed=y, dims=self._dimensions(name, prefix))

    def correlate(self, white: TensorVariable, theta: TensorVariable) -> TensorVariable:
        """Errors with covariance Σ, (N,), from as many independent standard normals. Both are in the panel's order."""
        return correlate(self.problem.bound, theta, white)

    def record(self, name: str, mean: TensorVariable, theta: TensorVariable, prefix: str = "") -> None:
        """Name ``mu``, and the ``T``, ``D`` and ``precision`` of all occasions: per subject, unless all share one Σ."""
        subject, occasion = self._dimensions(name, prefix)
        pm.Deterministic(f"{prefix}mu", self.matrices.table(mean[self.rows]), dims=(subject, occasion))
        unit, log_variance = self.matrices.factors(theta)
        variances = pt.exp(log_variance)
        matrices = {
            "T": unit,
            "D": np.eye(self.grid.longest) * variances[..., None],
            "precision": transpose(unit) @ (unit / variances[..., None]),
        }
        dims = occasion, _dimension(name, prefix, "other_occasion", list(self.grid.schedule.labels))
        for title, matrix in matrices.items():
            if len(self.grid.lengths) == 1:
                pm.Deterministic(prefix + title, matrix[0], dims=dims)
            else:
                own = matrix[self.patterns.series[self.patterns.of_subject]]
                pm.Deterministic(prefix + title, own, dims=(subject, *dims))

    def _dimensions(self, name: str, prefix: str) -> tuple[str, str]:
        subjects = [str(label) for label in self.problem.design.panel.subjects]
        return (
            _dimension(name, prefix, "subject", subjects),
            _dimension(name, prefix, "occasion", list(self.grid.schedule.labels)),
        )


def _dimension(variable: str, prefix: str, axis: str, labels: list[str]) -> str:
    """A dimension with these labels. It takes the variable's name too, if the user has another of its own name."""
    model = pm.modelcontext(None)
    for name in (prefix + axis, f"{variable}_{axis}"):
        if name not in model.coords and name not in model.named_vars:
            model.add_coord(name, labels)
        if [str(label) for label in model.coords.get(name) or ()] == labels:
            return name
    raise SpecificationError(f"The PyMC model already has {prefix + axis!r} and {name!r}. Give the block a prefix=.")
