"""Structures with one regression for the log variances and one for the dependence."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.base.validation import check_count
from bayescov.design.formulas import Terms, parse_terms
from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale
from bayescov.design.random_terms import OF_COVARIANCE, RandomTerm, split_terms
from bayescov.structures.base import Structure, Values, predictor
from bayescov.structures.declarations import regression_coefficients
from bayescov.structures.forms import Regression, Root
from bayescov.structures.parameter import Parameter
from bayescov.structures.recursions import spherical_root
from bayescov.structures.regression_priors import autoregression_coefficients, variance_coefficients


@dataclass(frozen=True, repr=False)
class TwoRegressions(Structure):
    """The formulas ``variance`` and ``dependence``, with coefficients ``lambda`` and ``gamma``."""

    variance: str = "poly(time, 2)"
    dependence: str = "poly(lag, 2)"

    def validate(self) -> None:
        for role, formula in self.formulas().items():
            parse_terms(formula, role)

    def formulas(self) -> dict[str, str]:
        return {role: split_terms(getattr(self, role), role)[0] for role in OF_COVARIANCE}

    def random_terms(self) -> list[RandomTerm]:
        return [term for role in OF_COVARIANCE for term in split_terms(getattr(self, role), role)[1]]

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        gamma = regression_coefficients("gamma", grid, "dependence", 0.0, 1.0)
        return [variance_coefficients(grid, scale, innovations=False), gamma]

    def predictors(self, values: Values, grid: Grid) -> tuple[Array, Array]:
        """z'γ for each pair, and z'λ for each row."""
        return predictor(values, "gamma", grid, "dependence"), predictor(values, "lambda", grid, "variance")

    @property
    def counts_steps(self) -> bool:
        names = [name for terms in self._dependence_terms for name in terms.names.variables]
        return "steps" in names and "lag" not in names

    @property
    def _dependence_terms(self) -> list[Terms]:
        fixed, random = split_terms(self.dependence, "dependence")
        return [parse_terms(text, "dependence") for text in (fixed, *(term.terms for term in random))]


@dataclass(frozen=True, repr=False)
class ModifiedCholesky(TwoRegressions):
    """Pourahmadi's model: TΣT' = D, with log σ²ₜ = zₜ'λ and φₜⱼ = −Tₜⱼ = zₜⱼ'γ.

    Parameters
    ----------
    variance
        A formula for the log innovation variances, in ``time``, ``occasion`` and the data's columns.
    dependence
        A formula for φ, which may also use ``lag``, ``steps`` and ``earlier_time``. ``"0"`` makes Σ diagonal.
        Either formula may give each subject their own values, by a term such as ``(1 | subject)``.
    order
        φ is zero more than this many steps back.

    See Also
    --------
    regressogram : Suggests the two formulas.

    References
    ----------
    Pourahmadi, M. (1999). Biometrika 86, 677–690.

    Examples
    --------
    >>> ModifiedCholesky(variance="poly(time, 3)", dependence="poly(steps, 3)")
    ModifiedCholesky(variance='poly(time, 3)', dependence='poly(steps, 3)')
    """

    order: int | None = None

    def validate(self) -> None:
        super().validate()
        if self.order is not None:
            check_count("order", self.order, 0)

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        return [variance_coefficients(grid, scale, innovations=True), autoregression_coefficients(grid, scale)]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Regression:
        return Regression(*self.predictors(values, grid))

    def other_starts(self, grid: Grid, scale: Scale) -> list[dict[str, ArrayLike]]:
        # Near-perfect correlation leaves several peaks, as very different φ predict almost equally well.
        if scale.correlation < 0.98 or grid.n_pairs == 0:
            return []
        share = np.where(grid.position > 0, max(1 - scale.correlation**2, 1e-10), 1.0)
        latest = 1.0 * (grid.steps == 1)
        every = np.ones(grid.n_rows, dtype=bool)

        def start(phi: NDArray, predicted: NDArray) -> dict[str, ArrayLike]:
            log_variance = np.log(scale.variance * np.where(predicted, share, 1.0))
            pairs = predicted[grid.later]
            level = np.linalg.lstsq(grid.designs["variance"], log_variance)[0]
            return {"lambda": level, "gamma": np.linalg.lstsq(grid.designs["dependence"][pairs], phi[pairs])[0]}

        # A stiff formula may do best to give up on the last visit, and predict the others exactly.
        early = grid.position < grid.position.max()
        return [start(latest, every), start(1 / grid.predecessors[grid.later], every), start(latest, early)]

    @property
    def band(self) -> int | None:
        return self.order if any(len(terms.parsed) for terms in self._dependence_terms) else 0

    @property
    def linear(self) -> bool:
        return True


@dataclass(frozen=True, repr=False)
class MovingAverageCholesky(TwoRegressions):
    """jmcm's ACD: Σ = SLL'S, with S = diag exp(zₜ'λ/2), and L unit lower triangular with Lₜⱼ = zₜⱼ'γ.

    The formulas are as in `ModifiedCholesky`.
    """

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Root:
        below, log_variance = self.predictors(values, grid)
        sd = xp.exp(log_variance / 2)
        return Root(below * sd[..., grid.later], sd)


@dataclass(frozen=True, repr=False)
class Hyperspherical(TwoRegressions):
    """jmcm's HPC: marginal log variances zₜ'λ, and a correlation matrix whose Cholesky factor has angles zₜⱼ'γ.

    An angle of π/2 is no correlation. The formulas are as in `ModifiedCholesky`.
    """

    def parameters(self, grid: Grid, scale: Scale) -> list[Parameter]:
        # Angles repeat outside (0, π), which lies three prior SDs either side of π/2.
        angles = regression_coefficients("gamma", grid, "dependence", np.pi / 2, 0.5)
        start = np.asarray(angles.start) * np.arccos(np.clip(scale.correlation / 2, 0, 0.4)) / (np.pi / 2)
        return [variance_coefficients(grid, scale, innovations=False), replace(angles, start=start)]

    def factors(self, values: Values, grid: Grid, xp: Namespace) -> Root:
        angle, log_variance = self.predictors(values, grid)
        return spherical_root(*_cos_sin(angle, xp), xp.exp(log_variance / 2), grid, xp)


def _cos_sin(angle: Array, xp: Namespace) -> tuple[Array, Array]:
    """On a complex step f(a + ib) = f(a) + ibf'(a), and NumPy's complex functions would slow a fit by a fifth."""
    if not (isinstance(angle, np.ndarray) and np.iscomplexobj(angle)):
        return xp.cos(angle), xp.sin(angle)
    cosine = np.cos(angle.real)
    sine = np.sin(angle.real)
    return cosine - 1j * (angle.imag * sine), sine + 1j * (angle.imag * cosine)
