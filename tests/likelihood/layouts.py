"""Random visit patterns and flat factors, with every Σ written out from its formula."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from bayescov.design.collapse import SharedColumns
from bayescov.design.layout import Layout
from bayescov.design.occasions import Patterns
from bayescov.design.shared_effects import RootEntries
from bayescov.likelihood.solvers.dense import DenseSolver
from bayescov.likelihood.solvers.links import Links
from bayescov.likelihood.solvers.low_rank import LowRankSolver
from bayescov.structures.flat import FlatLayout
from bayescov.structures.forms import Correlation, Regression, Root


@dataclass
class Case:
    form: type
    grid: Layout
    patterns: Patterns
    owner: np.ndarray
    layout: FlatLayout
    flat: np.ndarray
    values: np.ndarray

    def solver(self, kind):
        return kind(self.form, self.grid, self.patterns, self.owner, self.layout)

    def blocks(self, flat):
        """Σ for each pattern."""
        n_rows, q = self.grid.n_rows, self.layout.n_loadings
        entries = iter(flat)
        lower = np.zeros((n_rows, n_rows), flat.dtype)
        for start, length in zip(self.grid.starts, self.grid.lengths, strict=False):
            for t in range(length):
                for j in range(max(t - self.grid.band, 0), t):
                    lower[start + t, start + j] = next(entries)
        rest = np.array(list(entries))
        rows = rest[:n_rows]
        if self.form is Regression:
            inverse = np.linalg.inv(np.eye(n_rows) - lower)
            sigma = inverse @ np.diag(np.exp(rows)) @ inverse.T
        elif self.form is Correlation:
            sigma = (np.eye(n_rows) + lower + lower.T) * np.exp((rows + rows[:, None]) / 2)
        else:
            sigma = (lower + np.diag(rows)) @ (lower + np.diag(rows)).T
        if self.layout.has_diagonal:
            sigma = sigma + np.diag(rest[n_rows : 2 * n_rows])
        loadings = rest[len(rest) - n_rows * q :].reshape(n_rows, q)
        sigma = sigma + loadings @ loadings.T
        return [
            sigma[np.ix_(seen, seen)] for seen in np.split(self.patterns.rows, np.cumsum(self.patterns.lengths))[:-1]
        ]

    def sigma(self, flat):
        """Σ of all the pseudo-subjects."""
        blocks = self.blocks(flat)
        return block_diag(*(blocks[k] for k in self.owner))

    def deviance(self, flat, residuals):
        """log|Σ| of the real subjects, plus the quadratic form. It allows complex steps."""
        blocks = self.blocks(flat)
        quadratic = np.sum(residuals * np.linalg.solve(block_diag(*(blocks[k] for k in self.owner)), residuals))
        return self.patterns.counts @ [np.log(np.linalg.det(block)) for block in blocks] + quadratic

    def slopes(self, function, jacobian):
        """The derivatives of a function of z along each column, by complex steps."""
        return np.array([function(self.flat + 1e-30j * column).imag / 1e-30 for column in jacobian.T])


def random_case(form, diagonal=False, q=0, band=None, gaps=True, lengths=(4, 1, 6, 4), patterns=3, seed=0):
    random = np.random.default_rng(seed)
    grid = Layout(np.array(lengths), band)
    series, seen = [], []
    for s, n in enumerate(lengths):
        masks = {(True,) * n}
        for _ in range(patterns - 1):
            masks.add(tuple(random.random(n) < 0.7 if gaps else np.arange(n) < random.integers(1, n + 1)))
        for mask in filter(any, sorted(masks)):
            series.append(s)
            seen.append(grid.starts[s] + np.flatnonzero(mask))
    kept = random.integers(1, 4, len(series))
    counts = kept + random.integers(0, 3, len(series))
    visits = np.array([len(rows) for rows in seen])
    index = np.arange(len(series))
    found = Patterns(np.repeat(index, counts), np.array(series), counts, visits, np.concatenate(seen))
    layout = FlatLayout(grid.n_pairs, grid.n_rows, diagonal, q)
    flat = np.r_[
        random.uniform(-1, 1, grid.n_pairs) / max(lengths),
        random.uniform(0.5, 1, grid.n_rows * (1 + diagonal)),
        random.normal(size=grid.n_rows * q),
    ]
    return Case(form, grid, found, np.repeat(index, kept), layout, flat, random.normal(size=(kept @ visits, 3)))


def low_rank(errors):
    """A maker of low-rank solvers over this kind of solver."""

    def make(*shape):
        *rest, layout = shape
        inner = errors(*rest, replace(layout, n_loadings=0))
        return LowRankSolver(inner, layout.n_loadings, lambda: DenseSolver(*shape))

    return make


@dataclass
class SharedCase:
    """Two clusters. Each has two sites with two effects apiece, and three raters with one."""

    own: Case
    columns: SharedColumns
    flat: np.ndarray
    shape = (2, 7)
    slopes = Case.slopes

    @property
    def values(self):
        return self.own.values

    @property
    def design(self):
        design = np.zeros((len(self.values), 14))
        np.put_along_axis(design, self.columns.places, self.columns.values, axis=1)
        return design

    def root(self, flat):
        site = flat[-5:-1].reshape(2, 2)
        return block_diag(*[site, site, flat[-1], flat[-1], flat[-1]] * 2)

    def sigma(self, flat):
        loadings = self.design @ self.root(flat)
        return self.own.sigma(flat[:-5]) + loadings @ loadings.T

    def deviance(self, flat, residuals):
        sigma = self.sigma(flat)
        return np.log(np.linalg.det(sigma)) + np.sum(residuals * np.linalg.solve(sigma, residuals))

    def solver(self, kind, within):
        within = self.own.solver(within)
        source = self.root(np.arange(1, 6))
        row, column = source.nonzero()
        entries = RootEntries(row, column, source[row, column] - 1, 5)
        return kind(within, Links(self.columns, within.starts, self.shape), entries, True)


def shared_case(form=Regression, **options):
    own = random_case(form, **options)
    own.patterns = replace(own.patterns, counts=np.bincount(own.owner))
    random = np.random.default_rng(1)
    subject = np.repeat(np.arange(len(own.owner)), own.patterns.lengths[own.owner])
    first = 7 * random.integers(2, size=len(own.owner))[subject]
    site = first + 2 * random.integers(2, size=len(own.owner))[subject]
    places = np.column_stack([site, site + 1, first + random.integers(4, 7, len(subject))])
    # As a contrast between twins does, one subject meets no effect.
    values = random.normal(size=places.shape) * (subject != 2)[:, None]
    return SharedCase(own, SharedColumns(values, places), np.r_[own.flat, 0.9, 0.0, -0.4, 0.6, 1.2])


FORMS = [Regression, Correlation, Root]
