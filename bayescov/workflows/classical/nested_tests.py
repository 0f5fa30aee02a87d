"""Likelihood-ratio and score tests of nested fits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.api.estimate import Estimate
from bayescov.base.tables import Table, with_notes
from bayescov.errors import ConvergenceWarning, IdentificationError, SizeError, SpecificationError, listing, warn
from bayescov.likelihood.information import Information
from bayescov.likelihood.spectra import generalised_inverse, null_space
from bayescov.structures.random_covariance import RandomEffects
from bayescov.workflows.alignment import align, place_mean, recoding_constant, refuse_other_measures
from bayescov.workflows.classical.correlation_embedding import embed_correlations
from bayescov.workflows.classical.embedding import Embedding, embed
from bayescov.workflows.classical.own_nesting import added_own_effects
from bayescov.workflows.classical.shared_nesting import added_shared_effects, added_tails

BOTH = "The two fits"


@dataclass(frozen=True, eq=False)
class Nested:
    """Two fits, checked to be nested.

    Attributes
    ----------
    beta : (p,)
        The smaller fit's mean, in the larger one's coefficients.
    gain
        The larger fit's log likelihood less the smaller one's.
    """

    smaller: Estimate
    larger: Estimate
    beta: NDArray
    embedding: Embedding | None
    gain: float

    @property
    def adds_one(self) -> bool:
        """Whether there is one more covariance parameter, so that none can lose its effect at another's bound."""
        return self.larger.n_covariance_parameters == self.smaller.n_covariance_parameters + 1

    @property
    def adds_one_variance(self) -> bool:
        """Whether the null is one parameter at its bound, or one random effect with its correlations.

        The ratio then follows an equal mixture of two χ² (Stram and Lee 1994).
        """
        boundary = [] if self.embedding is None else self.embedding.boundary
        if self.adds_one:
            return len(boundary) == 1
        counts = [sum(len(each.terms) for each in fit.design.groupings) for fit in (self.smaller, self.larger)]
        is_sd = [name.startswith("sd_") for name in boundary]
        same_structure = _n_beside_effects(self.smaller) == _n_beside_effects(self.larger)
        return counts[1] == counts[0] + 1 and sum(is_sd) == 1 and same_structure

    def table(self, name: str, statistic: float) -> Table:
        """The test as one row, with its notes."""
        df = self.larger.n_parameters - self.smaller.n_parameters
        p_value = float(special.chdtrc(df, statistic))
        notes = [
            f"{role}: {fit.model.formula}, {fit.model.covariance!r}; {fit.title}, log likelihood "
            f"{fit.log_likelihood:.3f}, {fit.n_parameters} parameters."
            for role, fit in (("Null", self.smaller), ("Alternative", self.larger))
        ]
        if self.embedding is None:
            notes.append("The series are too long to check that the structures are nested, or for a boundary.")
        elif boundary := self.embedding.boundary:
            notes.append(f"The null lies on the boundary for {listing(boundary)}, so the χ² p-value is not exact.")
            if self.adds_one_variance and not self.smaller.boundary and name != "score":
                fewer = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic < 1e-6)
                notes[-1] += f" An equal mixture of χ² on {df - 1} and {df} df gives p = {(p_value + fewer) / 2:.4g}."
            if self.embedding.approached:
                notes.append("The larger structure reaches the null only in the limit, so nesting is not confirmed.")
        test = {"statistic": statistic, "df": df, "p_value": p_value}
        return with_notes(pd.DataFrame(test, index=pd.Index([name], name="test")), notes)


def _n_beside_effects(fit: Estimate) -> int:
    """The covariance parameters that are not those of random effects."""
    declared = fit.problem.bound.declared
    names = [each.name for term in declared.addends if isinstance(term, RandomEffects) for each in term.parameters]
    return fit.n_covariance_parameters - sum(len(declared.blocks[name].labels) for name in names)


def likelihood_ratio_test(first: Estimate, second: Estimate) -> Table:
    """Test the fit with fewer parameters against the other, by twice the gain in log likelihood.

    Both must be ML fits, or REML fits with the same mean, to the same rows. Fits that are not nested
    are refused, and a null on the boundary is noted.

    Returns
    -------
    One row: ``statistic``, ``df`` and the χ² ``p_value``.
    """
    pair = _nest(first, second)
    if pair.gain < -1e-4 - first.integration_error - second.integration_error:
        warn(
            f"The larger model's log likelihood is {-pair.gain:.4g} below the smaller one's, so its fit is only a "
            "local maximum. Do not use this test.",
            ConvergenceWarning,
        )
    return pair.table("likelihood ratio", max(2 * pair.gain, 0.0))


