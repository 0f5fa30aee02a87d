"""The model's own measurements, given the subjects' effects.

*Values* here are rows of (β, θ), each followed by the q effects of every subject, in the panel's order.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.base.chunks import chunks
from bayescov.design.design import Design
from bayescov.likelihood.latent.own import rules
from bayescov.likelihood.latent.own.integral import OwnIntegral
from bayescov.likelihood.latent.own.posterior import draw_effects, subject_generators
from bayescov.likelihood.latent.own.subjects import OwnSubjects
from bayescov.structures.own_effects import GivenEffects


class OwnModel:
    """The mean and Σ of each subject.

    Attributes
    ----------
    bound
        Σ, from all that follows β in the values.
    shape
        (m, q).
    """

    def __init__(self, design: Design, integral: OwnIntegral) -> None:
        self.design = design
        self.subjects = subjects = integral.subjects
        self.of_subject = integral.of_subject
        self.covariance = subjects.own
        self.effects = subjects.effects
        self.shape = (subjects.count, subjects.own.size)
        each = subjects.bound.design
        in_panel_order = replace(each, patterns=replace(each.patterns, of_subject=self.of_subject))
        self.bound = GivenEffects(subjects.declared, in_panel_order, np.argsort(self.of_subject))
        self._size = design.p + subjects.declared.size

    def root(self, values: NDArray) -> NDArray:
        """Λ, (D, q, q), for rows that begin with (β, θ)."""
        return self.covariance.root(self.subjects.declared.unpack(values[:, self.design.p :]))

    def means(self, values: Array, rows: slice = slice(None), xp: Namespace = np) -> Array:
        """The subjects' own means less the offset, (..., measurements)."""
        effects = values[..., self._size :].reshape((*values.shape[:-1], *self.shape) if xp is np else self.shape)
        shifts = self.effects.shifts(effects, self.design.panel.subject[rows], self.effects.values[rows])
        return self.effects.means(values[..., : self.design.p], self.design.inputs(rows), shifts, xp)

    def with_new_effects(self, values: NDArray, random: np.random.Generator) -> NDArray:
        """Rows of (β, θ), each followed by the effects of as many new subjects."""
        effects = random.normal(size=(len(values), *self.shape)) @ self.root(values).mT
        return np.hstack([values, effects.reshape(len(values), -1)])

    def with_drawn_effects(self, values: NDArray, random: np.random.Generator, only: NDArray | None = None) -> NDArray:
        """Rows of (β, θ), each followed by a draw of the effects given the data. With ``only``, others' are zero."""
        order = np.argsort(self.of_subject)
        subjects = self.subjects
        if only is not None:
            order = order[np.isin(order, only)]
            subjects = OwnSubjects.of_model(self.design, subjects.declared, order)
        effects = np.zeros((len(values), *self.shape))
        effects[:, order] = draw_effects(
            subjects, values, subject_generators(self.design.panel.subjects[order], random)
        )
        return np.hstack([values, effects.reshape(len(values), -1)])

    @np.errstate(all="ignore")
    def population_means(self, values: NDArray, inputs: NDArray, design: NDArray) -> NDArray:
        """The mean of all subjects' curves less the offset, (D, R), for rows of (β, θ), `Design.inputs` and Z."""
        beta = values[:, : self.design.p]
        if self.effects.keeps_mean:
            return self.design.means(beta, inputs)
        # Effects that enter linearly count only through their regression on these, which come first.
        d = int(np.sum(self.covariance.nonlinear < self.effects.n_in_mean))
        rule = rules.for_moments(d)
        weights = np.exp(rule.log_weights - np.sum(rule.points**2, axis=1) / 2)
        root = self.covariance.ordered_root(self.subjects.declared.unpack(values[:, self.design.p :]))[..., :d]
        means = np.zeros((len(values), len(inputs)))
        for some in chunks(len(weights), 8 * means.size):
            effects = np.einsum("dqj,kj->kdq", root, rule.points[some])[:, :, None]
            shifts = self.effects.shifts(effects, np.zeros(len(inputs), dtype=int), design)
            means += np.tensordot(weights[some], self.effects.means(beta, inputs, shifts), 1)
        return means / weights.sum()
