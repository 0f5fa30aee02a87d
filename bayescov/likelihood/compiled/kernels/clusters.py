"""The deviance of V = Σ + ZΛΛ'Z', by the algebra of `ClusterSolver`, round two passes through the subjects' own Σ."""

from __future__ import annotations

from numpy.typing import NDArray

from bayescov.likelihood.compiled.frame import SCORE, ClusterMemory, Work
from bayescov.likelihood.compiled.kernels.compilation import subroutine
from bayescov.likelihood.compiled.kernels.vectors import add, cholesky, clear, copy, dot, invert, short_dot
from bayescov.likelihood.compiled.plan import Plan, Shared


@subroutine
def _times_root(shared: Shared, flat: NDArray, transposed: bool, matrices: NDArray, out: NDArray) -> None:
    """(ΛX)' for each cluster's X, or (Λ'X)'."""
    size = shared.cluster_size
    clear(out, 0, shared.n_effects * size)
    for entry in range(shared.n_entries):
        row = shared.entry_rows[entry]
        column = shared.entry_columns[entry]
        if transposed:
            row, column = column, row
        within = row % size
        for k in range(size):
            out[(row - within + k) * size + within] += flat[shared.entry_sources[entry]] * matrices[column * size + k]


@subroutine
def _gather(plan: Plan, shared: Shared, work: Work, clusters: ClusterMemory) -> None:
    """H = Z'S and S'r, from the columns of S = Σ⁻¹Z in ``solved``."""
    size = shared.cluster_size
    clear(clusters.gram, 0, shared.n_effects * size)
    clear(clusters.gathered, 0, shared.n_effects)
    for subject in range(plan.n_subjects):
        start = plan.subject_starts[subject]
        n = plan.subject_starts[subject + 1] - start
        link = shared.link_starts[subject]
        links = shared.link_starts[subject + 1] - link
        for a in range(links):
            effect = shared.effects[link + a]
            solved = a * plan.size + start
            clusters.gathered[effect] += short_dot(work.solved, solved, work.residual, start, n)
            for b in range(links):
                cell = effect * size + shared.within_cluster[link + b]
                clusters.gram[cell] += short_dot(work.solved, solved, shared.local, b * plan.size + start, n)


@subroutine
def _scatter(plan: Plan, shared: Shared, work: Work, clusters: ClusterMemory, spreads: bool) -> None:
    """r less its predicted effects and, if it ``spreads``, columns R with RR' = ZCZ' within each subject."""
    sides = clusters.sides
    root = clusters.subject_root
    copy(sides, 0, work.residual, 0, plan.size)
    clear(sides, plan.size, shared.width * plan.size)
    for subject in range(plan.n_subjects):
        start = plan.subject_starts[subject]
        n = plan.subject_starts[subject + 1] - start
        link = shared.link_starts[subject]
        links = shared.link_starts[subject + 1] - link
        for a in range(links):
            effect = shared.effects[link + a]
            add(sides, start, -clusters.mean[effect], shared.local, a * plan.size + start, n)
            for b in range(a + 1):
                cell = effect * shared.cluster_size + shared.within_cluster[link + b]
                root[a * links + b] = clusters.covariance[cell]
        if spreads:
            cholesky(root, links)
            for a in range(links):
                for b in range(a + 1):
                    add(sides, (1 + b) * plan.size + start, root[a * links + b], shared.local, a * plan.size + start, n)


@subroutine
def remove_shared_effects(plan: Plan, shared: Shared, work: Work, clusters: ClusterMemory, task: int) -> float:
    """From Σ⁻¹Z in ``solved``, fill ``sides`` with the residuals that stand for r under Σ, and score Λ.

    Returns log|M| plus the squares of the standardised effects.
    """
    size = shared.cluster_size
    inverse = clusters.covariance  # M⁻¹ is needed no longer than until C is formed
    _gather(plan, shared, work, clusters)
    _times_root(shared, work.flat, True, clusters.gram, clusters.half)
    _times_root(shared, work.flat, True, clusters.half, inverse)
    total = 0.0
    for first in range(0, shared.n_effects, size):
        for k in range(size):
            inverse[(first + k) * size + k] += 1.0
        total += invert(inverse, first * size, size)
    _times_root(shared, work.flat, False, inverse, clusters.half)  # M⁻¹Λ'
    _times_root(shared, work.flat, False, clusters.half, clusters.covariance)
    for first in range(0, shared.n_effects, size):
        for effect in range(first, first + size):
            clusters.standard[effect] = dot(clusters.half, effect * size, clusters.gathered, first, size)
            clusters.mean[effect] = dot(clusters.covariance, effect * size, clusters.gathered, first, size)
    _scatter(plan, shared, work, clusters, task == SCORE)
    for entry in range(shared.n_entries if task == SCORE else 0):
        row = shared.entry_rows[entry]
        column = shared.entry_columns[entry]
        # Z'V⁻¹r·standard' − HΛM⁻¹
        along = clusters.gathered[row] - dot(clusters.gram, row * size, clusters.mean, row - row % size, size)
        slope = along * clusters.standard[column] - dot(clusters.gram, row * size, clusters.half, column * size, size)
        work.by_flat[shared.entry_sources[entry]] += slope
    return total + dot(clusters.standard, 0, clusters.standard, 0, shared.n_effects)
