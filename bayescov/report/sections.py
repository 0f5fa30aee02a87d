"""What a report says. Each section yields its pieces, so that a failure loses only those after it."""

from __future__ import annotations

import platform
from collections.abc import Iterator, Sequence
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.checks.predictive import check_fit
from bayescov.analysis.checks.residuals import Residuals
from bayescov.analysis.checks.shares import check_shares
from bayescov.analysis.crossvalidation.loo import leave_one_out
from bayescov.analysis.regressograms.overlay import draw_fit
from bayescov.base.tables import joined_labels
from bayescov.base.version import __version__
from bayescov.families.links import IDENTITY
from bayescov.plots.effect_plot import plot_effects
from bayescov.plots.rank_plot import plot_ranks
from bayescov.plots.regressogram_panels import grid_shape
from bayescov.plots.residual_plots import plot_weights
from bayescov.plots.share_plot import share_grid
from bayescov.report import attendance
from bayescov.report.markup import facts, figure, heading, paragraphs, table
from bayescov.report.verdict import require_convergence
from bayescov.results.point_estimate import PointEstimate
from bayescov.results.posterior_draws import PosteriorDraws

MAX_MATRIX_OCCASIONS = 20
MAX_MATRICES = 6
NO_FACTOR = "The mean formula has no factor to compare. Its coefficients are under Estimates."
LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "matplotlib")
SAMPLING_LIBRARIES = ("pymc", "pytensor", "nutpie", "arviz")
DIAGNOSTICS = {
    "divergences": "Divergences",
    "max_r_hat": "Largest R-hat",
    "min_ess_bulk": "Smallest bulk ESS",
    "min_ess_tail": "Smallest tail ESS",
    "at_max_tree_depth": "Draws at the largest tree depth",
    "pareto_k": "Pareto k",
    "ess": "Effective sample size",
    "proposals": "Proposals",
}
MAX_RANK_PLOTS = 6


def data(fit: PointEstimate | PosteriorDraws, chosen: list[tuple[str, str | None]]) -> Iterator[str]:
    problem, panel = fit.problem, fit.design.panel
    counts = panel.counts
    yield facts(
        {
            "Response": problem.design.mean.response_name,
            "Subjects": f"{len(panel.subjects):,} ({panel.subjects.name})",
            "Measurements": f"{len(panel.rows):,}, from {len(panel.table):,} rows",
            "Per subject": f"{counts.min():,} to {counts.max():,}, median {np.median(counts):g}",
            **(attendance.patterns(problem.design) if problem.design.covariance.grid.schedule.shared else {}),
        }
    )
    if problem.design.covariance.grid.schedule.shared:
        yield table(attendance.by_visit(problem.design))
    yield paragraphs(note for note in problem.notes if note not in problem.cautions)
    if problem.design.covariance.grid.schedule.shared and counts.min() < len(panel.times) * panel.width:
        for factor, by in chosen:
            if by is not None and factor != fit.model.time:
                yield heading(f"Subjects measured, by {factor}") + table(attendance.by_group(problem.design, factor))
        yield paragraphs(["The fit assumes that visits are missing at random, given the measurements that were made."])


def model(fit: PointEstimate | PosteriorDraws) -> Iterator[str]:
    yield facts({"Mean": fit.model.formula, "Covariance": repr(fit.model.covariance), "Time": fit.model.time})
    if isinstance(fit, PointEstimate) and fit.method != "map":
        yield paragraphs([f"{fit.method.upper()} uses no priors."])
    else:
        yield table(fit.space.prior_table())
        yield paragraphs(["Each prior is truncated to the values that its parameter can take."])


def diagnostics(fit: PointEstimate | PosteriorDraws) -> Iterator[str]:
    if isinstance(fit, PosteriorDraws):
        shown = {DIAGNOSTICS.get(name, name): _show(value) for name, value in fit.diagnostics().dropna().items()}
        yield facts(shown)
        yield paragraphs(fit.notes[:1])
    else:
        likelihood = "Restricted log likelihood" if fit.method == "reml" else "Log likelihood"
        yield facts(
            {
                "Converged": f"{'Yes' if fit.converged else 'No'}, after {fit.solution.iterations} iterations",
                likelihood: f"{fit.log_likelihood:.3f}",
                "AIC": f"{fit.aic:.2f}",
                "BIC": f"{fit.bic:.2f}",
                "Parameters": f"{fit.design.p} in the mean, {fit.n_covariance_parameters} in the covariance",
            }
        )
    yield paragraphs(fit.cautions, "caution")
    if isinstance(fit, PosteriorDraws):
        yield from rank_plots(fit)


