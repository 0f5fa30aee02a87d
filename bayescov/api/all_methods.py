"""Fit one model in every way, for `Model.compare_methods`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

from bayescov.analysis.checks.method_comparison import REFERENCE, MethodComparison
from bayescov.api.estimate import Estimate
from bayescov.api.posterior import Posterior
from bayescov.base.validation import tail_probability
from bayescov.errors import BayescovError, SpecificationError, held_warnings
from bayescov.results.fit import Fit
from bayescov.specification.problem import Problem


class Fittable(Protocol):
    """A model's ways of fitting."""

    @property
    def problem(self) -> Problem: ...
    def optimize(self, method: str) -> Estimate: ...
    def laplace(self, *, seed: int | None) -> Posterior: ...
    def sample(self, *, seed: int | None, engine: str) -> Posterior: ...


def compare_methods(
    model: Fittable, posterior: Posterior | None, level: float, seed: Any, sampling: Mapping[str, Any]
) -> MethodComparison:
    """See `Model.compare_methods`."""
    tail_probability(level)
    if posterior is None:
        engine = "pymc" if model.problem.space.prior.needs_graph else "numpy"
        posterior = model.sample(**{"engine": engine, **sampling}, seed=seed)
    elif not isinstance(posterior, Posterior) or posterior.model is not model or posterior.method != "nuts":
        raise SpecificationError(
            "posterior must come from this model's sample(). Call posterior.model.compare_methods(posterior), "
            "or leave it out."
        )
    elif sampling:
        raise SpecificationError(f"{', '.join(sampling)} would be ignored, as a posterior is given. Leave one out.")
    fits: dict[str, Fit] = {}
    notes = []
    for method in ("ML", "REML", "MAP", "Laplace"):
        fit: Estimate | Posterior
        try:
            with held_warnings():  # each fit's cautions go into the notes
                if method == "Laplace":
                    fit = model.laplace(seed=posterior.seed if seed is None else seed)
                else:
                    fit = model.optimize(method)
        except BayescovError as error:
            notes.append(f"{method} is left out: {error}")
            continue
        if isinstance(fit, Estimate) and not fit.converged:
            notes.append(f"{method} is left out, because it did not converge: {fit.solution.failure}.")
            continue
        fits[method] = fit
        notes += [f"{method}: {caution}" for caution in fit.cautions]
    notes += [f"{REFERENCE}: {caution}" for caution in posterior.cautions]
    return MethodComparison({**fits, REFERENCE: posterior}, notes, level)
