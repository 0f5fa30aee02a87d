"""Groups of ``by=`` that a posterior has not seen. Under hierarchical priors, theirs come from the fitted hierarchy."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.analysis.prediction.history import History
from bayescov.analysis.prediction.request import Request
from bayescov.analysis.prediction.visits import Visits
from bayescov.likelihood.latent.own.posterior import subject_generators
from bayescov.priors.links import NestedPrior
from bayescov.priors.prior_draws import by_inversion
from bayescov.results.fit import Fit
from bayescov.results.posterior_draws import PosteriorDraws
from bayescov.specification.problem import Problem


def by_group(
    fit: Fit, values: NDArray, targets: Visits, history: History | None, random: np.random.Generator
) -> Iterator[tuple[Problem, NDArray, NDArray]]:
    """A problem, rows of (β, θ), and the targets that they serve: the fit's own, and then some for each new group.

    A new group takes the first one's place. Those with visits in the ``history`` are not new, as their parameters
    would have to be fitted to them. They stay with the fit's own problem, which refuses them.
    """
    problem, design = fit.problem, fit.design.covariance
    by, groups = design.needs.by, design.groups
    priors = _hierarchy(problem) if groups is not None and by in targets.table and fit.has_draws else None
    if groups is None or priors is None:
        yield problem, values, np.arange(len(targets))
        return
    labels = targets.table[by].astype(object)
    is_new = ~labels.isin(groups) & ~labels.isin([] if history is None else history.visits.table[by].astype(object))
    codes, new = pd.factorize(labels.where(is_new))
    generators = subject_generators(new, random) if len(new) else []
    if (codes < 0).any():
        yield problem, values, np.flatnonzero(codes < 0)
    for code, (label, own) in enumerate(zip(new, generators, strict=True)):
        drawn = values.copy()
        for link, first in priors:
            shares = own.uniform(size=(len(values), len(link.index)))
            entries = by_inversion(link.family, link.arguments_at(values), link.lower, link.upper, shares)
            drawn[:, link.index[first]] = entries[:, first]
        renamed = replace(design, groups=pd.Index([label, *groups[1:]], dtype=object, tupleize_cols=False, name=by))
        yield replace(problem, design=replace(fit.design, covariance=renamed)), drawn, np.flatnonzero(codes == code)


def requests_by_group(fit: Fit, request: Request) -> Iterator[tuple[Fit, Request]]:
    """`by_group`, as posteriors and the parts of a request that they serve."""
    if not isinstance(fit, PosteriorDraws) or request.history is None:
        yield fit, request
        return
    history = request.history if request.conditional else None
    for problem, values, served in by_group(fit, fit.values, request.targets, history, np.random.default_rng(fit.seed)):
        view = fit
        if problem is not fit.problem:
            view = copy(fit)
            view.problem = problem
            view.design = problem.design
            view.chains = replace(fit.chains, values=values.reshape(fit.chains.values.shape))
        yield view, request._replace(targets=request.targets.take(served))


def _hierarchy(problem: Problem) -> list[tuple[NestedPrior, NDArray]] | None:
    """The priors that the groups' parameters are drawn from, each with a mask of the first group's entries.

    None unless the groups are exchangeable: every parameter has one such prior for them all, or one fixed value.
    """
    # Shared effects would have to be drawn given the first group's real parameters.
    if problem.design.shared is not None:
        return None
    plan = problem.space.plan
    place = np.cumsum(plan.free) - 1
    found = [(link, np.zeros(len(link.index), dtype=bool)) for link in problem.space.prior.links]
    for parameter, groups in problem.bound.declared.declarations:
        whole = np.arange(plan.whole.size)[plan.whole[parameter.name].place]
        for entries in () if groups is None else whole.reshape(len(groups), -1).T:
            if not plan.free[entries].any() and len({plan.fixed[entry] for entry in entries}) == 1:
                continue
            for link, first in found if plan.free[entries].all() else ():
                own = np.isin(link.index, place[entries])
                arguments = [*link.parents.values(), *link.constants.values()]
                if own.sum() == len(entries) and all(np.ptp(each[own]) == 0 for each in arguments):
                    first |= link.index == place[entries[0]]
                    break
            else:
                return None
    return [(link, first) for link, first in found if first.any()]
