"""A multivariate normal for PyMC models in which each row has its own precision matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from bayescov.base.tensors import holds_tensor
from bayescov.errors import SpecificationError, warn
from bayescov.families.base import LOG_2PI


class PrecisionNormal:
    """A multivariate normal with one precision matrix per row, and rows of unequal length.

    Inside a model, ``pm.MvNormal(tau=...)`` with one matrix per row fails or, when rows equal
    columns in number, gives a wrong density. This distribution is right there, and inverts nothing.

    Parameters
    ----------
    mu : (..., n)
    tau : (..., n, n)
        The precision. With ``present``, what it is the precision of depends on ``marginalize``.
    present : (..., n), optional
        False where there is no measurement. Put any finite number there in ``observed``, not NaN,
        which PyMC would impute. Draws are zero there.
    marginalize
        True: ``tau`` is the precision of all n entries, such as T'D⁻¹T, and those absent are integrated out. This is
        what missed visits need. False: ``tau`` is already the precision of the entries that are present, and its
        other rows and columns are ignored; a full precision would then condition on the absent entries lying at
        their means. None is False, with a warning if ``tau`` may be a full precision.
    **options
        ``observed``, ``dims`` and the rest, as for any PyMC distribution.
    """

    def __new__(
        cls, name: str, mu: Any, tau: Any, present: Any = None, *, marginalize: bool | None = None, **options: Any
    ) -> Any:
        return pm.CustomDist(name, *_parameters(mu, tau, present, marginalize), **_DEFINITION, **options)

    @classmethod
    def dist(cls, mu: Any, tau: Any, present: Any = None, *, marginalize: bool | None = None, **options: Any) -> Any:
        """The distribution outside a model."""
        return pm.CustomDist.dist(*_parameters(mu, tau, present, marginalize), **_DEFINITION, **options)


def _parameters(mu: Any, tau: Any, present: Any, marginalize: bool | None) -> tuple[Any, Any, Any]:
    if not (marginalize is None or isinstance(marginalize, bool | np.bool_)):
        raise SpecificationError(f"marginalize must be True or False, not {marginalize!r}.")
    if marginalize is None and present is not None and _may_link_absent_entries(tau, present):
        warn(
            "PrecisionNormal ignores tau's rows and columns where present is False, which does not marginalise a "
            "missed visit. If tau is the precision of all visits, pass marginalize=True. If it is already that of the "
            "visits made, pass marginalize=False."
        )
    mu, tau = pt.as_tensor(mu).astype("float64"), pt.as_tensor(tau).astype("float64")
    present = pt.ones_like(tau[..., 0]) if present is None else pt.as_tensor(present).astype("float64")
    if marginalize:
        # The Schur complement of the absent entries: Q_pp − Q_pa Q_aa⁻¹ Q_ap.
        from_absent = tau * (1 - present)[..., None]
        among_absent = from_absent * (1 - present)[..., None, :] + pt.eye(tau.shape[-1]) * present[..., None]
        tau = tau - from_absent.mT @ pt.linalg.solve(among_absent, from_absent, b_ndim=2)
    filler = pt.eye(tau.shape[-1]) * (1 - present)[..., None]
    return mu + pt.zeros_like(present), tau * present[..., None] * present[..., None, :] + filler, present


def _may_link_absent_entries(tau: Any, present: Any) -> bool:
    if holds_tensor(present):
        return True
    seen = np.asarray(present, dtype=bool)
    links = seen[..., None] & ~seen[..., None, :]
    return bool(links.any() if holds_tensor(tau) else (np.asarray(tau) * links).any())


def whiten(value: Any, mu: Any, tau: Any, present: Any) -> tuple[Any, Any]:
    """½ log|τ|, and the squared Mahalanobis distance."""
    root = pt.linalg.cholesky(tau)
    white = (root * ((value - mu) * present)[..., None]).sum(axis=-2)
    log_root = pt.log(pt.diagonal(root, axis1=-2, axis2=-1))
    return log_root.sum(axis=-1), (white**2).sum(axis=-1)


def _log_density(value: Any, mu: Any, tau: Any, present: Any) -> Any:
    log_root, distance = whiten(value, mu, tau, present)
    return log_root - 0.5 * (LOG_2PI * present.sum(axis=-1) + distance)


def draw_normal(mu: NDArray, tau: NDArray, present: NDArray, rng: Any = None, size: Any = None) -> NDArray:
    """Draws, which are zero where nothing is present."""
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
    "random": draw_normal,
    "support_point": _support_point,
    "signature": "(n),(n,n),(n)->(n)",
    "class_name": "PrecisionNormal",
}
