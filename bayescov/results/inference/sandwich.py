"""Weighted least squares subject by subject, and its cluster-robust covariance matrices."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bayescov.base.chunks import chunks
from bayescov.design.least_squares import LeastSquares
from bayescov.errors import SizeError
from bayescov.likelihood.solvers.triangles import invert_lower
from bayescov.likelihood.subjects import subject_covariances
from bayescov.results.inference.sampling_distribution import Inference
from bayescov.specification.problem import Problem

# The power of I − Hᵢᵢ that multiplies each subject's whitened residuals.
POWERS = {"cr0": 0.0, "cr2": -0.5, "cr3": -1.0}
MAX_OCCASIONS = 5_000
FULL_LEVERAGE = 1 - 1e-9
SMALL_LEVERAGE = 0.01


class WeightedFit:
    """Least squares on whitened values, given as blocks (subjects, visits, p + 1) of (Q, residual).

    Attributes
    ----------
    shift : (p,)
        The estimate of b = Rβ, less the one at which the last column is the residual.
    root : (p, p)
        A square root of (X'WX)⁻¹, for b.
    """

    def __init__(self, blocks: list[NDArray]) -> None:
        self.blocks = blocks
        flats = [block.reshape(-1, block.shape[-1]) for block in blocks]
        gram = np.sum([flat.T @ flat for flat in flats], axis=0)
        self.root = np.linalg.inv(np.linalg.cholesky(gram[:-1, :-1])).T
        self.shift = self.root @ (self.root.T @ gram[:-1, -1])

    def parts(self) -> Iterator[tuple[NDArray, NDArray]]:
        """For a few subjects at a time: U (s, k, p), with Hᵢᵢ = UᵢUᵢ', and the whitened residuals (s, k)."""
        for block in self.blocks:
            for some in chunks(len(block), block[0].size):
                design = block[some, :, :-1]
                response = block[some, :, -1]
                yield design @ self.root, response - design @ self.shift


def weighted_fit(problem: Problem, values: NDArray) -> WeightedFit:
    """The mean's slopes and residuals at an estimate (β, θ), whitened by each subject's own Σ.

    A curve's slopes take the place of X, as in nonlinear least squares.
    """
    problem.require("sandwich")
    design = problem.design
    beta, theta = problem.space.split(values)
    design.panel.require_subjects("A sandwich", "Use inference='satterthwaite'.")
    if (longest := design.covariance.grid.longest) > MAX_OCCASIONS:
        raise SizeError(
            f"A sandwich needs each subject's whole Σ, for at most {MAX_OCCASIONS:,} occasions, and there are "
            f"{longest:,}. Use inference='satterthwaite'."
        )
    blocks = []
    for _, batch, covariance in subject_covariances(problem.bound, theta[None]):
        whitener = invert_lower(np.linalg.cholesky(covariance[0]))
        for some in chunks(len(batch.subjects), (whitener.shape[-1] * max(whitener.shape[-1], design.p + 1))):
            places = batch.measurements[some]
            rows = places.ravel()
            inputs = design.inputs(rows)
            residual = design.mean.response[rows] - design.means(beta[None], inputs)[0]
            both = np.column_stack([design.slopes(beta, inputs) @ design.ols.inverse, residual])
            blocks.append(whitener[batch.pattern[some]] @ both.reshape(*places.shape, -1))
    return WeightedFit(blocks)


class Sandwich(Inference):
    """CR0, CR2 or CR3, with Bell and McCaffrey's degrees of freedom under the working covariance."""

    def __init__(self, ols: LeastSquares, fit: WeightedFit, kind: str) -> None:
        self.fit = fit
        self.adjusted = []
        meat = np.zeros(fit.root.shape)
        alone = 0
        for design, residual in fit.parts():
            adjusted, count = _adjust(design, POWERS[kind])
            scores = (residual[:, None] @ adjusted)[:, 0]
            meat = meat + scores.T @ scores
            alone = alone + count
            self.adjusted.append(adjusted)
        notes = [f"{kind.upper()} sandwich standard errors, with Bell-McCaffrey degrees of freedom."]
        if alone:
            notes.append(
                f"Subjects who alone determine a coefficient: {alone}. No sandwich sees their error in it, so "
                "standard errors that involve such a coefficient are too small."
            )
        super().__init__(ols, fit.root @ meat @ fit.root.T, notes)

    def _degrees_of_freedom(self, rows: NDArray) -> NDArray:
        p = len(self.centred)
        rows = rows @ self.fit.root
        return np.concatenate([self._bell_mccaffrey(rows[some]) for some in chunks(max(len(rows), 1), p * p)])

    def _bell_mccaffrey(self, rows: NDArray) -> NDArray:
        """tr(G)²/tr(G²), for the m × m matrix G = diag(gᵢ'gᵢ) − TT', which is never formed.

        Here gᵢ = (I − Hᵢᵢ)ᵈUᵢl, and row i of T is Uᵢ'gᵢ.
        """
        count, p = rows.shape
        trace = np.zeros(count)
        squares = np.zeros(count)
        outer = np.zeros((count, p, p))
        for (design, _), adjusted in zip(self.fit.parts(), self.adjusted, strict=True):
            for some in chunks(len(design), max(count * max(design.shape[1:]), 1)):
                g = adjusted[some] @ rows.T
                t = (g.mT @ design[some]).transpose(1, 0, 2)
                own = np.einsum("skc,skc->cs", g, g)
                shared = np.einsum("csp,csp->cs", t, t)
                trace += np.sum(own - shared, axis=1)
                squares += np.sum(own * (own - 2 * shared), axis=1)
                outer += t.mT @ t
        return trace**2 / (squares + np.sum(outer**2, axis=(1, 2)))


def _adjust(design: NDArray, power: float) -> tuple[NDArray, int]:
    """(I − UU')ᵈU for each subject, by a pseudo-inverse if need be; also the number of subjects who needed one."""
    total = np.einsum("skp,skp->s", design, design)
    if power == 0 and total.max() < FULL_LEVERAGE:
        return design, 0
    # (I − UU')ᵈU = U(I − U'U)ᵈ, so the smaller of the two matrices serves.
    wide = design.shape[1] <= design.shape[2]
    hat = design @ design.mT if wide else design.mT @ design
    alone = 0
    if total.max() < SMALL_LEVERAGE:
        # With many subjects the binomial series reaches rounding error sooner than an eigensolver does.
        matrix = identity = np.eye(hat.shape[-1])
        for order in range(int(np.log(1e-15) / np.log(total.max() + 1e-300)), 0, -1):
            matrix = identity + (order - 1 - power) / order * hat @ matrix
    else:
        leverage, axes = np.linalg.eigh(hat)
        full = leverage > FULL_LEVERAGE
        factors = np.where(full, 0.0, np.where(full, 1.0, 1 - leverage) ** power)
        matrix = axes * factors[:, None] @ axes.mT
        alone = int(full.any(axis=1).sum())
    return matrix @ design if wide else design @ matrix, alone
