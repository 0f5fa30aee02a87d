"""The likelihood without one subject, in a time that does not grow with the number of subjects.

A pattern's subjects enter only through B'B, where the rows of B are its pseudo-subjects. Each real subject's row is
a = B'w for some w no longer than one. With c = 1 / (1 + √(1 − w'w)), the rows of B − cwa' have the cross-products
B'B − aa', which are those of the pattern without that subject.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bayescov.specification.problem import Problem

# For columns of unit length. A smaller singular value is rounding error, which would lengthen w.
RANK_TOLERANCE = 1e-11


class Downdate:
    """Takes single subjects out of a problem whose subjects are independent and normal about a linear mean."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.patterns = problem.design.covariance.patterns
        self.centred = problem.likelihood.centred
        self.row_pattern = np.repeat(self.centred.pattern, self.patterns.lengths[self.centred.pattern])
        self._inverses: dict[int, NDArray] = {}

    def without(self, subject: int) -> Problem:
        """As ``problem.variant(subjects=...)``, for all of the panel's subjects but one."""
        pattern = self.patterns.of_subject[subject]
        counts = self.patterns.counts.copy()
        counts[pattern] -= 1
        rows = self.row_pattern == pattern
        if counts[pattern] == 0:
            others = self.centred.pattern[self.centred.pattern != pattern]
            centred = replace(self.centred, values=self.centred.values[~rows], pattern=others)
        else:
            own = self._row(subject)
            values = self.centred.values.copy()
            block = values[rows].reshape(-1, len(own))
            weights = own @ self._inverse(pattern, block)
            block -= np.outer(weights, own) / (1 + np.sqrt(max(1 - weights @ weights, 0.0)))
            values[rows] = block.reshape(-1, values.shape[1])
            centred = replace(self.centred, values=values)
        return self.problem.on_subjects(centred, replace(self.patterns, counts=counts))

    def _row(self, subject: int) -> NDArray:
        """A subject's centred X and y, end to end."""
        design = self.problem.design
        rows = slice(*design.panel.starts[subject : subject + 2])
        return design.ols.centre(np.column_stack([design.mean.rows(rows), design.mean.response[rows]])).ravel()

    def _inverse(self, pattern: int, block: NDArray) -> NDArray:
        """The matrix that takes a to the shortest w."""
        if pattern not in self._inverses:
            # One scale for each column of X and y, since at some visits a column is only rounding error.
            lengths = np.linalg.norm(self.centred.values, axis=0)
            scale = np.tile(np.where(lengths > 0, lengths, 1.0), self.patterns.lengths[pattern])
            self._inverses[pattern] = np.linalg.pinv(block / scale, RANK_TOLERANCE) / scale[:, None]
        return self._inverses[pattern]
