"""The result of `Model.sample`."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov import compat
from bayescov.fitting.nuts import Chains
from bayescov.results.checks import Checks
from bayescov.results.effects import Effects
from bayescov.results.fit import Interval, tail_probability
from bayescov.results.output import Output
from bayescov.results.predictions import Predictions
from bayescov.results.table import Table, with_notes
from bayescov.version import __version__

if TYPE_CHECKING:
    from bayescov.model import Model

MAX_R_HAT = 1.01
MIN_ESS = 400


class Posterior(Checks, Effects, Predictions, Output):
    """Draws from the posterior.

    Attributes
    ----------
    chains
        The draws as one array, with the sampler's statistics and settings.
    """

    def __init__(self, model: Model, chains: Chains) -> None:
        super().__init__(model)
        self.chains = chains

    @property
    def values(self) -> NDArray:
        return self.chains.values.reshape(-1, self.chains.values.shape[-1])

    @property
    def title(self) -> str:
        return "Posterior"

    @property
    def seed(self) -> int:
        """The seed that reproduces these draws."""
        return int(self.chains.settings["seed"])

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: an ``InferenceData`` under ArviZ 0.23, and a ``DataTree`` under ArviZ 1."""
        import xarray

        shape, sample = self.chains.values.shape[:2], ("chain", "draw")
        coords = {name: np.arange(size) for name, size in zip(sample, shape, strict=True)}
        blocks = [block for block in self._reported.blocks if block.labels]
        variables = {
            block.name: ((*sample, *block.axes), self._draws[..., block.place].reshape(*shape, *block.shape))
            for block in blocks
        }
        axes = {name: labels for block in blocks for name, labels in block.axes.items()}
        attrs = {"inference_library": "bayescov", "inference_library_version": __version__, **self.chains.settings}
        statistics = {name: (sample, values) for name, values in self.chains.statistics.items()}
        groups = {"posterior": xarray.Dataset(variables, {**coords, **axes}, attrs)}
        return compat.make_idata({**groups, "sample_stats": xarray.Dataset(statistics, coords)})

    def summary(self, level: float = 0.95) -> Table:
        """Means, SDs and equal-tailed intervals, with ArviZ's Monte Carlo error, effective sample sizes and R-hat."""
        reported = self._reported
        draws = self._draws.reshape(len(self.values), -1)
        columns = dict(zip(("mean", "sd", "lower", "upper"), summarise(draws, level), strict=True))
        frame = pd.DataFrame(columns | self._convergence, index=pd.Index(reported.blocks.titles, name="parameter"))
        frame[reported.hidden] = np.nan
        return with_notes(frame[reported.shown], [f"{100 * level:g}% equal-tailed intervals.", *self.notes])

    def diagnostics(self) -> pd.Series:
        """The number of divergences and, over the sampled parameters, the worst R-hat and effective sample sizes."""
        size, statistics = self.problem.blocks.size, self.chains.statistics
        sampled = {name: pd.Series(values[:size]) for name, values in self._convergence.items()}
        diagnostics = {
            "divergences": int(statistics["diverging"].sum()),
            "max_r_hat": sampled["r_hat"].max(),
            "min_ess_bulk": sampled["ess_bulk"].min(),
            "min_ess_tail": sampled["ess_tail"].min(),
            "at_max_tree_depth": int(statistics["reached_max_treedepth"].sum()),
        }
        return pd.Series(diagnostics, dtype=object, name="diagnostics")

    @property
    def cautions(self) -> list[str]:
        """Reasons to distrust these draws, each with what to try."""
        found, cautions = self.diagnostics(), []
        size, titles = self.problem.blocks.size, self.problem.blocks.titles
        if found["divergences"]:
            cautions.append(
                f"{found['divergences']} of {len(self.values):,} draws diverged, so part of the posterior may be "
                "missed. Try target_accept=0.99, tighter priors, or a structure with fewer parameters."
            )
        if found["max_r_hat"] > MAX_R_HAT:
            worst = titles[np.nanargmax(self._convergence["r_hat"][:size])]
            cautions.append(
                f"The chains disagree: R-hat is {found['max_r_hat']:.3f} for {worst}, and should be under "
                f"{MAX_R_HAT}. Try more draws and a larger tune; if it persists, the posterior may have several modes."
            )
        ess = np.nan_to_num(np.minimum(self._convergence["ess_bulk"], self._convergence["ess_tail"])[:size])
        if ess.min() < MIN_ESS:
            cautions.append(
                f"The effective sample size (ESS) is {ess.min():.0f} for {titles[ess.argmin()]}, and intervals need "
                f"{MIN_ESS} or more. Take more draws."
            )
        return cautions

    @property
    def notes(self) -> list[str]:
        """What `summary` prints beneath its table."""
        chains, draws, _ = self.chains.values.shape
        run = f"NUTS: {chains} × {draws:,} draws, seed {self.seed}, {self.diagnostics()['divergences']} divergences."
        return [run, *self.problem.notes, *self.cautions]

    def interval(self, function: Callable[[NDArray], NDArray], level: float = 0.95) -> Interval:
        return summarise(function(self.values[:, self.problem.p :]), level)

    @cached_property
    def _draws(self) -> NDArray:
        return self._reported(self.chains.values)

    @cached_property
    def _convergence(self) -> dict[str, NDArray]:
        return compat.convergence(self._draws)


def summarise(draws: NDArray, level: float) -> Interval:
    """The mean, SD and equal-tailed interval of each column."""
    tail = tail_probability(level)
    return Interval(draws.mean(axis=0), draws.std(axis=0, ddof=1), *np.quantile(draws, [tail, 1 - tail], axis=0))
