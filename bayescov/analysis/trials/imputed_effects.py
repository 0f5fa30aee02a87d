"""Differences between arms in completed data, at any δ. See `Estimate.imputed_differences`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from bayescov.analysis.prediction.parameter_values import uncertain_values
from bayescov.analysis.trials import refits, rubin
from bayescov.analysis.trials.adjustment import Covariates
from bayescov.analysis.trials.ancova import Ancova, LeftOut
from bayescov.analysis.trials.events import Events, describe_delta
from bayescov.analysis.trials.imputer import Imputer
from bayescov.analysis.trials.jackknife import Running, jackknife, jackknife_failure
from bayescov.analysis.trials.trial_data import read_arms, read_trial
from bayescov.base.chunks import chunks
from bayescov.base.delayed_progress import progress_if_slow
from bayescov.base.interrupts import interruptible
from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import check_count, generator, resolve_seed, tail_probability
from bayescov.errors import BayescovError, SpecificationError, held_warnings
from bayescov.results.fit import Fit
from bayescov.results.inference.sampling_distribution import t_columns
from bayescov.results.point_estimate import PointEstimate

IMPUTATIONS = 1000


class ImputedEffects(ABC):
    """c differences at n visits. They are linear in each of the A arms' δ, so one set of fits serves every δ.

    Attributes
    ----------
    shifted : (A, m, n)
        What δ = 1 in one arm adds to the completed data.
    slopes : (A, n, c)
        And to the differences.
    """

    def __init__(self, events: Events, ancova: Ancova) -> None:
        self.events = events
        self.ancova = ancova
        self.trial = events.trial
        self.arms = arms = ancova.arms
        self.shifted = 1.0 * (events.shifted & (arms.codes == np.arange(len(arms.levels))[:, None])[..., None])
        self.slopes = ancova.estimates(self.shifted)

    @abstractmethod
    def tests(self, shifts: NDArray, visit: int, tail: float) -> dict[str, NDArray]:
        """The table's columns at one visit, each (c,), for δ by arm, (A,)."""

    @abstractmethod
    def method_notes(self, level: float) -> list[str]:
        """How the variance was found."""

    def notes(self, level: float) -> list[str]:
        """What a table should say beneath it."""
        return [*self.events.notes(self.arms), self.ancova.describe(), *self.method_notes(level)]

    def at_visit(self, shifts: NDArray, visit: int, level: float) -> pd.DataFrame:
        """The table's rows at one visit."""
        arms = self.arms
        labels = pd.DataFrame({0: arms.levels[arms.others], 1: self.trial.labels[[visit] * len(arms.others)]})
        labels.columns = pd.Index([arms.column, self.trial.model.time])
        columns = {"contrast": arms.contrasts, **self.tests(shifts, visit, tail_probability(level)), "estimable": True}
        if taken := [name for name in labels.columns if name in columns]:
            raise SpecificationError(f"The table has its own column {taken[0]!r}. Rename that column of the data.")
        return labels.assign(**columns)

    def table(self, shifts: NDArray, level: float) -> Table:
        """Every visit's differences, laid out as ``differences(arm, by=time)``."""
        parts = [self.at_visit(shifts, visit, level) for visit in range(len(self.trial.times))]
        return with_notes(pd.concat(parts, ignore_index=True), [*describe_delta(self.arms, shifts), *self.notes(level)])


class ConditionalMeans(ImputedEffects):
    """Conditional mean imputation, with the jackknife's variance (Wolbers and others, 2022)."""

    def __init__(self, fit: PointEstimate, events: Events, ancova: Ancova, running: Running) -> None:
        super().__init__(events, ancova)
        self.title = fit.title
        imputer = Imputer(fit.problem, events, self.arms)
        self.estimate = ancova.estimates(imputer.complete(fit.values)[0] - ancova.offset)
        everyone = np.arange(len(self.trial.subjects))
        self.replicate_slopes = np.stack([LeftOut(ancova, each).differences(everyone) for each in self.shifted], axis=1)
        refitted = jackknife(fit, self.trial, running)
        with progress_if_slow("Jackknife: imputing from each refit" if running.progress else None) as tick:
            self.replicates = self._replicates(imputer, refitted.values, tick)
            for subject, own in refitted.rebuilt.items():
                tick()
                completed = self._complete_without(subject, own) - ancova.offset
                self.replicates[subject] = LeftOut(ancova, completed).differences(everyone[[subject]])[0]

    def tests(self, shifts: NDArray, visit: int, tail: float) -> dict[str, NDArray]:
        replicates = self.replicates[:, visit] + shifts @ self.replicate_slopes[:, :, visit]
        error = np.sqrt((len(replicates) - 1) * replicates.var(axis=0))
        estimate = self.estimate[visit] + shifts @ self.slopes[:, visit]
        return t_columns(estimate, error, np.full(len(error), np.inf), tail)

    def method_notes(self, level: float) -> list[str]:
        return [
            f"Conditional means from the {self.title}. Standard errors are the jackknife's, without each subject in "
            f"turn, with normal {100 * level:g}% intervals."
        ]

    def _replicates(self, imputer: Imputer, values: NDArray, tick: Callable[[], None]) -> NDArray:
        """The differences (m, n, c) without each subject, at their own row of (β, θ). Only stand-ins are imputed."""
        everyone = np.arange(len(values))
        known = self.trial.response.copy()
        known[imputer.subjects] = 0
        known -= self.ancova.offset
        if len(imputer.subjects) == 0:
            return LeftOut(self.ancova, known).differences(everyone)
        loadings, stand_ins = imputer.incomplete.condensed()
        places = sparse.eye_array(len(values), format="csc")[:, imputer.subjects]
        analysis = LeftOut(self.ancova, known, sparse.csr_array(places @ loadings))
        parts = []
        for some in chunks(len(values), 3 * stand_ins.observed.size):
            tick()
            parts.append(analysis.differences(everyone[some], imputer.fill(stand_ins, values[some])))
        return np.concatenate(parts)

    def _complete_without(self, subject: int, fit: PointEstimate) -> NDArray:
        try:
            with held_warnings():  # the full fit has given them
                completed = Imputer(fit.problem, self.events, self.arms, subject).complete(fit.values)[0]
        except BayescovError as error:
            raise jackknife_failure(self.trial, {subject: str(error)}) from None
        completed[subject] = np.nanmean(completed)  # any number serves, as the analysis leaves it out
        return completed


