"""What a way of fitting is given: a design, a parameter space and a likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.design.collapse import collapse
from bayescov.design.covariance import build_covariance_design
from bayescov.design.design import Design
from bayescov.design.weights import WEIGHTS
from bayescov.likelihood.identification import Identification
from bayescov.likelihood.joint import Likelihood
from bayescov.likelihood.subjects import draw_errors
from bayescov.specification.likelihood_choice import make_likelihood
from bayescov.specification.space import ParameterSpace
from bayescov.structures.bound import BoundStructure
from bayescov.structures.random_covariance import RandomEffects


@dataclass(frozen=True, eq=False)
class Problem:
    """The three numerical parts of a model. Code that needs one of them takes that one.

    Attributes
    ----------
    cautions
        What looks amiss in the data, and what they cannot determine.
    notes
        What a reader of any fit should know, the cautions included.
    """

    design: Design
    space: ParameterSpace
    likelihood: Likelihood
    identification: Identification
    cautions: list[str]
    notes: list[str]

    @property
    def bound(self) -> BoundStructure:
        """The map from θ to Σ."""
        return self.likelihood.bound

    def means(self, values: NDArray, rows: slice = slice(None)) -> NDArray:
        """The mean less the offset, (D, measurements), for D rows of (β, θ), which shared effects may follow."""
        means = self.design.means(values[:, self.space.beta], self.design.inputs(rows))
        if self.design.shared is not None and values.shape[1] > self.space.size:
            means += values[:, self.space.size :] @ self.design.shared.matrix[rows].T
        return means

    def draw_response(self, values: NDArray, random: np.random.Generator) -> NDArray:
        """A new response less the offset, (N,), on the model's own measurements, at one (β, θ)."""
        theta = values[None, self.space.theta]
        errors = draw_errors(self.bound, theta, random)
        if (nu := self.nu(theta)) is not None:
            errors /= np.repeat(
                np.sqrt(random.chisquare(nu[0], len(self.design.panel.counts)) / nu[0]), self.design.panel.counts
            )
        response = self.means(values[None]) + errors
        if (shared := self.design.shared) is not None:
            response += self.draw_effects(theta, shared.by_grouping(shared.matrix), random)
        return response[0]

    def nu(self, theta: NDArray) -> NDArray | None:
        """The t family's ν, (..., 1), for θ of shape (..., K). None for the normal."""
        if (family := self.design.family) is None:
            return None
        return (
            self.bound.declared.unpack(theta)["nu"] if family.nu is None else np.full((*theta.shape[:-1], 1), family.nu)
        )

    def shared_roots(self, theta: NDArray) -> list[NDArray]:
        """Λ of each grouping whose effects subjects share, (D, q, q), for θ of shape (D, K)."""
        declared = self.bound.declared
        effects = [each for each in declared.addends if isinstance(each, RandomEffects)]
        return [each.root(declared.unpack(theta)) for each in effects if not each.grouping.of_subjects]

    def draw_effects(self, theta: NDArray, designs: Sequence[sparse.csr_array], random: np.random.Generator) -> NDArray:
        """Zu, (D, rows), for new shared effects u. ``designs`` holds each grouping's Z."""
        total = np.zeros((len(theta), designs[0].shape[0]))
        for root, design in zip(self.shared_roots(theta), designs, strict=True):
            noise = random.normal(size=(len(theta), design.shape[1] // root.shape[-1], root.shape[-1]))
            total += (noise @ root.mT).reshape(len(theta), -1) @ design.T
        return total

    @cached_property
    def unweighted(self) -> BoundStructure:
        """The map from θ to Σ where every weight is one."""
        old, panel, context = self.design.covariance, self.design.panel, self.design.context
        if WEIGHTS not in old.row_values:
            return self.bound
        others = {role: each for role, each in old.row_values.items() if role != WEIGHTS}
        choice = "shared" if old.grid.schedule.shared else "own"
        columns = old.needs.columns(panel.table, panel.clock.column, context)
        return self.bound.on(build_covariance_design(panel, old.needs, columns, choice, context, others))

    def variant(self, *, subjects: NDArray | None = None, response: NDArray | None = None) -> Problem:
        """The likelihood of only the subjects in a mask, or of another response. Bases and priors stay as they are."""
        design, patterns = self.design, self.design.covariance.patterns
        if response is not None:
            design = replace(design, mean=replace(design.mean, response=response))
        collapsed = collapse(
            design.mean, patterns, subjects, design.shared, shorten=self.likelihood.centred.rows is None
        )
        if subjects is not None:
            counts = np.bincount(patterns.of_subject[subjects], minlength=len(patterns.counts))
            patterns = replace(patterns, counts=counts)
        centred = replace(collapsed, values=design.ols.centre(collapsed.values))
        return replace(self, design=design, likelihood=make_likelihood(design, self.bound, patterns, centred))
