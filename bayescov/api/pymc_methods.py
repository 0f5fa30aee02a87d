"""A model's ways into PyMC."""

from __future__ import annotations

from typing import Any

from bayescov.specification.arguments import Specification


class PyMCMethods(Specification):
    """A model's ways into PyMC."""

    def build(self) -> Any:
        """The textbook ``pm.Model``, to inspect, extend or sample yourself.

        It has the priors, Σ⁻¹ = T'D⁻¹T in the graph, and the observed multivariate normal ``y`` with
        dimensions (subject, occasion). Missed visits hold zero and do not enter the likelihood.
        """
        from bayescov.fitting.textbook import build_model

        return build_model(self.problem)
