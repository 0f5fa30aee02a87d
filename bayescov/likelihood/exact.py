"""Visits at which the mean can reproduce every measurement, so that their variance has no lower limit."""

from __future__ import annotations

import numpy as np

from bayescov.errors import IdentificationError, listing
from bayescov.likelihood.joint import Likelihood


def refuse_exact_visits(likelihood: Likelihood) -> None:
    """Raise if there are such visits, other than those with no more subjects than mean terms."""
    grid = likelihood.bound.grid
    patterns = likelihood.patterns
    centred = likelihood.centred
    position = grid.position[patterns.rows_of(centred.pattern)]
    counts = np.bincount(grid.position, patterns.attendance(grid.n_rows), grid.schedule.size)
    order = np.argsort(position, kind="stable")
    visits = np.split(centred.values[order], np.cumsum(np.bincount(position, minlength=len(counts)))[:-1])
    exact = []
    for label, count, values in zip(grid.schedule.labels, counts, visits, strict=True):
        if count > 1:
            coefficients, _, rank, _ = np.linalg.lstsq(values[:, :-1], values[:, -1], rcond=1e-9)
            residual = values[:, -1] - values[:, :-1] @ coefficients
            if count > rank and residual @ residual < 1e-18 * count * likelihood.ols.variance:
                exact.append(label)
    if exact:
        raise IdentificationError(
            f"The mean formula can reproduce every measurement at visit {listing(exact)}, so no variance is left "
            "there. A baseline visit does this when the baseline is also a covariate, or the response is the change "
            "from it. Drop that visit's rows."
        )
