"""Refuse subjects' own parameters that no data of this design could determine."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from bayescov.design.design import Design
from bayescov.design.grid import is_paired
from bayescov.design.random_terms import MEAN, OF_COVARIANCE
from bayescov.errors import IdentificationError, listing
from bayescov.likelihood.information import differentiate
from bayescov.likelihood.latent.own.density import Population
from bayescov.likelihood.latent.own.subjects import OwnSubjects
from bayescov.likelihood.solvers.low_rank import LowRankSolver
from bayescov.likelihood.spectra import null_space


@np.errstate(all="ignore")
def refuse_unidentified(subjects: OwnSubjects, design: Design) -> None:
    """Those that are fixed effects too, that too few measurements share, or that the structure could absorb."""
    effects = subjects.effects
    theta = subjects.bound.generic_theta()[: subjects.declared.size]
    population = Population(subjects, np.r_[design.ols.coefficients, theta][None])
    for formula in effects.roles:
        _refuse_fixed(subjects, formula)
        if formula in OF_COVARIANCE:
            _refuse_unreplicated(subjects, formula)
    if subjects.in_covariance:
        slopes = population.flat_slopes(np.zeros((1, 1, subjects.count, subjects.own.size)), by_effects=True)
        if (idle := ~slopes.any(axis=(1, 2, 3))).any():
            raise IdentificationError(
                f"{subjects.declared.structure!r} does not use the subjects' own "
                f"{listing(np.array(effects.terms)[subjects.in_covariance][idle])}. Leave the term out."
            )
    if effects.n_in_mean:
        _refuse_absorbed(population)


def _refuse_fixed(subjects: OwnSubjects, formula: str) -> None:
    effects, grid = subjects.effects, subjects.grid
    if formula in OF_COVARIANCE:
        fixed, own = grid.designs[formula], effects.design(grid, formula)
        owner = subjects.row_owner[grid.later] if is_paired(formula) else subjects.row_owner
    else:
        if formula == MEAN and effects.curve is not None:
            return
        fixed = subjects.inputs[:, slice(None) if effects.curve is None else effects.curve.places[formula]]
        own, owner = subjects.mean_design[:, effects.places(formula)], subjects.owner
    has_own_group = formula in OF_COVARIANCE and subjects.declared.n_groups == subjects.count
    if fixed.shape[1] < subjects.count and not has_own_group:
        return
    basis = linalg.orth(fixed)
    for k, column in zip(effects.places(formula), own.T, strict=True):
        each = column[None] if has_own_group else sparse.csr_array((column, (owner, np.arange(len(column)))))
        if np.sum((each @ basis) ** 2) > (1 - 1e-9) * (column @ column):
            raise IdentificationError(
                f"The model already gives each {effects.name} a fixed {effects.terms[k]}, so nothing is left for a "
                "random one. Keep either the fixed parameters or the random term."
            )


def _refuse_unreplicated(subjects: OwnSubjects, formula: str) -> None:
    """An effect in Σ shows in how two innovations of one subject are alike, so G must follow from zₛ'Gzₜ for s ≠ t."""
    effects, grid = subjects.effects, subjects.grid
    in_mean = np.count_nonzero(subjects.sum_measurements(np.abs(subjects.mean_design.T)), axis=0)
    has_spare = subjects.patterns.lengths - in_mean >= 2
    counted = np.zeros(grid.n_rows, dtype=bool)
    counted[subjects.rows] = has_spare[subjects.owner]
    owner = subjects.row_owner
    if is_paired(formula):
        counted[subjects.rows[subjects.patterns.starts[:-1]]] = False
        counted, owner = counted[grid.later], owner[grid.later]
    design = effects.design(grid, formula).astype(float)
    block = effects.block[effects.places(formula)]
    for each in np.unique(block):
        design[:, block == each] = np.linalg.qr(design[:, block == each])[0]
    z, owner = design[counted].T, owner[counted]
    products = np.array([[np.bincount(owner, left * right, subjects.count) for left in z] for right in z])
    a, b = np.nonzero(np.tril(block[:, None] == block))
    sums = np.einsum("aci,bdi->abcd", products, products)[a, b]
    same_row = z[a] * z[b]
    gram = sums[:, a, b] + sums[:, b, a] - 2 * same_row @ same_row.T
    if np.linalg.eigvalsh(gram)[0] > 1e-9 * sums.max():
        return
    if np.abs(gram).max() <= 1e-9 * sums.max():
        least = "pairs of measurements" if is_paired(formula) else "measurements"
        cause = f"no {effects.name} has two {least} to spare, beyond those that its effects in the mean take up"
        remedy = "Leave the term out."
    else:
        cause = f"its terms do not vary apart within any {effects.name}, as when a covariate is constant there"
        remedy = f"Keep such a covariate as a fixed term, beside (1 | {effects.name})."
    terms = listing(effects.terms[k] for k in effects.places(formula))
    raise IdentificationError(f"The subjects' own {formula} ({terms}) cannot be identified: {cause}. {remedy}")


def _refuse_absorbed(population: Population) -> None:
    """By the information of the model in which the mean is linear about the typical subject's."""
    subjects = population.subjects
    effects, declared = subjects.effects, subjects.declared
    count = effects.n_in_mean
    columns = np.zeros((subjects.grid.n_rows, count))
    for k, formula in enumerate(effects.formulas[:count]):
        columns[subjects.rows, k] = subjects.mean_design[:, k]
        if effects.curve is not None and formula != MEAN:
            parameters = effects.parameters(population.beta[0], subjects.inputs, {})
            columns[subjects.rows, k] *= effects.curve.expression.slope(parameters, formula)

    def flat(u: NDArray) -> NDArray:
        theta = declared.coordinates.values(u)
        loadings = columns @ subjects.own.root(declared.unpack(theta))[:count, :count]
        errors = subjects.bound.flat(np.r_[theta, np.zeros(subjects.count * subjects.own.size)])
        return np.r_[errors, loadings.ravel()]

    point = subjects.bound.generic_point()
    jacobian = differentiate(flat, point, np.full(len(point), 1e-5))
    acting = np.flatnonzero(jacobian.any(axis=1)) if len(point) else np.empty(0, dtype=int)
    if not np.isin(acting, population.of_effects).any():
        return
    solver = LowRankSolver(subjects.errors_solver(subjects.kind), count)
    residual = subjects.response - effects.means(population.beta[0], subjects.inputs, {})
    null = null_space(solver.information(solver.factorise(flat(point)), jacobian[acting].T, residual[:, None]))
    hidden = acting[np.abs(null).max(axis=1, initial=0) > 1e-4]
    if np.isin(hidden, population.of_effects).any():
        raise IdentificationError(
            f"The subjects' own effects in the mean cannot be identified beside {declared.structure!r}: the data do "
            f"not determine {listing(declared.blocks.titles[hidden], 6)}. Use fewer terms, or a structure such as "
            "Independent() or Autoregressive(), which does not already hold what they would add."
        )
