"""How far the posterior moves when the prior or the likelihood is raised to a power near one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base import compat
from bayescov.base.tables import Table, with_notes
from bayescov.errors import SpecificationError, check_choice
from bayescov.results.posterior_draws import PosteriorDraws
from bayescov.results.reported import Reported
from bayescov.specification.problem import Problem

# ArviZ's threshold for a sensitivity that deserves a look.
THRESHOLD = 0.05
CONFLICT, DOMINANT = "both matter; check for conflict", "strong prior, weak likelihood"


def log_priors(problem: Problem, values: NDArray) -> dict[str, NDArray]:
    """Each block's log prior density at the rows of (β, θ), up to a constant.

    Only the top of a hierarchy is a choice of prior. Its lower levels are part of the model, and are left out.
    """
    densities = {}
    for name, pieces in problem.space.prior.by_block.items():
        if pieces and problem.space.blocks[name].role != "deviation":
            densities[name] = np.zeros(len(values))
            for piece in pieces:
                kernel = piece.kernel()
                densities[name] += [kernel(entries)[0].sum() for entries in values[:, piece.index]]
    return densities


def prior_sensitivity(posterior: PosteriorDraws, priors: str | Sequence[str] | None) -> Table:
    """See `Posterior.prior_sensitivity`."""
    problem, values = posterior.problem, posterior.values
    densities = log_priors(problem, values)
    names = list(densities) if priors is None else [priors] if isinstance(priors, str) else list(dict.fromkeys(priors))
    if not names:
        raise SpecificationError("priors is empty. Name a block, such as 'beta', or leave it out to scale them all.")
    for name in names:
        check_choice("priors", name, densities)
    latent = problem.settled(values).latent
    components = {
        "prior": np.sum([densities[name] for name in names], axis=0),
        "likelihood": latent.totals(values) if latent else np.array([problem.joint(row)[0] for row in values]),
    }
    reported = Reported(problem)
    draws = reported(values)[:, reported.shown]
    frame = pd.DataFrame(
        {name: compat.power_scaling(draws, density) for name, density in components.items()},
        pd.Index(reported.blocks.titles[reported.shown], name="parameter"),
    )
    sensitive, informed = frame["prior"] >= THRESHOLD, frame["likelihood"] >= THRESHOLD
    frame["diagnosis"] = np.select([sensitive & informed, sensitive], [CONFLICT, DOMINANT], "")
    hidden = reported.hidden[reported.shown]
    frame.loc[hidden, "diagnosis"] = "not identified by the data"
    reading = (
        f"The change in each posterior when the likelihood, or the prior on {', '.join(names)}, is raised to a power. "
        f"A prior sensitivity of {THRESHOLD} or more deserves a look: {sensitive.sum()} of {len(frame)} here."
    )
    return with_notes(frame, [reading, *posterior.cautions])
