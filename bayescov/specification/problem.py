"""A model's data, design, likelihood and priors, put together once for every way of fitting it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.data.frames import require_columns
from bayescov.data.panel import build_panel
from bayescov.data.subject_columns import joint_name, subject_columns, with_subject
from bayescov.design import formulas
from bayescov.design.collapse import Collapsed, collapse
from bayescov.design.covariance import Needs, build_covariance_design
from bayescov.design.least_squares import fit_least_squares, residual_scale
from bayescov.design.mean import build_mean_design
from bayescov.errors import DataError, IdentificationError, SpecificationError, listing, warn
from bayescov.likelihood.identification import Identification, refuse_unless_one_series_suffices
from bayescov.likelihood.normal import Likelihood
from bayescov.priors.assignment import JointPrior
from bayescov.priors.parameters import Blocks, Coordinates, Parameter
from bayescov.priors.scaled import MEAN_SD, coefficient_prior
from bayescov.specification.data_cautions import shared_identifiers, zero_baseline
from bayescov.specification.time_cautions import miscounted_steps, ranked_visits
from bayescov.structures.base import Structure
from bayescov.structures.bound import BoundStructure


class Problem:
    """Everything numerical about a model. Parameters are one vector: the p of β, then the K of θ.

    Attributes
    ----------
    columns
        The data's columns that the model reads.
    subject_columns
        Those that identify a subject. The panel joins several into one.
    context
        The user's own objects that its formulas name, and a mark for each built-in that they call.
    terms
        The names of β. Aliased columns of the mean design are not among them.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        subject: str | Sequence[str],
        time: str,
        structure: Structure,
        priors: Any,
        occasions: str,
        time_origin: str,
        schedule: Sequence[Any] | None,
        context: Mapping[str, Any] | None,
    ) -> None:
        left, right = formulas.parse_mean(formula)
        parsed = {role: formulas.parse_terms(text, role) for role, text in structure.formulas().items()}
        name = type(structure).__name__
        needs = Needs(
            name,
            parsed,
            structure.variables(),
            structure.band,
            structure.by,
            structure.per_occasion,
            structure.most_occasions,
        )
        self.context = formulas.resolve_functions([left, right, *parsed.values()], context)
        for side in (left, *parsed.values()):
            if formulas.calls_offset(side, self.context):
                raise SpecificationError(
                    f"offset() belongs right of '~' in the mean formula only. Take it out of {side.text!r}."
                )
        self.subject_columns = identifiers = subject_columns(subject, data)
        constants = formulas.own_objects(self.context)
        response, covariates = (
            [name for name in side.names.variables if name in data.columns or name not in constants]
            for side in (left, right)
        )
        covariance_columns = needs.columns(data, time, self.context)
        by = [] if structure.by is None else [structure.by]
        roles = {
            "subject": identifiers,
            "time": [time],
            "The mean formula": [*response, *covariates],
            "The covariance": covariance_columns,
            "by": by,
        }
        for role, names in roles.items():
            require_columns(data, names, role)
        self.columns = list(dict.fromkeys(name for names in roles.values() for name in names))
        subject = joint_name(identifiers)
        if len(identifiers) > 1 and time in identifiers:
            raise SpecificationError(f"subject and time both name {time!r}. Leave it out of subject.")
        if len(identifiers) > 1 and subject in self.columns:
            raise SpecificationError(f"{subject!r} is the name of the joint subject column. Rename the data's column.")
        # In I(score - baseline) ~ baseline, only the score is the response.
        measured = [name for name in response if name not in (*covariates, *identifiers, time)] or response
        if own := [name for name in measured if name in (*covariance_columns, *by)]:
            raise SpecificationError(
                f"The covariance uses the response {listing(own)}, and a Σ that depends on the measurements gives no "
                "likelihood. To let the variance follow the mean, transform the response, or use the mean's covariates."
            )
        factors = [name for terms in (right, *parsed.values()) for name in terms.names.factors]
        self.panel = build_panel(
            with_subject(data, identifiers),
            subject,
            time,
            measured,
            [*response, *covariates, *covariance_columns, *by, *identifiers],
            declared_factors=[*by, *identifiers, *factors],
            per_subject_origin=time_origin == "subject",
            schedule=schedule,
        )
        occasions = "shared" if occasions == "auto" and schedule is not None else occasions
        is_one_series = len(self.panel.subjects) == 1
        try:
            if is_one_series and structure.per_occasion:
                raise IdentificationError(f"{structure!r} has parameters for each occasion, which need many subjects.")
            self.design = build_covariance_design(self.panel, needs, covariance_columns, occasions, self.context)
            structure.check_grid(self.design.grid)
            self.mean = build_mean_design(self.panel, left, right, self.context, data.index)
            self._build_likelihood(structure)
            if is_one_series:
                refuse_unless_one_series_suffices(self.likelihood, self.p)
        except IdentificationError as error:
            if not is_one_series:
                raise
            raise DataError(
                f"The data have one subject ({self.panel.subjects[0]}). {error} Check that subject={subject!r} is the "
                "right column. One long series suits a structure whose correlation decays, with few parameters."
            ) from None
        self._build_prior(priors)

        shared = self.design.grid.schedule.shared
        self._doubts = [
            *zero_baseline(self.panel, self.mean.response, self.mean.response_name),
            *shared_identifiers(self.panel, [*covariates, *covariance_columns], identifiers, shared),
            *ranked_visits(structure, self.panel),
        ]
        if schedule is None and occasions != "own":  # otherwise the user has said what a step is
            self._doubts += miscounted_steps(structure, self.panel, shared)
        for caution in self.cautions:
            warn(caution)

    def _build_likelihood(self, structure: Structure) -> None:
        collapsed = collapse(self.mean, self.design.patterns)
        self.ols = fit_least_squares(self.mean, collapsed)
        terms = np.array(self.mean.encoder.columns, dtype=object)
        self.terms, self.aliased = list(terms[self.ols.kept]), list(terms[~self.ols.kept])
        centred = Collapsed(self.ols.centre(collapsed.values), collapsed.pattern)
        self.scale = residual_scale(centred, self.design.grid, self.design.patterns, self.ols.variance)
        self.bound = BoundStructure(structure, self.design, self.scale)
        self.likelihood = Likelihood(self.bound, self.design.patterns, centred, self.ols)
        self.identification = Identification(self.likelihood)

    def _build_prior(self, priors: Any) -> None:
        self.beta = self._mean_coefficients()
        self.blocks = Blocks()
        self.blocks.add("beta", self.beta)
        for parameter in self.bound.parameters:
            self.blocks.add(parameter.name, parameter, self.design.groups)
        defaults = {parameter.name: parameter.prior for parameter in (self.beta, *self.bound.parameters)}
        self.prior = JointPrior(self.blocks, defaults, priors)

    @property
    def p(self) -> int:
        """The number of mean coefficients."""
        return len(self.terms)

    @cached_property
    def coordinates(self) -> Coordinates:
        """Unconstrained coordinates of (β, θ), within the priors' support."""
        p, bound = self.p, self.bound
        basis = self.ols.inverse * np.sqrt(len(self.mean.response)) * self.scale.sd
        shifted = [(slice(place.start + p, place.stop + p), matrix) for place, matrix in bound.bases]
        start, units = np.r_[self.ols.coefficients, bound.start], np.r_[np.linalg.norm(basis, axis=1), bound.units]
        return Coordinates(self.prior.bounds, start, units, [(slice(0, p), basis), *shifted])

    def design_matrix(self, index: NDArray | slice = slice(None)) -> NDArray:
        """X without its aliased columns, for some of the panel's measurements."""
        return self.mean.rows(index)[:, self.ols.kept]

    def variant(self, *, subjects: NDArray | None = None, response: NDArray | None = None) -> Problem:
        """The likelihood of only the subjects in a mask, or of another response. Bases and priors stay as they are."""
        other, patterns = copy(self), self.design.patterns
        if response is not None:
            other.mean = replace(self.mean, response=response)
        collapsed = collapse(other.mean, patterns, subjects)
        if subjects is not None:
            patterns = replace(
                patterns, counts=np.bincount(patterns.of_subject[subjects], minlength=len(patterns.counts))
            )
        centred = Collapsed(self.ols.centre(collapsed.values), collapsed.pattern)
        other.likelihood = Likelihood(self.bound, patterns, centred, self.ols)
        return other

    @cached_property
    def cautions(self) -> list[str]:
        """What looks amiss in the data, and what they cannot determine."""
        cautions = list(self._doubts)
        if self.aliased:
            cautions.append(
                f"Mean terms dropped, because the data cannot tell them from earlier terms: {listing(self.aliased)}. "
                "An empty cell or a repeated covariate does this."
            )
        # With no pairs at all there is no dependence to speak of, and the fit is a regression.
        if self.identification.nullity and self.design.grid.schedule.size > 1:
            hidden = self.bound.blocks.titles[self.identification.hidden(lambda theta: theta)]
            cautions.append(
                f"{self._unseen()}, so {listing(hidden, 4)} cannot be identified. "
                "What depends on them is shown as NaN; a structure with fewer parameters would avoid this."
            )
        return cautions

    @cached_property
    def notes(self) -> list[str]:
        """What a reader of any fit should know about the data and their treatment."""
        panel, schedule = self.panel, self.design.grid.schedule
        size = f"{len(panel.rows):,} measurements on {len(panel.subjects):,} subjects"
        if schedule.shared:
            missed = len(panel.subjects) * schedule.size - len(panel.rows)
            gaps = f", and {missed:,} missed visits are marginalised out" if missed else ""
            notes = [f"{size}. Shared occasions: one schedule of {schedule.size}{gaps}."]
        else:
            notes = [f"{size}. Own occasions: Σ is built on each subject's own times, up to {schedule.size}."]
        lags = np.diff(self.design.grid.time)[self.design.grid.position[1:] > 0]
        if self.bound.structure.counts_steps and len(lags) and np.ptp(lags) > 1e-6 * lags.max():
            remedy = (
                "List any visit that nobody attended in schedule=."
                if schedule.shared
                else "If the visits were planned, occasions='shared' counts missed ones too."
            )
            notes.append(
                f"Times are unequally spaced, but this structure counts steps, so spacing is ignored. {remedy}"
            )
        return [*notes, *panel.notes, *self.cautions]

    def _unseen(self) -> str:
        """Which visits leave parameters unidentified, as the start of a sentence."""
        grid, patterns = self.design.grid, self.design.patterns
        labels = grid.schedule.labels
        for group, _ in self.design.sections if grid.schedule.shared and grid.longest <= 200 else []:
            mine = np.flatnonzero(self.design.series_group[patterns.series] == group)
            attended = np.zeros((len(mine), grid.longest))
            attended[np.repeat(np.arange(len(mine)), patterns.lengths[mine]), grid.position[patterns.rows_of(mine)]] = 1
            together = attended.T @ attended
            where = "" if self.design.groups is None else f" in group {self.design.groups[group]}"
            if len(empty := np.flatnonzero(together.diagonal() == 0)):
                return f"Nobody{where} was measured at {listing(labels[t] for t in empty)}"
            if len(apart := np.argwhere(np.triu(together == 0))):
                pairs = listing(f"{labels[j]} and {labels[t]}" for j, t in apart)
                return f"Visits {pairs} are never seen together{where}"
        return "The visits are too few for this structure"

    def _mean_coefficients(self) -> Parameter:
        """β, with a prior centred on the coefficients that fit the response's overall mean."""
        response, ols = self.mean.response, self.ols
        sums = self.mean.column_sums[ols.kept] @ ols.inverse
        centre = response.mean() * ols.inverse @ sums
        basis = ols.inverse * np.sqrt(len(response))
        # Where X cannot fit a constant, the mean itself is part of what β must reach.
        unfitted = 1 - sums @ sums / len(response)
        spread = np.sqrt(response.var() + (unfitted > 1e-9) * unfitted * response.mean() ** 2)
        centre[np.abs(centre) < 1e-9 * spread * np.linalg.norm(basis, axis=1)] = 0.0
        return Parameter(
            "beta", ols.coefficients, coefficient_prior(centre, basis, MEAN_SD * spread), labels=self.terms
        )
