"""Large-sample intervals and tests for what depends on the covariance's or the family's parameters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayescov.base.coordinates import Bounds
from bayescov.base.validation import tail_probability
from bayescov.errors import SpecificationError
from bayescov.results.fit import Interval
from bayescov.results.inference.contrasts import Contrasts
from bayescov.results.inference.sampling_distribution import t_columns
from bayescov.results.inference.table_options import TableOptions
from bayescov.results.uncertainty import Uncertainty


def delta_tests(
    uncertainty: Uncertainty, wanted: Contrasts, of_theta: Callable[[NDArray], NDArray], options: TableOptions
) -> tuple[dict[str, NDArray], NDArray, list[str]]:
    """See `WaldTests._t_tests`. ``of_theta`` is the part of the functions that ``covariance_rows`` gives."""
    problem = uncertainty.problem
    solution = uncertainty.solution
    assert wanted.covariance_rows is not None
    # Thresholds belong to the mean, though they are among θ.
    if wanted.rows.any() and not (wanted.is_tangent or problem.family.categories):
        raise SpecificationError(
            "An Estimate has one kind of inference for the mean and another for the covariance. Ask for their "
            "contrasts in two calls, or fit with sample()."
        )
    if options.inference not in (None, "asymptotic"):
        raise SpecificationError(
            f"inference={options.inference!r} is for the mean, and covariance parameters get large-sample "
            "inference. Leave it out."
        )
    estimate = wanted.values(solution.values[problem.space.beta]) + of_theta(uncertainty.theta[None])[0]
    slopes = uncertainty.slopes(of_theta)
    if wanted.rows.any():
        slopes = np.vstack([wanted.rows.T, slopes])
        covariance = slopes.T @ uncertainty.joint_covariance @ slopes
    else:
        covariance = slopes.T @ (uncertainty.theta_covariance @ slopes)
    error = np.sqrt(np.maximum(covariance.diagonal(), 0))
    # A sum has no standard error if `summary` gives none for a parameter in it that is on a boundary.
    on_boundary = solution.boundary[problem.space.theta]
    error[wanted.covariance_rows[:, : len(on_boundary)][:, on_boundary].any(axis=1) | (error == 0)] = np.nan
    columns = t_columns(estimate, error, np.full(len(error), np.inf), tail_probability(options.level))
    notes = [f"Large-sample (normal) inference, from the {uncertainty.kind} information."]
    if np.isnan(error).any():
        notes.append("A row that is fixed, or rests on a parameter on a boundary, has no standard error.")
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance))
    return columns, axes * np.sqrt(np.maximum(variances, 0)), notes


def bounded_interval(estimate: NDArray, error: NDArray, bounds: Bounds, level: float) -> Interval:
    """Wald intervals, formed on the log or logit scale where the range is limited."""
    width = -special.ndtri(tail_probability(level)) * error
    with np.errstate(all="ignore"):
        free = bounds.release(estimate)
        ends = [bounds.constrain(free + sign * width / bounds.slope(free)) for sign in (-1, 1)]
    return Interval(estimate, error, *ends)
