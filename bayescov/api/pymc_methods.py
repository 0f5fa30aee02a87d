"""A model's ways into PyMC, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from bayescov.api.posterior import Posterior
from bayescov.errors import ConvergenceWarning, warn
from bayescov.report.verdict import has_converged
from bayescov.specification.specification import Specification

if TYPE_CHECKING:
    import pymc as pm


class PyMCMethods(Specification):
    """A model's ways into PyMC, and back."""

    def build(self, *, deterministics: bool = False) -> pm.Model:
        """The textbook ``pm.Model``, to inspect, extend or sample yourself.

        It has the priors, Σ⁻¹ = T'D⁻¹T in the graph, and the observed multivariate normal ``y`` with
        dimensions (subject, occasion). Missed visits hold zero and do not enter the likelihood.

        Parameters
        ----------
        deterministics
            Also name ``mu``, shaped like ``y``, and the matrices ``T``, ``D`` and ``precision`` of all occasions.
            They have a leading ``subject`` dimension unless all subjects share one Σ.

        See Also
        --------
        RepeatedNormal : The same likelihood under a mean of your own.
        """
        from bayescov.fitting.pymc.textbook import build_model

        return build_model(self.problem, deterministics)

    def posterior_from(self, trace: object, *, names: Mapping[str, str] | None = None, prefix: str = "") -> Posterior:
        """A `Posterior` from any sampler's draws of this model's blocks, under any priors.

        The trace must have this model's likelihood. That is checked against its ``log_likelihood`` group, which
        ``pm.compute_log_likelihood`` adds. Without the group, variables that the model lacks draw a warning.

        Parameters
        ----------
        trace
            ArviZ data of either generation, an xarray Dataset, or a dict of arrays (chains, draws, ...). A block may
            be a deterministic. Its entries are matched by label if they have the model's, and otherwise by position.
        names
            Your variables' names where they differ, such as ``{"beta": "b"}``.
        prefix
            That given to `RepeatedNormal`. It applies to every block not in ``names``.

        Raises
        ------
        DataError
            If a block is missing, or the trace's log likelihood is not this model's.
        """
        from bayescov.analysis.trace_reading import read_trace

        posterior = Posterior(self, read_trace(self.problem, trace, names, prefix))
        if doubt := posterior.chains.settings.get("doubt"):
            warn(doubt)
        if not has_converged(posterior):
            warn(" ".join(caution for caution in posterior.cautions if caution != doubt), ConvergenceWarning)
        return posterior
