"""The normal law of a trial's missing values given its measurements, under each subject's strategy."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from bayescov.analysis.prediction import visits
from bayescov.analysis.prediction.blocks import SubjectBlock
from bayescov.analysis.prediction.cases import Cases
from bayescov.analysis.prediction.gaps import Gaps
from bayescov.analysis.prediction.times import Timeline
from bayescov.analysis.prediction.visits import Visits
from bayescov.analysis.trials.counterfactual import in_reference_arm
from bayescov.analysis.trials.events import REFERENCE_BASED, Events
from bayescov.analysis.trials.spliced import Kinds, Spliced
from bayescov.analysis.trials.trial_data import Arms, Refusals, Trial, every_visit
from bayescov.base.chunks import chunks
from bayescov.errors import SpecificationError
from bayescov.results.conditioning.conditional import Conditional, Observed
from bayescov.specification.problem import Problem

# For columns of unit length, as a share of the largest singular value. What is smaller is rounding error.
RANK_TOLERANCE = 1e-14


class Incomplete(NamedTuple):
    """k series with values to impute. Those of one kind lack the same visits, and have the same Σ.

    Attributes
    ----------
    design : (k, n, p + 1)
        X of the strategy's mean, and then its offset.
    observed : (k, n)
        Zero where missing.
    kind : (k,)
    """

    design: NDArray
    observed: NDArray
    kind: NDArray

    def condensed(self) -> tuple[sparse.csr_array, Incomplete]:
        """U, (k, r), and r stand-ins whose conditional means, times U, are those of these series.

        Within a kind, conditional means are linear in a series' design and measurements. So a basis of those will do,
        and its size does not grow with the subjects.
        """
        count, n, width = self.design.shape
        rows = np.concatenate([self.design, self.observed[..., None]], axis=-1).reshape(count, -1)
        order = np.argsort(self.kind, kind="stable")
        kinds, firsts = np.unique(self.kind[order], return_index=True)
        loadings, stand_ins = [], []
        for block in np.split(rows[order], firsts[1:]):
            lengths = np.linalg.norm(block, axis=0)
            basis, values, _ = np.linalg.svd(block / np.where(lengths > 0, lengths, 1), full_matrices=False)
            loadings.append(basis[:, values >= RANK_TOLERANCE * values[0]])
            stand_ins.append(loadings[-1].T @ block)
        both = np.concatenate(stand_ins).reshape(-1, n, width + 1)
        kind = np.repeat(kinds, [len(each) for each in stand_ins])
        in_order = sparse.csr_array(sparse.block_diag(loadings))[np.argsort(order)]
        return in_order, Incomplete(both[..., :-1], both[..., -1], kind)


class Imputer:
    """Completes the k subjects who lack a value, at any parameters of ``problem``.

    Each strategy's mean is linear in β, so it is held as a design. Its Σ is `Spliced`.

    Parameters
    ----------
    without
        A subject who is left as they are.
    """

    def __init__(self, problem: Problem, events: Events, arms: Arms | None, without: int = -1) -> None:
        self.problem = problem
        self.trial = trial = events.trial
        self.subjects = np.setdiff1d(np.flatnonzero(trial.missing.any(axis=1)), [without])
        if len(self.subjects) == 0:
            return
        self.missing = trial.missing[self.subjects]
        strategy = events.strategy[self.subjects]
        event = events.visit[self.subjects]
        own = every_visit(problem.design, trial, self.subjects)
        count, n = self.missing.shape

        # Each subject's reference copy is a further series; one who needs none is their own copy.
        copy = np.arange(count)
        both = own
        if arms is not None and events.use_reference:
            borrowers = np.isin(strategy, REFERENCE_BASED) & (arms.codes[self.subjects] != arms.reference)
            copy[borrowers] = count + np.arange(borrowers.sum())
            other = in_reference_arm(trial, arms, own.take(np.flatnonzero(np.repeat(borrowers, n))))
            table = pd.concat([own.table, other.table], ignore_index=True) if len(other) else own.table
            both = Visits(
                np.r_[own.rows, other.rows], table, np.r_[own.time, other.time], np.r_[own.response, other.response]
            )
        _, matrix, offset = visits.with_mean(problem.design, both, Refusals(trial))
        means = np.column_stack([matrix, offset]).reshape(-1, n, matrix.shape[1] + 1)
        design = _strategy_means(means[:count], means[copy], strategy, event)

        block = _series(problem, trial, both)
        switch = np.where(strategy == "CR", 0, event)
        # For each subject and visit, the series that supplies that row of T and D.
        source = np.where(np.arange(n) < switch[:, None], block.series[:count, None], block.series[copy, None])
        kinds, kind = np.unique(np.column_stack([source, self.missing]), axis=0, return_inverse=True)
        self.incomplete = Incomplete(design, np.nan_to_num(trial.response[self.subjects]), kind.ravel())
        self.kinds = Kinds(block.bound, block.place[:n], source=kinds[:, :n], missing=kinds[:, n:].astype(bool))
        self._refuse_unidentified()

    def complete(self, values: NDArray, random: np.random.Generator | None = None) -> NDArray:
        """The response (D, m, n) for D rows of (β, θ): with conditional means, or with draws if ``random`` is given."""
        completed = np.tile(self.trial.response, (len(values), 1, 1))
        if len(self.subjects):
            completed[:, self.subjects] = self.fill(self.incomplete, values, random)
        return completed

    def fill(self, series: Incomplete, values: NDArray, random: np.random.Generator | None = None) -> NDArray:
        """As `complete`, (D, k, n), for these subjects' series or their stand-ins."""
        missing = self.kinds.missing[series.kind]
        inputs = series.design[..., :-1].reshape(missing.size, -1)
        offsets = series.design[..., -1]
        observed = Observed(inputs, (series.observed - offsets).ravel())
        conditional = Conditional(self.problem, Spliced(self.kinds, series.kind), observed, inputs)
        filled = np.empty((len(values), *missing.shape))
        for some in chunks(len(values), 2 * missing.size * self.kinds.bound.grid.longest):
            found = conditional.moments(values[some]).mean if random is None else conditional.draw(values[some], random)
            filled[some] = np.where(missing, found.reshape(-1, *missing.shape) + offsets, series.observed)
        return filled

    def _refuse_unidentified(self) -> None:
        def moments(theta: NDArray) -> NDArray:
            slopes, root = self.kinds.regressions(theta)
            return np.concatenate([slopes, root @ root.mT], axis=-1)

        identification = self.problem.identification
        if identification.nullity:
            # Summed over a kind's entries, so that rounding error in an exact zero counts for nothing.
            n = len(self.kinds.places)
            weights = np.random.default_rng(0).uniform(1, 2, (n, 2 * n))
            hidden = np.asarray(identification.hidden(lambda theta: (moments(theta) * weights).sum(axis=(-2, -1))))
            Refusals(self.trial).add(Gaps.HIDDEN, self.trial.rows[self.subjects[hidden[self.incomplete.kind]], 0])


