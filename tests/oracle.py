"""Every structure's Σ, written out from its formula, and the dense normal density.

Nothing here imports bayescov. A structure is read through its class name and its documented arguments, and
parameters come as ``Estimate.parameters`` gives them: a Series for each name. Only fitted parameters are read.
"""

import inspect
import math
import re
from dataclasses import dataclass

import formulaic
import numpy as np
from scipy import signal, special, stats


class Study:
    """Complete rows of data, sorted by subject and time. ``shared`` puts all subjects on one schedule."""

    def __init__(self, data, subject, time, shared):
        self.data = data.sort_values([subject, time], ignore_index=True)
        self.shared = shared
        self.time = self.data[time].to_numpy(dtype=float)
        self.rows = self.data.groupby(subject).indices
        self.schedule = np.unique(self.time)
        # The distinct series of times on which covariance formulas are defined.
        self.series = [self.schedule] if shared else [self.time[rows] for rows in self.rows.values()]
        self.size = max(map(len, self.series))
        self.gap = np.median(np.concatenate([np.diff(times) for times in self.series]))

    def visits(self, subject):
        """The times that a subject's Σ covers, with the subject's covariates."""
        rows = self.rows[subject]
        if self.shared:
            return Visits(self, self.schedule, np.repeat(rows[0], self.size))
        return Visits(self, self.time[rows], rows)


@dataclass
class Visits:
    """One series of n times, and the row of the data that holds the covariates of each."""

    study: Study
    time: np.ndarray
    rows: np.ndarray

    @property
    def n(self):
        return len(self.time)

    @property
    def lag(self):
        return np.abs(np.subtract.outer(self.time, self.time))

    @property
    def steps(self):
        return np.abs(np.subtract.outer(np.arange(self.n), np.arange(self.n)))

    def pairs(self, order=None):
        """An (n, n) mask of the (later, earlier) pairs at most ``order`` steps apart."""
        return np.tri(self.n, k=-1, dtype=bool) & (self.steps <= (self.n if order is None else order))

    def variable(self, name, paired):
        """A name in a covariance formula: (n,) for the visits, or (n, n) for pairs, with the later visit first."""
        if name in ("lag", "steps"):
            return getattr(self, name)
        if name == "earlier_time":
            return np.tile(self.time, (self.n, 1))
        clock = {"time": self.time, "occasion": np.arange(1, self.n + 1)}
        values = clock[name] if name in clock else self.study.data[name].to_numpy()[self.rows]
        return np.tile(values[:, None], self.n) if paired else values

    def predictor(self, coefficients, paired=False, order=None):
        """z'λ or z'γ. Each term is built from its label."""
        total = np.zeros((self.n, self.n) if paired else self.n)
        for label, coefficient in coefficients.items():
            total += coefficient * math.prod(self._factor(part, paired, order) for part in label.split(":"))
        return total

    def _factor(self, label, paired, order):
        if label == "Intercept":
            return 1.0
        if match := re.fullmatch(r"poly\((\w+), \d+\)\[(\d+)\]", label):
            name, degree = match.groups()
            series = [Visits(self.study, times, None) for times in self.study.series]
            points = [each.variable(name, paired)[each.pairs(order) if paired else ...] for each in series]
            return orthonormal_polynomial(np.concatenate(points), int(degree))(self.variable(name, paired))
        if match := re.fullmatch(r"(\w+)\[(?:T\.)?(.+)\]", label):
            name, level = match.groups()
            return self.variable(name, paired) == level
        return self.variable(label, paired)


def orthonormal_polynomial(points, degree):
    """R's poly(): of unit length over the points, and orthogonal there to every lower degree."""
    centre = points.mean()
    triangle = np.linalg.qr(np.vander(points - centre, degree + 1, increasing=True), mode="r")
    coefficients = np.linalg.inv(triangle)[:, degree] * np.sign(triangle[degree, degree])
    return lambda x: np.polynomial.polynomial.polyval(x - centre, coefficients)


def from_regressions(phi, variances):
    """Σ = T⁻¹DT⁻¹', where T has −φ below a unit diagonal."""
    inverse = np.linalg.inv(np.eye(len(phi)) - np.tril(phi, -1))
    return inverse @ np.diag(variances) @ inverse.T


def to_regressions(sigma):
    """T and D, by regressing each measurement on those before it."""
    T = np.eye(len(sigma))
    D = np.diag(np.diag(sigma))
    for t in range(1, len(sigma)):
        phi = np.linalg.solve(sigma[:t, :t], sigma[:t, t])
        T[t, :t] = -phi
        D[t, t] -= phi @ sigma[:t, t]
    return T, D


def scaled(correlation, sd):
    """Σ from correlations, and one standard deviation or one for each occasion."""
    n = len(correlation)
    sd = np.asarray(sd)[:n] * np.ones(n)
    return correlation * np.outer(sd, sd)


