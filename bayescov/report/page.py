"""Put a report's sections together, and write the page."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from typing import Any

from bayescov.analysis.checks.predictive import MIN_REPLICATES
from bayescov.base.delayed_progress import progress_if_slow
from bayescov.base.requirements import Trait
from bayescov.base.validation import check_count, resolve_seed
from bayescov.base.writing import check_destination
from bayescov.errors import BayescovError, SpecificationError, held_warnings, warn
from bayescov.report import sections
from bayescov.report.choice import choose_effects
from bayescov.report.markup import paragraphs, write_page
from bayescov.report.random_effect_section import random_effect_section
from bayescov.report.verdict import verdict
from bayescov.results.point_estimate import PointEstimate
from bayescov.results.posterior_draws import PosteriorDraws


def write_report(
    fit: Any,
    path: str | os.PathLike[str],
    *,
    title: str | None,
    factor: str | None,
    by: str | None,
    inference: str | None,
    replicates: int | None,
    seed: int | None,
    progress: bool,
) -> None:
    """See `Estimate.report`."""
    check_destination(path)
    if replicates is not None:
        check_count("replicates", replicates, MIN_REPLICATES)
    seed = resolve_seed(getattr(fit, "seed", None) if seed is None else seed)
    chosen = choose_effects(fit.model, factor, by)
    tests = {} if inference is None else {"inference": inference}
    if tests:  # a method that does not suit the fit is an error, and not a gap in the page
        if not isinstance(fit, PointEstimate):
            raise SpecificationError(f"inference={inference!r} is for an Estimate, not a posterior. Leave it out.")
        fit.uncertainty.inference(inference)
    contents = {
        "Effects": sections.effects(fit, chosen, tests),
        "Data and missingness": sections.data(fit, chosen),
        "Model and priors": sections.model(fit),
        "Diagnostics": sections.diagnostics(fit),
        "Estimates": sections.estimates(fit, tests),
        **({"Random effects": random_effect_section(fit)} if fit.design.groupings else {}),
        **({"Outliers": sections.outliers(fit)} if Trait.HEAVY_TAILS in fit.problem.traits else {}),
        **({"Shares by visit": sections.shares(fit, replicates, seed)} if fit.problem.has_intervals else {}),
        "Regressogram check": sections.regressogram(fit, replicates, seed),
        **({"Cross-validation": sections.cross_validation(fit)} if isinstance(fit, PosteriorDraws) else {}),
        "Versions and seed": sections.versions(fit, seed),
    }
    with progress_if_slow("Writing the report" if progress else None) as tick:
        made = {name: _make(name, pieces, tick) for name, pieces in contents.items()}
    opening = paragraphs([f"{fit.title}, with covariance {fit.model.covariance!r}"], "plain")
    opening += paragraphs([*verdict(fit), *fit.problem.cautions, *fit.cautions], "caution")
    bodies = {name: [body] for name, (body, _) in made.items()}
    write_page(path, fit.model.formula if title is None else title, opening, bodies)
    # Only now, in case warnings are errors.
    for _, messages in made.values():
        for message in messages:
            warn(message)


def _make(name: str, pieces: Iterator[str], tick: Callable[[], None]) -> tuple[str, list[str]]:
    """As much of a section as can be made, and what the caller should be told."""
    made = []
    failure = None
    with held_warnings() as caught:
        try:
            for piece in pieces:
                made.append(piece)
                tick()
        except BayescovError as error:
            failure = str(error)
        except Exception as error:  # One part's fault must not cost a long fit its whole report.
            failure = f"{type(error).__name__}: {error}"
    messages = list(dict.fromkeys(caught))
    made.append(paragraphs(messages, "caution"))
    if failure is not None:
        part = "The rest of this section" if len(made) > 1 else "This section"
        made.append(paragraphs([f"{part} could not be made. {failure}"], "caution"))
        messages.append(f"The report was written, but its section {name!r} is incomplete. {failure}")
    return "\n".join(made), messages