def score_test(first: Estimate, second: Estimate) -> Table:
    """Rao's test: the larger model's score and expected information, at the smaller model's estimate.

    It takes and returns the same as `likelihood_ratio_test`.
    """
    for fit in (first, second):
        if isinstance(fit, Estimate) and fit.problem.latent is not None:
            fit.problem.require("score_test")
    pair = _nest(first, second)
    pair.larger.problem.require("score_test")
    if pair.embedding is None:
        raise SizeError("These series are too long for the score test. Use bc.likelihood_ratio_test.")
    problem, u, restricted = pair.larger.problem, pair.embedding.u, pair.larger.method == "reml"
    information = Information(problem.likelihood.linearised(pair.beta), u, restricted)
    coordinates = problem.bound.coordinates
    p = problem.design.p
    if restricted:
        statistic, score = 0.0, information.profile.gradient
    else:
        gradient = problem.likelihood.joint(np.r_[pair.beta, coordinates.values(u)])[1]
        statistic, score = gradient[:p] @ information.profile.beta_covariance @ gradient[:p], gradient[p:]
    score, expected, nullity = coordinates.chain(u, score), information.expected, problem.identification.nullity
    irregular = pair.smaller.boundary or not pair.embedding.exact or (pair.embedding.boundary and not pair.adds_one)
    if irregular or null_space(expected, 1e-9).shape[1] > nullity:
        raise IdentificationError(
            "The score test does not exist here: the smaller fit is on a boundary, or some parameters of the larger "
            "model may have no effect under the null. Use bc.likelihood_ratio_test."
        )
    return pair.table("score", float(statistic + score @ generalised_inverse(expected, nullity) @ score))


def _nest(first: Estimate, second: Estimate) -> Nested:
    for fit in (first, second):
        if not isinstance(fit, Estimate) or fit.method == "map":
            raise SpecificationError(
                f"The test needs fits from optimize('ml') or optimize('reml'), but got a "
                f"{getattr(fit, 'title', type(fit).__name__)}. For posteriors, use bc.compare."
            )
        fit.problem.require("likelihood_ratio")
        if not fit.converged:
            raise SpecificationError(
                f"The fit of {fit.model.covariance!r} did not converge, so it has no maximum to test. Simplify it."
            )
    if first.method != second.method:
        raise SpecificationError("One fit is ML and the other REML. Use the same method; ML if the means differ.")
    smaller, larger = sorted((first, second), key=lambda fit: fit.n_parameters)
    small, large = smaller.design, larger.design
    alignment = align(small, large, BOTH)
    refuse_other_measures(smaller.problem, larger.problem, alignment, BOTH)
    shift = recoding_constant(small, large, alignment, BOTH) if first.method == "reml" else 0.0
    if smaller.n_parameters == larger.n_parameters:
        raise SpecificationError(
            f"Both fits have {first.n_parameters} parameters, so neither is nested in the other. Use bc.compare."
        )
    beta = place_mean(small, smaller.solution.values[smaller.space.beta], larger.problem, alignment.measurements)
    if beta is None:
        raise _other_means(smaller, larger)
    added = added_shared_effects(smaller, larger, alignment.measurements) + added_tails(smaller, larger)
    if small.own or large.own:
        added += added_own_effects(smaller, larger, alignment.measurements)
    embedding = (embed_correlations if larger.problem.family.is_discrete else embed)(
        smaller, larger, alignment.subjects
    )
    if embedding is not None:
        embedding = replace(embedding, boundary=[*embedding.boundary, *added])
    fewer = larger.n_covariance_parameters < smaller.n_covariance_parameters
    if fewer or (embedding is not None and not (embedding.exact or embedding.approached)):
        raise SpecificationError(
            f"The fits are not nested: {larger.model.covariance!r} cannot reproduce the fitted "
            f"{smaller.model.covariance!r}, counting random effects, weights and fixed values. Use bc.compare."
        )
    gain = larger.log_likelihood + shift - smaller.log_likelihood
    return Nested(smaller, larger, beta, embedding, gain)


def _other_means(smaller: Estimate, larger: Estimate) -> SpecificationError:
    if not (smaller.design.mean.is_linear and larger.design.mean.is_linear):
        return SpecificationError(
            "The fits are not nested. Nonlinear means are nested only if they have the same expression, and each "
            "parameter's formula contains the other's, with its fixed values. Use bc.compare."
        )
    return SpecificationError(
        f"The fits are not nested: the mean {larger.model.formula!r} does not contain {smaller.model.formula!r}, "
        "counting offsets, fixed coefficients and equal_at_baseline. Use bc.compare."
    )
