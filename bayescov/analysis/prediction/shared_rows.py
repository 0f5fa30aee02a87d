"""What random effects that subjects share add to predicted and simulated rows."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescov.analysis.prediction.visits import Visits
from bayescov.design.design import Design
from bayescov.errors import SpecificationError
from bayescov.specification.problem import Problem


class SharedRows:
    """Z for R rows.

    Attributes
    ----------
    known : (R, E)
        For the effects that the model's data inform. Unless ``conditional``, it is empty and every level is new.
    new
        For each grouping, the columns of its other levels.
    """

    def __init__(self, problem: Problem, visits: Visits, conditional: bool) -> None:
        assert problem.design.shared is not None
        self.problem = problem
        self.shared = problem.design.shared
        self.known, self.new = self.shared.for_rows(visits.table, conditional)

    def new_variance(self, theta: NDArray, rows: NDArray) -> NDArray:
        """z'Gz over the new levels, (D, rows)."""
        variance = np.zeros((len(theta), len(rows)))
        for root, matrix in zip(self.problem.shared_roots(theta), self.new, strict=True):
            cells = matrix[rows].tocoo()
            values = np.zeros((len(rows), root.shape[-1]))
            values[cells.row, cells.col % root.shape[-1]] = cells.data
            variance += np.sum((values @ root) ** 2, axis=-1)
        return variance

    def through(self, gain: NDArray, rows: NDArray, observed: NDArray) -> sparse.csr_array:
        """Z of some rows, less its regression by ``gain`` (rows, k) on Z of the ``observed`` measurements (rows, k)."""
        pointers = np.arange(len(rows) + 1) * gain.shape[1]
        regression = sparse.csr_array(
            (gain.ravel(), observed.ravel(), pointers), (len(rows), self.shared.matrix.shape[0])
        )
        return self.known[rows] - regression @ self.shared.matrix


def shared_rows(problem: Problem, visits: Visits, conditional: bool) -> SharedRows | None:
    """None where subjects share no effects."""
    return None if problem.design.shared is None else SharedRows(problem, visits, conditional)


def refuse_other_visits(design: Design, remedy: str) -> None:
    """Refuse to condition on visits outside the model's data, which would inform other subjects' effects too."""
    if design.shared is not None:
        raise SpecificationError(
            f"Subjects share the effects of {design.shared.names}, so new visits bear on every prediction, and not "
            f"only on their own subject's. Add them to the model's data, refit, and {remedy}."
        )
