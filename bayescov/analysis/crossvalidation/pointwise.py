"""The log likelihood of each subject, or of each measurement given the subject's others."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.chunks import chunks
from bayescov.data.panel import Panel
from bayescov.errors import check_choice
from bayescov.results.conditioning.shared import fitted_with_effects, with_effects
from bayescov.results.conditioning.standardise import standardise
from bayescov.results.fit import Fit
from bayescov.specification.problem import Problem

UNITS = ("subject", "observation")


def unit_labels(panel: Panel, unit: str) -> pd.Index:
    """The subjects, or each measurement's subject and time."""
    check_choice("unit", unit, UNITS)
    if unit == "subject":
        return panel.subjects
    return panel.measurement_labels()


def values_for(fit: Fit, unit: str) -> NDArray:
    """A fit's values, with the effects that `log_likelihood` is conditional on."""
    return fit.values if unit == "subject" and fit.problem.latent is not None else fitted_with_effects(fit)


def log_likelihood(
    problem: Problem, values: NDArray, unit: str, subjects: range | None = None, shifts: NDArray | None = None
) -> NDArray:
    """(draws, units) for the rows of (β, θ), and a run of subjects, by default all.

    It is conditional on any shared effects: those that follow θ in each row, or else draws of them.
    A whole subject's latent values are integrated out. ``shifts`` are as `Fit.mean_shifts`.
    """
    check_choice("unit", unit, UNITS)
    problem.require("loo")
    if unit != "subject":
        problem.require("loo_by_observation")
    if unit != "subject" or problem.latent is None:
        return given_effects(problem, values, unit, subjects, shifts)
    values = values[:, : problem.space.size]
    terms = problem.latent.for_climbing(values.mean(axis=0)).pointwise(values)
    return terms if subjects is None else terms[:, subjects.start : subjects.stop]


def given_effects(
    problem: Problem, values: NDArray, unit: str, subjects: range | None = None, shifts: NDArray | None = None
) -> NDArray:
    """`log_likelihood`, but conditional on the subjects' own parameters too."""
    if values.shape[1] == problem.space.size:
        values = with_effects(problem, values, np.random.default_rng(0))
    starts = (
        problem.design.panel.starts[:-1]
        if subjects is None
        else problem.design.panel.starts[subjects.start : subjects.stop]
    )
    parts = standardise(problem, values, given_others=unit == "observation", subjects=subjects, shifts=shifts)
    if unit == "observation":
        return np.concatenate([chunk.log_density for chunk in parts])
    return np.concatenate([np.add.reduceat(chunk.log_density, starts - starts[0], axis=1) for chunk in parts])


def log_likelihood_blocks(
    problem: Problem, values: NDArray, unit: str, shifts: NDArray | None = None
) -> Iterator[NDArray]:
    """`log_likelihood` for all draws and a few subjects at a time, so that the whole is never held."""
    panel = problem.design.panel
    if unit == "subject" and problem.latent is not None:
        terms = log_likelihood(problem, values, unit)
        yield from (terms[:, some] for some in chunks(terms.shape[1], len(values)))
        return
    count, widest = len(panel.subjects), 1 if unit == "subject" else int(panel.counts.max())
    for some in chunks(count, len(values) * widest / 2):
        yield log_likelihood(problem, values, unit, range(some.start, some.stop), shifts)
