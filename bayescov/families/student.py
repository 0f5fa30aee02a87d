"""The distribution of a subject's measurements, where it is not normal."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from bayescov.errors import SpecificationError


@dataclass(frozen=True)
class StudentT:
    """A subject's measurements are multivariate t, with the structure's Σ as their scale matrix.

    Their covariance is Σν/(ν − 2). A subject who lies far out counts for less; see `Estimate.subject_weights`.

    Parameters
    ----------
    nu
        The degrees of freedom ν. None estimates them, above 2, as ``family="t"`` does.
    """

    nu: float | None = None

    def __post_init__(self) -> None:
        if self.nu is not None and (
            isinstance(self.nu, bool) or not isinstance(self.nu, Real) or not 0 < self.nu < np.inf
        ):
            raise SpecificationError(f"nu must be a positive, finite number, or None to estimate it, not {self.nu!r}.")


def read_family(family: object) -> StudentT | None:
    """A model's ``family`` argument; None for the normal."""
    if isinstance(family, StudentT):
        return family
    if not isinstance(family, str) or family not in ("normal", "t"):
        raise SpecificationError(
            f"family must be 'normal', 't' or bc.StudentT(nu=...), not {family!r}. For counts and yes/no use bc.gee."
        )
    return StudentT() if family == "t" else None