def from_angles(angle):
    """LL', where row t of L is the unit vector with spherical coordinates ``angle[t, :t]``."""
    root = np.zeros(angle.shape)
    for t, j in zip(*np.tril_indices(len(angle)), strict=True):
        root[t, j] = np.prod(np.sin(angle[t, :j])) * (np.cos(angle[t, j]) if j < t else 1)
    return root @ root.T


def from_partial_correlations(partial):
    """Correlations from each pair's correlation given the occasions between (Joe 2006)."""
    n = len(partial)
    correlation = np.eye(n)
    for steps in range(1, n):
        for j in range(n - steps):
            t = j + steps
            cross = correlation[j + 1 : t][:, [j, t]]
            explained = cross.T @ np.linalg.solve(correlation[j + 1 : t, j + 1 : t], cross)
            remaining = np.sqrt((1 - explained[0, 0]) * (1 - explained[1, 1]))
            correlation[t, j] = correlation[j, t] = explained[0, 1] + partial[t, j] * remaining
    return correlation


def by_pair(entries, visits, order=None):
    """One entry for each pair of occasions up to ``order`` steps apart, row by row, as an (n, n) matrix."""
    size = visits.study.size
    orders = np.broadcast_to(size if order is None else order, size)
    pairs = [(t, j) for t in range(size) for j in range(t) if t - j <= orders[t]]
    matrix = np.zeros((size, size))
    for pair, entry in zip(pairs, entries, strict=True):
        matrix[pair] = entry
    return matrix[: visits.n, : visits.n]


def modified_cholesky(structure, values, visits):
    phi = visits.predictor(values["gamma"], True, structure.order) * visits.pairs(structure.order)
    return from_regressions(phi, np.exp(visits.predictor(values["lambda"])))


def moving_average_cholesky(structure, values, visits):
    root = np.eye(visits.n) + visits.predictor(values["gamma"], True) * visits.pairs()
    return scaled(root @ root.T, np.exp(visits.predictor(values["lambda"]) / 2))


def hyperspherical(structure, values, visits):
    return scaled(from_angles(visits.predictor(values["gamma"], True)), np.exp(visits.predictor(values["lambda"]) / 2))


def shrinkage(structure, values, visits):
    decay = values["decay"].item() if structure.decay is None else structure.decay
    spread = values["dependence_spread"].item() / np.maximum(visits.steps, 1.0) ** decay
    phi = visits.predictor(values["gamma"], True, structure.order)
    phi += spread * by_pair(values["dependence_deviation"], visits, structure.order)
    log_variance = visits.predictor(values["lambda"])
    log_variance += values["variance_spread"].item() * values["variance_deviation"].to_numpy()[: visits.n]
    return from_regressions(phi * visits.pairs(structure.order), np.exp(log_variance))


def free_regressions(values, visits, order):
    variances = np.exp(values["log_innovation_variance"].to_numpy()[: visits.n])
    return from_regressions(by_pair(values["phi"], visits, order), variances)


def unstructured(structure, values, visits):
    if structure.heterogeneous:
        return free_regressions(values, visits, None)
    # A pair's correlation given all occasions before its earlier one is the cosine of its angle.
    return scaled(from_angles(np.arccos(by_pair(values["partial_correlation"], visits))), values["sigma"])


def antedependence(structure, values, visits):
    if structure.heterogeneous:
        return free_regressions(values, visits, structure.order)
    partial = by_pair(values["partial_correlation"], visits, structure.order)
    return scaled(from_partial_correlations(partial), values["sigma"])


