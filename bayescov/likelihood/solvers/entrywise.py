"""Second derivatives when φ and log σ² are about as many as the parameters, as for an unstructured Σ.

One entry of a Regression changes Σ by ab' + ba'. For φₜⱼ, a is column t of T⁻¹ and b is column j of Σ;
for log σ²ₜ, a is the same and b = ½σ²ₜa. So a trace over two entries is a sum of products of quadratic forms
in these vectors, and no n × n matrix is needed for each parameter.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.base.chunks import chunk_length
from bayescov.design.layout import Layout
from bayescov.likelihood.solvers.base import Matrix


class QuadraticForms(NamedTuple):
    """a'Ma, a'Mb and b'Mb for all the vectors, with one M per pattern along the last axis."""

    aa: NDArray
    ab: NDArray
    bb: NDArray


class Entries:
    """The E entries of one series, by occasion: each one's φ, then its log σ².

    Parameters
    ----------
    rows : (n,)
        The series' grid rows.
    covariance, inverse, scaled : (n, n)
        Σ, T⁻¹ and T⁻¹D.

    Attributes
    ----------
    places : (E,)
        Where they lie in z.
    a_vectors : (n, n)
    b_vectors : (n, 2n)
        Column 2t serves log σ²ₜ, and column 2j + 1 serves every φₜⱼ.
    a_index, b_index : (E,)
        Each entry's two columns.
    """

    def __init__(self, grid: Layout, rows: NDArray, covariance: NDArray, inverse: NDArray, scaled: NDArray) -> None:
        n = len(rows)
        self.covariance = covariance
        self.scaled = scaled
        self.a_vectors = inverse
        self.b_vectors = np.stack([scaled / 2, covariance], axis=-1).reshape(n, 2 * n)
        sizes = grid.predecessors[rows] + 1
        self.ends = np.cumsum(sizes)
        self.a_index = np.repeat(np.arange(n), sizes)
        steps = self.ends[self.a_index] - 1 - np.arange(self.ends[-1])
        self.b_index = 2 * (self.a_index - steps) + (steps > 0)
        row = rows[self.a_index]
        self.places = np.where(steps > 0, grid.pair(row, steps), grid.n_pairs + row)

    def _by_occasion(self) -> Iterator[tuple[int, slice]]:
        ends = self.ends.tolist()
        return enumerate(map(slice, [0, *ends], ends))

    def add_traces(self, total: NDArray, jacobian: Matrix, lefts: NDArray, rights: NDArray | None) -> None:
        """Add Σₚ tr(Σₐ Lₚ Σᵦ Rₚ) to ``total`` (K, K), for symmetric L and R (P, n, n). None stands for R = L."""
        slopes = jacobian[self.places]
        entries, parameters = slopes.nonzero()
        if np.array_equal(entries, np.arange(len(self.places))) and np.bincount(parameters).max() == 1:
            # Each entry has a parameter to itself, which saves several passes through K × K matrices.
            self._add(total, parameters, slopes[entries, parameters], lefts, rights)
            return
        by_entry = np.zeros((len(self.places),) * 2)
        self._add(by_entry, np.arange(len(by_entry)), np.ones(len(by_entry)), lefts, rights)
        product = slopes.T @ (slopes.T @ by_entry).T
        total += (product + product.T) / 2

    def _add(self, total: NDArray, index: NDArray, scale: NDArray, lefts: NDArray, rights: NDArray | None) -> None:
        """Add the trace for entries e and f, times their scales, at [index[e], index[f]]."""
        cells = total.reshape(-1)
        step = chunk_length(2 * lefts[0].size)
        for first in range(0, len(lefts), step):
            left = self._forms(lefts[first : first + step])
            right = None if rights is None else self._forms(rights[first : first + step])
            for t, mine in self._by_occasion():
                if right is None:
                    block = 2 * self._products(t, mine, left, left)
                else:
                    block = self._products(t, mine, left, right) + self._products(t, mine, right, left)
                block *= scale[: mine.stop, None] * scale[mine]
                block[mine] = (block[mine] + block[mine].T) / 2
                cells[index[: mine.stop, None] * len(total) + index[mine]] += block
                cells[index[mine] * len(total) + index[: mine.start, None]] += block[: mine.start]

    def _forms(self, matrices: NDArray) -> QuadraticForms:
        by_a = self.a_vectors.T @ matrices
        forms = by_a @ self.a_vectors, by_a @ self.b_vectors, self.b_vectors.T @ matrices @ self.b_vectors
        return QuadraticForms(*(np.ascontiguousarray(form.transpose(1, 2, 0)) for form in forms))

    def _products(self, t: int, mine: slice, left: QuadraticForms, right: QuadraticForms) -> NDArray:
        """Σₚ (aₑ'La_f)(bₑ'Rb_f) + (aₑ'Lb_f)(a_f'Rbₑ) at [f, e], for the entries e of occasion t and f up to it."""
        own = self.b_index[mine]
        a, b = self.a_index[: mine.stop], self.b_index[: mine.stop]
        count = left.aa.shape[-1]
        straight = left.aa[t, : t + 1] @ right.bb[: 2 * t + 1].take(own, axis=1).reshape(-1, count).T
        crossed = left.ab[t, : 2 * t + 1] @ right.ab[: t + 1].take(own, axis=1).reshape(-1, count).T
        block = straight.reshape(-1, len(own)).take(a * (2 * t + 1) + b, axis=0)
        return block + crossed.reshape(-1, len(own)).take(b * (t + 1) + a, axis=0)

    def sigma_hessian(self, weight: NDArray) -> NDArray:
        """The Hessian (E, E) of tr(weight·Σ) by the entries, for a symmetric weight (n, n)."""
        inverse = self.a_vectors
        later = self.a_index
        earlier = self.b_index // 2
        is_variance = self.b_index % 2 == 0
        # With U = T⁻¹, A = U'WU and B = U'WΣ, the entry for φₜⱼ and φₛₖ is 2(AₜₛΣⱼₖ + UₖₜBₛⱼ + UⱼₛBₜₖ).
        by_a = inverse.T @ weight @ inverse
        by_b = inverse.T @ weight @ self.covariance
        hessian = np.empty((len(later),) * 2)
        for t, mine in self._by_occasion():
            own = earlier[mine]
            hessian[mine] = (
                self.covariance[own].take(earlier, axis=1) * by_a[t, later]
                + by_b.T[own].take(later, axis=1) * inverse[earlier, t]
                + inverse[own].take(later, axis=1) * by_b[t, earlier]
            )
        # For φₜⱼ and log σ²ₛ it is 2AₜₛUⱼₛσ²ₛ, and two log variances do not interact.
        mixed = by_a[later] * self.scaled[earlier]
        mixed[is_variance] = np.diag(by_a.diagonal() * self.scaled.diagonal() / 2)
        hessian[:, is_variance] = mixed
        hessian[is_variance] = mixed.T
        hessian *= 2
        return hessian

    def quadratic_forms(self, values: NDArray) -> NDArray:
        """Σᵢ Vᵢ'ΣₑVᵢ for each entry, (E, c, c), from values (n, subjects, c)."""
        by_a = np.tensordot(self.a_vectors, values, (0, 0))
        by_b = np.tensordot(self.b_vectors, values, (0, 0))
        forms = np.empty((len(self.places), values.shape[-1], values.shape[-1]))
        for t, mine in self._by_occasion():
            half = by_a[t].T @ by_b[self.b_index[mine]]
            forms[mine] = half + half.mT
        return forms
