"""Twins: subjects with one visit pattern and the same rows of the shared effects' Z, such as classmates.

A reflection turns n twins into √n times their mean, and n − 1 contrasts in which the shared effects cancel.
The contrasts belong to no cluster, so those of all clusters can be collapsed together.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.data.panel import Panel
from bayescov.design.shared_effects import SharedEffects


def twin_labels(panel: Panel, shared: SharedEffects, kind: NDArray) -> NDArray:
    """(m,) a label that twins share. Subjects of a different ``kind`` are never twins."""
    random = np.random.default_rng(0)
    # A random projection of each subject's Z, with its columns on one scale, tells the different ones apart.
    sizes = np.bincount(shared.matrix.indices, np.abs(shared.matrix.data), shared.size)
    by_row = shared.matrix @ (random.uniform(1, 2, shared.size) / np.where(sizes > 0, sizes, 1))
    probe = np.bincount(panel.subject, by_row * random.uniform(1, 2, panel.counts.max())[panel.position])
    return np.unique(kind, return_inverse=True)[1] * len(kind) + np.unique(probe, return_inverse=True)[1]


def means_and_contrasts(block: NDArray, firsts: NDArray) -> tuple[NDArray, NDArray]:
    """Reflect (subjects, visits, columns), in which each run of twins begins at one of ``firsts``."""
    counts = np.diff(firsts, append=len(block))
    root = np.sqrt(counts)[:, None, None]
    # Differences from the first twin are exact zeros in every column that the twins share.
    differences = block - np.repeat(block[firsts], counts, axis=0)
    totals = np.add.reduceat(differences, firsts)
    contrasts = differences - np.repeat(totals / (root * (root + 1)), counts, axis=0)
    return root * block[firsts] + totals / root, np.delete(contrasts, firsts, axis=0)
