"""A model as the layers below the public `Model` see it: its arguments, checked and assembled."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from bayescov.data.frames import as_frame
from bayescov.design.formulas import own_objects
from bayescov.design.random_terms import split_random, split_terms
from bayescov.errors import SpecificationError, check_choice, held_warnings, warn
from bayescov.priors.choices import plain_priors
from bayescov.specification.arguments import UNSTATED, Arguments
from bayescov.specification.assembly import assemble
from bayescov.specification.problem import Problem
from bayescov.structures import Independent, Structure


@dataclass(frozen=True, eq=False, repr=False)
class Specification(Arguments):
    """The arguments, as copies that later edits do not reach, and the ``problem`` that they pose."""

    problem: Problem = field(init=False)

    def __post_init__(self) -> None:
        check_choice("occasions", self.occasions, ("auto", "shared", "own"))
        check_choice("time_origin", self.time_origin, ("study", "subject"))
        if not isinstance(self.covariance, Structure):
            raise SpecificationError(
                f"covariance must be a structure, such as bc.Unstructured() with its brackets, not {self.covariance!r}."
            )
        if self.covariance is UNSTATED and self._has_random_terms:
            self.__dict__.update(covariance=Independent())
        for name in ("weights", "equal_at_baseline"):
            if not isinstance(column := getattr(self, name), str | None):
                raise SpecificationError(
                    f"{name} must be the name of a column of the data, not a {type(column).__name__}."
                )
        data = as_frame(self.data)
        priors = plain_priors(self.priors)
        schedule = None if self.schedule is None else tuple(self.schedule)
        self.__dict__.update(data=data, priors=priors, schedule=schedule)
        self.__dict__.update(
            {name: dict(each) for name in ("nonlinear", "start") if isinstance(each := getattr(self, name), Mapping)}
        )
        problem = assemble(self)
        identifiers = problem.design.subject_columns
        subject = identifiers[0] if len(identifiers) == 1 else list(identifiers)
        self.__dict__.update(subject=subject, context=own_objects(problem.design.context), problem=problem)
        for caution in problem.cautions:
            warn(caution)

    def problem_for(self, method: str) -> Problem:
        """What one way of fitting is given. ML and REML keep fixed values, but have no place for hyperparameters."""
        rests_on_priors = self.problem.space.prior.links or self.problem.design.mean.anchors is not None
        return self._without_priors if method in ("ml", "reml") and rests_on_priors else self.problem

    @cached_property
    def _without_priors(self) -> Problem:
        fixed = self.problem.space.plan.fixed_by_title
        with held_warnings():  # they were given when this model was made
            return self.replace(priors=fixed or None).problem

    @property
    def _has_random_terms(self) -> bool:
        of_curve = self.nonlinear.items() if isinstance(self.nonlinear, Mapping) else ()
        return bool(split_random(self.formula)[1]) or any(split_terms(text, name)[1] for name, text in of_curve)

    def replace(self, **changes: Any) -> Self:
        """A model with some arguments changed, such as ``covariance`` or ``priors``."""
        return replace(self, **{"context": self.problem.design.context, **changes})
