"""Random visit patterns and flat factors, with every Σ written out from its formula."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bayescov.design.layout import Layout
from bayescov.design.occasions import Patterns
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


FORMS = [Regression, Correlation, Root]
