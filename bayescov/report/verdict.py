"""Whether a fit's numbers may be used at all."""

from __future__ import annotations

from bayescov.errors import DataError
from bayescov.results.point_estimate import PointEstimate
from bayescov.results.posterior_draws import PosteriorDraws

# Between 1.01 and this, chains are merely short, and a warning is enough.
UNMIXED_R_HAT = 1.05
TOLERATED_DIVERGENCES = 0.01
MAX_PARETO_K = 0.7


def has_converged(fit: PointEstimate | PosteriorDraws) -> bool:
    """False if the optimiser failed, the chains disagree, many draws diverged, or an approximation is poor."""
    if isinstance(fit, PointEstimate):
        return fit.converged
    found = fit.diagnostics()
    if "pareto_k" in found:
        return not found["pareto_k"] > MAX_PARETO_K
    return not (found["max_r_hat"] > UNMIXED_R_HAT or found["divergences"] > TOLERATED_DIVERGENCES * len(fit.values))


def require_convergence(fit: PointEstimate | PosteriorDraws) -> None:
    """Stop a section whose numbers would mislead."""
    if not has_converged(fit):
        raise DataError("The fit did not converge.")


def verdict(fit: PointEstimate | PosteriorDraws) -> list[str]:
    """The caution that opens the page of a fit that has not converged."""
    return [] if has_converged(fit) else ["This fit did not converge. Do not use its numbers."]