def _show(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 20 else f"{value:.3f}"
    return str(value)


def estimates(fit: PointEstimate | PosteriorDraws, tests: dict[str, Any]) -> Iterator[str]:
    summary = fit.summary(**tests)
    in_mean = np.arange(len(summary)) < fit.design.p
    for title, rows in (("Mean", summary[in_mean]), ("Covariance", summary[~in_mean])):
        if len(rows):
            yield heading(title) + table(rows.dropna(axis=1, how="all") if rows.notna().any(axis=None) else rows)
    yield paragraphs(note for note in summary.attrs["notes"] if note not in fit.notes)
    # Whatever the fit has to say that no other section does, such as the order of a fallback.
    yield paragraphs(note for note in fit.notes[1:] if note not in (*fit.problem.notes, *fit.cautions))
    if not fit.problem.allows("covariance"):
        return
    design = fit.problem.unweighted.design
    groups = [None] if design.groups is None else list(design.groups)
    if np.isinf(fit.problem.covariance_factor(fit.values[:, fit.space.theta])).any():
        yield paragraphs(["ν reaches 2 or less, where the t has no standard deviations."])
    elif len(design.grid.lengths) == len(groups) <= MAX_MATRICES and design.grid.longest <= MAX_MATRIX_OCCASIONS:
        for group in groups:
            matrix, sd = fit.correlation(group=group), np.sqrt(np.diag(fit.covariance(group=group)))
            yield heading("Standard deviations and correlations" + ("" if group is None else f": {group}"))
            matrix = pd.DataFrame(matrix.to_numpy(), *[joined_labels(matrix.index)] * 2)
            matrix.insert(0, "SD", sd, allow_duplicates=True)
            yield table(matrix, correlations=True)
        if fit.design.shared is not None:
            yield paragraphs(["These leave out the random effects that subjects share."])
        if fit.problem.unweighted is not fit.problem.bound:
            yield paragraphs(["These are for measurements of weight one."])
        if isinstance(fit, PosteriorDraws):
            yield paragraphs(["Correlations are posterior means, and each SD is the root of a mean variance."])


def outliers(fit: PointEstimate | PosteriorDraws) -> Iterator[str]:
    require_convergence(fit)
    weights = Residuals(fit).by_subject()["weight"]
    caption = "How much each subject counts under the t family. Under the normal, each would count as one."
    yield figure(lambda axes: plot_weights(weights, axes), 1, caption)


def shares(fit: PointEstimate | PosteriorDraws, replicates: int | None, seed: int) -> Iterator[str]:
    require_convergence(fit)
    check = check_shares(fit, None, replicates or 200, seed, 0.95)
    count = check.points["outcome"].nunique()
    rows, columns = share_grid(count)

    def draw(axes: NDArray) -> None:
        check.plot(np.ravel(axes)[:count])
        for spare in np.ravel(axes)[count:]:
            spare.remove()

    yield figure(draw, rows * columns, "The data's shares, against their range in simulated data.", rows=rows)
    yield paragraphs(check.points.attrs["notes"])


def regressogram(fit: PointEstimate | PosteriorDraws, replicates: int | None, seed: int) -> Iterator[str]:
    require_convergence(fit)
    grid = grid_shape(fit.design.panel.width)
    caption = "The regression of each measurement on earlier ones (φ), and the variance that it leaves: data and fit."
    yield figure(lambda axes: draw_fit(fit, axes, None, 0.95), caption=caption, **grid)
    check = check_fit(fit, replicates=replicates, seed=seed, level=0.95, bins=None, executor=None, progress=True)
    caption = "The data's points, against their range in data sets simulated from the fit."
    by_group = {"count": 2 * len(check.samples), "rows": len(check.samples), "panel": (5.0, 3.5)}
    yield figure(check.plot, caption=caption, **(grid if fit.design.panel.responses else by_group))
    summary = check.summary()
    yield table(summary) + paragraphs(summary.attrs["notes"])
    if fit.problem.bound.size >= len(check.points):
        yield paragraphs(["The structure has as many parameters as there are points, so this check says little."])


def effects(
    fit: PointEstimate | PosteriorDraws, chosen: list[tuple[str, str | None]], tests: dict[str, Any]
) -> Iterator[str]:
    if not chosen:
        yield paragraphs([NO_FACTOR], "plain")
    for factor, by in chosen:
        require_convergence(fit)
        if fit.problem.family.link is not IDENTITY:
            yield from _effect(fit, factor, by, tests | {"scale": "response"}, ", on the response's scale")
            yield from _link_differences(fit, factor, by, tests)
        else:
            yield from _effect(fit, factor, by, tests)


def _link_differences(
    fit: PointEstimate | PosteriorDraws, factor: str, by: str | None, tests: dict[str, Any]
) -> Iterator[str]:
    link = fit.problem.family.link
    found = fit.differences(factor, by, scale="ratio" if link.ratio else "link", **tests)
    title = link.ratio.capitalize() if link.ratio else f"Differences on the {link.name} scale"
    yield heading(f"{title} for {factor}") + table(found.drop(columns=[factor, "estimable"], errors="ignore"))


def _effect(
    fit: PointEstimate | PosteriorDraws, factor: str, by: str | None, tests: dict[str, Any], scale: str = ""
) -> Iterator[str]:
    def draw(axes: NDArray) -> None:
        plot_effects(fit, means, factor, by, axes[..., 0], {})
        plot_effects(fit, differences, factor, by, axes[..., 1], {}, compared=True)
        for ax in axes.flat:  # room for the legend
            lower, upper = ax.get_ylim()
            ax.set_ylim(lower, upper + 0.25 * (upper - lower) * (ax.get_legend() is not None))

    label = (factor if by is None else f"{factor}, by {by}") + scale
    means, differences = fit.marginal_means(factor, by, **tests), fit.differences(factor, by, **tests)
    untested = means.drop(columns=["estimable", "statistic", "p_value"], errors="ignore")  # no mean is expected to be 0
    width = fit.design.panel.width
    yield figure(draw, 2 * width, f"Marginal means and differences of {label}.", rows=width)
    yield heading(f"Differences in {label}") + table(differences.drop(columns=[factor, "estimable"], errors="ignore"))
    yield heading(f"Marginal means of {label}") + table(untested)
    notes = dict.fromkeys([*means.attrs["notes"], *differences.attrs["notes"]])
    yield paragraphs(note for note in notes if note not in fit.cautions)


def versions(fit: PointEstimate | PosteriorDraws, seed: int) -> Iterator[str]:
    settings = fit.chains.settings if isinstance(fit, PosteriorDraws) else {}
    shown = software(LIBRARIES + SAMPLING_LIBRARIES if settings else LIBRARIES)
    if settings:
        shown["Sampling"] = ", ".join(f"{name} {value}" for name, value in settings.items())
    yield facts(shown | {"Seed of the check": seed})
    yield paragraphs(["These versions wrote the report. A fit loaded from a file may come from others."])


def software(libraries: Sequence[str] = LIBRARIES) -> dict[str, str]:
    """The versions of this package, of Python and of some libraries."""
    listed = ", ".join(f"{name} {_version(name)}" for name in libraries)
    return {"bayescov": __version__, "Python": platform.python_version(), "Libraries": listed}


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "(unknown)"


def rank_plots(fit: PosteriorDraws) -> Iterator[str]:
    """Those of the sampled parameters whose chains agree least. One chain has nothing to be ranked against."""
    if len(fit.chains.values) < 2:
        return
    titles = list(fit.space.blocks.titles)
    r_hat = fit.summary()["r_hat"]
    worst = r_hat[r_hat.index.isin(titles)].dropna().nlargest(MAX_RANK_PLOTS)
    draws = {f"{name}\nR-hat {value:.3f}": fit.chains.values[..., titles.index(name)] for name, value in worst.items()}
    if not draws:
        return
    rows = 2 if len(draws) in (4, 6) else 1
    caption = "Rank plots of the parameters with the largest R-hat. Where chains agree, each one's bars are level."
    yield figure(partial(plot_ranks, draws), len(draws), caption, rows=rows, panel=(3.2, 2.6))


def cross_validation(fit: PosteriorDraws) -> Iterator[str]:
    require_convergence(fit)
    unit = "subject" if len(fit.design.panel.subjects) > 1 else "observation"
    loo = leave_one_out(fit, unit)
    yield facts(
        {
            "elpd": f"{loo.elpd:.2f}, standard error {loo.se:.2f}",
            "Effective parameters": f"{loo.p:.1f}",
            "Largest Pareto k": f"{loo.pareto_k.max():.2f}",
        }
    )
    yield paragraphs(
        ["The elpd is the expected log predictive density. Of two models for one data set, the higher wins."]
    )
    yield paragraphs(loo.summary().attrs["notes"][1:2])
    yield paragraphs(loo.cautions, "caution")
    yield figure(loo.plot, 1, f"Leave-one-out (LOO) is reliable for each {unit} whose Pareto k lies below the limit.")
