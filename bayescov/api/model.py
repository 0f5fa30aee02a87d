"""The specification that users write, and the ways to fit it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, field, replace
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayescov.api.estimate import Estimate
from bayescov.api.posterior import Posterior
from bayescov.base.tables import paragraphs, wrap
from bayescov.data.frames import as_frame
from bayescov.design.formulas import own_objects
from bayescov.errors import ConvergenceWarning, SpecificationError, check_choice, warn
from bayescov.fitting.laplace import laplace_chains
from bayescov.fitting.nuts import sample_chains
from bayescov.fitting.optimise import METHODS, optimise
from bayescov.specification.problem import Problem
from bayescov.structures import Structure, Unstructured

if TYPE_CHECKING:
    from bayescov.analysis.checks.method_comparison import MethodComparison
    from bayescov.analysis.checks.predictive import RegressogramCheck


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A normal model for repeated measurements: a mean formula, a covariance structure and priors.

    A model is immutable and holds no fit.

    Parameters
    ----------
    formula
        The mean, as in ``"weight ~ C(day) * diet"``.
    data
        A pandas or Polars frame with one row per measurement, in any order. It is not changed.
    subject
        A column, or a list of columns that together identify a subject, such as ``["site", "id"]``.
    time
        A column of numbers, dates, durations, ordered categories, or labels that each hold one
        number, such as ``"Week 2"``.
    covariance
        A structure, such as `ModifiedCholesky`. The default is `Unstructured`.
    priors
        None for weakly informative priors scaled to the data, ``"flat"``, or a dict of `Prior` by
        block (``"beta"``) or term (``"beta[age]"``). Whatever it leaves out keeps its default.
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

    formula: str
    data: pd.DataFrame
    subject: str | Sequence[str]
    time: str
    covariance: Structure = field(default_factory=Unstructured)
    _: KW_ONLY
    priors: Mapping[str, Any] | str | None = None
    occasions: str = "auto"
    time_origin: str = "study"
    schedule: Sequence[Any] | None = None
    context: Mapping[str, Any] | None = None
    problem: Problem = field(init=False)

    def __post_init__(self) -> None:
        check_choice("occasions", self.occasions, ("auto", "shared", "own"))
        check_choice("time_origin", self.time_origin, ("study", "subject"))
        if not isinstance(self.covariance, Structure):
            raise SpecificationError(
                f"covariance must be a structure, such as bc.Unstructured() with its brackets, not {self.covariance!r}."
            )
        data = as_frame(self.data)
        priors = dict(self.priors) if isinstance(self.priors, Mapping) else self.priors
        schedule = None if self.schedule is None else tuple(self.schedule)
        options = priors, self.occasions, self.time_origin, schedule, self.context
        problem = Problem(self.formula, data, self.subject, self.time, self.covariance, *options)
        subject = problem.subject_columns[0] if len(problem.subject_columns) == 1 else list(problem.subject_columns)
        context = own_objects(problem.context)
        self.__dict__.update(
            data=data, subject=subject, priors=priors, schedule=schedule, context=context, problem=problem
        )

    def replace(self, **changes: Any) -> Model:
        """A model with some arguments changed, such as ``covariance`` or ``priors``."""
        return replace(self, **{"context": self.problem.context, **changes})

    def build(self) -> Any:
        """The textbook ``pm.Model``, to inspect, extend or sample yourself.

        It has the priors, Σ⁻¹ = T'D⁻¹T in the graph, and the observed multivariate normal ``y`` with
        dimensions (subject, occasion). Missed visits hold zero and do not enter the likelihood.
        """
        from bayescov.fitting.textbook import build_model

        return build_model(self.problem)

    def optimize(self, method: str = "map", *, information: str = "expected") -> Estimate:
        """Find a maximum by Fisher scoring. Nothing is compiled.

        Parameters
        ----------
        method
            ``"map"`` maximises the posterior. ``"ml"`` and ``"reml"`` ignore the priors.
        information
            ``"expected"`` or ``"observed"``, for the standard errors.
        """
        method = method.lower() if isinstance(method, str) else method
        check_choice("method", method, METHODS)
        check_choice("information", information, ("expected", "observed"))
        estimate = Estimate(self, optimise(self.problem, method), information)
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
    ) -> Posterior:
        """Draw from the posterior by NUTS. Warns about divergences, R-hat and low effective sample sizes.

        Parameters
        ----------
        draws, chains, tune
            Draws kept per chain, and warm-up draws: by default 300, or 500 for `Shrinkage`.
        seed
            The same seed gives the same draws. The one used is kept as ``posterior.seed``.
        target_accept
            Nearer 1 takes smaller steps. The default, 0.8 to 0.99, depends on the structure.
        engine
            ``"pymc"`` takes any prior, and loads PyMC for those that NumPy cannot evaluate. ``"numpy"``
            refuses them. Neither needs a compiler.
        cores
            Processes to run chains in, on Linux. The default uses every core unless the run is very short.
        progress
            Show the chains' progress.
        """
        settings: dict[str, Any] = {"draws": draws, "chains": chains, "tune": tune, "target_accept": target_accept}
        posterior = Posterior(
            self, sample_chains(self.problem, **settings, seed=seed, engine=engine, cores=cores, progress=progress)
        )
        for caution in posterior.cautions:
            warn(caution, ConvergenceWarning)
        return posterior

    def laplace(self, draws: int = 2000, *, seed: int | None = None, correct: bool = True) -> Posterior:
        """Draw from the normal approximation at the mode, on the unconstrained scale. Nothing is compiled.

        Warns when its Pareto k, which ``diagnostics()`` gives, shows the approximation to be poor.

        Parameters
        ----------
        seed
            The same seed gives the same draws.
        correct
            Resample the draws from four times as many, half of them with t tails, by Pareto-smoothed
            importance weights. False keeps the plain normal approximation.
        """
        posterior = Posterior(self, laplace_chains(self.problem, draws, seed, correct))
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
        from bayescov.api.all_methods import compare_methods

        return compare_methods(self, posterior, level, seed, sampling)

    def check_prior(
        self,
        replicates: int | None = None,
        *,
        seed: int | None = None,
        level: float = 0.95,
        bins: int | None = None,
        executor: Executor | None = None,
    ) -> RegressogramCheck:
        """Compare the data's regressogram with those of data sets simulated from the priors, which must be proper.

        The arguments and the result are those of `Posterior.check_regressogram`.
        """
        from bayescov.analysis.checks.predictive import check_prior

        return check_prior(self.problem, replicates=replicates, seed=seed, level=level, bins=bins, executor=executor)

    def prior_table(self) -> pd.DataFrame:
        """The prior of every single parameter."""
        index = pd.Index(self.problem.blocks.titles, name="parameter")
        return pd.DataFrame({"prior": self.problem.prior.entries()}, index=index)

    def _lines(self) -> list[tuple[str, str]]:
        lines = [("mean", self.formula), ("covariance", repr(self.covariance))]
        lines += [("subject, time", f"{self.problem.panel.subjects.name}, {self.time}")]
        return lines + [(f"prior on {name}", prior) for name, prior in self.problem.prior.describe()]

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
