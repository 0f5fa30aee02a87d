"""Subjects' effects as NUTS samples them.

Effects that are well determined mix badly if they are standardised by their prior, and others if they are not. So each
subject's likelihood is replaced, once, by the normal curve exp(h'b − ½b'Hb) that gives its effects' mean and covariance
at the mode. With b = Λw, that curve and the prior give w a normal distribution at any (β, θ), and the sampler moves the
standardised w. The map is exact whatever the curve: only the mixing depends on it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.base.chunks import chunks
from bayescov.families.base import LOG_2PI
from bayescov.likelihood.compiled.plan import Plan, make_plan
from bayescov.likelihood.compiled.program import Evaluator, Program
from bayescov.likelihood.compiled.tape import Tape
from bayescov.likelihood.latent.base import Augmented
from bayescov.likelihood.latent.own.density import Population
from bayescov.likelihood.latent.own.posterior import standard_moments
from bayescov.likelihood.latent.own.subjects import OwnSubjects
from bayescov.likelihood.solvers.dense import DenseSolver
from bayescov.structures.own_effects import with_effects


class SampledEffects(Augmented):
    """The q coordinates of each of m subjects, effect by effect. All are kept.

    Parameters
    ----------
    values
        (β, θ) at the mode.
    of_subject
        Where each of the model's subjects lies among ``subjects``.
    """

    def __init__(self, subjects: OwnSubjects, values: NDArray, of_subject: NDArray) -> None:
        self.subjects = subjects
        self.size = self.n_kept = subjects.count * subjects.own.size
        self._of_subject = of_subject
        population = Population(subjects, values[None])
        self._p = population.beta.shape[1]
        self._centre = values[: self._p + len(population.structural)]
        units = np.r_[np.maximum(np.abs(population.beta[0]), 1e-3), subjects.bound.room(population.theta[0])]
        steps = 1e-6 * units[: len(self._centre)]
        moved = values + steps[:, None] * np.eye(len(steps), len(values))
        means, covariances = standard_moments(subjects, np.vstack([values, moved]))
        spreads, axes = np.linalg.eigh(covariances[0])
        precision = axes / np.clip(spreads, 1e-12, 1.0)[:, None] @ axes.mT
        inverse = np.linalg.pinv(population.root[0])
        self._curvature = (inverse.T @ (precision - np.eye(len(inverse))) @ inverse).reshape(subjects.count, -1).T
        # h at the mode, and its slopes: the data pin down a coefficient plus its effect, so these move apart.
        linear = np.concatenate([means[:1], (means[1:] - means[0]) / steps[:, None, None]])
        linear = np.einsum("ji,mjk,amk->aim", inverse, precision, linear).reshape(len(linear), -1)
        self._pull = linear[0]
        self._pull_slopes = linear[1:]

    def outputs(self, values: Array, extra: Array, xp: Namespace) -> Sequence[Array]:
        subjects = self.subjects
        if self._plan is None:
            raise NotImplementedError("The kernel does not take this Σ.")
        effects, log_prior = self._effects(values, extra, xp)
        factors, diagonal, _ = subjects.bound.parts(with_effects(values[self._p :], effects, xp), xp)
        shifts = subjects.effects.shifts(effects, subjects.owner, subjects.mean_design)
        residual = subjects.response - subjects.effects.means(values[: self._p], subjects.inputs, shifts, xp)
        parts = [part for part in (factors.pairs, factors.rows, diagonal) if part is not None]
        return [*parts, residual, log_prior - 0.5 * len(subjects.response) * LOG_2PI]

    def evaluator(self, tape: Tape) -> Evaluator:
        assert self._plan is not None
        return Evaluator(Program(self._plan, tape, np.empty((0, len(self.subjects.response)))))

    def recorded(self, values: NDArray, kept: NDArray) -> NDArray:
        """The effects, subject by subject in the panel's order. They overwrite ``kept``, which may be large."""
        for chain, coordinates in zip(values, kept, strict=True):
            for some in chunks(len(chain), self.size * self.subjects.own.size):
                effects = self._effects(chain[some], coordinates[some])[0][:, self._of_subject]
                coordinates[some] = effects.reshape(len(effects), -1)
        return kept

    @cached_property
    def _plan(self) -> Plan | None:
        subjects = self.subjects
        # Even where matrices are the slower way, they beat an integral in Python.
        return make_plan(subjects.errors_solver(subjects.kind)) or make_plan(subjects.errors_solver(DenseSolver))

    def _effects(self, values: Array, coordinates: Array, xp: Namespace = np) -> tuple[Array, Array]:
        """The effects (..., m, q), and their log prior density in these coordinates. Each step covers all subjects."""
        own, m = self.subjects.own, self.subjects.count
        q = own.size
        root = own.root(self.subjects.declared.unpack(values[..., self._p :]), xp)
        pull = self._pull + (values[..., : len(self._centre)] - self._centre) @ self._pull_slopes
        # The precision of w is I + Λ'HΛ = LL', and its mean solves LL'w = Λ'h.
        lower: dict[tuple[int, int], Array] = {}
        forward: list[Array] = []
        for i in range(q):
            for j in range(i + 1):
                products = root[..., :, None, i] * root[..., None, :, j]
                entry = products.reshape(*products.shape[:-2], q * q) @ self._curvature + (i == j)
                entry = entry - sum(lower[i, k] * lower[j, k] for k in range(j))
                lower[i, j] = np.sqrt(entry) if i == j else entry / lower[j, j]
            right = sum(root[..., k, i, None] * pull[..., k * m : (k + 1) * m] for k in range(i, q))
            forward.append((right - sum(lower[i, k] * forward[k] for k in range(i))) / lower[i, i])
        w: dict[int, Array] = {}
        for i in reversed(range(q)):
            right = forward[i] + coordinates[..., i * m : (i + 1) * m]
            w[i] = (right - sum(lower[k, i] * w[k] for k in range(i + 1, q))) / lower[i, i]
        effects = np.stack([sum(root[..., i, k, None] * w[k] for k in range(i + 1)) for i in range(q)], axis=-1)
        volume = prod(lower[i, i] for i in range(q))
        return effects, (-0.5 * sum(each * each for each in w.values()) - np.log(volume)).sum(axis=-1)
