"""A trial's missing-data analyses, as methods of every fit."""

from __future__ import annotations

import os
from collections.abc import Sequence

import pandas as pd

from bayescov.analysis.trials.events import Delta
from bayescov.analysis.trials.imputed_effects import imputed_differences
from bayescov.analysis.trials.side_by_side import analyse_trial
from bayescov.analysis.trials.tipping import DeltaRange, TippingPoint, tipping_point
from bayescov.base.tables import Table
from bayescov.base.writing import check_destination
from bayescov.results.effects import Effects


class TrialMethods(Effects):
    """A trial's missing-data analyses, as methods of every fit."""

    def imputed_differences(
        self,
        arm: str,
        *,
        reference: object = None,
        strategy: str = "MAR",
        covariates: str | Sequence[str] | None = None,
        events: pd.DataFrame | None = None,
        delta: Delta = 0,
        count: int | None = None,
        seed: int | None = None,
        level: float = 0.95,
    ) -> Table:
        """Each arm less the reference at each visit, by least squares on data completed under an assumption.

        An `Estimate` imputes conditional means, with the jackknife's standard errors. A `Posterior` draws multiple
        imputations, with Rubin's rules. Every subject of the data counts, measured or not.

        Parameters
        ----------
        arm, reference
            The column of randomised groups, and the level to compare with and to borrow from: by default, the first.
        strategy
            The mean after an event. ``"MAR"``: that of the subject's own arm. ``"JR"``: the reference arm's.
            ``"CR"``: the reference arm's, before the event too. ``"CIR"``: it changes as the reference arm's does.
            ``"LMCF"``: it stays as at the visit before.
        covariates
            Columns that the least squares adjust for, such as the baseline. There are none by default.
        events
            A row for each subject who has an event: the model's subject and time columns, with the first visit that
            is affected, and optionally a ``strategy`` of their own. By default it is the visit after each subject's
            last measurement. Measurements after an event that is not MAR are analysed, but the imputation model is
            fitted again without them.
        delta
            Added to the imputed values from the event on, on the scale of the formula's left side. A number serves
            every arm but the reference, and a dict gives one for each arm that it names.
        count, seed
            The number of imputations, and their seed: by default 1,000, and a posterior's own. With a ``count``, an
            `Estimate` too uses multiple imputation, as `impute` does.
        level
            The intervals' coverage.

        Returns
        -------
        The table of ``differences(arm, by=time)``. Multiple imputation adds ``mcse``, the estimate's Monte Carlo
        error, and ``missing_information``, the fraction of it.

        See Also
        --------
        tipping_point, impute

        References
        ----------
        Carpenter, J. R., Roger, J. H. and Kenward, M. G. (2013). J. Biopharm. Stat. 23, 1352–1371.
        Wolbers, M. and others (2022). Pharm. Stat. 21, 1246–1257.

        Examples
        --------
        >>> import bayescov as bc
        >>> model = bc.Model("bdi ~ (bdi_pre + treatment) * C(month)", bc.datasets.load("btheb"), "subject", "month")
        >>> fit = model.optimize("reml")
        >>> table = fit.imputed_differences("treatment", reference="TAU", strategy="JR", covariates=["bdi_pre"])
        >>> table["month"].tolist()
        [2, 3, 5, 8]
        """
        return imputed_differences(
            self,
            arm,
            reference=reference,
            strategy=strategy,
            covariates=covariates,
            events=events,
            delta=delta,
            count=count,
            seed=seed,
            level=level,
        )

    def tipping_point(
        self,
        arm: str,
        *,
        reference: object = None,
        strategy: str = "MAR",
        covariates: str | Sequence[str] | None = None,
        events: pd.DataFrame | None = None,
        delta: DeltaRange = None,
        visit: object = None,
        count: int | None = None,
        seed: int | None = None,
        level: float = 0.95,
    ) -> TippingPoint:
        """`imputed_differences` at one visit over a range of δ, with the δ at which the conclusion turns.

        One set of refits or imputations serves every δ. The other arguments are those of `imputed_differences`.

        Parameters
        ----------
        delta
            Values for every arm but the reference, such as ``range(11)``. A dict gives a range for one arm, or a grid
            for two, and may fix others at a number. The default range reaches the δ that erases the difference.
        visit
            By default, the last.

        Returns
        -------
        TippingPoint
            A table with a row for each δ and contrast, which also has ``tipping_point``, ``boundary`` and ``plot()``.
            The turning point is solved for, so it does not depend on the range's steps.
        """
        return tipping_point(
            self,
            arm,
            reference=reference,
            strategy=strategy,
            covariates=covariates,
            events=events,
            delta=delta,
            visit=visit,
            count=count,
            seed=seed,
            level=level,
        )

    def trial_report(
        self,
        path: str | os.PathLike[str],
        arm: str,
        *,
        reference: object = None,
        strategies: str | Sequence[str] | None = None,
        covariates: str | Sequence[str] | None = None,
        events: pd.DataFrame | None = None,
        delta: DeltaRange = None,
        visit: object = None,
        inference: str | None = None,
        count: int | None = None,
        seed: int | None = None,
        level: float = 0.95,
        title: str | None = None,
    ) -> None:
        """Write one self-contained HTML page: dropout, the model's differences, each strategy's, and the tipping point.

        The other arguments are those of `tipping_point`.

        Parameters
        ----------
        strategies
            Those to set side by side; by default, all five. The tipping point starts from the first.
        inference
            For the model's own differences, as in `differences`.
        """
        from bayescov.report.trial_page import write_trial_page

        check_destination(path)
        analysis = analyse_trial(
            self,
            arm,
            reference=reference,
            strategies=strategies,
            covariates=covariates,
            events=events,
            delta=delta,
            visit=visit,
            inference=inference,
            count=count,
            seed=seed,
            level=level,
        )
        write_trial_page(analysis, path, title)
