"""What a way of fitting is given: a design, a parameter space and a likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.base.requirements import REQUIREMENTS, Traits, require
from bayescov.design.collapse import Collapsed, collapse
from bayescov.design.covariance import build_covariance_design
from bayescov.design.design import Design
from bayescov.design.occasions import Patterns
from bayescov.design.weights import WEIGHTS
from bayescov.families.base import Family
from bayescov.families.interval import IntervalFamily
from bayescov.families.law import Law
from bayescov.likelihood.identification import Identification
from bayescov.likelihood.joint import Likelihood
from bayescov.likelihood.latent.base import Latent
from bayescov.likelihood.latent.own.integral import OwnIntegral
from bayescov.likelihood.latent.own.model import OwnModel
from bayescov.likelihood.mean import make_mean
from bayescov.likelihood.subjects import draw_errors, error_sd
from bayescov.priors.prior_draws import draw_prior, draw_rising
from bayescov.specification.space import ParameterSpace
from bayescov.specification.traits import find_traits
from bayescov.structures.base import Values
from bayescov.structures.bound import BoundStructure


@dataclass(frozen=True, eq=False)
class Problem:
    """The three numerical parts of a model. Code that needs one of them takes that one.

    Attributes
    ----------
    cautions
        What looks amiss in the data, and what they cannot determine.
    notes
        What a reader of any fit should know, the cautions included.
    latent
        Where subjects have latent values, the likelihood with those integrated out. ``likelihood`` then only holds
        the parts of the model, and is not its density: see `joint`.
    """

    design: Design
    space: ParameterSpace
    likelihood: Likelihood
    identification: Identification
    cautions: list[str]
    notes: list[str]
    latent: Latent | None = None

    def joint(self, values: NDArray) -> tuple[float, NDArray]:
        """The log likelihood at (β, θ), and its gradient. An integral is as accurate as its present rule."""
        return (self.latent or self.likelihood).joint(values)

    def settled(self, values: NDArray) -> Problem:
        """The problem whose integral, if it has one, is accurate about the mean of some rows of (β, θ)."""
        return self if self.latent is None else replace(self, latent=self.latent.settled(values.mean(axis=0)))

    @property
    def bound(self) -> BoundStructure:
        """The map from θ to Σ."""
        return self.likelihood.bound

    @cached_property
    def own(self) -> OwnModel | None:
        """The model given each subject's effects, if subjects have their own parameters."""
        return OwnModel(self.design, self.latent) if isinstance(self.latent, OwnIntegral) else None

    @property
    def family(self) -> Family:
        """The distribution of a subject's measurements."""
        return self.likelihood.family

    @property
    def traits(self) -> Traits:
        """How the model departs from one normal response with a linear mean."""
        design = self.design
        own = design.own.roles if design.own else ()
        return find_traits(design.panel, self.family, design.groupings, design.mean.is_linear, own)

    @cached_property
    def n_identified(self) -> int:
        """How many of θ's values the likelihood depends on, and the data can tell apart."""
        # Deviations from a formula, as in Shrinkage, leave the formula's coefficients and the spreads nothing to do.
        has_deviations = any(parameter.role for parameter, _ in self.bound.declared.declarations)
        if has_deviations:
            return self.identification.rank(self.likelihood)
        return self.bound.size - self.identification.nullity - int(self.space.prior.hyperparameters.sum())

    def allows(self, method: str) -> bool:
        """Whether a method of `REQUIREMENTS` takes this model."""
        return not any(map(REQUIREMENTS[method].refusal, self.traits))

    @property
    def has_intervals(self) -> bool:
        """Whether the response is censored or discrete."""
        return isinstance(self.family, IntervalFamily)

    @property
    def interval_family(self) -> IntervalFamily:
        """The family of a model that `has_intervals`."""
        assert isinstance(self.family, IntervalFamily)
        return self.family

    def draw_prior(self, count: int, random: np.random.Generator) -> NDArray:
        """Rows of (β, θ) from the priors, which are truncated to thresholds that rise."""
        if not (name := self.family.rising):
            return draw_prior(self.space.prior, count, random)
        return draw_rising(self.space.prior, self.space.blocks[name].place, self.thresholds, count, random)

    def thresholds(self, values: NDArray) -> NDArray:
        """The family's entries that must rise, if it has any, for (β, θ) of shape (..., p + K)."""
        return self.family_values(values[..., self.space.theta]).get(self.family.rising, np.empty(0))

    def require(self, method: str, name: str | None = None) -> None:
        """Refuse a method of `REQUIREMENTS` that cannot take this model."""
        require(method, self.traits, name)

    def family_values(self, theta: NDArray) -> Values:
        """The family's own parameters by name, each (..., 1), for θ of shape (..., K)."""
        values = self.bound.declared.unpack(theta)
        return {parameter.name: values[parameter.name] for parameter in self.family.parameters()}

    def law(self, theta: NDArray, subjects: int = 1) -> Law:
        """That of the errors of some subjects of whom nothing is known, (..., subjects)."""
        nothing = np.zeros((*theta.shape[:-1], subjects))
        return self.family.given(self.family_values(theta), np.zeros(subjects, dtype=int), nothing)

    def covariance_factor(self, theta: NDArray) -> NDArray:
        """The covariance over Σ, (..., 1). It is one under the normal, and infinite where the tails allow none."""
        factor = 1.0 if self.has_intervals else self.law(theta).variance
        return factor + np.zeros((*theta.shape[:-1], 1))

    def means(self, values: NDArray, rows: slice = slice(None)) -> NDArray:
        """The population's mean less the offset, (D, measurements), for D rows of (β, θ)."""
        if self.own is not None:
            return self.own.population_means(values, self.design.inputs(rows), self.own.effects.values[rows])
        return self.design.means(values[:, self.space.beta], self.design.inputs(rows))

    def draw_response(self, values: NDArray, random: np.random.Generator) -> NDArray:
        """A new response less the offset, (N,), on the model's own measurements, at one (β, θ)."""
        self.require("simulation")
        if self.own is not None:
            own = self.own.with_new_effects(values[None], random)
            return (self.own.means(own) + draw_errors(self.own.bound, own[:, self.design.p :], random))[0]
        theta = values[None, self.space.theta]
        errors = draw_errors(self.bound, theta, random)
        if self.has_intervals:
            return self.measured(values, errors[0]) - self.design.mean.offsets
        counts = self.design.panel.counts
        factors = self.law(theta[0], len(counts)).draw(random) + np.zeros(len(counts))
        errors *= np.repeat(np.sqrt(factors), counts)
        response = self.means(values[None]) + errors
        if (shared := self.design.shared) is not None:
            response += self.draw_effects(theta, shared.by_grouping(shared.matrix), random)
        return response[0]

    def latent_unit(self, values: NDArray) -> NDArray | float:
        """What each latent error is divided by before it meets its interval, at one (β, θ)."""
        return error_sd(self.bound, values[self.space.theta]) if self.family.is_discrete else 1.0

    def measured(self, values: NDArray, errors: NDArray) -> NDArray:
        """The censored or discrete response that latent errors (N,) give at one (β, θ)."""
        eta = self.means(values[None])[0] + self.design.mean.offsets
        own = self.family_values(values[self.space.theta])
        table = self.design.panel.table.iloc[self.design.panel.rows]
        return self.interval_family.response(own, eta, errors / self.latent_unit(values), table)

    def with_offsets(self, response: NDArray) -> NDArray:
        """Responses (..., N) from `draw_response`, as the formula's left side."""
        response = response + self.design.mean.offsets
        return response.round() if self.family.is_discrete else response

    def shared_roots(self, theta: NDArray) -> list[NDArray]:
        """Λ of each grouping whose effects subjects share, (D, q, q), for θ of shape (D, K)."""
        declared = self.bound.declared
        return [each.root(declared.unpack(theta)) for each in declared.shared_effects]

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
        old = self.design.covariance
        panel = self.design.panel
        context = self.design.context
        if WEIGHTS not in old.row_values:
            return self.bound
        others = {role: each for role, each in old.row_values.items() if role != WEIGHTS}
        choice = "shared" if old.grid.schedule.shared else "own"
        columns = old.needs.columns(panel.table, panel.clock.column, context)
        return self.bound.on(build_covariance_design(panel, old.needs, columns, choice, context, others))

    def variant(self, *, subjects: NDArray | None = None, response: NDArray | None = None) -> Problem:
        """The likelihood of only the subjects in a mask, or of another response. Bases and priors stay as they are."""
        design = self.design
        patterns = self.design.covariance.patterns
        if response is not None:
            design = replace(design, mean=replace(design.mean, observed=response + design.mean.offsets))
        collapsed = collapse(
            design.mean, patterns, subjects, design.shared, shorten=self.likelihood.centred.rows is None
        )
        if subjects is not None:
            counts = np.bincount(patterns.of_subject[subjects], minlength=len(patterns.counts))
            patterns = replace(patterns, counts=counts)
        centred = replace(collapsed, values=design.ols.centre(collapsed.values))
        latent = self.latent and self.latent.variant(design, subjects)
        return replace(self, design=design, latent=latent).on_subjects(centred, patterns)

    def on_subjects(self, centred: Collapsed, patterns: Patterns) -> Problem:
        """With the likelihood of these collapsed subjects."""
        mean = make_mean(self.design, centred)
        return replace(self, likelihood=Likelihood(mean, self.family, self.bound, patterns, self.design.shared))
