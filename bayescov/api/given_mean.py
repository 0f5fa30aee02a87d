"""The result of `Model.posterior_from` with ``mean=``."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import NoReturn

from bayescov.api.posterior import Posterior
from bayescov.errors import SpecificationError
from bayescov.fitting.sample.nuts import Chains
from bayescov.specification.specification import Specification

# The methods that need no formula for the mean. Any other is refused, so a new one must claim its place here.
OFFERED = frozenset(
    {
        *("summary", "diagnostics", "interval", "save"),
        *("covariance", "correlation", "decomposition", "scale_matrix", "variance_components", "plot_correlation"),
        *("check_regressogram", "plot_regressogram", "plot_profiles"),
        *("residuals", "mahalanobis", "autocorrelation", "plot_residuals", "plot_mahalanobis"),
        *("subject_weights", "plot_subject_weights"),
        *("loo", "compute_log_likelihood", "to_arviz", "arviz_groups", "label_parameters"),
    }
)


class GivenMeanPosterior(Posterior):
    """A posterior whose mean is known only by its draws at the data's own rows."""


def make_posterior(model: Specification, chains: Chains) -> Posterior:
    """Of the class that suits the chains."""
    return (Posterior if chains.mean_shifts is None else GivenMeanPosterior)(model, chains)


def _refusal(name: str) -> Callable[..., NoReturn]:
    def refuse(self: Posterior, *arguments: object, **options: object) -> NoReturn:
        """Refused: this needs a formula for the mean, or the model's priors."""
        raise SpecificationError(
            f"{name}() needs the model's own formula for the mean, and this posterior's mean is the trace's "
            f"{self.chains.settings['mean']!r}. Use ArviZ and pm.sample_posterior_predictive on your PyMC model, or "
            "write the mean in a Model's formula and leave mean= out."
        )

    return refuse


for _name, _ in inspect.getmembers(Posterior, inspect.isfunction):
    if not (_name.startswith("_") or _name in OFFERED):
        setattr(GivenMeanPosterior, _name, _refusal(_name))