class MultipleImputation(ImputedEffects):
    """Draws of the parameters and of the missing values, with Rubin's variance."""

    def __init__(self, fit: Fit, events: Events, ancova: Ancova, count: int, seed: int, progress: bool) -> None:
        super().__init__(events, ancova)
        self.seed = seed
        self.source = "the large-sample law of the estimates" if isinstance(fit, PointEstimate) else "the posterior"
        random = generator(seed)
        imputer = Imputer(fit.problem, events, self.arms)
        values = uncertain_values(fit, count, random)
        # The residual sum of squares is quadratic in δ.
        moved = ancova.residuals(self.shifted)
        self.curvature = np.einsum("amn,bmn->nab", moved, moved)
        self.estimates = np.empty((count, *self.slopes.shape[1:]))
        self.squares = np.empty((count, len(self.trial.times)))
        self.products = np.empty((*self.squares.shape, len(moved)))
        with progress_if_slow(f"Drawing {count:,} imputations" if progress else None) as tick:
            for some in chunks(count, 3 * self.trial.rows.size):
                tick()
                completed = imputer.complete(values[some], random) - ancova.offset
                residuals = ancova.residuals(completed)
                self.estimates[some] = ancova.estimates(completed)
                self.squares[some] = np.sum(residuals**2, axis=1)
                self.products[some] = np.einsum("dmn,amn->dna", residuals, moved)

    def tests(self, shifts: NDArray, visit: int, tail: float) -> dict[str, NDArray]:
        squares = self.squares[:, visit] + (2 * self.products[:, visit] + shifts @ self.curvature[visit]) @ shifts
        df = self.ancova.df[visit]
        variances = np.outer(squares / df, np.sum(self.ancova.weights[visit] ** 2, axis=1))
        estimates = self.estimates[:, visit] + shifts @ self.slopes[:, visit]
        return rubin.combine(estimates, variances, np.full(estimates.shape[1], df), tail)

    def method_notes(self, level: float) -> list[str]:
        notes = [
            f"Parameters are drawn from {self.source}, seed {self.seed}. {rubin.describe(len(self.squares), level)}"
        ]
        if np.any(self.events.strategy != "MAR"):
            notes.append(
                "Under these strategies Rubin's variance is by design larger than the estimate's variance in repeated "
                "trials, which the jackknife of an Estimate gives."
            )
        return notes


def analyse(
    fit: Fit, events: Events, ancova: Ancova, count: int | None, seed: int | None, running: Running
) -> ImputedEffects:
    """Impute and analyse: by conditional means for an estimate with no ``count``, and otherwise by draws."""
    if count is not None:
        check_count("count", count, 2)
    if running.executor is not None and (count is not None or not isinstance(fit, PointEstimate)):
        raise SpecificationError(
            "executor shares out the jackknife's refits, and multiple imputation has none. Leave it out."
        )
    seed = resolve_seed(getattr(fit, "seed", None) if seed is None else seed)
    with interruptible():
        fit = refits.imputation_fit(fit, events)
        if isinstance(fit, PointEstimate) and count is None:
            return ConditionalMeans(fit, events, ancova, running)
        return MultipleImputation(fit, events, ancova, count or IMPUTATIONS, seed, running.progress)


def prepare(fit: Fit, method: str, arm: str, reference: object, covariates: Covariates) -> Ancova:
    """The analysis of a fit's data, with its trial and arms, checked before anything is refitted."""
    fit.problem.require("trial", method)
    trial = read_trial(fit.model)
    return Ancova(trial, read_arms(trial, arm, reference), covariates)
