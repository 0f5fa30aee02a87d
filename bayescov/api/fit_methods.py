"""The methods that `Estimate` and `Posterior` share. They document and call the layers below."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayescov.analysis.checks.predictive import RegressogramCheck, check_fit
from bayescov.analysis.checks.quantile_residuals import residuals_of
from bayescov.analysis.checks.residuals import Residuals
from bayescov.analysis.checks.shares import ShareCheck, check_shares
from bayescov.analysis.prediction.predict import predict
from bayescov.analysis.prediction.predicted_draws import predicted_draws
from bayescov.analysis.prediction.simulation import simulate_fit
from bayescov.analysis.prediction.single_subjects import have_own_curves, subject_pictures
from bayescov.analysis.random_effects import choose_grouping, random_effects, variance_components
from bayescov.analysis.regressograms.bins import Bins
from bayescov.analysis.regressograms.overlay import draw_fit
from bayescov.analysis.storage.archive import save
from bayescov.analysis.trials.completed import impute_trial
from bayescov.analysis.trials.events import Delta, read_delta, read_events
from bayescov.analysis.trials.imputed_effects import analyse, prepare
from bayescov.analysis.trials.jackknife import Running
from bayescov.analysis.trials.side_by_side import analyse_trial
from bayescov.analysis.trials.tipping import DeltaRange, TippingPoint, locate_visit, read_ranges, tip
from bayescov.base.requirements import Trait
from bayescov.base.tables import Table
from bayescov.base.validation import tail_probability
from bayescov.base.writing import check_destination
from bayescov.errors import SpecificationError
from bayescov.results.fit import Fit
from bayescov.results.labelled_draws import wants_draws
from bayescov.results.series import choose_series

if TYPE_CHECKING:
    from xarray import DataArray


class FitMethods(Fit):
    """What every fit of a `Model` offers."""

    # Predictions

    def predict(
        self,
        new_data: Any = None,
        *,
        kind: str | None = None,
        given: Any = None,
        level: float = 0.95,
        draws: bool = False,
    ) -> pd.DataFrame | DataArray:
        """Predict the mean or a new measurement, in the population or given a subject's observed visits.

        Values are on the scale of the formula's left side. Nothing is random, and no row alters another's result.

        Parameters
        ----------
        new_data
            Rows in any order; by default, the model's data. The population mean needs only the mean formula's
            columns. A measurement also needs the time and the covariance's columns, and ``given`` the subject.
        kind
            ``"mean"``, or ``"measurement"``, whose interval includes the scatter about the mean. The default is
            the mean, but a measurement when ``given`` is set. ``"subject"`` is the mean plus the predicted random
            effects of the row's subject and site, as lme4's ``predict`` gives it. ``"typical"`` is the mean of a
            subject whose effects are zero, which is not the population's if they enter a curve nonlinearly.
        given
            The responses to condition on: ``"data"`` for the model's, ``"new_data"`` for those in ``new_data``,
            or a data frame of visits. A row at a visit that was observed gets that value back.
        level
            The intervals' probability.
        draws
            For a `Posterior`: return an ``xarray.DataArray`` (chain, draw, row) in place of the table. Measurements
            are then drawn jointly, from the posterior's seed.

        Returns
        -------
        DataFrame
            ``estimate``, ``standard_error``, ``lower`` and ``upper``, with the input's order and index. A row
            that lacks a covariate, or that the data cannot determine, is NaN, with a warning.
            With several responses each row comes once for each, and ``response`` names it.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayescov as bc
        >>> model = bc.Model("distance ~ age", bc.datasets.load("dental"), "subject", "age", bc.Exponential())
        >>> later = pd.DataFrame({"subject": ["M01"], "age": [15]})
        >>> list(model.optimize("reml").predict(later, given="data"))
        ['estimate', 'standard_error', 'lower', 'upper']
        """
        if wants_draws(draws):
            if level != 0.95:
                raise SpecificationError("level sets a table's intervals, and draws=True gives none. Leave it out.")
            return predicted_draws(self, new_data, kind, given)
        return predict(self, new_data, kind, given, level)

    def impute(
        self,
        count: int = 20,
        *,
        strategy: str = "MAR",
        arm: str | None = None,
        reference: object = None,
        events: pd.DataFrame | None = None,
        delta: Delta = 0,
        new_data: Any = None,
        indicator: str | None = None,
        seed: int | None = None,
    ) -> list[pd.DataFrame]:
        """Multiple imputations of missed visits: missing at random, or under a trial's other assumptions.

        Each has its own draw of the parameters, from the posterior or from an estimate's large-sample
        distribution, so Rubin's rules apply.

        Parameters
        ----------
        count
            The number of completed data sets.
        strategy, arm, reference, events, delta
            As in `imputed_differences`. ``"JR"``, ``"CR"``, ``"CIR"`` and ``delta`` need the ``arm``. They need the
            ``reference`` too, unless the arm is a categorical column whose first level it is.
        new_data
            Other subjects' rows to complete; by default, the model's data.
        indicator
            The name of a column to add, which is True where the response is imputed. Several responses get one
            each, as in ``imputed_weight``.
        seed
            The same seed gives the same imputations.

        Returns
        -------
        list of DataFrame
            The data's rows and columns with empty responses filled in. Under shared occasions they are followed by
            a row for each absent visit whose covariates are constant within subjects or fixed by time.

        See Also
        --------
        imputed_differences : Imputes and analyses in one call.
        pool : Combines your own analyses.
        """
        return impute_trial(
            self,
            count,
            strategy=strategy,
            arm=arm,
            reference=reference,
            events=events,
            delta=delta,
            new_data=new_data,
            indicator=indicator,
            seed=seed,
        )

    def simulate(self, new_data: Any = None, *, count: int | None = None, seed: int | None = None) -> Any:
        """Draw the response afresh: at the estimate, or with one posterior draw for each data set.

        The arguments and the result are those of `bayescov.simulate`.
        """
        return simulate_fit(self, new_data, count, seed)

    # A trial's missing data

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
        executor: Executor | None = None,
        progress: bool = True,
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
            What the least squares adjust for: columns such as ``"base"``, or terms as in a formula, such as
            ``"np.log(base)"``, ``"base * sex"`` or ``"offset(base)"``. There are none by default.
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
        executor
            Shares out the jackknife's refits, and changes no result. Multiple imputation takes none.
        progress
            Show progress on standard error, if the work lasts.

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
        tail_probability(level)
        ancova = prepare(self, "imputed_differences", arm, reference, covariates)
        shifts = read_delta(ancova.arms, delta)
        assumed = read_events(ancova.trial, strategy, events)
        return analyse(self, assumed, ancova, count, seed, Running(executor, progress)).table(shifts, level)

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
        executor: Executor | None = None,
        progress: bool = True,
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
        tail_probability(level)
        ancova = prepare(self, "tipping_point", arm, reference, covariates)
        place = locate_visit(ancova.trial, visit)
        ranges = read_ranges(ancova.arms, delta)
        assumed = read_events(ancova.trial, strategy, events)
        return tip(analyse(self, assumed, ancova, count, seed, Running(executor, progress)), ranges, place, level)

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
        executor: Executor | None = None,
        progress: bool = True,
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
            running=Running(executor, progress),
        )
        write_trial_page(analysis, path, title)

    # Random effects

    def random_effects(self, group: str | None = None, *, level: float = 0.95, total: bool = False) -> Table:
        """Each level's deviation from the population, predicted from the data.

        Parameters
        ----------
        group
            A grouping factor as the formula names it. It may be left out if there is only one.
        total
            Add the fixed terms that go with each effect, such as ``age`` and ``age:sex`` for a slope in age. That
            gives each level's own coefficient.

        Returns
        -------
        DataFrame
            A row per level and ``term``, with ``estimate``, ``standard_error``, ``lower`` and ``upper``. The standard
            error includes the error in β, as SAS's does, so it is larger than lme4's conditional SD. Where subjects
            have their own curve, variance or dependence, ``formula`` says where each term stands.

        See Also
        --------
        variance_components : The spread that the effects are drawn from.

        Examples
        --------
        >>> import bayescov as bc
        >>> model = bc.Model("distance ~ age + (1 + age | subject)", bc.datasets.load("dental"), "subject", "age")
        >>> model.optimize("reml").random_effects("subject").shape
        (54, 6)
        """
        return random_effects(self, group, level, total)

    def variance_components(self, *, level: float = 0.95) -> Table:
        """The SDs and correlations of the random effects, and the residual SD.

        Returns
        -------
        DataFrame
            Indexed by parameter: its ``group``, ``term`` and ``quantity`` (``"sd"`` or ``"correlation"``), its
            ``estimate``, ``standard_error``, ``lower`` and ``upper``, and the ``variance`` that goes with an SD.
        """
        return variance_components(self, level)

    def plot_random_effects(
        self, group: str | None = None, *, axes: Any = None, level: float = 0.95, total: bool = False
    ) -> Any:
        """Draw `random_effects` as a caterpillar. Takes one axes per term or makes them, and returns them."""
        from bayescov.plots.caterpillar_plot import plot_caterpillar

        effects = self.random_effects(group, level=level, total=total)
        return plot_caterpillar(effects, choose_grouping(self, group).name, level, axes, total)

    # Heavy tails

    def scale_matrix(self, subject: object = None, *, group: object = None) -> pd.DataFrame:
        """The t family's scale matrix Σ, which the structure describes. `covariance` is Σν/(ν − 2)."""
        self._require_t("scale_matrix")
        return self._matrix(replace(choose_series(self.problem, subject, group), as_scale=True), np.asarray)

    def subject_weights(self) -> Table:
        """How much each subject counts under the t family: the table of `mahalanobis`, with a ``weight``.

        Weights average about one, and an outlying subject's is near zero.
        """
        self._require_t("subject_weights")
        return Residuals(self).by_subject()

    def plot_subject_weights(self, axes: Any = None) -> Any:
        """Draw `subject_weights` in order, and name the least. Takes one axes or makes it, and returns it."""
        from bayescov.plots.residual_plots import plot_weights

        return plot_weights(self.subject_weights()["weight"], axes)

    def _require_t(self, name: str) -> None:
        if (family := self.problem.family).trait is not Trait.HEAVY_TAILS:
            kind = "is normal" if family.is_normal else f"has {family.title}"
            raise SpecificationError(f"{name} is for heavy tails, and this model {kind}. Fit it with family='t'.")

    # Checks

    def check_regressogram(
        self,
        replicates: int | None = None,
        *,
        seed: int | None = None,
        level: float = 0.95,
        bins: Bins | None = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> RegressogramCheck:
        """Compare the data's regressogram with those of data sets simulated from the fit.

        Each replicate has the data's subjects, covariates and missed visits, and its regressogram is
        taken just as the data's is. A posterior gives each one its own draw; an estimate is plugged in.

        Parameters
        ----------
        replicates
            By default 1,000 for complete visits, 400 if binned, and 200 where each regressogram takes a fit.
        level
            Of the predictive intervals.
        bins
            A count of bins, or edges of lag, as in `regressogram`.
        executor
            Runs the replicates, with the same results.
        progress
            Show a bar on standard error, once the work has lasted.

        Returns
        -------
        RegressogramCheck
            With ``points``, ``overall`` and ``plot()``.
        """
        return check_fit(
            self, replicates=replicates, seed=seed, level=level, bins=bins, executor=executor, progress=progress
        )

    def check_shares(
        self, replicates: int = 200, *, by: str | None = None, seed: int | None = None, level: float = 0.95
    ) -> ShareCheck:
        """Compare the share of each category, of zeros or of censored values, at each visit, with the model's.

        Each measurement is replicated given the subject's earlier ones, so the check holds under dropout at random.

        Parameters
        ----------
        by
            A column, such as the arm, within whose levels the shares are taken.

        Returns
        -------
        ShareCheck
            With the table ``points``, and ``plot()``.
        """
        return check_shares(self, by, replicates, seed, level)

    def residuals(self) -> Table:
        """One row per measurement, in the data's order and with its index.

        The columns are the subject, the time, ``observed``, the ``fitted`` mean, the ``residual``, and the
        ``standardised_innovation``: the error of predicting the measurement from the subject's earlier ones,
        over its SD. Under the model these are independent and standard normal. A posterior averages its draws.
        """
        return self._residuals.by_measurement()

    def mahalanobis(self) -> Table:
        """One row per subject: the ``measurements``, the ``squared_distance`` r'Σ⁻¹r, and its ``tail_probability``."""
        return self._residuals.by_subject()

    def autocorrelation(self, lags: int | None = None) -> Table:
        """The standardised innovations' ``autocorrelation`` within subjects, by default up to 10 measurements apart."""
        return self._residuals.autocorrelation(lags)

    def plot_residuals(self, axes: Any = None) -> Any:
        """Draw the standardised innovations: a Q-Q plot, against time and fitted values, and their autocorrelation.

        Takes four axes or makes them, and returns them.
        """
        from bayescov.plots.residual_plots import plot_innovations

        return plot_innovations(
            self._residuals.frame,
            self.autocorrelation(),
            self.design.panel.clock,
            self.design.mean.response_name,
            axes,
        )

    def plot_mahalanobis(self, axes: Any = None) -> Any:
        """Draw a Q-Q plot of the subjects' distances, and name the outliers. Takes one axes or makes it; returns it."""
        from bayescov.plots.residual_plots import plot_distances

        return plot_distances(self.mahalanobis(), axes)

    @cached_property
    def _residuals(self) -> Residuals:
        return residuals_of(self)

    # Pictures. Matplotlib is imported when one is first drawn.

    def plot_marginal_means(
        self, factor: str, by: str | None = None, *, axes: Any = None, label: str | None = None, **options: Any
    ) -> Any:
        """Draw `marginal_means`, which takes the options, against ``by``. Returns the Matplotlib axes.

        Fits that share ``axes`` get different colours, and ``label`` names this one in the key.
        """
        from bayescov.plots.effect_plot import plot_effects

        return plot_effects(self, self.marginal_means(factor, by, **options), factor, by, axes, options, label=label)

    def plot_differences(
        self, factor: str, by: str | None = None, *, axes: Any = None, label: str | None = None, **options: Any
    ) -> Any:
        """Draw `differences`, which takes the options, against ``by``. Returns the Matplotlib axes.

        Fits that share ``axes`` get different colours, and ``label`` names this one in the key.
        """
        from bayescov.plots.effect_plot import plot_effects

        return plot_effects(
            self, self.differences(factor, by, **options), factor, by, axes, options, compared=True, label=label
        )

    def plot_regressogram(
        self,
        axes: Any = None,
        *,
        against: str | None = None,
        level: float = 0.95,
        label: str | None = None,
        bins: Bins | None = None,
    ) -> Any:
        """Draw the sample regressogram with its intervals, and what the fit expects of those same points.

        On complete visits that is the fit's own φ and log innovation variances. The bands are for the curves.
        A true curve passes through about ``level`` of the points' intervals.

        Parameters
        ----------
        axes
            Two Matplotlib axes. They are made if not given, and returned. Fits that share them get different colours.
            With k responses there are k rows of 2k: each one's φ on every earlier response, its coefficients on
            those before it at the same visit, and its variance.
        against
            ``"lag"`` or ``"steps"``, for the first panel. The default suits the structure, or follows what
            the axes hold already.
        label
            The fit's name in the key.
        bins
            A count of bins, or edges of lag, as in `regressogram`.
        """
        return draw_fit(self, axes, against, level, label, bins)

    def plot_profiles(self, axes: Any = None, *, by: str | None = None, label: str | None = None) -> Any:
        """Draw the subjects' measurements over time, with the fitted mean of those who are followed at each time.

        Parameters
        ----------
        axes
            One Matplotlib axes for each response. It is made if not given, and returned.
        by
            A column, constant within subjects, whose groups get their own colour and mean. The default is the
            structure's ``by``, or else the first such factor of the mean formula.
        label
            The fit's name in the key, for several on the same axes.
        """
        from bayescov.plots.profile_plot import plot_profiles

        return plot_profiles(self, axes, by, label)

    def plot_subjects(
        self, subjects: Any = None, *, new_data: Any = None, axes: Any = None, level: float = 0.95
    ) -> Any:
        """Draw single subjects, a panel each: the data, the subject's own curve, and a band of forecasts.

        At each measured visit the band is the forecast from the subject's earlier visits, and from their own curve,
        variance or dependence if they have any. At a visit that was not measured, it is from all their visits.
        Without random effects, the curve is the mean at the subject's covariates. For a yes/no response the
        band is for its probability.

        Parameters
        ----------
        subjects
            One label, or a list. The default is up to twelve, spread over all.
        new_data
            Rows to forecast, such as later times. The default is the subjects' missed visits.
        axes
            One Matplotlib axes for each subject and response. They are made if not given, and returned.
        """
        from bayescov.plots.subject_plot import plot_subjects

        chosen, *frames = subject_pictures(self, subjects, new_data, level)
        panel = self.design.panel
        band = "for the probability" if self.problem.family.is_yes_no else "forecast"
        return plot_subjects(
            *frames,
            titles={place: f"{panel.subjects.name} {panel.subjects[place]}" for place in chosen},
            responses=panel.responses or [self.design.mean.response_name],
            clock=panel.clock,
            is_own=have_own_curves(self.problem),
            categories=self.problem.family.categories,
            band=f"{100 * level:g}% {band}",
            axes=axes,
        )

    def plot_correlation(self, axes: Any = None, *, subject: object = None, group: object = None) -> Any:
        """Draw `correlation` as a heat map. Takes one axes or makes it, and returns it."""
        from bayescov.plots.correlation_plot import plot_correlation

        return plot_correlation(self.correlation(subject, group=group), axes)

    # Files

    def save(self, path: str | os.PathLike[str], *, columns: Iterable[str] | str | None = None) -> None:
        """Write the model, its data and this fit to one netCDF file, which `load` reads.

        The file holds the data, so share it as you would share them. It is written whole or not at all.
        If `load` will need your own functions or structure, a warning gives the call.

        Parameters
        ----------
        columns
            Columns to keep beside those that the model reads, or ``"all"``.
        """
        save(self, path, columns)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        factor: str | None = None,
        by: str | None = None,
        inference: str | None = None,
        replicates: int | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> None:
        """Write one self-contained HTML page: effects, data, model, diagnostics, estimates and checks.

        It holds summaries, and no rows of the data. A part that cannot be made says why, with a warning.

        Parameters
        ----------
        factor, by
            Whose marginal means and differences to give. By default these are the factors of the mean
            formula, at each visit where they interact with it.
        inference
            For an `Estimate` only, such as ``"kenward-roger"``; see `Estimate.summary`.
        replicates, seed
            For `check_regressogram`. A posterior's own seed is the default; the page gives the one used.
        progress
            Show a line on standard error, once the work has lasted.
        """
        from bayescov.report.page import write_report

        write_report(
            self,
            path,
            title=title,
            factor=factor,
            by=by,
            inference=inference,
            replicates=replicates,
            seed=seed,
            progress=progress,
        )
