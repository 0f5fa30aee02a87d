"""The result of `Model.sample` and `Model.laplace`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

from bayescov.analysis.checks.sensitivity import log_priors, prior_sensitivity
from bayescov.analysis.crossvalidation.loo import Loo, leave_one_out
from bayescov.analysis.crossvalidation.pointwise import log_likelihood
from bayescov.api.check_methods import CheckMethods
from bayescov.api.output_methods import OutputMethods
from bayescov.api.plot_methods import PlotMethods
from bayescov.api.prediction_methods import PredictionMethods
from bayescov.base.tables import Table
from bayescov.errors import warn
from bayescov.results.posterior_draws import PosteriorDraws


class Posterior(PosteriorDraws, CheckMethods, PlotMethods, PredictionMethods, OutputMethods):
    """Draws from the posterior.

    Attributes
    ----------
    chains
        The draws as one array, with the sampler's statistics and settings.

    See Also
    --------
    Model.sample, Model.laplace : Make one.
    compare : Sets it against other posteriors.
    """

    def compute_log_likelihood(self, unit: str = "subject") -> Any:
        """Put the pointwise log likelihood into `idata`, for ArviZ's own functions, and return `idata`.

        Parameters
        ----------
        unit
            ``"subject"``, or ``"observation"`` for each measurement given the subject's others.
        """
        pointwise = {"y": log_likelihood(self.problem, self.values, unit)}
        return self._add_group("log_likelihood", pointwise, self._unit_labels(unit))

    def compute_log_prior(self) -> Any:
        """Put each block's log prior density, up to a constant, into `idata`, and return `idata`."""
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
        return prior_sensitivity(self, priors)
