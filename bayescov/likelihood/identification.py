"""Directions in θ that no data of this design could inform, and what depends on them."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.design.design import Design
from bayescov.design.groupings import Grouping
from bayescov.design.rank import independent_columns
from bayescov.errors import IdentificationError, listing
from bayescov.likelihood.information import Information, chain_jacobian
from bayescov.likelihood.joint import Likelihood
from bayescov.likelihood.solvers.base import Matrix, Solver
from bayescov.likelihood.spectra import null_space, submatrix
from bayescov.structures.base import Structure
from bayescov.structures.random_covariance import RandomEffects
from bayescov.structures.stationary import Independent

# A condition number of Z past which rounding error may hide what its variances add.
NEARLY_COLLINEAR = 1e4


class Identification:
    """The structural null space, found at a point with no special values.

    Parameters that only reach visits or pairs that nobody has are tolerated, and what depends on
    them is reported as NaN. Parameters that duplicate each other are refused.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.bound = bound = likelihood.bound
        self.point = bound.generic_point()
        self.null = np.empty((bound.size, 0))
        hierarchical = bound.declared.is_hierarchical
        if hierarchical or bound.size == 0 or (bound.linear and _sees_everything(likelihood)):
            return
        jacobian = self._find_null(likelihood, likelihood.solver)
        # An estimate of the information may miss a direction that few subjects inform, but never invents one.
        if self.nullity and not likelihood.solver.has_expected_information and likelihood.solvers.expected:
            self._find_null(likelihood, likelihood.solvers.expected)
        if self.nullity:
            self._refuse_absorbed_effects()
            self._refuse_redundancy(jacobian)

    def _find_null(self, likelihood: Likelihood, solver: Solver) -> Matrix:
        """Set ``null`` from the solver's information, and return ∂z/∂u."""
        coordinates = self.bound.coordinates
        flat, by_theta = self.bound.linearise(coordinates.values(self.point))
        jacobian = chain_jacobian(coordinates, self.point, by_theta)
        state = likelihood.factorise(solver, flat)
        # Any residuals serve, so the mean need not be fitted again.
        information = likelihood.information(solver, state, flat, jacobian, likelihood.centred.values[:, -1:])
        # The model of the latent values vouches for its own parameters.
        latent = [each.name for addend in self.bound.declared.addends if addend.is_latent for each in addend.parameters]
        for name in latent:
            np.einsum("ii->i", information)[self.bound.declared.blocks[name].place] += 1.0
        self.null = null_space(information)
        return jacobian

    @property
    def nullity(self) -> int:
        """How many parameters the data cannot determine."""
        return self.null.shape[1]

    def rank(self, likelihood: Likelihood) -> int:
        """How many directions the likelihood depends on, also where a hierarchical prior determines the rest."""
        alone = copy(self)
        alone._find_null(likelihood, likelihood.solvers.expected or likelihood.solver)
        return self.bound.size - alone.nullity

    def hidden(self, function: Callable[[NDArray], NDArray]) -> NDArray | bool:
        """A mask of the values of ``function(θ)``, which takes batches, that the data cannot determine."""
        if not self.nullity:
            return False
        random = np.random.default_rng(0)
        inside = random.normal(size=(2, self.nullity)) @ self.null.T
        directions = 1e-5 * np.concatenate([inside, random.normal(size=(3, self.bound.size))])
        values = self.bound.coordinates.values
        change = np.abs(function(values(self.point + directions)) - function(values(self.point - directions)))
        return change[:2].max(axis=0) > 1e-6 * change[2:].max(axis=0)

    def _refuse_absorbed_effects(self) -> None:
        declared = self.bound.declared
        hidden = np.asarray(self.hidden(lambda theta: theta))
        groupings = [
            addend.grouping
            for addend in declared.addends
            if isinstance(addend, RandomEffects)
            and any(hidden[declared.blocks[each.name].place].any() for each in addend.parameters)
        ]
        if groupings:
            raise IdentificationError(
                f"The random effects of {listing(each.name for each in groupings)} cannot be identified beside "
                f"{declared.structure!r}: the data do not determine {listing(declared.blocks.titles[hidden], 6)}. "
                f"{_remedy(groupings, declared.structure.written)}"
            )

    def _refuse_redundancy(self, jacobian: Any) -> None:
        bound = self.bound
        titles = self.bound.declared.blocks.titles
        if bound.structure.nugget and np.any(
            self.hidden(lambda theta: theta[:, bound.declared.blocks["nugget_sd"].place])
        ):
            raise IdentificationError(
                f"The nugget cannot be identified: on these visits {bound.structure!r} can absorb τ²I, so every τ "
                "fits equally well. Leave nugget out, or choose a structure with fewer parameters."
            )
        gram = jacobian.T @ jacobian
        acting = gram.diagonal() > 1e-24
        redundant = null_space(submatrix(gram, acting))
        if redundant.size:
            involved = titles[acting][np.abs(redundant).max(axis=1) > 1e-4]
            raise IdentificationError(
                f"{bound.structure!r} has more parameters than these visits can identify: {listing(involved)} can "
                "be traded against each other without changing Σ. Fix or remove one of them."
            )


