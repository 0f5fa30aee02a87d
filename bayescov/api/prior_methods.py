"""A model's priors: the table of them, and their check."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Self

import pandas as pd

from bayescov.analysis.checks.predictive import RegressogramCheck, check_prior
from bayescov.analysis.checks.prior_response import check_prior_response, mean_conflict
from bayescov.base.tables import Table
from bayescov.errors import held_warnings, warn
from bayescov.fitting.optimise.hyperparameters import hierarchical_solution
from bayescov.fitting.optimise.linearised import find_maximum
from bayescov.fitting.optimise.solution import Solution
from bayescov.specification.specification import Specification


class PriorMethods(Specification):
    """What a model says before it is fitted."""

    def check_prior(
        self,
        replicates: int | None = None,
        *,
        seed: int | None = None,
        level: float = 0.95,
        bins: int | None = None,
        executor: Executor | None = None,
    ) -> RegressogramCheck:
        """Compare the data's regressogram with those of data sets simulated from the priors, which must be proper.

        The arguments and the result are those of `Posterior.check_regressogram`. A regressogram does not depend on β,
        so this warns if β's prior rules out the data's mean, and `check_prior_response` shows more.
        """
        check = check_prior(self.problem, replicates=replicates, seed=seed, level=level, bins=bins, executor=executor)
        if caution := mean_conflict(self.problem, seed):
            warn(caution)
        return check

    def check_prior_response(self, replicates: int = 500, *, seed: int | None = None, level: float = 0.95) -> Table:
        """Compare the response with that of data sets simulated from the priors, which must be proper.

        Returns
        -------
        DataFrame
            For the response's mean, SD, minimum and maximum: the ``observed`` value, the simulated range and
            ``median``, and the ``share_below`` the observed. ``attrs["reach"]`` is the distance from the data's mean,
            in the data's SDs, within which a share ``level`` of the simulated measurements lie.
        """
        return check_prior_response(self.problem, replicates, seed, level)

    def prior_table(self) -> pd.DataFrame:
        """The prior of every single parameter."""
        return self.problem.space.prior_table()

    def _optimise(self, method: str, progress: bool) -> tuple[Self, Solution]:
        """The maximum, and its model: ML and REML keep fixed values, but have no place for hyperparameters."""
        space = self.problem.space
        if space.prior.is_separable:
            return self, find_maximum(self.problem, method, progress)
        if method == "map":
            return self, hierarchical_solution(self.problem)
        with held_warnings():  # they were given when this model was made
            plain = self.replace(priors=space.plan.fixed_by_title or None)
        return plain, find_maximum(plain.problem, method, progress)
