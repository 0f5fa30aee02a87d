"""Bayesian and classical models for the mean and covariance of repeated measurements."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

# First, as a Ctrl-C during the slow imports below must end the command too.
from bayescov.base import interrupts as _interrupts  # noqa: F401

# isort: split
from bayescov import algebra, datasets
from bayescov.algebra import ad1_log_determinant, ad1_precision, compose, decompose, inverse_link, link
from bayescov.analysis.prediction.simulation import simulate
from bayescov.api.estimate import Estimate
from bayescov.api.model import Model
from bayescov.api.posterior import Posterior
from bayescov.base.version import __version__
from bayescov.data.files import from_wide, read_table
from bayescov.design.grid import Grid
from bayescov.design.least_squares import Scale
from bayescov.errors import (
    BayescovError,
    BayescovWarning,
    ConvergenceWarning,
    DataError,
    IdentificationError,
    SizeError,
    SpecificationError,
)
from bayescov.families.base import Family
from bayescov.families.censored import Censored
from bayescov.families.law import Law
from bayescov.families.student import StudentT
from bayescov.priors import Prior
from bayescov.structures import (
    ARMA,
    Antedependence,
    Autoregressive,
    CompoundSymmetry,
    Correlation,
    CovariateMatrices,
    DampedExponential,
    Exponential,
    Hyperspherical,
    Independent,
    Matern,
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
from bayescov.structures.parameter import Parameter, Quantity
from bayescov.workflows.classical import GEE, TwoStage, gee, likelihood_ratio_test, score_test, two_stage
from bayescov.workflows.comparison import compare
from bayescov.workflows.exploration import Regressogram, regressogram
from bayescov.workflows.loading import load
from bayescov.workflows.selection import antedependence_tests, equal_covariance_test, fallback, search, variable_order

if TYPE_CHECKING:  # so that editors, too, offer what loads on first use
    from bayescov.analysis.trials.rubin import pool as pool
    from bayescov.api.repeated_normal import RepeatedNormal as RepeatedNormal
    from bayescov.fitting.distribution import PrecisionNormal as PrecisionNormal

__all__ = [
    "ARMA",
    "GEE",
    "Antedependence",
    "Autoregressive",
    "BayescovError",
    "BayescovWarning",
    "Censored",
    "CompoundSymmetry",
    "ConvergenceWarning",
    "Correlation",
    "CovariateMatrices",
    "DampedExponential",
    "DataError",
    "Estimate",
    "Exponential",
    "Family",
    "Grid",
    "Hyperspherical",
    "IdentificationError",
    "Independent",
    "Law",
    "Matern",
    "Model",
    "ModifiedCholesky",
    "MovingAverageCholesky",
    "NonlinearCholesky",
    "Parameter",
    "Posterior",
    "Prior",
    "Quantity",
    "Regression",
    "Regressogram",
    "Root",
    "Scale",
    "Shrinkage",
    "SizeError",
    "SpecificationError",
    "Structure",
    "StructuredAntedependence",
    "StudentT",
    "Toeplitz",
    "TwoStage",
    "Unstructured",
    "__version__",
    "ad1_log_determinant",
    "ad1_precision",
    "algebra",
    "antedependence_tests",
    "compare",
    "compose",
    "datasets",
    "decompose",
    "equal_covariance_test",
    "fallback",
    "from_wide",
    "gee",
    "inverse_link",
    "likelihood_ratio_test",
    "link",
    "load",
    "read_table",
    "regressogram",
    "score_test",
    "search",
    "simulate",
    "two_stage",
    "variable_order",
]


# These need PyMC, which takes seconds to import, or are seldom used.
_ON_FIRST_USE = {
    "PrecisionNormal": "bayescov.fitting.distribution",
    "RepeatedNormal": "bayescov.api.repeated_normal",
    "pool": "bayescov.analysis.trials.rubin",
}


def __getattr__(name: str) -> Any:
    if name in _ON_FIRST_USE:
        return getattr(import_module(_ON_FIRST_USE[name]), name)
    raise AttributeError(f"module 'bayescov' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_ON_FIRST_USE]
