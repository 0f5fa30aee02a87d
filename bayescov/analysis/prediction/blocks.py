"""Cases of one shape, taken together: normal conditioning and draws, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from copy import copy

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.analysis.prediction.cases import Case, Cases
from bayescov.analysis.prediction.smoother import Autoregression
from bayescov.analysis.prediction.times import bind
from bayescov.base.chunks import chunk_length, chunks
from bayescov.errors import BayescovError, SizeError, SpecificationError
from bayescov.families.law import Law
from bayescov.results.conditioning.conditional import Targets
from bayescov.results.series import MAX_OCCASIONS_SHOWN
from bayescov.structures.forms import Regression
from bayescov.structures.own_effects import GivenEffects

# A series this many times longer than its band is handled by recursion, without forming Σ.
LONG_FOR_BAND = 40
# The same, where no two subjects or draws of their effects share a Σ.
LONG_FOR_OWN_BAND = 8


class SubjectBlock(Targets):
    """C cases, each with n places and k observed visits, and T targets in all.

    Attributes
    ----------
    observed, observed_place : (C, k)
    wanted, case, place : (T,)
        Each target, its case, and its place in that case's series.
    series : (C,)
        Each case's series in ``bound``.
    """

    def __init__(self, cases: Cases, members: list[Case]) -> None:
        self.effects_only = cases.effects_only
        times, source, self.observed, self.observed_place = (
            np.array([getattr(member, name) for member in members])
            for name in ("times", "source", "observed", "observed_place")
        )
        self.wanted = np.concatenate([member.wanted for member in members])
        self.place = np.concatenate([member.wanted_place for member in members])
        self.case = np.repeat(np.arange(len(members)), [len(member.wanted) for member in members])
        self.n = times.shape[1] * cases.width
        group = cases.group[source[:, 0]]
        self.subject_of_case = cases.subject[[member.wanted[0] for member in members]]
        distinct, self.series = _distinct(np.column_stack([group, times, cases.kind[source], self.subject_of_case]))
        self.subject_of_series = self.subject_of_case[distinct]
        self._examples, self._pattern = _distinct(np.column_stack([self.series, self.observed_place]))
        time = times[distinct].ravel()
        covariates = cases.covariates.iloc[source[distinct].ravel()].reset_index(drop=True)
        covariates = covariates.assign(**cases.scheduled(time))
        self.bound = bind(cases.problem, np.full(len(distinct), times.shape[1]), time, covariates, group[distinct])
        self.width = _width(cases, self.n)
        self.is_banded = self.width < self.n

    def given_effects(self) -> SubjectBlock:
        """The block whose θ is followed by the effects of each of its series, for subjects' own parameters."""
        given = copy(self)
        given.bound = GivenEffects(self.bound.declared, self.bound.design, np.arange(len(self.subject_of_series)))
        return given

    def condition(self, theta: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
        means, variances = [], []
        for draws in self._chunks(len(theta), values.shape[-1]):
            mean, variance = self._condition(theta[draws], values[draws])
            # A visit that was observed is known exactly, whatever the rounding error.
            if not self.effects_only:
                cells = slice(None), np.arange(len(self.series))[:, None], self.observed_place
                mean[cells], variance[cells] = values[draws], 0.0
            means.append(mean[:, self.case, self.place])
            variances.append(np.maximum(variance[:, self.case, self.place], 0.0))
        return np.concatenate(means), np.concatenate(variances)

    def draw(self, theta: NDArray, residuals: NDArray, law: Law, random: np.random.Generator) -> NDArray:
        errors = np.concatenate([self._draw(theta[draws], random) for draws in self._chunks(len(theta), 1)])
        errors *= np.sqrt(law.draw(random))[..., None]
        drawn = errors[:, self.case, self.place]
        if residuals.size == 0:
            return drawn
        # A free draw, corrected by the regression on its own misses, has the conditional law.
        misses = residuals - np.take_along_axis(errors, self.observed_place[None], axis=-1)
        return drawn + self.condition(theta, misses[..., None])[0][..., 0]

    def _chunks(self, count: int, columns: int) -> list[slice]:
        return chunks(count, len(self.series) * self.n * (self.width + columns))

    def _covariance(self, theta: NDArray) -> NDArray:
        covariance = self.bound.matrices(theta, np.arange(len(self.bound.grid.lengths)))
        if not np.isfinite(covariance).all():
            raise _invalid()
        return covariance

    def gain(self, theta: NDArray, count: int) -> sparse.csr_array:
        cases, k = self.observed.shape
        weights = self.condition(theta[None], np.broadcast_to(np.eye(k), (1, cases, k, k)))[0][0]
        pointers = np.arange(len(weights) + 1) * k
        return sparse.csr_array((weights.ravel(), self.observed[self.case].ravel(), pointers), (len(weights), count))

    def distances(self, theta: NDArray, residuals: NDArray) -> tuple[NDArray, NDArray]:
        cases, k = self.observed.shape
        squared = np.zeros((len(theta), cases))
        for draws in self._chunks(len(theta), 1) if k else ():
            own = residuals[draws][..., None]
            if self.is_banded:
                squared[draws] = self._recursion(theta[draws]).smooth(self.observed_place, own).squared[..., 0]
            else:
                squared[draws] = np.sum(np.linalg.solve(self.observed_covariance(theta[draws]), own) * own, axis=(2, 3))
        return np.full(cases, k), squared

    def _recursion(self, theta: NDArray) -> Autoregression:
        return Autoregression(self.bound, theta, self.series)

    def observed_covariance(self, theta: NDArray) -> NDArray:
        """Σₒₒ, (D, C, k, k)."""
        seen = self.observed_place
        return self._covariance(theta)[:, self.series[:, None, None], seen[:, :, None], seen[:, None, :]]

    def _of_effects(self, theta: NDArray) -> NDArray:
        """ZGZ', laid out as Σ."""
        loadings = self.bound.parts(theta).loadings
        if loadings is None:
            return np.zeros((len(theta), len(self.bound.grid.lengths), self.n, self.n))
        loadings = loadings.reshape(len(theta), -1, self.n, loadings.shape[-1])
        return loadings @ loadings.mT

    def _condition(self, theta: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
        if self.is_banded:
            return self._recursion(theta).smooth(self.observed_place, values, self.effects_only)[:2]
        covariance = self._covariance(theta)
        series, seen = self.series[self._examples], self.observed_place[self._examples]
        target = self._of_effects(theta) if self.effects_only else covariance
        cross = target[:, series[:, None], seen]
        within = covariance[:, series[:, None, None], seen[:, :, None], seen[:, None, :]]
        weights = np.linalg.solve(within, cross)
        marginal = np.diagonal(target, axis1=-2, axis2=-1)[:, series]
        variance = marginal - np.einsum("dpkn,dpkn->dpn", weights, cross)
        if np.any(variance < -1e-6 * marginal):
            raise _invalid()
        return weights[:, self._pattern].mT @ values, variance[:, self._pattern]

    def _draw(self, theta: NDArray, random: np.random.Generator) -> NDArray:
        if self.is_banded:
            return self._recursion(theta).draw(random)
        root = _root(self._covariance(theta))
        return (root[:, self.series] @ random.normal(size=(len(theta), len(self.series), self.n, 1)))[..., 0]


def gather(cases: Cases, members: Iterable[Case], theta: NDArray, depth: int, divide: bool) -> Iterator[SubjectBlock]:
    """Blocks that cover the cases, small enough to hold ``depth`` values for each visit and target.

    With ``divide``, one case's targets may be spread over several blocks.
    """
    room = chunk_length(depth)
    shapes: dict[tuple[int, int], list[Case]] = {}
    for member in members:
        step = room if divide else len(member.wanted)
        for first in range(0, len(member.wanted), step):
            part = slice(first, first + step)
            piece = member._replace(wanted=member.wanted[part], wanted_place=member.wanted_place[part])
            shapes.setdefault((len(member.times) * cases.width, len(member.observed)), []).append(piece)
    for (n, k), alike in shapes.items():
        sizes = [max((k + len(member.wanted)) / room, 1 / chunk_length(n * _width(cases, n))) for member in alike]
        batch = np.floor(np.cumsum(sizes) - sizes)
        for index in np.split(np.arange(len(alike)), np.flatnonzero(np.diff(batch)) + 1):
            yield from _valid_blocks(cases, [alike[i] for i in index], theta)


def _valid_blocks(cases: Cases, members: list[Case], theta: NDArray) -> Iterator[SubjectBlock]:
    """One block if it can be; otherwise halves of it, down to the cases on which the structure is undefined."""
    try:
        block = SubjectBlock(cases, members)
        block.bound.check_values(theta)
    except SizeError:
        raise
    except BayescovError as error:
        if len(members) == 1:
            cases.leave_out(error, members[0].wanted)
            return
    else:
        yield block
        return
    half = len(members) // 2
    yield from _valid_blocks(cases, members[:half], theta)
    yield from _valid_blocks(cases, members[half:], theta)


def _width(cases: Cases, n: int) -> int:
    """The values held for each time of a series: n for dense algebra, and fewer for a recursion."""
    band = cases.problem.design.covariance.needs.band
    band = None if band is None else (band + 1) * cases.width - 1
    bound = cases.problem.bound
    long = LONG_FOR_BAND if cases.problem.own is None else LONG_FOR_OWN_BAND
    if bound.form is Regression and band is not None and n > long * max(band, 1):
        return 8 * (max(band, 1) + bound.layout.n_loadings)
    if n > MAX_OCCASIONS_SHOWN:
        raise SizeError(
            f"A series has {n:,} times, and this structure takes at most {MAX_OCCASIONS_SHOWN:,}. Ask for fewer."
        )
    return n


def _distinct(rows: NDArray) -> tuple[NDArray, NDArray]:
    """One example of each distinct row, in sorted order, and each row's place among them."""
    _, examples, inverse = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return examples, inverse.ravel()


def _root(covariance: NDArray) -> NDArray:
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        # A wide prior or a boundary can leave Σ singular to rounding error, which is no obstacle to drawing.
        values, vectors = np.linalg.eigh(covariance)
    if np.any(values[..., 0] < -1e-8 * values[..., -1]):
        raise _invalid()
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def _invalid() -> SpecificationError:
    return SpecificationError(
        "These parameters give no finite, positive-definite Σ at these times. Keep nearer to the model's times, "
        "or to parameters that the structure allows."
    )
