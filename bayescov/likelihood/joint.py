"""The log likelihood of β and θ together: a mean, a family and a solver, round one density of residuals."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from bayescov.design.collapse import Collapsed
from bayescov.design.least_squares import LeastSquares
from bayescov.design.occasions import Patterns
from bayescov.design.shared_effects import SharedEffects
from bayescov.likelihood.solvers.banded import LatentSolver
from bayescov.likelihood.solvers.base import DENSE_ENTRIES, DENSE_OCCASIONS, Factorisation, Matrix, Solver, State
from bayescov.likelihood.solvers.clusters import ClusterSolver
from bayescov.likelihood.solvers.dense import MAX_MATRIX_ENTRIES, DenseSolver
from bayescov.likelihood.solvers.innovations import InnovationSolver
from bayescov.likelihood.solvers.low_rank import LowRankSolver
from bayescov.structures.bound import BoundStructure
from bayescov.structures.forms import Regression

LOG_2PI = float(np.log(2 * np.pi))
# Up to this many occasions, batched dense algebra beats the banded kind.
SHORT_SERIES = 32
NARROW_BAND = 12
# Dense algebra is done once for all of a pattern's pseudo-subjects, and wins where they are more than this.
FEW_MEMBERS = 4

S = TypeVar("S", bound=Solver)


class Working(NamedTuple):
    """The linear, normal model that has a likelihood's gradient at one point. For that model it is the data itself.

    Attributes
    ----------
    values : (M, p + 1)
        Centred, so that their product with `Likelihood.column` is the working residual.
    excess
        What −2ℓ has beyond the normal deviance of that residual.
    by_extra
        The gradient by the entries of z that the solver does not read.
    design : (M, p + 1)
        Values whose cross-products are the information of β, if these differ.
    """

    values: NDArray
    excess: float = 0.0
    by_extra: NDArray = np.empty(0)
    design: NDArray | None = None


class Likelihood:
    """The likelihood of collapsed data that `LeastSquares.centre` has centred.

    Attributes
    ----------
    sparse
        Whether information matrices are sparse, which lifts the limit on the number of parameters.
    """

    def __init__(
        self,
        bound: BoundStructure,
        patterns: Patterns,
        centred: Collapsed,
        ols: LeastSquares,
        shared: SharedEffects | None = None,
    ) -> None:
        self.bound, self.patterns, self.centred, self.ols = bound, patterns, centred, ols
        self.n_measurements = int(patterns.counts @ patterns.lengths)
        self.n_coefficients = len(ols.coefficients)
        self.layout = bound.layout
        self.solver: Solver
        if shared is None:
            self.solver = self._build(self._choose_solver())
        else:
            self.solver = ClusterSolver(self._build(DenseSolver), shared, centred)
        self.sparse = bound.linear and self.solver.keeps_sparse(bound.linearise(bound.declared.start)[1])
        if not self.sparse:
            bound.declared.refuse_many_parameters()

    @property
    def is_quadratic(self) -> bool:
        """Whether −2ℓ is a constant plus log|Σ| + r'Σ⁻¹r, with r linear in β and Σ block diagonal by subject."""
        return self.centred.shared is None

    def _choose_solver(self) -> type[Solver]:
        grid, patterns = self.bound.grid, self.patterns
        if self.bound.form is Regression and not self.layout.n_loadings:
            gaps = grid.band > 0 and np.any(patterns.reach(grid) > patterns.lengths)
            if not (gaps or self.layout.additive or (grid.schedule.shared and grid.band > SHORT_SERIES)):
                return InnovationSolver
            if grid.longest > SHORT_SERIES and grid.band <= NARROW_BAND:
                return LatentSolver
        elif self.bound.form is Regression and grid.n_pairs == 0:
            sizes = grid.lengths[patterns.series].astype(float)
            # The dense solver must be able to stand in.
            if len(self.centred.pattern) <= FEW_MEMBERS * len(sizes) and sizes @ sizes <= MAX_MATRIX_ENTRIES:
                return LowRankSolver
        return DenseSolver

    def _build(self, kind: type[S]) -> S:
        return kind(self.bound.form, self.bound.grid, self.patterns, self.centred.pattern, self.layout)

    @cached_property
    def dense(self) -> DenseSolver | ClusterSolver | None:
        """A dense solver, or None where the series are too long for one."""
        if isinstance(self.solver, DenseSolver | ClusterSolver):
            return self.solver
        if isinstance(self.solver, LowRankSolver):
            return self.solver.dense
        sizes = self.bound.grid.lengths[self.patterns.series]
        if sizes.max() > DENSE_OCCASIONS or sizes @ sizes > DENSE_ENTRIES:
            return None
        return self._build(DenseSolver)

    def column(self, beta: NDArray) -> NDArray:
        """c such that the centred values times c are the residuals at β."""
        column = np.empty(len(beta) + 1)
        column[:-1], column[-1] = self.ols.triangle.dot(self.ols.coefficients - beta), 1.0
        return column

    def joint(self, values: NDArray) -> tuple[float, NDArray]:
        """The log likelihood at (β, θ), and its gradient. It is −inf where Σ is numerically singular."""
        try:
            point = Evaluation(self, values[self.n_coefficients :], values[: self.n_coefficients])
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(values))
        return point.value, point.gradient

    def factorise(self, solver: Solver[State], flat: NDArray) -> State:
        """The solver's factors, from its own part of z."""
        return solver.factorise(flat if isinstance(solver, ClusterSolver) else flat[: self.layout.size])

    def working(self, solver: Solver, state: Factorisation, flat: NDArray, beta: NDArray | None) -> Working:
        """At β, or for None at the β that maximises the likelihood at this Σ."""
        return Working(self.centred.values)

    def information(
        self, solver: Solver, state: Factorisation, flat: NDArray, jacobian: Matrix, residual: NDArray
    ) -> Matrix:
        """As `Solver.information`."""
        return solver.information(state, jacobian, residual)

    def check_restricted(self) -> None:
        """Refuse REML where it is not defined."""

    def from_deviance(self, deviance: float, product: NDArray, by_theta: NDArray) -> tuple[float, NDArray]:
        """`joint`, from log|Σ| + r'Σ⁻¹r, V'Σ⁻¹r and the gradient by θ."""
        gradient = np.concatenate([product[:-1].dot(self.ols.triangle), by_theta])
        return -0.5 * (self.n_measurements * LOG_2PI + deviance), gradient


class Evaluation:
    """The log likelihood ``value`` at (β, θ), and its ``gradient``. Raises LinAlgError where Σ is singular."""

    def __init__(self, likelihood: Likelihood, theta: NDArray, beta: NDArray) -> None:
        solver = likelihood.solver
        self.flat, self.jacobian = likelihood.bound.linearise(theta)
        self.state = likelihood.factorise(solver, self.flat)
        self.working = working = likelihood.working(solver, self.state, self.flat, beta)
        self.residual = working.values.dot(likelihood.column(beta))[:, None]
        quadratic, solved, by_flat = solver.score(self.state, self.residual)
        self.value, self.gradient = likelihood.from_deviance(
            self.state.log_determinant + quadratic + working.excess,
            solved[:, 0].dot(working.values),
            np.concatenate([by_flat, working.by_extra]) @ self.jacobian,
        )
