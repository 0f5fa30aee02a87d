"""The marginal likelihood of subjects with their own parameters, by adaptive quadrature, and its exact gradient."""

from __future__ import annotations

from copy import copy
from math import prod
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.base.chunks import chunks
from bayescov.design.design import Design
from bayescov.errors import SizeError, listing
from bayescov.likelihood.latent.base import TOLERANCE, Augmented, IntegratedTerms, Latent
from bayescov.likelihood.latent.own import rules
from bayescov.likelihood.latent.own.density import Population
from bayescov.likelihood.latent.own.modes import ROUGH, Modes, find_modes
from bayescov.likelihood.latent.own.rules import QuadratureRule
from bayescov.likelihood.latent.own.sampled import SampledEffects
from bayescov.likelihood.latent.own.subjects import OwnSubjects, by_group
from bayescov.structures.declared import CovarianceParameters

# A rule has settled when the next changes the log likelihood by less than this.
AIM = TOLERANCE / 5
# A rule is cheap if its points times the measurements are fewer than this.
CHEAP_VALUES = 100_000
# One whose error is under this has the right curvature.
GOOD_FOR_CURVATURE = 0.25
# An integrand that needs more rules than this is far from normal, and its error ripples with the parameters.
FEW_RULES = 6
# For many draws, a rule is chosen on this many of them, and stops growing at this many points.
PROBES = 8
MOST_POINTS_A_DRAW = 150
# The step of the differences that follow the moving points, in a subject's own SDs.
STEP = 0.01


