"""The textbook PyMC model: priors on β and θ, Σ⁻¹ = T'D⁻¹T in the graph, and a multivariate normal."""

from __future__ import annotations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayescov.algebra import decompose
from bayescov.errors import SizeError, SpecificationError
from bayescov.fitting.distribution import PrecisionNormal, precision_mixture
from bayescov.fitting.pymc.prior_variables import declare_parameters
from bayescov.fitting.pymc.shared_variables import shared_means
from bayescov.specification.problem import Problem
from bayescov.structures.forms import append, transpose

MAX_ENTRIES = 200_000_000


def build_model(problem: Problem, deterministics: bool = False) -> pm.Model:
    """The model, with the measurements as ``y`` of dimensions (subject, occasion)."""
    design, graph = problem.design, SubjectGraph(problem)
    with pm.Model(model=None) as model:
        beta, theta = declare_parameters(problem.space)
        mean = pt.as_tensor(design.mean.offsets) + design.evaluate(beta, design.inputs(), pt)
        if design.shared is not None:
            mean = mean + shared_means(problem, theta)
        graph.observe("y", mean, theta)
        if deterministics:
            graph.record("y", mean, theta)
    return model


class SubjectGraph:
    """The N measurements as a table of m subjects by n occasions, and their distribution in the open PyMC model.

    Means are (N,), in the panel's order, and θ is (K,).
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.bound = problem.bound
        self.grid = problem.design.covariance.grid
        self.patterns = patterns = problem.design.covariance.patterns
        panel = problem.design.panel
        m, n = len(panel.subjects), self.grid.longest
        self.is_common = len(patterns.counts) == 1 and patterns.lengths[0] == n
        if (entries := m * n * (problem.design.p + (1 if self.is_common else n))) > MAX_ENTRIES:
            raise SizeError(
                f"The textbook model would hold {entries:,} numbers, and the limit is {MAX_ENTRIES:,}. "
                "Use sample() or optimize(), which collapse the data."
            )
        self.cells = panel.subject, self.grid.position[patterns.rows_of(patterns.of_subject)]
        self.measurement = np.full((m, n), len(panel.rows))
        self.measurement[self.cells] = np.arange(len(panel.rows))
        self.present = self.measurement < len(panel.rows)
        self.attended = self.present[np.unique(patterns.of_subject, return_index=True)[1]]

    def observe(self, name: str, mean: TensorVariable, theta: TensorVariable, prefix: str = "") -> TensorVariable:
        """Add the observed variable. A missed visit holds zero."""
        y = np.append(self.problem.design.mean.observed, 0.0)[self.measurement]
        mu, precision, dims = self._table(mean), self.precisions(theta), self._dimensions(name, prefix)
        if not (family := self.problem.family).is_normal:
            tau = precision[self.patterns.of_subject]
            own = self.problem.family_values(theta)
            return precision_mixture(name, family, own, mu, tau, self.present, observed=y, dims=dims)
        if self.is_common:
            # The method serves only to draw, and a Cholesky factor fails at a prior's explosive values of φ.
            return pm.MvNormal(name, mu=mu, tau=self._invertible(precision[0]), method="svd", observed=y, dims=dims)
        tau = precision[self.patterns.of_subject]
        return PrecisionNormal(name, mu, tau, self.present, marginalize=False, observed=y, dims=dims)

    def correlate(self, white: TensorVariable, theta: TensorVariable) -> TensorVariable:
        """Errors with covariance Σ, (N,), from as many independent standard normals."""
        root = pt.linalg.cholesky(self.covariances(theta))[self.patterns.of_subject]
        return (root * self._table(white)[:, None, :]).sum(axis=-1)[self.cells]

    def record(self, name: str, mean: TensorVariable, theta: TensorVariable, prefix: str = "") -> None:
        """Name ``mu``, and the ``T``, ``D`` and ``precision`` of all occasions: per subject, unless all share one Σ."""
        subject, occasion = self._dimensions(name, prefix)
        pm.Deterministic(f"{prefix}mu", self._table(mean), dims=(subject, occasion))
        series = np.arange(len(self.grid.lengths))
        if self.bound.is_regression:
            unit, log_variance = self._factors(theta)
            variances = pt.exp(log_variance)
        else:
            unit, diagonal = decompose(self.bound.matrices(theta, series, pt))
            variances = diagonal.sum(axis=-1)
        matrices = {
            "T": unit,
            "D": np.eye(self.grid.longest) * variances[..., None],
            "precision": transpose(unit) @ (unit / variances[..., None]),
        }
        dims = occasion, _dimension(name, prefix, "other_occasion", list(self.grid.schedule.labels))
        for title, matrix in matrices.items():
            if len(series) == 1:
                pm.Deterministic(prefix + title, matrix[0], dims=dims)
            else:
                own = matrix[self.patterns.series[self.patterns.of_subject]]
                pm.Deterministic(prefix + title, own, dims=(subject, *dims))

    def precisions(self, theta: TensorVariable) -> TensorVariable:
        """Σ⁻¹ of each visit pattern's measurements, (patterns, n, n). Rows of missed visits are arbitrary."""
        if not self.bound.regresses_measurements:
            # A gap needs the sub-matrix of Σ, which is not that of T or of the precision.
            return pt.linalg.inv(self.covariances(theta))
        # After a dropout, the leading rows of T and D still factor the leading block of Σ.
        unit, log_variance = (part[self.patterns.series] for part in self._factors(theta))
        return transpose(unit) @ (unit * (pt.exp(-log_variance) * self.attended)[..., None])

    def covariances(self, theta: TensorVariable) -> TensorVariable:
        """Each visit pattern's Σ, (patterns, n, n), with the identity's rows for missed visits."""
        whole = self.bound.matrices(theta, np.arange(len(self.grid.lengths)), pt)[self.patterns.series]
        seen = self.attended[:, :, None] & self.attended[:, None, :]
        return self._invertible(whole * seen + np.eye(self.grid.longest) * ~self.attended[:, None])

    def _factors(self, theta: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """T and the log of D's diagonal for each series, where the structure is a regression."""
        triangles = self.grid.triangles(np.arange(len(self.grid.lengths)), self.grid.longest)
        phi, log_variance = self.bound.parts(theta, pt).factors.arrange(*triangles, pt)
        return np.eye(self.grid.longest) - phi, log_variance

    def _invertible(self, matrices: TensorVariable) -> TensorVariable:
        """Raise the diagonal by a few units in the last place, so that an explosive draw is not exactly singular."""
        return matrices * (1 + 16 * np.finfo(float).eps * np.eye(self.grid.longest))

    def _table(self, values: TensorVariable) -> TensorVariable:
        return append(values, 0.0, pt)[self.measurement]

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
