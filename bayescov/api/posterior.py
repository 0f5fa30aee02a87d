"""The result of `Model.sample`, `Model.laplace` and `Model.posterior_from`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

from numpy.typing import NDArray

from bayescov.analysis.checks.sensitivity import log_priors, prior_sensitivity
from bayescov.analysis.crossvalidation.loo import Loo, leave_one_out
from bayescov.analysis.crossvalidation.pointwise import log_likelihood, values_for
from bayescov.api.fit_methods import FitMethods
from bayescov.base import compat
from bayescov.base.tables import Table
from bayescov.errors import SpecificationError, warn
from bayescov.results.posterior_draws import PosteriorDraws, label_by_draw, unit_coordinates


class Posterior(PosteriorDraws, FitMethods):
    """Draws from the posterior.

    Attributes
    ----------
    chains
        The draws as one array, with the sampler's statistics and settings.

    See Also
    --------
    Model.sample, Model.laplace, Model.posterior_from : Make one.
    compare : Sets it against other posteriors.
    """

    def to_arviz(self, unit: str = "subject", seed: int | None = None, *, prior: bool | None = None) -> Any:
        """New ArviZ data with every standard group, for ArviZ's own plots and statistics.

        The groups are ``posterior``, ``sample_stats``, ``log_likelihood``, ``log_prior``, ``observed_data``,
        ``constant_data``, ``posterior_predictive``, ``prior`` and ``prior_predictive``. The variable ``y`` has one
        value per measurement, in order of subject and time, which ``constant_data`` gives. The groups of ``by=`` are a
        dimension named after that column.

        Where subjects share random effects, the log likelihood is conditional on their draws, ``effect_<grouping>``,
        and the predictive draws are for new levels.

        Parameters
        ----------
        unit
            Of the log likelihood: ``"subject"``, or ``"observation"`` for each measurement given the subject's
            others. LOO-PIT needs the latter.
        seed
            For the prior and predictive draws. By default the posterior's.
        prior
            Whether to have ``prior`` and ``prior_predictive``. By default they are there unless a prior is flat or
            is not the model's; with True, that is an error. A draw whose Σ is singular to rounding error has no place
            in ``prior_predictive``, whose ``note`` counts them. True makes that a warning.
        """
        from bayescov.analysis.arviz_groups import to_arviz

        return to_arviz(self, unit, seed, prior)

    def compute_log_likelihood(self, unit: str = "subject") -> Any:
        """Put the pointwise log likelihood into `idata`, for ArviZ's own functions, and return `idata`.

        Parameters
        ----------
        unit
            ``"subject"``, or ``"observation"`` for each measurement given the subject's others.
        """
        pointwise = {"y": log_likelihood(self.problem, values_for(self, unit), unit, shifts=self.mean_shifts)}
        return self._add_group("log_likelihood", pointwise, unit_coordinates(self.design.panel, unit))

    def compute_log_prior(self) -> Any:
        """Put each block's log prior density, up to a constant, into `idata`, and return `idata`."""
        self._require_model_priors("compute_log_prior", "Use pm.compute_log_prior on your own model.")
        return self._add_group("log_prior", log_priors(self.problem, self.values), {})

    def loo(
        self,
        unit: str = "subject",
        *,
        refit: bool | Iterable[Any] = False,
        seed: int | None = None,
        executor: Executor | None = None,
    ) -> Loo:
        """Leave-one-out cross-validation by Pareto-smoothed importance sampling. Warns about a high Pareto k.

        Parameters
        ----------
        unit
            ``"subject"`` predicts a new subject. ``"observation"`` predicts one measurement from the subject's
            others and everyone else's.
        refit
            True samples afresh without each subject whose Pareto k is high. A list names the subjects.
        seed, executor
            For the refits. The seed is by default the posterior's.

        Returns
        -------
        Loo
            With ``elpd``, ``se``, ``p``, ``pareto_k``, ``pointwise`` and ``plot()``.
        """
        if not (isinstance(refit, bool) and not refit):
            self._require_model_priors("A refit", "Leave refit out, or refit your own model.")
        result = leave_one_out(self, unit, refit, seed, executor)
        for caution in result.cautions:
            warn(caution)
        return result

    def prior_sensitivity(self, priors: str | Sequence[str] | None = None) -> Table:
        """Each parameter's sensitivity to a power of the ``prior`` and of the ``likelihood``, with a ``diagnosis``.

        Parameters
        ----------
        priors
            The blocks whose priors are scaled, such as ``"beta"``. The default is all.
        """
        self._require_model_priors("prior_sensitivity", "Use pm.compute_log_prior and az.psens on your own model.")
        return prior_sensitivity(self, priors)

    def _require_model_priors(self, purpose: str, remedy: str) -> None:
        if not self.has_model_priors:
            raise SpecificationError(f"{purpose} would use this model's priors, and the trace has others. {remedy}")

    def _add_group(self, group: str, arrays: dict[str, NDArray], coords: dict[str, NDArray]) -> Any:
        compat.set_group(self.idata, group, label_by_draw(arrays, self.chains.values.shape[:2], coords))
        return self.idata