def structured_antedependence(structure, values, visits):
    study = visits.study
    p = structure.order
    time = visits.time + structure.shift
    schedule = study.schedule + structure.shift

    # The variance is the polynomial through ``sigma``² at Chebyshev points of the times that it covers.
    covered = schedule[p:] if p > 1 and study.shared else schedule
    anchors = covered[0] + np.ptp(covered) * np.sin(np.linspace(0, np.pi / 2, structure.variance_degree + 1)) ** 2
    variances = np.polyval(np.linalg.solve(np.vander(anchors), values["sigma"] ** 2), time)

    def distance(power):
        """|f(t) − f(s)|, in units of the mean change of f across a typical gap."""
        f = (lambda t: t) if power == 1 else (lambda t: special.boxcox(t, power))
        unit = (f(schedule[-1]) - f(schedule[0])) * study.gap / np.ptp(schedule)
        return np.abs(np.subtract.outer(f(time), f(time))) / unit

    powers = np.broadcast_to(values["power"] if structure.power is None else structure.power, p)
    if p == 1:
        return scaled(values["adjacent_correlation"].item() ** distance(powers[0]), np.sqrt(variances))
    phi = np.zeros((visits.n, visits.n))
    for k, (typical, power) in enumerate(zip(values["typical_phi"], powers, strict=True), start=1):
        phi += (visits.steps == k) * typical ** (distance(power) / k)
    free = min(p, visits.n)
    phi[np.tril_indices(free, -1)] = values["initial_phi"].to_numpy()[: free * (free - 1) // 2]
    variances[:free] = np.exp(values["initial_log_variance"].to_numpy()[:free])
    return from_regressions(phi, variances)


def toeplitz(structure, values, visits):
    partial = np.r_[0, values["partial_correlation"], np.zeros(visits.n)]
    return scaled(from_partial_correlations(partial[visits.steps]), values["sigma"])


def autoregressive(structure, values, visits):
    if structure.order > 1:
        return toeplitz(structure, values, visits)
    return scaled(values["rho"].item() ** visits.steps, values["sigma"])


def compound_symmetry(structure, values, visits):
    return scaled(np.where(visits.steps == 0, 1, values["rho"].item()), values["sigma"])


def exponential(structure, values, visits):
    return scaled(values["adjacent_correlation"].item() ** (visits.lag / visits.study.gap), values["sigma"])


def damped_exponential(structure, values, visits):
    distance = (visits.lag / visits.study.gap) ** values["theta"].item()
    return scaled(values["adjacent_correlation"].item() ** distance, values["sigma"])


def arma(structure, values, visits):
    """Autocovariances from the first 2,000 weights of the process as a moving average."""

    def coefficients(partial):
        correlation = from_partial_correlations(
            np.r_[0, partial][np.abs(np.subtract.outer(*[range(len(partial) + 1)] * 2))]
        )
        return np.linalg.solve(correlation[1:, 1:], correlation[1:, 0])

    phi, theta = coefficients(values.get("ar_partial", [])), -coefficients(-np.asarray(values.get("ma_partial", [])))
    weights = signal.lfilter(np.r_[1, theta], np.r_[1, -phi], np.eye(1, 2000)[0])
    covariance = np.correlate(weights, weights, "full")[1999:]
    return scaled(covariance[visits.steps] / covariance[0], values["sigma"])


def matern(structure, values, visits):
    nu = structure.smoothness
    d = np.sqrt(2 * nu) * np.where(visits.lag > 0, visits.lag, 1) / values["length_scale"].item()
    rho = 2 ** (1 - nu) / special.gamma(nu) * d**nu * special.kv(nu, d)
    return scaled(np.where(visits.lag > 0, rho, 1), values["sigma"])


def independent(structure, values, visits):
    return scaled(np.eye(visits.n), values["sigma"])


def nonlinear_cholesky(structure, values, visits):
    known = {"xp": np} | {name: values[name].item() for name in structure.start}

    def call(function, paired):
        names = inspect.signature(function).parameters
        return function(*(known[name] if name in known else visits.variable(name, paired) for name in names))

    phi = np.where(visits.pairs(structure.order), call(structure.phi, True), 0)
    return from_regressions(phi, np.exp(call(structure.log_variance, False)) * np.ones(visits.n))


def covariate_matrices(structure, values, visits):
    link = np.tensordot(values["alpha"], structure.matrices, 1)[: visits.n, : visits.n]
    return from_regressions(link, np.exp(np.diag(link)))


FORMULAS = {
    "ARMA": arma,
    "Antedependence": antedependence,
    "Autoregressive": autoregressive,
    "CompoundSymmetry": compound_symmetry,
    "CovariateMatrices": covariate_matrices,
    "DampedExponential": damped_exponential,
    "Exponential": exponential,
    "Hyperspherical": hyperspherical,
    "Independent": independent,
    "Matern": matern,
    "ModifiedCholesky": modified_cholesky,
    "MovingAverageCholesky": moving_average_cholesky,
    "NonlinearCholesky": nonlinear_cholesky,
    "Shrinkage": shrinkage,
    "StructuredAntedependence": structured_antedependence,
    "Toeplitz": toeplitz,
    "Unstructured": unstructured,
}


def covariance(structure, parameters, study, subject):
    """A subject's Σ. Under shared occasions it covers the whole schedule."""
    values = dict(parameters)
    if structure.by is not None:
        group = study.data[structure.by].iloc[study.rows[subject][0]]
        values = {name: _of_group(series, group) for name, series in values.items() if name != "beta"}
    sigma = FORMULAS[type(structure).__name__](structure, values, study.visits(subject))
    if structure.nugget:
        return sigma + values["nugget_sd"].item() ** 2 * np.eye(len(sigma))
    return sigma


def _of_group(series, group):
    """The entries labelled "group" or "group, term"."""
    kept = [label.partition(", ")[0] == str(group) for label in series.index]
    return series[kept].rename(lambda label: label.partition(", ")[2])


def subject_covariances(structure, parameters, study):
    """Each subject's rows in ``study.data``, and the Σ of those rows."""
    for subject, rows in study.rows.items():
        attended = np.searchsorted(study.visits(subject).time, study.time[rows])
        yield rows, covariance(structure, parameters, study, subject)[np.ix_(attended, attended)]


def log_likelihood(formula, structure, parameters, study):
    """The sum of the subjects' normal log densities."""
    response, design = formulaic.model_matrix(formula, study.data)
    residual = (response.iloc[:, 0] - design @ parameters["beta"]).to_numpy()
    return sum(
        stats.multivariate_normal.logpdf(residual[rows], cov=sigma)
        for rows, sigma in subject_covariances(structure, parameters, study)
    )
