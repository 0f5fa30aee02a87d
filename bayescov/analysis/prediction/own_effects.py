"""Prediction where subjects have their own parameters: their effects given a history, and the targets given those."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.blocks import SubjectBlock
from bayescov.analysis.prediction.cases import Cases
from bayescov.analysis.prediction.gaps import Gaps
from bayescov.analysis.prediction.history import History
from bayescov.analysis.prediction.times import bind
from bayescov.analysis.prediction.visits import Visits
from bayescov.design.occasions import Patterns
from bayescov.families.normal import NormalLaw
from bayescov.likelihood.latent.own.posterior import draw_effects, subject_generators, weighted_effects
from bayescov.likelihood.latent.own.subjects import OwnSubjects
from bayescov.results.fit import Fit
from bayescov.specification.problem import Problem
from bayescov.structures.own_effects import with_effects


class TargetSubjects:
    """The subjects of some targets: first those of whom the history holds visits, and then the new ones.

    Parameters
    ----------
    apart
        Whether each new subject needs effects of their own, as in a joint draw. If not, one stands for them all.

    Attributes
    ----------
    code : (targets,)
        Each one's subject.
    """

    def __init__(self, problem: Problem, targets: Visits, history: History | None, apart: bool) -> None:
        assert problem.own is not None
        self.problem = problem
        self.model = problem.own
        self.history = history
        column = visits.subject_column(problem.design)
        labels = targets.table[column].to_numpy(dtype=object) if column in targets.table else targets.rows
        self._known, self._labels = (None, pd.Index([])) if history is None else self._read(history, labels)
        self.code = self._labels.get_indexer(labels)
        is_new = self.code < 0
        self.code[is_new] = len(self._labels) + (pd.factorize(labels[is_new])[0] if apart else 0)
        self._n_new = max(int(self.code.max()) + 1 - len(self._labels), 0)
        self._of_targets = self.model.effects.matrix(targets.table)
        self._of_history = self._of_targets[:0]
        if history is not None and len(history.visits):
            self._of_history = self.model.effects.matrix(history.visits.table)

    def draw(self, values: NDArray, random: np.random.Generator, fit: Fit | None = None) -> NDArray:
        """Effects (D, subjects, q) for D rows of (β, θ). The fit's own draws serve, where they are these."""
        q = self.model.shape[1]
        generators = subject_generators(self._labels, random)
        parts = [random.normal(size=(len(values), self._n_new, q)) @ self.model.root(values).mT]
        if self._known is None or self.history is None:
            return parts[0]
        if fit and fit.latent_draws is not None and self.history.is_the_models and np.array_equal(values, fit.values):
            places = self.problem.design.panel.subjects.astype(object).get_indexer(self._labels)
            known = fit.latent_draws.reshape(len(values), -1, q)[:, places]
        else:
            known = draw_effects(self._known, values, generators)
        return np.concatenate([known, *parts], axis=1)

    def weighted(self, values: NDArray, shares: NDArray) -> tuple[NDArray, NDArray]:
        """Effects (D·k, subjects, q) and weights (D·k, subjects), from k points in the unit cube for each (β, θ)."""
        shape = (len(values), len(shares), self._n_new)
        new = special.ndtri(shares) @ self.model.root(values).mT
        effects = np.broadcast_to(new[:, :, None], (*shape, new.shape[-1]))
        weights = np.full(shape, 1 / len(shares))
        if self._known is not None:
            known, own_weights = weighted_effects(self._known, values, shares)
            effects = np.concatenate([known, effects], axis=2)
            weights = np.concatenate([own_weights, weights], axis=2)
        return effects.reshape(-1, *effects.shape[2:]), weights.reshape(-1, weights.shape[2])

    @np.errstate(all="ignore")
    def means(self, values: NDArray, effects: NDArray, targets: NDArray, inputs: NDArray) -> NDArray:
        """The subjects' own means less the offset, (D, T), at some targets that have these `Design.inputs`."""
        own = self.model.effects
        shifts = own.shifts(effects, self.code[targets], self._of_targets[targets])
        means = own.means(values[:, self.problem.space.beta], inputs, shifts)
        return np.broadcast_to(means, (len(values), len(targets)))

    def moments(self, block: SubjectBlock, values: NDArray, effects: NDArray) -> tuple[NDArray, NDArray]:
        """The conditional mean and variance of the errors of a block's targets, each (D, T)."""
        theta, residuals = self._given(block, values, effects)
        shift, scale = block.given_effects().condition(theta, residuals[..., None])
        return shift[..., 0], scale

    def errors(self, block: SubjectBlock, values: NDArray, effects: NDArray, random: np.random.Generator) -> NDArray:
        """A joint draw of the same."""
        return block.given_effects().draw(*self._given(block, values, effects), NormalLaw(), random)

    @np.errstate(all="ignore")
    def _given(self, block: SubjectBlock, values: NDArray, effects: NDArray) -> tuple[NDArray, NDArray]:
        """The θ of the block's series, with their effects, and the residuals of its observed visits."""
        beta, theta = self.problem.space.split(values)
        theta = with_effects(theta, effects[:, block.subject_of_series])
        if self.history is None or block.observed.size == 0:
            return theta, np.empty((len(values), *block.observed.shape))
        own, observed, rows = self.model.effects, self.history.observed, block.observed.ravel()
        subject = np.repeat(block.subject_of_case, block.observed.shape[1])
        means = own.means(beta, observed.inputs[rows], own.shifts(effects, subject, self._of_history[rows]))
        # Where a curve is undefined, the effects have no weight.
        residuals = np.nan_to_num(observed.response[rows] - means, nan=0.0, posinf=0.0, neginf=0.0)
        return theta, np.broadcast_to(residuals, (len(values), len(rows))).reshape(-1, *block.observed.shape)

    def _read(self, history: History, wanted: NDArray) -> tuple[OwnSubjects | None, pd.Index]:
        """The wanted subjects who have visits, and their labels."""
        problem = self.problem
        labels = history.visits.table[visits.subject_column(problem.design)].astype(object)
        rows = np.flatnonzero(labels.isin(wanted))
        seen = history.visits.take(rows)
        cases = Cases(problem, seen, Gaps(pd.RangeIndex(history.visits.rows.max(initial=-1) + 1), ""), seen)
        members = sorted(cases.joint(), key=lambda case: cases.group[case.source[0]]) if len(rows) else []
        if not members:
            return None, pd.Index([])
        time = np.concatenate([case.times for case in members])
        covariates = cases.covariates.iloc[np.concatenate([case.source for case in members])].reset_index(drop=True)
        lengths = np.array([len(case.times) for case in members])
        groups = cases.group[[case.source[0] for case in members]]
        design = bind(problem, lengths, time, covariates.assign(**cases.scheduled(time)), groups).design
        counts = np.array([len(case.observed) for case in members])
        measured = np.repeat(design.grid.starts[:-1], counts) + np.concatenate([c.observed_place for c in members])
        each = np.arange(len(members))
        design = replace(design, patterns=Patterns(each, each, np.ones_like(each), counts, measured))
        rows = rows[np.concatenate([case.observed for case in members])]
        known = OwnSubjects(
            problem.bound.declared, design, history.observed.inputs[rows], history.observed.response[rows]
        )
        return known, pd.Index(labels.iloc[rows[design.patterns.starts[:-1]]], dtype=object, tupleize_cols=False)
