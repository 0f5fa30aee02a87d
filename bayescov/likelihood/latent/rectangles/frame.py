"""What the rectangles' kernels know of a model, as numbers and flat arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.compiled.tape import Tape

# Points are swept this many at a time, which the processor handles several at once.
LANES = 64
# What a sweep keeps for each measurement: a run of lanes for each, at these places. The standardised value, the
# derivative by it, and the conditional mean; then the derivatives of the log probability and of the value by the
# interval's ends, and that of the value by its place in the interval.
VALUE, BY_VALUE, CENTRE, LOG_BY_LOWER, LOG_BY_UPPER, BY_LOWER, BY_UPPER, BY_PLACE, STRIDE = range(0, 9 * LANES, LANES)
# Two more runs come before them all.
LOG_WEIGHT, WEIGHT, FIRST = range(0, 3 * LANES, LANES)


class RectanglePlan(NamedTuple):
    """U subjects with M measurements, each subject's in the order in which they are conditioned.

    Attributes
    ----------
    width
        The size of every series' Σ.
    starts : (U + 1,)
    series : (U,)
        Whose Σ each subject has.
    n_exact, n_placed : (U,)
        A subject's exact values come first. The intervals that follow are each given a place, as far as a later
        interval depends on them.
    points : (U,)
        How many points to take or, for a sampler, how many subjects have these data.
    visit : (M,)
        Each measurement's row of Σ.
    tilt : (M,)
        The mean of the truncated normal from which each standardised value is taken.
    """

    n_subjects: int
    size: int
    width: int
    starts: NDArray[np.int64]
    series: NDArray[np.int64]
    n_exact: NDArray[np.int64]
    n_placed: NDArray[np.int64]
    points: NDArray[np.int64]
    visit: NDArray[np.int64]
    tilt: NDArray[np.float64]


class Margins(NamedTuple):
    """M measurements of one of the kinds in `bayescov.families.interval`.

    Attributes
    ----------
    ends : (M, 2)
        The family's two numbers, which the kernel turns into the interval's ends.
    slopes : (M, 2, 2)
        The derivatives of each end by those numbers.
    """

    size: int
    kind: int
    response: NDArray[np.float64]
    ends: NDArray[np.float64]
    slopes: NDArray[np.float64]


class SweepWork(NamedTuple):
    """One thread's memory.

    Attributes
    ----------
    ends, by_ends : (M, 2)
        Each interval's ends, and the derivatives by them.
    root, by_root : (width, width)
        The Cholesky factor of one subject's Σ, and the derivative by it.
    """

    differentiate: int
    ends: NDArray[np.float64]
    by_ends: NDArray[np.float64]
    root: NDArray[np.float64]
    by_root: NDArray[np.float64]
    lanes: NDArray[np.float64]


class Integration(NamedTuple):
    """The log of each subject's probability, as the mean over a shifted lattice.

    Attributes
    ----------
    room
        How many of each subject's points to keep: all of them, or none.
    covariance : (S, width, width)
    generators : (U, width)
        Each subject's lattice.
    shifts : (M,)
    terms, least_variance : (U,)
        Results: the log likelihood, and the smallest conditional variance.
    by_covariance : (U, width, width)
        The derivative of each term by its Σ, which is symmetric.
    latent, log_weights : (M, room), (U, room)
        The points that are kept.
    """

    plan: RectanglePlan
    work: SweepWork
    room: int
    covariance: NDArray[np.float64]
    generators: NDArray[np.float64]
    shifts: NDArray[np.float64]
    terms: NDArray[np.float64]
    least_variance: NDArray[np.float64]
    by_covariance: NDArray[np.float64]
    latent: NDArray[np.float64]
    log_weights: NDArray[np.float64]


class Sampling(NamedTuple):
    """The joint density of the data and of a standard normal for each placed interval of each subject.

    The tape's outputs are every series' Σ, the family's two numbers for each measurement, the normals, and a number to
    add. ``values`` and ``adjoints`` are its registers, and ``outputs`` and ``by_outputs`` views of their last part.
    """

    plan: RectanglePlan
    work: SweepWork
    margins: Margins
    tape: Tape
    n_covariances: int
    stopped: NDArray[np.int64]
    values: NDArray[np.float64]
    adjoints: NDArray[np.float64]
    outputs: NDArray[np.float64]
    by_outputs: NDArray[np.float64]


def make_work(plan: RectanglePlan, differentiate: bool) -> SweepWork:
    """Memory for one thread."""
    return SweepWork(
        differentiate=int(differentiate),
        ends=np.zeros((plan.size, 2)),
        by_ends=np.zeros((plan.size, 2)),
        root=np.zeros(plan.width**2),
        by_root=np.zeros(plan.width**2),
        lanes=np.zeros(FIRST + plan.width * STRIDE),
    )
