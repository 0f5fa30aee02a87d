"""A likelihood as the two tapes that the kernel runs; see `Frame`."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Array
from bayescov.families.base import LOG_2PI
from bayescov.likelihood.compiled.tape import Tape
from bayescov.likelihood.compiled.tracing import Namespace, Traced, trace
from bayescov.likelihood.joint import Likelihood


def residual_columns(likelihood: Likelihood) -> NDArray:
    """V', which has no rows unless the mean is linear."""
    columns = np.ascontiguousarray(likelihood.centred.values.T, dtype=float)
    return columns if likelihood.mean.is_linear else columns[:0]


def likelihood_outputs(likelihood: Likelihood, values: Traced, xp: Namespace) -> list[Array]:
    """Those of the first tape, for the log likelihood at (β, θ)."""
    beta = values[: likelihood.n_coefficients]
    theta = values[likelihood.n_coefficients :]
    factors, diagonal, loadings = likelihood.bound.parts(theta, xp)
    outputs = [part for part in (factors.pairs, factors.rows, diagonal, loadings) if part is not None]
    by_name = likelihood.bound.declared.unpack(theta)
    outputs += [effects.extra(by_name, xp) for effects in likelihood.bound.declared.shared_effects]
    if likelihood.mean.is_linear:
        outputs += [likelihood.ols.triangle @ (likelihood.ols.coefficients - beta), 1.0]
    else:
        outputs.append(likelihood.mean.residual(beta, xp))
    outputs += [by_name[parameter.name] for parameter in likelihood.family.parameters()]
    return [*outputs, -0.5 * likelihood.n_measurements * LOG_2PI]


def family_tape(likelihood: Likelihood) -> Tape | None:
    """The total deviance, from each subject's d² and then the family's parameters. None for the normal."""
    family = likelihood.family
    count = len(likelihood.lengths)

    def total(given: Array, xp: Namespace) -> list[Array]:
        return [family.deviance(likelihood.family_values(given), given[:count], likelihood.lengths, xp).sum()]

    return None if family.is_normal else trace(total, count + len(family.parameters()))
