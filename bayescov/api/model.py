"""The specification that users write, and the ways to fit it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayescov.analysis.checks.method_comparison import MethodComparison, compare_with
from bayescov.analysis.checks.predictive import RegressogramCheck, check_prior
from bayescov.analysis.checks.prior_response import check_prior_response, mean_conflict
from bayescov.analysis.regressograms.bins import Bins
from bayescov.api.estimate import Estimate
from bayescov.api.given_mean import make_posterior
from bayescov.api.posterior import Posterior
from bayescov.base.completion import without_internals
from bayescov.base.interrupts import interruptible
from bayescov.base.tables import Table, paragraphs, wrap
from bayescov.base.validation import read_choice, tail_probability
from bayescov.errors import ConvergenceWarning, SpecificationError, check_choice, warn
from bayescov.fitting.optimise.linearised import find_maximum
from bayescov.fitting.optimise.solution import METHODS, fitting_progress
from bayescov.fitting.sample.laplace import laplace_chains
from bayescov.fitting.sample.nuts import sample_chains
from bayescov.report.verdict import has_converged
from bayescov.results.fit import Fit
from bayescov.specification.specification import Specification

if TYPE_CHECKING:
    import pymc as pm


class Model(Specification):
    """A model for repeated measurements: a mean formula, a covariance structure and priors.

    A model is immutable and holds no fit.

    Parameters
    ----------
    formula
        The mean, as in ``"weight ~ C(day) * diet"``. Random effects are written as in lme4: ``(1 + day | chick)``,
        ``(1 + day || chick)``, ``(1 | school/child)``. Several responses are joined by ``+``, as in
        ``"height + weight ~ age"``, and each gets its own coefficients.
    data
        A pandas or Polars frame with one row per measurement, in any order. It is not changed.
    subject
        A column, or a list of columns that together identify a subject, such as ``["site", "id"]``.
    time
        A column of numbers, dates, durations, ordered categories, or labels that each hold one
        number, such as ``"Week 2"``.
    covariance
        A structure, such as `ModifiedCholesky`. The default is `Unstructured`, or `Independent` beside
        random effects.
    priors
        None for weakly informative priors scaled to the data, ``"flat"``, or a dict by block (``"beta"``), term
        (``"beta[C(day)]"``) or coefficient (``"beta[age]"``). Whatever it leaves out keeps its default. A value is
        a `Prior`, a PyMC distribution such as ``pm.Normal.dist(0, 1)``, ``"flat"``, ``"pooled"`` for the groups of
        ``by=``, or a number, at which every way of fitting holds the parameter.
    occasions
        ``"shared"``: one Σ over one schedule, and a missed visit is marginalised out. ``"own"``: Σ is
        built on each subject's own times. ``"auto"`` takes shared if the distinct times are at most
        twice the longest subject's count and the covariance formulas allow it.
    time_origin
        ``"subject"`` measures time from each subject's first visit.
    schedule
        All planned times, if nobody has a row for some of them. It implies shared occasions.
    context
        Your own functions or constants that the formulas name.
    weights
        A column of positive numbers. A measurement's error variance is divided by its weight.
    equal_at_baseline
        The arm's column. All arms get the same mean at the first visit: the constrained longitudinal analysis.
    family
        ``"normal"``; ``"t"`` for heavy tails, with ν estimated; or a `StudentT` that fixes ν. `Censored` gives
        limits of detection. ``"binomial"`` is for yes or no, ``"ordinal"`` for ordered categories, and ``"poisson"``
        and ``"negative_binomial"`` for counts. Their coefficients are population-averaged, and Σ is that of a latent
        normal vector, of at most 100 occasions.
    link
        For the binomial and the ordinal family: ``"logit"``, the default, or ``"probit"``. Counts have the log.
    nonlinear, start
        For a formula such as ``"weight ~ top / (1 + np.exp((middle - day) / width))"``: a linear formula for
        each of its parameters, as in ``{"top": "diet", "middle": "1", "width": "1"}``, and a start value for each.

    See Also
    --------
    regressogram, search : Choose a structure.

    References
    ----------
    Pourahmadi, M. (1999). Biometrika 86, 677–690.

    Examples
    --------
    >>> import bayescov as bc
    >>> model = bc.Model(
    ...     "distance ~ age * sex", bc.datasets.load("dental"), subject="subject", time="age",
    ...     covariance=bc.ModifiedCholesky(variance="time", dependence="lag"),
    ... )
    >>> model.optimize("reml").converged
    True
    """

    def optimize(self, method: str = "map", *, information: str = "expected", progress: bool = True) -> Estimate:
        """Find a maximum by Fisher scoring.

        Parameters
        ----------
        method
            ``"map"`` maximises the posterior. ``"ml"`` and ``"reml"`` ignore the priors.
        information
            ``"expected"`` or ``"observed"``, for the standard errors. A likelihood that is an integral, as under
            censoring, has only the observed one, and its fit says so.
        progress
            Say so on standard error if the fit lasts more than two seconds.
        """
        method = read_choice("method", method, METHODS)
        check_choice("information", information, ("expected", "observed"))
        problem = self.problem_for(method)
        with interruptible(), fitting_progress(problem, method, progress):
            estimate = Estimate(self, find_maximum(problem, method, progress), information)
        for caution in estimate.cautions:
            warn(caution) if estimate.converged else warn(caution, ConvergenceWarning)
        return estimate

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        tune: int | None = None,
        seed: int | None = None,
        target_accept: float | None = None,
        engine: str = "pymc",
        cores: int | None = None,
        progress: bool = True,
        random_seed: int | None = None,
    ) -> Posterior:
        """Draw from the posterior by NUTS. Warns about divergences, R-hat and low effective sample sizes.

        Parameters
        ----------
        draws, chains, tune
            Draws kept per chain, and warm-up draws: by default 300, or 500 for `Shrinkage`.
        seed, random_seed
            Two names for one thing. The same seed gives the same draws. The one used is kept as ``posterior.seed``.
        target_accept
            Nearer 1 takes smaller steps. The default, 0.8 to 0.99, depends on the structure.
        engine
            Only which priors are allowed. ``"pymc"`` loads PyMC for those that NumPy cannot evaluate, and
            ``"numpy"`` refuses them. Both run nutpie's NUTS on the package's own density, and give the same draws.
            To sample a PyMC model, call ``pm.sample`` on `build`.
        cores
            Threads to run chains in. The default uses every core. The number changes no draw.
        progress
            Show the chains' progress.
        """
        if random_seed is not None and seed is not None:
            raise SpecificationError("seed and random_seed are two names for one thing. Give one.")
        seed = random_seed if seed is None else seed
        settings: dict[str, Any] = {"draws": draws, "chains": chains, "tune": tune, "target_accept": target_accept}
        posterior = Posterior(
            self, sample_chains(self.problem, **settings, seed=seed, engine=engine, cores=cores, progress=progress)
        )
        for caution in posterior.cautions:
            warn(caution, ConvergenceWarning)
        return posterior

    def laplace(
        self, draws: int = 2000, *, seed: int | None = None, correct: bool = True, progress: bool = True
    ) -> Posterior:
        """Draw from the normal approximation at the mode, on the unconstrained scale.

        Warns when its Pareto k, which ``diagnostics()`` gives, shows the approximation to be poor.

        Parameters
        ----------
        seed
            The same seed gives the same draws.
        correct
            Resample the draws from four times as many, half of them with t tails, by Pareto-smoothed
            importance weights. False keeps the plain normal approximation.
        progress
            Show the progress of a run that takes more than a moment.
        """
        posterior = Posterior(self, laplace_chains(self.problem, draws, seed, correct, progress))
        for caution in posterior.cautions:
            warn(caution, ConvergenceWarning)
        return posterior

    def compare_methods(
        self, posterior: Posterior | None = None, *, level: float = 0.95, seed: int | None = None, **sampling: Any
    ) -> MethodComparison:
        """Fit by ML, REML, MAP, Laplace and NUTS, and mark where the answers part.

        Parameters
        ----------
        posterior
            This model's NUTS draws, if you have them.
        **sampling
            Otherwise, options for `sample`. The engine is ``"numpy"`` where the priors allow it.

        Returns
        -------
        MethodComparison
            With ``summary()``, the tables ``parameters`` and ``regressogram``, the ``fits``, and ``plot()``.
        """
        tail_probability(level)
        if posterior is None:
            engine = "pymc" if self.problem.space.prior.needs_graph else "numpy"
            posterior = self.sample(**{"engine": engine, **sampling}, seed=seed)
        elif not isinstance(posterior, Posterior) or posterior.model is not self or posterior.method != "nuts":
            raise SpecificationError(
                "posterior must come from this model's sample(). Call posterior.model.compare_methods(posterior), "
                "or leave it out."
            )
        elif sampling:
            raise SpecificationError(f"{', '.join(sampling)} would be ignored, as a posterior is given. Leave one out.")
        progress = sampling.get("progress", True)
        ways: dict[str, Callable[[], Fit]] = {
            name: partial(self.optimize, name, progress=progress) for name in ("ML", "REML", "MAP")
        }
        ways["Laplace"] = partial(self.laplace, seed=posterior.seed if seed is None else seed, progress=progress)
        return compare_with(posterior, ways, level)

    def build(self, *, deterministics: bool = False) -> pm.Model:
        """The textbook ``pm.Model``, to inspect, extend or sample yourself.

        It has the priors, Σ⁻¹ = T'D⁻¹T in the graph, and the observed multivariate normal ``y`` with
        dimensions (subject, occasion). Missed visits hold zero and do not enter the likelihood. For a censored or
        a discrete response ``y`` is a potential, given the standard normals ``y_z`` that place the latent values in
        their intervals. Pass its trace to `posterior_from` for ``loo`` and predictions.

        Parameters
        ----------
        deterministics
            Also name ``mu``, shaped like ``y``, and the matrices ``T``, ``D`` and ``precision`` of all occasions.
            They have a leading ``subject`` dimension unless all subjects share one Σ.

        See Also
        --------
        RepeatedNormal : The same likelihood under a mean of your own.
        """
        from bayescov.fitting.pymc.textbook import build_model

        self.problem.require("build")
        return build_model(self.problem, deterministics)

    def posterior_from(
        self, trace: object, *, names: Mapping[str, str] | None = None, prefix: str = "", mean: str | None = None
    ) -> Posterior:
        """A `Posterior` from any sampler's draws of this model's blocks, under any priors.

        The trace must have this model's likelihood. That is checked against its ``log_likelihood`` group, which
        ``pm.compute_log_likelihood`` adds. Without the group, variables that the model lacks draw a warning.

        Parameters
        ----------
        trace
            ArviZ data of either generation, an xarray Dataset, or a dict of arrays (chains, draws, ...). A block may
            be a deterministic. Its entries are matched by label if they have the model's, and otherwise by position.
        names
            Your variables' names where they differ, such as ``{"beta": "b"}``.
        prefix
            That given to `RepeatedNormal`. It applies to every block not in ``names``.
        mean
            A variable of the trace that holds the mean, with a value for each row of the data. It replaces the
            formula's right side, except for the subjects' own random effects, which are part of Σ. The result has
            Σ, the regressogram and its check, the residuals and ``loo``. It refuses what needs a formula for the mean.

        Raises
        ------
        DataError
            If a block is missing, or the trace's log likelihood is not this model's.
        """
        from bayescov.analysis.trace_reading import read_trace

        posterior = make_posterior(*read_trace(self, trace, names, prefix, mean))
        if doubt := posterior.chains.settings.get("doubt"):
            warn(doubt)
        if not has_converged(posterior):
            warn(" ".join(caution for caution in posterior.cautions if caution != doubt), ConvergenceWarning)
        return posterior

    def check_prior(
        self,
        replicates: int | None = None,
        *,
        seed: int | None = None,
        level: float = 0.95,
        bins: Bins | None = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> RegressogramCheck:
        """Compare the data's regressogram with those of data sets simulated from the priors, which must be proper.

        The arguments and the result are those of `Posterior.check_regressogram`. A regressogram does not depend on β,
        so this warns if β's prior rules out the data's mean, and `check_prior_response` shows more.
        """
        check = check_prior(
            self.problem, replicates=replicates, seed=seed, level=level, bins=bins, executor=executor, progress=progress
        )
        if caution := mean_conflict(self.problem, seed):
            warn(caution)
        return check

    def check_prior_response(self, replicates: int = 500, *, seed: int | None = None, level: float = 0.95) -> Table:
        """Compare the response with that of data sets simulated from the priors, which must be proper.

        Returns
        -------
        DataFrame
            For the response's mean, SD, minimum and maximum: the ``observed`` value, the simulated range and
            ``median``, and the ``share_below`` the observed. ``attrs["reach"]`` is the distance from the data's mean,
            in the data's SDs, within which a share ``level`` of the simulated measurements lie.
        """
        return check_prior_response(self.problem, replicates, seed, level)

    def prior_table(self) -> pd.DataFrame:
        """The prior of every single parameter."""
        return self.problem.space.prior_table()

    def __dir__(self) -> list[str]:
        return without_internals(super().__dir__())

    def _lines(self) -> list[tuple[str, str]]:
        lines = [("mean", self.formula), ("covariance", repr(self.covariance))]
        lines += [("subject, time", f"{self.problem.design.panel.subjects.name}, {self.time}")]
        return lines + [(f"prior on {name}", prior) for name, prior in self.problem.space.prior.describe()]

    def __repr__(self) -> str:
        width = max(len(name) for name, _ in self._lines())
        lines = [f"  {name:<{width}}  {text}" for name, text in self._lines()]
        return "\n".join(["Model", *lines, *wrap(self.problem.notes)])

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th>{escape(name)}</th><td {left}>{escape(text)}</td></tr>" for name, text in self._lines()
        )
        return f"<div><strong>Model</strong><table>{rows}</table>{paragraphs(self.problem.notes)}</div>"
