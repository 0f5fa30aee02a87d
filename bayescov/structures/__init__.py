"""Covariance structures: maps from parameters to the factors of Σ."""

from bayescov.structures.antedependence import Antedependence, Unstructured
from bayescov.structures.arma import ARMA
from bayescov.structures.base import Structure
from bayescov.structures.cholesky import Hyperspherical, ModifiedCholesky, MovingAverageCholesky
from bayescov.structures.custom import CovariateMatrices, NonlinearCholesky
from bayescov.structures.forms import Correlation, Regression, Root
from bayescov.structures.shrinkage import Shrinkage
from bayescov.structures.stationary import (
    Autoregressive,
    CompoundSymmetry,
    DampedExponential,
    Exponential,
    Independent,
    Matern,
    Toeplitz,
)
from bayescov.structures.structured_antedependence import StructuredAntedependence

__all__ = [
    "ARMA",
    "Antedependence",
    "Autoregressive",
    "CompoundSymmetry",
    "Correlation",
    "CovariateMatrices",
    "DampedExponential",
    "Exponential",
    "Hyperspherical",
    "Independent",
    "Matern",
    "ModifiedCholesky",
    "MovingAverageCholesky",
    "NonlinearCholesky",
    "Regression",
    "Root",
    "Shrinkage",
    "Structure",
    "StructuredAntedependence",
    "Toeplitz",
    "Unstructured",
]
