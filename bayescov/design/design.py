"""Everything about a model that follows from its data and formulas alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.data.panel import Panel
from bayescov.design.covariance import CovarianceDesign
from bayescov.design.groupings import Grouping
from bayescov.design.least_squares import LeastSquares, Scale
from bayescov.design.mean import MeanDesign
from bayescov.design.own_effects import OwnEffects
from bayescov.design.shared_effects import SharedEffects


@dataclass(frozen=True, eq=False)
class Design:
    """The measurements, with the designs of their mean and of their covariance.

    Attributes
    ----------
    columns
        The data's columns that the model reads.
    subject_columns
        Those that identify a subject. The panel joins several into one.
    context
        The user's own objects that its formulas name, and a mark for each built-in that they call.
    groupings
        Those of the random effects.
    shared
        The effects of all but the subjects' own, which make subjects dependent.
    limit_columns
        Those of ``columns`` that give limits of detection. They may be empty.
    """

    panel: Panel
    mean: MeanDesign
    covariance: CovarianceDesign
    ols: LeastSquares
    scale: Scale
    columns: list[str]
    subject_columns: Sequence[str]
    context: Mapping[str, Any]
    groupings: list[Grouping]
    shared: SharedEffects | None
    limit_columns: Sequence[str] = field(default=(), kw_only=True)

    @property
    def own(self) -> OwnEffects | None:
        """The subjects' effects, if some enter a curve's parameters or Σ. They are then the only grouping."""
        return next((each for each in self.groupings if isinstance(each, OwnEffects)), None)

    @property
    def p(self) -> int:
        """The number of mean coefficients."""
        return len(self.ols.coefficients)

    @property
    def terms(self) -> list[str]:
        """The names of β."""
        return [name for name, kept in zip(self.mean.columns, self.ols.kept, strict=True) if kept]

    @property
    def aliased(self) -> list[str]:
        """The mean's columns that add nothing to earlier ones, and so have no coefficient."""
        return [self.mean.columns[k] for k in np.flatnonzero(~self.ols.kept & self.mean.constraints.free)]

    def matrix(self, index: NDArray | slice = slice(None)) -> NDArray:
        """X without its aliased columns, for some of the panel's measurements."""
        return self.mean.rows(index)[:, self.ols.kept]

    def inputs(self, index: NDArray | slice = slice(None)) -> NDArray:
        """What `means` needs of some measurements: X, or a curve's inputs."""
        return self.mean.inputs(index, self.ols.kept)

    def means(self, beta: NDArray, inputs: NDArray) -> NDArray:
        """The mean less the offset, (D, ...), for β of shape (D, p) and `inputs` (..., ·)."""
        return self.mean.means(beta, inputs)

    def evaluate(self, beta: Array, inputs: NDArray, xp: Namespace) -> Array:
        """`means` at one β, (rows,), on the tape or in PyTensor."""
        return self.mean.evaluate(beta, inputs, xp)

    def slopes(self, beta: NDArray, inputs: NDArray) -> NDArray:
        """The derivatives of `means` at one β, (..., p)."""
        return self.mean.slopes(beta, inputs)