class OwnIntegral(Latent):
    """The points are laid about each subject's mode at every call, so a rule is equally good at any values."""

    def __init__(self, design: Design, declared: CovarianceParameters, included: NDArray | None = None) -> None:
        order = by_group(design.covariance)
        order = order if included is None else order[included[order]]
        self.subjects = OwnSubjects.of_model(design, declared, order)
        self.of_subject = np.argsort(order)
        self.counts = np.ones(len(order))
        self.dimensions = len(self.subjects.own.nonlinear)
        self.rule = self._coarser = rules.cheap(self.dimensions)
        self._to_confirm: list[QuadratureRule] = []
        self._least_variance = design.scale.variances.min()
        # The last modes and the last result, which only save steps.
        self._guess: NDArray | None = None
        self._last: tuple[QuadratureRule, NDArray, IntegratedTerms] | None = None

    @property
    def description(self) -> str:
        return self.rule.description

    @np.errstate(all="ignore")
    def terms(self, values: NDArray, differentiate: bool = True) -> IntegratedTerms:
        if (last := self._last) is not None and last[0] is self.rule and np.array_equal(last[1], values):
            return last[2]
        population = Population(self.subjects, values[None])
        modes = find_modes(population, self._guess)
        self._guess = modes.u
        if not differentiate:
            return IntegratedTerms(log_integrals(population, modes, self.rule)[0], np.empty(0))
        integral = _Differentiated(population, modes, self.rule)
        terms = IntegratedTerms(integral.values, integral.scores, integral.least_variance / self._least_variance)
        self._last = self.rule, values.copy(), terms
        return terms

    @np.errstate(all="ignore")
    def pointwise(self, values: NDArray) -> NDArray:
        centre = np.median(values, axis=0, keepdims=True)
        population = Population(self.subjects, centre)
        modes = find_modes(population)
        probes = np.vstack([centre, values[:: -(-len(values) // PROBES)]])
        rule = self._steady_rule(probes, modes.u)
        # That rule's error hardly changes from draw to draw, so this one need only measure it once.
        correction = 0.0
        if len(rule.points) < len(self.rule.points):
            correction = (log_integrals(population, modes, self.rule) - log_integrals(population, modes, rule))[0]
        return (self._at_each(values, rule, modes.u) + correction)[:, self.of_subject]

    def totals(self, values: NDArray) -> NDArray:
        return self.pointwise(values).sum(axis=1)

    def adapted(self, values: NDArray) -> Self:
        return self._under(rules.cheap(self.dimensions))

    @np.errstate(all="ignore")
    def settled(self, values: NDArray) -> Self:
        population = Population(self.subjects, values[None])
        modes = find_modes(population)
        tried: list[QuadratureRule] = []
        found: list[NDArray] = []
        errors = [np.inf]
        for rule in rules.finer_and_finer(self.dimensions):
            found.append(log_integrals(population, modes, rule)[0])
            tried.append(rule)
            if len(tried) > 1:
                change = found[-1] - found[-2]
                # Subjects' errors may cancel by chance in the total, and then their spread still shows.
                errors.append(max(abs(change.sum()), float(np.linalg.norm(change))))
            if errors[-1] < AIM:
                break
        # Each change measures the error of the coarser rule of its two, which serves if the finer is dear.
        is_dear = len(tried[-1].points) * len(self.subjects.response) > CHEAP_VALUES
        settled = self._under(tried[-2] if errors[-1] < AIM and is_dear else tried[-1])
        settled.error = max(2 * errors[-1], 1e-6) if self.dimensions else 0.0
        good = [rule for rule, error in zip(tried, errors[1:], strict=False) if error < GOOD_FOR_CURVATURE]
        settled._coarser = good[0] if good and errors[-1] < AIM else settled.rule
        is_slow = len(tried) > FEW_RULES
        settled._to_confirm = list(rules.finer_and_finer(self.dimensions))[len(tried) - 2 :] if is_slow else []
        settled._guess = modes.u
        settled._last = None
        return settled

    def for_curvature(self, values: NDArray) -> Self:
        return self._under(self._coarser)

    def to_confirm_curvature(self) -> list[Self]:
        return [self._under(rule) for rule in self._to_confirm]

    def refuse_maximum(self) -> None:
        if self.dimensions > rules.MAX_DIMENSIONS:
            own = self.subjects.own
            raise SizeError(
                f"optimize() integrates over at most {rules.MAX_DIMENSIONS} effects of a subject that do not enter the "
                f"mean linearly, and this model has {self.dimensions}: "
                f"{listing(own.grouping.terms[k] for k in own.nonlinear)}. Use sample(), which takes any number."
            )

    def augmented(self, values: NDArray) -> Augmented:
        return SampledEffects(self.subjects, values, self.of_subject)

    def variant(self, design: Design, subjects: NDArray | None) -> Self:
        return type(self)(design, self.subjects.declared, subjects)

    def _steady_rule(self, probes: NDArray, guess: NDArray) -> QuadratureRule:
        """The coarsest rule whose error is nearly the same at all of some values."""
        candidates = rules.finer_and_finer(self.dimensions)
        rule = next(candidates)
        found = self._at_each(probes, rule, guess)
        for finer in candidates:
            before, found = found, self._at_each(probes, finer, guess)
            change = np.nan_to_num(found - before, nan=0.0, posinf=0.0, neginf=0.0)
            change -= change[0]
            if np.abs(change).max() < AIM and np.abs(change.sum(axis=1)).max() < 2 * TOLERANCE:
                break
            rule = finer
            if len(rule.points) >= MOST_POINTS_A_DRAW:
                break
        return rule

    def _at_each(self, values: NDArray, rule: QuadratureRule, guess: NDArray) -> NDArray:
        """Each subject's log likelihood, (D, m), which is −inf at values where any is undefined."""
        if len(values) <= self.subjects.copies:
            try:
                population = Population(self.subjects, values)
                return log_integrals(population, find_modes(population, guess, ROUGH), rule)
            except np.linalg.LinAlgError:
                if len(values) == 1:
                    return np.full((1, self.subjects.count), -np.inf)
        step = min(self.subjects.copies, -(-len(values) // 2))
        return np.concatenate([self._at_each(values[k : k + step], rule, guess) for k in range(0, len(values), step)])

    def _under(self, rule: QuadratureRule) -> Self:
        other = copy(self)
        other.rule = rule
        return other


def log_integrals(population: Population, modes: Modes, rule: QuadratureRule) -> NDArray:
    """Each subject's log likelihood, (D, m)."""
    total = np.full(modes.height.shape, -np.inf)
    for points, log_weights in _parts(population, rule):
        heights = np.concatenate([given.log_density() for _, given in population.at(modes.place(points))])
        total = np.logaddexp(total, special.logsumexp(heights + log_weights[:, None, None], axis=0))
    return total + modes.log_volume


def _parts(population: Population, rule: QuadratureRule) -> list[tuple[NDArray, NDArray]]:
    """The points and their log weights, in parts whose values of u fit in memory."""
    return [
        (rule.points[some], rule.log_weights[some]) for some in chunks(len(rule.points), prod(population.shape) + 1)
    ]


class _Differentiated:
    """The rule's value at one (β, θ), and the derivatives of that very value.

    The value is log|C| + log Σ wₖ exp f(û + Czₖ), where the mode û and the root C depend on the parameters. What they
    add to the gradient would vanish if the rule were exact. Without it, a line search would stall short of the top.
    """

    def __init__(self, population: Population, modes: Modes, rule: QuadratureRule) -> None:
        self._population = population
        self._modes = modes
        _, m, d = population.shape
        total = np.zeros(m)
        self.scores = np.zeros((m, population.beta.size + population.theta.size))
        self.least_variance = 0.0
        by_mode = np.zeros((m, d))
        by_root = np.zeros((m, d, d))
        for points, log_weights in _parts(population, rule):
            for some, given in population.at(modes.place(points)):
                weights = np.exp(given.log_density(True)[:, 0] - modes.height + log_weights[some, None])
                total += weights.sum(axis=0)
                self.scores += given.scores(weights)
                pull = given.gradient[:, 0] * weights[..., None]
                by_mode += pull.sum(axis=0)
                by_root += np.moveaxis(pull, 0, -1) @ points[some]
                self.least_variance = max(self.least_variance, float(np.exp(given.state.log_variances.min())))
        self.values = np.log(total) + modes.height[0] + modes.log_volume[0]
        self.scores /= total[:, None]
        if d:
            by_mode = by_mode / total[:, None] + self._follow_curvature(by_root / total[:, None, None])
            self._follow_mode(by_mode)

    def _follow_curvature(self, by_root: NDArray) -> NDArray:
        """Add the change through C, given ∂/∂C of the sum. Returns that change's derivative by û.

        It is tr(A·∂H) for the Hessian H of f, and so a sum of second differences along the eigenvectors of A.
        """
        modes = self._modes
        axes, curvatures, precisions = modes.axes[0], modes.curvatures[0], modes.precisions[0]
        scale = np.sqrt(precisions)
        turned = axes.mT @ by_root @ axes + scale[..., None] * np.eye(scale.shape[1])
        # The divided differences of the precisions by the curvatures, which are one unless those were raised.
        apart = curvatures[..., None] - curvatures[:, None]
        slope = np.minimum(curvatures, 1.0)[..., None] + np.zeros(apart.shape)
        np.divide(precisions[..., None] - precisions[:, None], apart, out=slope, where=np.abs(apart) > 1e-6)
        sizes, directions = np.linalg.eigh((turned + turned.mT) / 2 * slope / (scale[..., None] + scale[:, None]))
        steps = STEP * np.moveaxis(axes / scale[:, None] @ directions, -1, 0)
        weights = sizes.T / STEP**2
        moves = np.concatenate([steps, -steps, np.zeros_like(steps[:1])])
        return self._add(moves, np.concatenate([weights, weights, -2 * weights.sum(axis=0, keepdims=True)]))

    def _follow_mode(self, by_mode: NDArray) -> None:
        """Add the change through û, which moves by −H⁻¹ times the change in f's gradient."""
        axes, curvatures = self._modes.axes[0], np.maximum(self._modes.curvatures[0], 1e-6)
        along = np.einsum("mij,mi->mj", axes, by_mode) / np.sqrt(curvatures)
        size = np.linalg.norm(along, axis=1) + 1e-300
        step = STEP * np.einsum("mij,mj->mi", axes, along / np.sqrt(curvatures) / size[:, None])
        self._add(np.stack([step, -step]), np.stack([size, -size]) / (2 * STEP))

    def _add(self, moves: NDArray, weights: NDArray) -> NDArray:
        """Add the scores at some moves (k, m, d) from the modes, with signed weights. Returns the like sum by u."""
        by_mode = np.zeros(moves.shape[1:])
        for some, given in self._population.at(self._modes.u + moves[:, None]):
            self.scores += given.scores(weights[some])
            by_mode += np.einsum("kmd,km->md", given.gradient[:, 0], weights[some])
        return by_mode