def _series(problem: Problem, trial: Trial, both: Visits) -> SubjectBlock:
    """The structure on each run of n rows."""
    n = len(trial.times)
    timeline = Timeline(problem)
    if not (timeline.schedule.shared or timeline.is_continuous or np.all(np.diff(trial.missing * 1) >= 0)):
        raise SpecificationError(
            f"{type(timeline.structure).__name__} builds Σ on each subject's own visits here, so filling a gap would "
            "change the Σ that was fitted. Fit with occasions='shared'."
        )
    table = both.table.assign(**{visits.subject_column(problem.design): np.arange(len(both)) // n})
    cases = Cases(problem, replace(both, table=table), Refusals(trial))
    return SubjectBlock(cases, list(cases.joint()))


def _strategy_means(own: NDArray, reference: NDArray, strategy: NDArray, event: NDArray) -> NDArray:
    """Each subject's design, (k, n, c), from those in their own arm and in the reference arm."""
    before = np.arange(len(own)), np.maximum(event - 1, 0)
    last = own[before][:, None]
    benefit = (last - reference[before][:, None]) * (event > 0)[:, None, None]
    after = (np.arange(own.shape[1]) >= event[:, None])[..., None]
    chosen = strategy[:, None, None]
    return np.select(
        [chosen == "CR", after & (chosen == "JR"), after & (chosen == "CIR"), after & (chosen == "LMCF")],
        [reference, reference, reference + benefit, last],
        own,
    )
