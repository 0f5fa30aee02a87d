"""Posterior draws, with their summary and diagnostics."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base import compat
from bayescov.base.tables import Table, with_notes
from bayescov.base.version import __version__
from bayescov.data.panel import RESPONSE, Panel
from bayescov.errors import SpecificationError
from bayescov.fitting.sample.laplace import effective_size
from bayescov.fitting.sample.nuts import Chains
from bayescov.results.fit import Fit, Interval, summarise
from bayescov.results.inference.contrasts import Contrasts
from bayescov.results.inference.table_options import INTERVALS, TableOptions
from bayescov.specification.specification import Specification

if TYPE_CHECKING:
    import xarray

MAX_R_HAT = 1.01
MIN_ESS = 400


class PosteriorDraws(Fit):
    """The numbers of a `Posterior`."""

    has_draws = True

    def __init__(self, model: Specification, chains: Chains) -> None:
        super().__init__(model)
        self.chains = chains

    @property
    def values(self) -> NDArray:
        return self.chains.values.reshape(-1, self.chains.values.shape[-1])

    @property
    def latent_draws(self) -> NDArray | None:
        latent = self.chains.latent
        return None if latent is None else latent.reshape(-1, latent.shape[-1])

    @property
    def mean_shifts(self) -> NDArray | None:
        shifts = self.chains.mean_shifts
        return None if shifts is None else shifts.reshape(-1, shifts.shape[-1])

    @property
    def title(self) -> str:
        return "Laplace posterior" if self.method == "laplace" else "Posterior"

    @property
    def method(self) -> str:
        """``"nuts"``, ``"laplace"``, or ``"trace"`` for the draws of some other sampler."""
        return str(self.chains.settings.get("method", "nuts"))

    @property
    def relative_ess(self) -> float:
        """The sampled parameters' mean effective sample size, per draw."""
        sizes = self._convergence["ess_bulk"][: self.space.size]
        return float(np.nan_to_num(sizes, nan=1.0).mean() / len(self.values))

    @property
    def seed(self) -> int:
        """The seed that reproduces these draws. For a trace it is 0, and seeds only what is done with them."""
        return int(self.chains.settings.get("seed", 0))

    @property
    def has_model_priors(self) -> bool:
        """False for a trace that was drawn under priors of the user's own."""
        return self.chains.settings.get("priors") != "other"

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: an ``InferenceData`` under ArviZ 0.23, and a ``DataTree`` under ArviZ 1."""
        return compat.make_idata(self.arviz_groups())

    def arviz_groups(self) -> dict[str, xarray.Dataset]:
        """New copies of the groups that `idata` starts with."""
        import xarray

        panel = self.design.panel
        shape = self.chains.values.shape[:2]
        attrs = {"inference_library": "bayescov", "inference_library_version": __version__, **self.chains.settings}
        statistics = {name: np.ravel(values) for name, values in self.chains.statistics.items()}
        observations = unit_coordinates(panel, "observation")
        design = {"subject": unit_coordinates(panel, "subject")["subject"][panel.subject], "time": panel.time}
        if panel.responses:
            design[RESPONSE] = np.array(panel.responses)[panel.response]
        groups = {
            "posterior": self.label_parameters(self._draws).assign_attrs(attrs),
            "sample_stats": label_by_draw(statistics, shape, {}),
            "observed_data": xarray.Dataset({"y": ("observation", self.design.mean.observed)}, observations),
            "constant_data": xarray.Dataset(
                {name: ("observation", each) for name, each in design.items()}, observations
            ),
        }
        return {name: group.copy(deep=True) for name, group in groups.items()}

    def label_parameters(self, draws: NDArray) -> xarray.Dataset:
        """One variable per block, from the reported vector's draws, (chains, draws, entries)."""
        import xarray

        shape = draws.shape[:2]
        sample = ("chain", "draw")
        coords = {name: np.arange(size) for name, size in zip(sample, shape, strict=True)}
        blocks = [block for block in self.reported.blocks if block.labels]
        variables = {
            block.name: ((*sample, *block.axes), draws[..., block.place].reshape(*shape, *block.shape))
            for block in blocks
        }
        axes = {name: labels for block in blocks for name, labels in block.axes.items()}
        return xarray.Dataset(variables, {**coords, **axes})

    def summary(self, level: float = 0.95, *, interval: str = "eti") -> Table:
        """Means, SDs and intervals, with ArviZ's Monte Carlo error, effective sample sizes and R-hat.

        Parameters
        ----------
        interval
            ``"eti"``, equal-tailed, or ``"hdi"``, of highest density.
        """
        reported = self.reported
        draws = self._draws.reshape(len(self.values), -1)
        columns = dict(zip(("mean", "sd", "lower", "upper"), summarise(draws, level, interval), strict=True))
        frame = pd.DataFrame(columns | self._convergence, index=pd.Index(reported.blocks.titles, name="parameter"))
        # A fixed value has no spread but for rounding error in its mean, and no effective sample size.
        is_constant = np.ptp(draws, axis=0) == 0
        frame.loc[is_constant, ["sd", "mcse"]] = 0.0
        frame.loc[is_constant, ["ess_bulk", "ess_tail", "r_hat"]] = np.nan
        frame[reported.hidden] = np.nan
        return with_notes(frame[reported.shown], [f"{100 * level:g}% {INTERVALS[interval]} intervals.", *self.notes])

    def diagnostics(self) -> pd.Series:
        """The number of divergences and, over the sampled parameters, the worst R-hat and effective sample sizes.

        A Laplace posterior has no chains, and gives its ``pareto_k``, ``ess`` and number of ``proposals`` instead.
        A count that a trace does not record is NaN.
        """
        if self.method == "laplace":
            settings = self.chains.settings
            found = {"pareto_k": settings["pareto_k"], "ess": effective_size(self.chains)}
            return pd.Series({**found, "proposals": settings["proposals"]}, dtype=object, name="diagnostics")
        size = self.space.size
        statistics = self.chains.statistics
        sampled = {name: pd.Series(values[:size]) for name, values in self._convergence.items()}
        counts = {
            name: int(statistics[name].sum()) for name in ("diverging", "reached_max_treedepth") if name in statistics
        }
        diagnostics = {
            "divergences": counts.get("diverging", np.nan),
            "max_r_hat": sampled["r_hat"].max(),
            "min_ess_bulk": sampled["ess_bulk"].min(),
            "min_ess_tail": sampled["ess_tail"].min(),
            "at_max_tree_depth": counts.get("reached_max_treedepth", np.nan),
        }
        return pd.Series(diagnostics, dtype=object, name="diagnostics")

    @property
    def cautions(self) -> list[str]:
        """Reasons to distrust these draws, each with what to try."""
        if self.method == "laplace":
            return self._laplace_cautions()
        found = self.diagnostics()
        cautions = [doubt] if (doubt := self.chains.settings.get("doubt")) else []
        size = self.space.size
        titles = self.space.blocks.titles
        if found["divergences"] > 0:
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
        found = self.diagnostics()
        if self.method == "laplace":
            source = f"resampled by importance from {found['proposals']:,}" if self._corrected else "not corrected"
            run = (
                f"Laplace approximation: {draws:,} draws, {source}, seed {self.seed}, "
                f"Pareto k {found['pareto_k']:.2f}. There are no chains, so R-hat does not apply."
            )
        elif self.chains.settings.get("source") == "trace":
            run = self._trace_note()
        else:
            run = f"NUTS: {chains} × {draws:,} draws, seed {self.seed}, {found['divergences']} divergences."
        return [run, *self.problem.notes, *self.cautions]

    def interval(self, function: Callable[[NDArray], NDArray], level: float = 0.95) -> Interval:
        return summarise(function(self.values[:, self.space.theta]), level)

    def _draw(self, wanted: Contrasts, options: TableOptions) -> NDArray:
        if options.inference is not None:
            raise SpecificationError(
                f"inference={options.inference!r} is for an Estimate, and a posterior needs no degrees of freedom. "
                "Leave it out, or fit with optimize('reml')."
            )
        if wanted.adjustment is not None:
            raise SpecificationError(
                f"adjust={wanted.adjustment.method!r} controls the error rate of tests, and a posterior has no "
                "p-values. Leave it out (pairs=True gives all pairs), or fit with optimize('reml')."
            )
        beta, theta = self.space.split(self.values)
        draws = wanted.values(beta)
        if wanted.covariance_rows is not None:
            draws += self._weighted_quantities(wanted.covariance_rows)(theta)
        return wanted.link.inverse(draws)

    def _summarise(self, wanted: Contrasts, options: TableOptions) -> tuple[dict[str, NDArray], list[str]]:
        draws = self._draw(wanted, options)
        columns = summarise(draws, options.level, options.interval)._asdict()
        notes = [f"Posterior means and SDs, with {100 * options.level:g}% {INTERVALS[options.interval]} intervals."]
        if (threshold := options.threshold) is not None:
            columns["probability"] = np.mean(draws > threshold, axis=0)
            columns["probability_below"] = np.mean(draws < threshold, axis=0)
            notes.append(
                f"probability is the posterior probability of exceeding {threshold:g}, and probability_below that of "
                "lying below it."
            )
        return columns, notes

    @cached_property
    def _draws(self) -> NDArray:
        return self.reported(self.chains.values)

    @cached_property
    def _convergence(self) -> dict[str, NDArray]:
        if self.method != "laplace":
            return compat.convergence(self._draws)
        # ArviZ would take shuffled repeats for independent draws.
        sd = self._draws[0].std(axis=0, ddof=1)
        ess = np.full(len(sd), effective_size(self.chains))
        return {"mcse": sd / np.sqrt(ess), "ess_bulk": ess, "ess_tail": ess, "r_hat": np.full(len(sd), np.nan)}

    @property
    def _corrected(self) -> bool:
        return bool(self.chains.settings["correction"] != "none")

    def _laplace_cautions(self) -> list[str]:
        found = self.diagnostics()
        if found["pareto_k"] > (limit := compat.pareto_k_limit(found["proposals"])):
            return [
                f"The Laplace approximation is poor: its Pareto k is {found['pareto_k']:.2f}, and should be under "
                f"{limit:.2f}. The intervals may be too narrow or misplaced. Use sample()."
            ]
        if found["ess"] < MIN_ESS:
            return [
                f"The effective sample size (ESS) is {found['ess']:.0f}, and intervals need {MIN_ESS} or more. "
                "Take more draws, or use sample()."
            ]
        return []

    def _trace_note(self) -> str:
        settings = self.chains.settings
        chains, draws, _ = self.chains.values.shape
        divergences = self.diagnostics()["divergences"]
        count = "" if np.isnan(divergences) else f", {divergences} divergences"
        likelihood = (
            "Its likelihood is taken to be this model's, unchecked, as it has no log_likelihood group."
            if settings["likelihood"] == "unchecked"
            else "Its likelihood was checked to be this model's."
        )
        priors = "" if self.has_model_priors else " Its priors are its own, and not those that the model lists."
        note = f"From a trace: {chains} × {draws:,} draws{count}. {likelihood}{priors}"
        if "mean" in settings:
            note += (
                f" The mean is its {settings['mean']!r}, whose own convergence is not checked here. Residuals and "
                "cross-validation are given that mean, and the regressogram is given one draw of it."
            )
        return note


def unit_coordinates(panel: Panel, unit: str) -> dict[str, NDArray]:
    """The subjects or the measurements, as coordinates that a netCDF file can hold."""
    if unit == "observation":
        return {unit: np.arange(len(panel.rows))}
    numeric = panel.subjects.dtype.kind in "iuf"
    return {unit: np.array(panel.subjects.tolist() if numeric else [str(label) for label in panel.subjects])}


def label_by_draw(arrays: dict[str, NDArray], shape: tuple[int, ...], coords: dict[str, NDArray]) -> xarray.Dataset:
    """Arrays with one row per draw, as (chains, draws) of ``shape`` and further axes as in ``coords``."""
    import xarray

    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]), **coords}
    variables = {name: (tuple(coords), each.reshape(*shape, *each.shape[1:])) for name, each in arrays.items()}
    return xarray.Dataset(variables, coords)
