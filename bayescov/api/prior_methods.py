"""A model's priors: the table of them, and their check."""

from __future__ import annotations

from concurrent.futures import Executor

import pandas as pd

from bayescov.analysis.checks.predictive import RegressogramCheck, check_prior
from bayescov.specification.arguments import Specification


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

        The arguments and the result are those of `Posterior.check_regressogram`.
        """
        return check_prior(self.problem, replicates=replicates, seed=seed, level=level, bins=bins, executor=executor)

    def prior_table(self) -> pd.DataFrame:
        """The prior of every single parameter."""
        return self.problem.space.prior_table()