def _remedy(groupings: list[Grouping], structure: Structure) -> str:
    """Why some random effects are not identified, and what would work."""
    for grouping in groupings:
        name = grouping.name
        columns = (grouping.values / np.linalg.norm(grouping.values, axis=0))[:, independent_columns(grouping.values)]
        if np.linalg.cond(columns) > NEARLY_COLLINEAR:
            return (
                f"The terms {listing(grouping.terms)} are almost collinear, as a time that is far from zero is with "
                f"the intercept. Centre the variable, as in (1 + center(time) | {name}), or use poly() for its powers."
            )
        if not grouping.is_determined(beside_errors=True):
            if grouping.is_determined():
                cause = f"Each {name} has too few measurements to tell its effects from the errors."
                other = "With an effect for each visit, leave the term out and use Unstructured()."
            else:
                cause = f"Some terms do not vary apart within any {name}, as when a factor is constant there."
                other = f"For a variance in each level of a factor, write (0 + factor || {name})."
            if grouping.is_determined(correlated=False, beside_errors=True):
                return f"{cause} Write || for |, which leaves out the correlations, or use fewer terms. {other}"
            return f"{cause} Use fewer terms. {other}"
    if len(groupings) > 1:
        return "These factors divide the data alike. Keep one of them."
    if structure == Independent():
        return "The errors already hold what these effects would add. Leave the term out, or use fewer terms."
    return "The structure already holds what these effects would add. Leave the term out, or use Independent()."


def refuse_unless_one_series_suffices(likelihood: Likelihood, p: int) -> None:
    """Refuse a structure that a single subject cannot determine once the p mean coefficients are fitted."""
    bound = likelihood.bound
    n = likelihood.n_measurements
    if bound.size + p >= n:
        raise IdentificationError(f"{n} measurements cannot determine {bound.size + p} parameters.")
    information = Information(likelihood, bound.generic_point(), restricted=True)
    if null_space(information.expected).shape[1] > null_space(information.fisher).shape[1]:
        raise IdentificationError(f"The mean absorbs a part of {bound.structure!r}, such as the subject's own level.")


def _sees_everything(likelihood: Likelihood) -> bool:
    """Whether some subject completes each series, and the factors determine the parameters of each group."""
    bound = likelihood.bound
    patterns = likelihood.patterns
    complete = patterns.lengths == bound.grid.lengths[patterns.series]
    has_pairs = bound.design.groups is None or all(
        grid.longest == bound.grid.longest for _, grid in bound.design.sections
    )
    return has_pairs and len(np.unique(patterns.series[complete])) == len(bound.grid.lengths)


def refuse_fixed_groupings(design: Design) -> None:
    """Refuse random effects that the mean also has as fixed ones, as in ``site + (1 | site)``."""
    for grouping in design.groupings:
        if len(grouping.levels) > design.p or grouping is design.own:
            continue
        basis = design.matrix() @ design.ols.inverse
        for term, values in zip(grouping.terms, grouping.values.T, strict=True):
            columns = sparse.csr_array((values, (grouping.codes, np.arange(len(values)))))
            if np.sum((columns @ basis) ** 2) > (1 - 1e-9) * (values @ values):
                raise IdentificationError(
                    f"The mean already gives each level of {grouping.name!r} its own {term}, so nothing is left for "
                    "a random one. Keep either the fixed term or the random term."
                )
