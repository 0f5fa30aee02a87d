"""The sum of each residual's predecessors in each bin of lag, and the expected products of those sums.

The predecessors in a bin are successive visits, so their sum is a difference of two cumulative sums. The cost is
therefore in proportion to the visits, and not to their pairs.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from bayescov.analysis.regressograms import bins as binning
from bayescov.analysis.regressograms.statistic import Alike, Measurements
from bayescov.design.layout import ranges
from bayescov.errors import SpecificationError, listing

# A sum over more than this share of all visits is tied to the fitted mean, which biases its φ.
WIDEST_SHARE = 1 / 20


class LagSums:
    """B bins of lag, none empty, for V visits. A bin holds the lags above its lower edge, up to its upper one.

    ``affordable`` limits the default number of bins.

    Attributes
    ----------
    frame
        Each bin's mean ``lag`` and, on a schedule, ``steps``; its edges; and its number of ``pairs``.
    bounds : (V, B + 1)
        For each edge, the subject's first visit that lies no further back.
    """

    def __init__(self, measurements: Measurements, bins: int | NDArray | None, affordable: int) -> None:
        self.measurements = measurements
        self.subject = measurements.of_visits(measurements.subject)
        self.occasion = measurements.of_visits(measurements.occasion)
        self.starts = np.r_[0, np.cumsum(np.bincount(self.subject))]
        time = measurements.times[self.occasion]
        elapsed = time - time[self.starts[self.subject]]
        edges = bins if isinstance(bins, np.ndarray) else self._choose_edges(elapsed, bins, affordable)
        bounds = self._bounds(edges)
        pairs = (bounds[:, :-1] - bounds[:, 1:]).sum(axis=0)
        if not (used := pairs > 0).any():
            raise SpecificationError(
                f"No two visits of a subject lie between {edges[0]:g} and {edges[-1]:g} apart. The edges in bins are "
                f"lags, which here reach {elapsed.max():g}."
            )
        self.bounds = bounds[:, np.r_[True, used]]
        self.count = int(used.sum())
        self.frame = pd.DataFrame({"lag": self._mean_distance(elapsed)})
        if measurements.scheduled:
            self.frame["steps"] = self._mean_distance(self.occasion)
        upper = np.where(np.isinf(edges[1:]), elapsed.max(), edges[1:])
        self.frame = self.frame.assign(lag_above=edges[:-1][used], lag_up_to=upper[used], pairs=pairs[used])

        notes = []
        if (bounds[:, 0] < np.arange(len(time))).any():
            notes.append(f"Lags up to {edges[0]:g} are left out of the regression.")
        if (bounds[:, -1] > self.starts[self.subject]).any():
            notes.append(f"Lags above {edges[-1]:g} are left out of the regression.")
        if isinstance(bins, np.ndarray) and not used.all():
            empty = [f"{low:g} to {high:g}" for low, high in zip(edges[:-1][~used], edges[1:][~used], strict=True)]
            notes.append(f"No lag lies in {listing(empty)}, so there is no point for it.")
        self.notes = tuple(notes)

    def sums(self, residuals: NDArray, visits: NDArray | slice = slice(None)) -> NDArray:
        """(visits, w(1 + B)): each visit's own residuals, and then those of each bin."""
        measurements = self.measurements
        own = np.zeros((len(self.subject) + 1, measurements.width))
        own[measurements.visit + 1, measurements.response] = residuals
        before = np.take(own.cumsum(axis=0), self.bounds[visits], axis=0)
        values = np.empty(before.shape)
        values[:, 0] = own[1:][visits]
        np.subtract(before[:, :-1], before[:, 1:], out=values[:, 1:])
        return values.reshape(len(values), -1)

    @cached_property
    def places(self) -> NDArray:
        """(m, most visits × w) each subject's measurements by their own visits, with −1 for none."""
        measurements = self.measurements
        places = np.full((measurements.n_subjects, np.diff(self.starts).max(), measurements.width), -1)
        position = measurements.visit - self.starts[measurements.subject]
        places[measurements.subject, position, measurements.response] = np.arange(len(position))
        return places.reshape(len(places), -1)

    def expected_products(self, alike: Alike, classes: NDArray) -> NDArray:
        """The expected sum of the outer products of `sums` in each class of visits, (D, C, F, F), for some subjects."""
        width = self.measurements.width
        size = self.count + 1
        count, kinds = alike.covariance.shape[:2]
        longest = alike.covariance.shape[-1] // width
        cumulative = np.zeros((kinds, longest + 1, longest + 1, count, width, width))
        blocks = alike.covariance.reshape(count, kinds, longest, width, longest, width).transpose(1, 2, 4, 0, 3, 5)
        cumulative[:, 1:, 1:] = blocks.cumsum(axis=1).cumsum(axis=2)

        lengths = np.diff(self.starts)[alike.subjects]
        visits = ranges(self.starts[alike.subjects], lengths)
        kind = np.repeat(np.arange(kinds), lengths)
        ends = np.column_stack([visits + 1, visits, self.bounds[visits]]) - self.starts[self.subject[visits], None]
        n_classes = classes.max() + 1
        n_ends = size + 2
        source = (kind[:, None, None] * (longest + 1) + ends[:, :, None]) * (longest + 1) + ends[:, None, :]
        target = classes[visits, None] * n_ends**2 + np.arange(n_ends**2)
        adding = sparse.coo_array(
            (np.repeat(alike.counts[kind] * 1.0, n_ends**2), (target.ravel(), source.ravel())),
            (n_classes * n_ends**2, kinds * (longest + 1) ** 2),
        )
        total = (adding @ cumulative.reshape(adding.shape[1], -1)).reshape(
            n_classes, n_ends, n_ends, count, width, width
        )
        # The second difference is that of the lags below the first edge.
        wanted = np.r_[0, 2 : size + 1]
        products = np.diff(np.diff(total, axis=1), axis=2)[:, wanted][:, :, wanted]
        return products.transpose(3, 0, 1, 4, 2, 5).reshape(count, n_classes, size * width, size * width)

    def _choose_edges(self, elapsed: NDArray, count: int | None, affordable: int) -> NDArray:
        gaps = np.diff(elapsed)[np.diff(self.subject) == 0]
        unit = binning.lag_unit(gaps)
        if count is None:
            count = min(binning.DEFAULT_BINS if unit is None else binning.SCHEDULE_BINS, affordable)
        # The last bin takes the longest lags too, since few subjects have them.
        spans = elapsed[self.starts[1:] - 1]
        longest = np.quantile(spans[spans > 0], 0.9, method="higher")
        reach = max(WIDEST_SHARE * len(elapsed), 2 * count) * gaps.mean()
        if reach >= longest:
            return np.r_[0, binning.lag_edges(gaps, longest, count), np.inf]
        last = reach if unit is None else (round(reach / unit) + 0.5) * unit
        return np.r_[0, binning.lag_edges(gaps, reach, count), last]

    def _bounds(self, edges: NDArray) -> NDArray:
        times = self.measurements.times
        # A lag that misses an edge only by the rounding of its times lies on it.
        earliest = np.searchsorted(times, times[:, None] - edges - 8 * np.spacing(np.abs(times).max()))
        earliest = np.minimum(earliest, np.arange(len(times))[:, None])
        origin = self.subject * len(times)
        return np.searchsorted(origin + self.occasion, origin[:, None] + earliest[self.occasion])

    def _mean_distance(self, position: NDArray) -> NDArray:
        """(B,) from the earlier visit of each pair to the later."""
        before = np.r_[0, np.cumsum(position)][self.bounds]
        pairs = self.bounds[:, :-1] - self.bounds[:, 1:]
        return (position[:, None] * pairs - (before[:, :-1] - before[:, 1:])).sum(axis=0) / pairs.sum(axis=0)
