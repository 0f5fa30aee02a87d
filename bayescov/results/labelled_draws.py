"""Posterior draws of any quantity, as an ``xarray.DataArray`` with ``chain`` and ``draw``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bayescov.errors import SpecificationError, listing

if TYPE_CHECKING:
    from xarray import DataArray

SAMPLE_DIMENSIONS = ("chain", "draw")


def wants_draws(draws: object) -> bool:
    """The argument ``draws``, checked. Elsewhere that name takes a count, so a number is a likely slip."""
    if not isinstance(draws, bool | np.bool_):
        raise SpecificationError(f"draws must be True, for all the posterior's draws, or False, not {draws!r}.")
    return bool(draws)


def count_chains(fit: object) -> int:
    """The number of a posterior's chains. Any other fit is refused."""
    chains = getattr(fit, "chains", None)
    if chains is None:
        raise SpecificationError(
            "draws=True needs a Posterior, and this fit has no draws. Fit with sample() or laplace(), or leave it out."
        )
    return len(chains.values)


def label_draws(values: NDArray, n_chains: int, axes: Mapping[str, ArrayLike], name: str) -> DataArray:
    """Label ``values``, (draws, ...), whose rows run chain by chain. ``axes`` labels each further dimension."""
    import xarray

    if taken := [axis for axis in axes if axis in SAMPLE_DIMENSIONS]:
        raise SpecificationError(f"The draws have their own dimension {listing(taken)}. Rename that column.")
    by_chain = values.reshape(n_chains, len(values) // n_chains, *values.shape[1:])
    coords = {axis: np.arange(size) for axis, size in zip(SAMPLE_DIMENSIONS, by_chain.shape, strict=False)}
    # As plain arrays, because ArviZ and netCDF take neither categoricals nor pandas' own strings.
    coords |= {axis: np.asarray(labels) for axis, labels in axes.items()}
    return xarray.DataArray(by_chain, coords, list(coords), name)


def label_cells(values: NDArray, n_chains: int, cells: pd.DataFrame, name: str) -> DataArray:
    """Label ``values``, (draws, rows of ``cells``), with a dimension per column. A cell with no row is NaN."""
    if cells.shape[1] == 0:
        return label_draws(values[:, 0], n_chains, {}, name)
    if cells.shape[1] == 1:
        return label_draws(values, n_chains, dict(cells.items()), name)
    if cells.duplicated().any():
        raise SpecificationError(f"Two rows have the same {listing(cells.columns)}. Give each value in at= once.")
    codes, levels = zip(*(pd.factorize(column) for _, column in cells.items()), strict=True)
    grid = np.full((len(values), *map(len, levels)), np.nan)
    grid[:, *codes] = values
    return label_draws(grid, n_chains, dict(zip(cells.columns, levels, strict=True)), name)
