"""Bayesian and classical models for the mean and covariance of repeated measurements."""

from __future__ import annotations

from typing import Any

from bayescov import algebra, datasets
from bayescov.algebra import ad1_log_determinant, ad1_precision, compose, decompose, inverse_link, link
from bayescov.errors import (
    BayescovError,
    BayescovWarning,
    ConvergenceWarning,
    DataError,
    IdentificationError,
    SizeError,
    SpecificationError,
)
from bayescov.explore.regressogram import Regressogram, regressogram
from bayescov.files import from_wide, read_table
from bayescov.model import Model
from bayescov.parameters import Parameter, Quantity
from bayescov.priors import Prior
from bayescov.results.estimate import Estimate
from bayescov.results.posterior import Posterior
from bayescov.structures import (
    Antedependence,
    Autoregressive,
    CompoundSymmetry,
    Correlation,
    CovariateMatrices,
    DampedExponential,
    Exponential,
    Hyperspherical,
    Independent,
    ModifiedCholesky,
    MovingAverageCholesky,
    NonlinearCholesky,
    Regression,
    Root,
    Shrinkage,
    Structure,
    StructuredAntedependence,
    Toeplitz,
    Unstructured,
)
from bayescov.version import __version__

# isort: split
from bayescov.classical import *  # noqa: F403
from bayescov.comparison import *  # noqa: F403
from bayescov.prediction import *  # noqa: F403
from bayescov.selection import *  # noqa: F403
from bayescov.storage import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # This one name needs PyMC, which takes seconds to import.
    if name == "PrecisionNormal":
        from bayescov.fitting.distribution import PrecisionNormal

        return PrecisionNormal
    raise AttributeError(f"module 'bayescov' has no attribute {name!r}")
