"""Each likelihood that the kernel serves, as the outputs of a tape; see `Frame`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.likelihood.compiled.tracing import Namespace, Traced
from bayescov.likelihood.joint import LOG_2PI, Likelihood
from bayescov.likelihood.mean import NonlinearLikelihood
from bayescov.likelihood.mixture import StudentLikelihood

# From this argument on, four terms of Stirling's series give log Γ to 1e-12.
STIRLING_FROM = 10


def has_outputs(likelihood: Likelihood) -> bool:
    """Whether subjects are independent, and their density is one that the kernel knows."""
    known = likelihood.is_quadratic or type(likelihood) in (StudentLikelihood, NonlinearLikelihood)
    return known and likelihood.centred.shared is None


def residual_columns(likelihood: Likelihood) -> NDArray:
    """V', which has no rows for a nonlinear mean."""
    columns = np.ascontiguousarray(likelihood.centred.values.T, dtype=float)
    return columns[:0] if isinstance(likelihood, NonlinearLikelihood) else columns


def likelihood_outputs(likelihood: Likelihood, values: Traced, xp: Namespace) -> list[Any]:
    """Those of the log likelihood at (β, θ)."""
    beta = values[: likelihood.n_coefficients]
    theta = values[likelihood.n_coefficients :]
    factors, diagonal, loadings = likelihood.bound.parts(theta, xp)
    outputs = [part for part in (factors.pairs, factors.rows, diagonal, loadings) if part is not None]
    if isinstance(likelihood, NonlinearLikelihood):
        outputs.append(likelihood.response - likelihood.curve.evaluate(beta, likelihood.inputs, xp))
    else:
        outputs += [likelihood.ols.triangle @ (likelihood.ols.coefficients - beta), 1.0]
    constant = -0.5 * likelihood.n_measurements * LOG_2PI
    if not isinstance(likelihood, StudentLikelihood):
        return [*outputs, constant]
    nu = likelihood.bound.declared.unpack(theta)["nu"] if likelihood.nu is None else np.array([likelihood.nu])
    lengths, counts = np.unique(likelihood.lengths, return_counts=True)
    return [*outputs, nu, constant + (counts * _log_gamma_ratio(nu / 2, lengths / 2)).sum()]


def _log_gamma_ratio(a: Any, h: NDArray) -> Any:
    """log Γ(a + h) − log Γ(a) − h log a, in a form that stays accurate as a grows and it tends to zero."""

    def series(x: Any) -> Any:
        y = 1 / (x * x)
        return (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y / 1680))) / x

    far = a + STIRLING_FROM
    stirling = (far + h - 0.5) * np.log1p(h / far) - h + series(far + h) - series(far)
    recurrence = np.log1p(h[:, None] / (a + np.arange(STIRLING_FROM))).sum(-1)
    return stirling + h * np.log1p(STIRLING_FROM / a) - recurrence
