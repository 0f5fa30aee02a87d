"""The covariance G = ΛΛ' of one grouping's random effects: its parameters, priors and root."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.design.grid import Grid
from bayescov.design.groupings import Grouping
from bayescov.design.layout import Layout
from bayescov.design.least_squares import Scale
from bayescov.design.rank import independent_columns
from bayescov.priors import Prior
from bayescov.priors.scaled import orthonormalising_basis
from bayescov.structures.additive import Addend
from bayescov.structures.base import Values
from bayescov.structures.declarations import correlation
from bayescov.structures.forms import append
from bayescov.structures.parameter import Parameter, Quantity


class RandomEffects(Addend):
    """An SD for each term, and a partial correlation for each pair within one ``|`` term.

    A subject's own effects add ZGZ' to Σ. Any other grouping ties subjects together, and hands Λ to the likelihood.
    """

    by_group = False

    def __init__(self, grouping: Grouping, scale: Scale, typical: NDArray | None = None) -> None:
        self.grouping = grouping
        self.size = len(grouping.terms)
        self.layout = Layout(np.array([self.size]))
        self.free = grouping.block[self.layout.later] == grouping.block[self.layout.earlier]
        # For each entry of Λ, and for the one on its left, the place of a partial correlation or of an appended zero.
        places = np.full((self.size, self.size + 1), self.free.sum())
        places[self.layout.later[self.free], self.layout.earlier[self.free] + 1] = np.arange(self.free.sum())
        self._own_place = places[:, 1:]
        self._left_place = places[:, :-1]
        name = re.sub(r"\W", "_", grouping.name)
        self.sd_name = f"sd_{name}"
        self.correlation_name = f"correlation_{name}"
        # Between two terms a partial correlation is the correlation itself.
        self.partial_name = (
            f"partial_{self.correlation_name}" if np.bincount(grouping.block).max() > 2 else self.correlation_name
        )
        self.pair_dimension = f"{name}_pair"
        terms = grouping.terms
        later = self.layout.later[self.free]
        earlier = self.layout.earlier[self.free]
        self.pair_labels = [f"{terms[j]}, {terms[t]}" for j, t in zip(earlier, later, strict=True)]
        typical = _typical_sd(grouping, scale) if typical is None else typical
        # This prior vanishes at zero, where a correlation would lose its meaning.
        prior = Prior("Gamma", alpha=2, beta=2 / typical)
        per_response = self.size / (len(grouping.responses) or 1)
        self.start = typical * (0.6 if grouping.of_subjects else 0.35) / np.sqrt(per_response)
        self.parameters = [Parameter(self.sd_name, self.start, prior, 0.0, labels=terms, dimension=f"{name}_term")]
        if self.pair_labels:
            zeros = np.zeros(len(self.pair_labels))
            labelling: dict[str, Any] = {"labels": self.pair_labels, "dimension": self.pair_dimension}
            self.parameters.append(correlation(self.partial_name, zeros, **labelling))

    def root(self, values: Values, xp: Namespace = np) -> Array:
        """Λ, lower triangular, (..., q, q)."""
        sd = values[self.sd_name]
        if not self.pair_labels:
            return sd[..., None] * np.eye(self.size)
        # Λₜⱼ = sdₜ πₜⱼ Πₗ √(1 − π²ₜₗ) over l < j, for partial correlations π and πₜₜ = 1.
        partial = append(values[self.partial_name], 0.0, xp)
        left = xp.cumprod(xp.sqrt((1 - partial) * (1 + partial))[..., self._left_place], axis=-1)
        return (partial[..., self._own_place] + np.eye(self.size)) * left * sd[..., None]

    def covariance(self, values: Values) -> Array:
        """G, (..., q, q)."""
        root = self.root(values)
        return root @ root.mT

    def parameters_of(self, covariance: NDArray) -> dict[str, NDArray]:
        """The SDs and partial correlations of a positive definite G."""
        root = np.linalg.cholesky(covariance)
        # What is left of each term's variance, given the terms before each column.
        left = np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1]
        pairs = self.layout.later[self.free], self.layout.earlier[self.free]
        return {self.sd_name: np.sqrt(left[:, 0]), self.partial_name: root[pairs] / np.sqrt(left[pairs])}

    def loadings(self, values: Values, grid: Grid, xp: Namespace) -> Array:
        if not self.grouping.of_subjects:
            return None
        return self.grouping.placed(grid.designs[self.grouping.role], grid.response) @ self.root(values, xp)

    def extra(self, values: Values, xp: Namespace) -> Array:
        if self.grouping.of_subjects:
            return None
        return self.root(values, xp)[..., *np.divmod(np.arange(self.size**2), self.size)]

    def quantities(self, values: Values) -> dict[str, Quantity]:
        if self.partial_name == self.correlation_name:
            return {}
        later, earlier = self.layout.later[self.free], self.layout.earlier[self.free]
        sd = values[self.sd_name]
        rho = self.covariance(values)[..., later, earlier] / (sd[..., later] * sd[..., earlier])
        return {self.correlation_name: Quantity(rho, self.pair_labels, -1.0, 1.0, self.pair_dimension)}


def _typical_sd(grouping: Grouping, scale: Scale) -> NDArray:
    """The SD at which a term alone would account for its response's residuals, allowing for collinear terms."""
    scales = scale.responses or (scale,)
    typical = np.empty(len(grouping.terms))
    for k, columns in enumerate(np.split(np.arange(len(typical)), len(scales))):
        values = grouping.values[grouping.response == k][:, columns]
        # Where blocks repeat one another's columns, each is measured alone.
        block = np.zeros(len(columns)) if independent_columns(values).all() else grouping.block[columns]
        for own in (block == each for each in np.unique(block)):
            typical[columns[own]] = scales[k].sd * np.linalg.norm(orthonormalising_basis(values[:, own]), axis=1)
    return typical
