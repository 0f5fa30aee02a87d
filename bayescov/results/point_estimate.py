"""A maximum, with its standard errors, criteria and summary."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.base.coordinates import Bounds
from bayescov.base.parameter_blocks import Block, Blocks
from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import tail_probability
from bayescov.errors import listing, suggestion
from bayescov.fitting.optimise.solution import Solution, limits_reached
from bayescov.results.delta_method import bounded_interval, delta_tests
from bayescov.results.fit import Fit, Interval
from bayescov.results.inference.contrasts import Contrasts
from bayescov.results.inference.sampling_distribution import Inference
from bayescov.results.inference.table_options import TableOptions
from bayescov.results.integrated_uncertainty import IntegratedUncertainty
from bayescov.results.uncertainty import Uncertainty
from bayescov.results.wald import WaldTests
from bayescov.specification.specification import Specification


class ByName(Mapping[str, pd.Series]):
    """One Series per block of parameters, computed when first asked for."""

    def __init__(self, blocks: Blocks, entries: Callable[[Block], NDArray]) -> None:
        self._blocks = blocks
        self._entries = entries

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._blocks.by_name:
            raise KeyError(f"No parameter is called {name!r}. {suggestion(name, self)}")
        block = self._blocks[name]
        return pd.Series(self._entries(block), index=block.labels, name=name, copy=True)

    def __iter__(self) -> Iterator[str]:
        return iter(self._blocks.by_name)

    def __len__(self) -> int:
        return len(self._blocks.by_name)

    def __repr__(self) -> str:
        return pd.concat(dict(self)).to_string()


class PointEstimate(WaldTests, Fit):
    """The numbers of an `Estimate`."""

    def __init__(
        self,
        model: Specification,
        solution: Solution,
        information: str = "expected",
        attempts: pd.DataFrame | None = None,
    ) -> None:
        super().__init__(model, model.problem_for(solution.method))
        self.solution = solution
        self.method = solution.method
        self.converged = solution.failure is None
        self.attempts = attempts
        if self.problem.latent is None:
            self.uncertainty = Uncertainty(self.problem, solution, information)
        else:
            self.uncertainty = IntegratedUncertainty(self.problem, solution)
        self.information = self.uncertainty.kind

    @property
    def values(self) -> NDArray:
        return self.solution.values[None]

    @property
    def title(self) -> str:
        return f"{self.method.upper()} fit"

    @property
    def parameters(self) -> Mapping[str, pd.Series]:
        """Estimates by name: ``"beta"``, and the structure's own. NaN where the data cannot identify them."""
        return ByName(self.reported.blocks, lambda block: self._estimates[block.place])

    @property
    def standard_errors(self) -> Mapping[str, pd.Series]:
        """Large-sample standard errors, laid out as `parameters`. NaN on a boundary."""
        return ByName(
            self.reported.blocks,
            lambda block: self._beta_errors if block.name == "beta" else self._errors[block.place],
        )

    @property
    def boundary(self) -> list[str]:
        """The parameters that have reached a limit of their range, or a sharp peak of their prior."""
        return list(self.space.blocks.titles[self.solution.boundary])

    @cached_property
    def log_likelihood(self) -> float:
        """With its 2π constant. It is the restricted one for REML, and the plain one at the MAP."""
        return self.uncertainty.log_likelihood

    @property
    def integration_error(self) -> float:
        """How far `log_likelihood` may be from the exact value. It is zero unless the likelihood is an integral."""
        return self.uncertainty.rule.error if isinstance(self.uncertainty, IntegratedUncertainty) else 0.0

    @property
    def n_covariance_parameters(self) -> int:
        """The number that the data identify. Fixed values and a prior's own parameters do not count."""
        return self.problem.n_identified

    @property
    def n_parameters(self) -> int:
        """Mean and covariance parameters together."""
        return self.design.p + self.n_covariance_parameters

    @property
    def aic(self) -> float:
        """−2ℓ + 2k, with k = `n_parameters`, as in ``nlme::gls``."""
        return -2 * self.log_likelihood + 2 * self.n_parameters

    @property
    def aicc(self) -> float:
        """AIC + 2k(k + 1)/(N − k − 1), with N as in `bic`; infinite unless N > k + 1."""
        k = self.n_parameters
        spare = self._sample_size - self.n_parameters - 1
        return self.aic + 2 * k * (k + 1) / spare if spare > 0 else np.inf

    @property
    def bic(self) -> float:
        """−2ℓ + k log N, as in ``nlme::gls``. N counts measurements, less p under REML."""
        return -2 * self.log_likelihood + self.n_parameters * float(np.log(self._sample_size))

    @property
    def bic_per_subject(self) -> float:
        """Pourahmadi's BIC: (−2ℓ + k log m)/m, for m subjects and k covariance parameters."""
        m = len(self.design.panel.subjects)
        return (-2 * self.log_likelihood + self.n_covariance_parameters * float(np.log(m))) / m

    @property
    def cautions(self) -> list[str]:
        """What is wrong or unusual about this maximum."""
        solution = self.solution
        cautions = []
        if not self.converged:
            cautions.append(
                f"The {self.title} did not converge: {solution.failure}. Do not use these estimates. Try a structure "
                "with fewer parameters, or priors with sample(); Shrinkage() suits few subjects."
            )
        if solution.boundary.any():
            reached = limits_reached(self.problem, solution)
            cautions.append(
                f"On the boundary: {', '.join(reached)}. A parameter there has no standard error, and the others "
                "treat it as known. A simpler structure may fit as well."
            )
        if (flat := solution.flat & ~solution.boundary & ~self.space.prior.hyperparameters).any():
            cautions.append(f"At this maximum the fit does not depend on {listing(self.space.blocks.titles[flat])}.")
        return [*cautions, *self.uncertainty.cautions]

    @property
    def notes(self) -> list[str]:
        """What `summary` prints beneath its table."""
        kind = "Restricted log likelihood" if self.method == "reml" else "Log likelihood"
        notes = [f"{kind} {self.log_likelihood:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}.", *self.uncertainty.notes]
        if self.method == "map" and not self.space.prior.is_separable:
            notes.append(
                "The hyperparameters are at their marginal mode, and standard errors treat them as known. "
                "Use sample() for their uncertainty."
            )
        return [*notes, *self.problem.notes, *self.cautions, *self._fallback_notes()]

    def _fallback_notes(self) -> list[str]:
        if self.attempts is None:
            return []
        place = list(self.attempts["outcome"]).index("taken")
        failed = [f"{name} failed. {reason}" for name, reason in self.attempts["reason"].iloc[:place].items()]
        taken = f"Fallback order: took {self.attempts.index[place]}, choice {place + 1} of {len(self.attempts)}."
        return [taken, *failed]

    def summary(self, level: float = 0.95, *, inference: str | None = None) -> Table:
        """Estimates, standard errors and intervals, with a t test of each mean coefficient.

        Parameters
        ----------
        level
            The intervals' coverage. Those of covariance parameters are large-sample, and keep within range.
        inference
            For the mean: ``"satterthwaite"`` (the default), ``"kenward-roger"`` (the linear variant; REML
            only), ``"asymptotic"``, or a sandwich: ``"cr0"``, ``"cr2"`` or ``"cr3"`` (ML and REML only).
        """
        reported = self.reported
        p = self.design.p
        bounds = Bounds(*reported.blocks.bounds())
        frame = pd.DataFrame(
            bounded_interval(self._estimates, self._errors, bounds, level)._asdict(),
            index=pd.Index(reported.blocks.titles, name="parameter"),
        )
        method = self._inference(inference)
        for name, values in method.t_tests(np.eye(p), self._beta, tail_probability(level)).items():
            column = np.array(frame.get(name, np.full(len(frame), np.nan)))
            column[:p] = np.where(self.solution.flat[:p] & (name != "estimate"), np.nan, values)
            frame[name] = column
        intervals = f"{100 * level:g}% intervals, from {self._information_used}."
        return with_notes(
            frame[reported.shown], [" ".join([intervals, *method.notes]), *self._prior_notes, *self.notes]
        )

    @property
    def _information_used(self) -> str:
        likelihood = self.problem.likelihood
        if self.information == "expected" and likelihood.family.is_normal and likelihood.solvers.expected is None:
            return "an estimate of the expected information"
        return f"the {self.information} information"

    def interval(self, function: Callable[[NDArray], NDArray], level: float = 0.95) -> Interval:
        estimate = function(self.values[:, self.space.theta])[0]
        error = self.uncertainty.standard_errors(function)
        width = -special.ndtri(tail_probability(level)) * error
        return Interval(estimate, error, estimate - width, estimate + width)

    def _t_tests(self, wanted: Contrasts, options: TableOptions) -> tuple[dict[str, NDArray], NDArray, list[str]]:
        if wanted.covariance_rows is None:
            return super()._t_tests(wanted, options)
        return delta_tests(self.uncertainty, wanted, self._weighted_quantities(wanted.covariance_rows), options)

    @property
    def _prior_notes(self) -> list[str]:
        if self.method != "map" or all(piece.prior.is_flat for piece in self.space.prior.pieces):
            return []
        return [
            "At the MAP the priors count as evidence, so p_value is no test of the data alone. It is an approximate "
            "posterior tail area: for one quantity, twice the probability of the opposite sign. For a test, use "
            "optimize('reml')."
        ]

    @property
    def _beta(self) -> NDArray:
        return self.solution.values[self.space.beta]

    @property
    def _working_covariance(self) -> NDArray:
        if self.design.mean.anchors is not None:  # the data alone give β no covariance
            return self._inference("asymptotic").centred
        root = self.uncertainty.profile.spread[:-1]
        return root @ root.T

    def _inference(self, name: str | None) -> Inference:
        return self.uncertainty.inference(name)

    @property
    def _sample_size(self) -> int:
        return self.problem.likelihood.n_measurements - self.design.p * (self.method == "reml")

    @cached_property
    def _estimates(self) -> NDArray:
        return np.where(self.reported.hidden, np.nan, self.reported(self.solution.values))

    @cached_property
    def _beta_errors(self) -> NDArray:
        held = self.solution.flat[self.space.beta]
        return np.where(held, np.nan, np.sqrt(self.uncertainty.beta_covariance.diagonal()))

    @cached_property
    def _errors(self) -> NDArray:
        p = self.design.p
        size = self.space.size
        uncertainty = self.uncertainty
        errors = np.zeros(self.reported.blocks.size)
        errors[p:size] = uncertainty.theta_errors
        if len(errors) > size:
            errors[size:] = uncertainty.standard_errors(
                lambda theta: self.reported(np.pad(theta, [(0, 0), (p, 0)]))[:, size:]
            )
        errors[:size][self.solution.boundary] = np.nan
        errors[(errors == 0) | self.reported.hidden] = np.nan
        errors[:p] = self._beta_errors
        return errors
