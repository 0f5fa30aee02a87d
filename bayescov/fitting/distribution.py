"""A multivariate normal for PyMC models in which each row has its own precision matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from bayescov.likelihood.normal import LOG_2PI


class PrecisionNormal:
    """A multivariate normal with one precision matrix per row, and rows of unequal length.

    Inside a model, ``pm.MvNormal(tau=...)`` with one matrix per row fails or, when rows equal
    columns in number, gives a wrong density. This distribution is right there, and inverts nothing.

    Parameters
    ----------
    mu : (..., n)
    tau : (..., n, n)
        The precision of the entries that are present. Its other rows and columns are ignored.
    present : (..., n), optional
        False where there is no measurement. Put any finite number there in ``observed``, not NaN,
        which PyMC would impute. Draws are zero there.
    **options
        ``observed``, ``dims`` and the rest, as for any PyMC distribution.
    """

    def __new__(cls, name: str, mu: Any, tau: Any, present: Any = None, **options: Any) -> Any:
        return pm.CustomDist(name, *_parameters(mu, tau, present), **_DEFINITION, **options)

    @classmethod
    def dist(cls, mu: Any, tau: Any, present: Any = None, **options: Any) -> Any:
        """The distribution outside a model."""
        return pm.CustomDist.dist(*_parameters(mu, tau, present), **_DEFINITION, **options)


def _parameters(mu: Any, tau: Any, present: Any) -> tuple[Any, Any, Any]:
    mu, tau = pt.as_tensor(mu).astype("float64"), pt.as_tensor(tau).astype("float64")
    present = pt.ones_like(tau[..., 0]) if present is None else pt.as_tensor(present).astype("float64")
    filler = pt.eye(tau.shape[-1]) * (1 - present)[..., None]
    return mu + pt.zeros_like(present), tau * present[..., None] * present[..., None, :] + filler, present


def _log_density(value: Any, mu: Any, tau: Any, present: Any) -> Any:
    root = pt.linalg.cholesky(tau)
    white = (root * ((value - mu) * present)[..., None]).sum(axis=-2)
    log_root = pt.log(pt.diagonal(root, axis1=-2, axis2=-1))
    return (log_root - 0.5 * LOG_2PI * present).sum(axis=-1) - 0.5 * (white**2).sum(axis=-1)


def _draw(mu: NDArray, tau: NDArray, present: NDArray, rng: Any = None, size: Any = None) -> NDArray:
    batch = np.broadcast_shapes(mu.shape[:-1], tau.shape[:-2]) if size is None else tuple(size)
    noise = rng.normal(size=(*batch, tau.shape[-1], 1))
    try:
        return (mu + np.linalg.solve(np.linalg.cholesky(tau).mT, noise)[..., 0]) * present
    except np.linalg.LinAlgError:
        # A prior's explosive draw has precisions below rounding error, and they are held at that size.
        axes, sizes, _ = np.linalg.svd(tau, hermitian=True)
        floor = np.finfo(float).eps * sizes[..., :1]
        return (mu + (axes @ (noise / np.sqrt(np.maximum(sizes, floor))[..., None]))[..., 0]) * present


def _support_point(variable: Any, size: Any, mu: Any, tau: Any, present: Any) -> Any:
    return pt.zeros_like(variable) + mu


_DEFINITION = {
    "logp": _log_density,
    "random": _draw,
    "support_point": _support_point,
    "signature": "(n),(n,n),(n)->(n)",
    "class_name": "PrecisionNormal",
}
