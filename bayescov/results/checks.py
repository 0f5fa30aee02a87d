"""Model checks, as methods of every fit."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import TYPE_CHECKING

from bayescov.results.fit import Fit

if TYPE_CHECKING:
    from bayescov.checks.predictive import RegressogramCheck


class Checks(Fit):
    """Model checks, as methods of every fit."""

    def check_regressogram(
        self,
        replicates: int | None = None,
        *,
        seed: int | None = None,
        level: float = 0.95,
        bins: int | None = None,
        executor: Executor | None = None,
    ) -> RegressogramCheck:
        """Compare the data's regressogram with those of data sets simulated from the fit.

        Each replicate has the data's subjects, covariates and missed visits, and its regressogram is
        taken just as the data's is. A posterior gives each one its own draw; an estimate is plugged in.

        Parameters
        ----------
        replicates
            By default 1,000 for complete data, and 200 where each regressogram takes a fit.
        level
            Of the predictive intervals.
        bins
            Bin lag and time, as in `regressogram`.
        executor
            Runs the replicates, with the same results.

        Returns
        -------
        RegressogramCheck
            With ``points``, ``overall`` and ``plot()``.
        """
        from bayescov.checks.predictive import check_fit

        return check_fit(self, replicates=replicates, seed=seed, level=level, bins=bins, executor=executor)
