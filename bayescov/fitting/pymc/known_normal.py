"""A correlated normal prior whose density is one product. PyMC's own would solve a triangular system at each step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray
from pymc.logprob.abstract import _logprob
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import MvNormalRV
from scipy import linalg

from bayescov.families.base import LOG_2PI


class KnownNormalRV(MvNormalRV):
    """PyMC's multivariate normal, with a constant covariance whose Cholesky factor is ``root``."""

    __props__ = (*MvNormalRV.__props__, "root")

    def __init__(self, root: tuple[tuple[float, ...], ...], **properties: object) -> None:
        super().__init__(**properties)
        self.root = root


def known_normal(name: str, mu: NDArray, chol: NDArray, **options: object) -> TensorVariable:
    """``pm.MvNormal(name, mu=mu, chol=chol)``, for arrays of numbers."""
    op = KnownNormalRV(tuple(map(tuple, chol.tolist())), method="cholesky")
    variable = op.make_node(pytensor.shared(np.random.default_rng()), None, mu, chol @ chol.T).outputs[1]
    return pm.modelcontext(None).register_rv(variable, name, **options)


@_logprob.register(KnownNormalRV)
def _log_density(
    op: KnownNormalRV, values: Sequence[TensorVariable], *inputs: TensorVariable, **options: object
) -> TensorVariable:
    _, _, mu, _ = inputs
    size = len(op.root)
    white = (values[0] - mu) @ linalg.solve_triangular(op.root, np.eye(size), lower=True).T
    return -0.5 * (white**2).sum(axis=-1) - (size * LOG_2PI / 2 + np.log(np.diagonal(op.root)).sum())
