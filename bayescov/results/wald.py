"""t and F tests on the mean, for every fit that has a sampling distribution."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import tail_probability
from bayescov.errors import SpecificationError
from bayescov.families.links import IDENTITY, Link
from bayescov.results.effects import Effects
from bayescov.results.inference import contrasts, hypotheses
from bayescov.results.inference.sampling_distribution import Inference
from bayescov.results.inference.table_options import TableOptions
from bayescov.results.inference.terms import hypotheses_by_response

TYPES = {2: 2, "II": 2, 3: 3, "III": 3}
F_COLUMNS = ["statistic", "numerator_df", "denominator_df", "p_value"]


class WaldTests(Effects):
    """t and F tests on the mean."""

    @property
    @abstractmethod
    def cautions(self) -> list[str]:
        """What is wrong or unusual about the fit."""

    @property
    @abstractmethod
    def _beta(self) -> NDArray:
        """β̂, (p,)."""

    @abstractmethod
    def _inference(self, name: str | None) -> Inference:
        """The distribution of β̂ by one method, or by the default one."""

    def beta_covariance(self, *, inference: str | None = None) -> pd.DataFrame:
        """The covariance matrix of the mean coefficients; see `summary`."""
        terms = self.design.terms
        return pd.DataFrame(self._inference(inference).covariance, index=terms, columns=terms)

    def wald_test(self, hypothesis: object, value: object = 0.0, *, inference: str | None = None) -> Table:
        """The joint test that Qβ = c.

        Parameters
        ----------
        hypothesis
            Q, in any form that `contrast` takes. A term's name stands for all its coefficients.
        value
            c: one number, or one per row of Q.
        inference
            See `summary`.

        Returns
        -------
        One row: ``statistic`` (F), ``numerator_df``, ``denominator_df`` and ``p_value``. With infinite
        denominator degrees of freedom, χ² is ``statistic`` times ``numerator_df``.
        """
        ols = self.design.ols
        method = self._inference(inference)
        _, rows = contrasts.read_rows(hypothesis, *contrasts.mean_columns(self.design.mean), ols.kept)
        contrasts.refuse_constrained(self.design.mean, rows)
        values = hypotheses.read_values(value, len(rows))
        notes = []
        if not contrasts.estimable(rows, ols).all():
            rows, values = hypotheses.estimable_part(rows, values, ols)
            notes.append("Part of the hypothesis depends on an empty cell or an aliased term. The rest is tested.")
        rows = rows[:, ols.kept]
        kept = hypotheses.independent_rows(rows @ ols.inverse, values)
        test = method.f_test(rows[kept], rows[kept] @ self._beta - values[kept])
        return self._f_table({"Wald": test}, "test", [*notes, *method.notes])

    def anova(self, type: int | str = 3, *, inference: str | None = None) -> Table:
        """An F test of each term. Neither the order of terms nor the coding of factors changes it.

        Parameters
        ----------
        type
            3 tests a term with equal weights on the levels of the factors it interacts with, and at zero of
            the covariates it interacts with. 2 tests it after all terms that do not contain it.
        inference
            See `summary`.
        """
        if not isinstance(type, int | str) or type not in TYPES:
            raise SpecificationError(f"type must be 2 or 3, not {type!r}.")
        self.problem.require("anova")
        if self.design.mean.constraints.tied.any():
            raise SpecificationError(
                "equal_at_baseline ties the arm's terms together, so anova() cannot test them one by one. "
                "Use wald_test() on the interaction's coefficients, or differences()."
            )
        problem = self.problem
        method = self._inference(inference)
        each = hypotheses_by_response(problem.design, self._working_covariance, TYPES[type])
        tests = {term: method.f_test(rows, rows @ self._beta) for term, rows in each.items()}
        notes = [f"Type {'I' * TYPES[type]} Wald tests.", *method.notes]
        if problem.design.mean.fixed:
            notes.append(
                "Where a fixed coefficient leaves a term incomplete, it and the terms that share its variables are "
                "tested by their free coefficients, which depend on the coding."
            )
        if problem.design.aliased:
            notes.append("With empty cells or aliased terms, only the estimable part of each hypothesis is tested.")
        return self._f_table(tests, "term", notes)

    @property
    @abstractmethod
    def _working_covariance(self) -> NDArray:
        """(X'Σ⁻¹X)⁻¹, for b = Rβ."""

    def _f_table(self, tests: dict[str, dict[str, float]], label: str, notes: list[str]) -> Table:
        frame = pd.DataFrame(list(tests.values()), index=pd.Index(list(tests), name=label), columns=F_COLUMNS)
        if (frame["p_value"].isna() & (frame["numerator_df"] > 0)).any():
            notes = [*notes, "A test is NaN where the subjects are too few for this inference on so many rows."]
        return with_notes(frame, [*notes, *self._prior_notes, *self.cautions])

    def _summarise(self, wanted: contrasts.Contrasts, options: TableOptions) -> tuple[dict[str, NDArray], list[str]]:
        if options.interval != "eti":
            raise SpecificationError(
                f"interval={options.interval!r} needs a posterior's draws. Fit with sample(), or leave it out."
            )
        columns, root, method_notes = self._t_tests(wanted, options)
        notes = [" ".join([f"{100 * options.level:g}% intervals.", *method_notes])]
        if wanted.adjustment is not None:
            columns, note = wanted.adjustment.apply(columns, root, tail_probability(options.level))
            notes.append(note)
        if (threshold := options.threshold) is not None:
            with np.errstate(all="ignore"):
                excess = _excess(columns["estimate"], threshold, wanted.link) / columns["standard_error"]
            columns["probability"] = special.stdtr(columns["df"], excess)
            columns["probability_below"] = special.stdtr(columns["df"], -excess)
            kind = "one-sided" if wanted.adjustment is None else "unadjusted one-sided"
            notes.append(
                f"probability is one minus the {kind} p-value for exceeding {threshold:g}, and probability_below "
                "the same for lying below it."
            )
        if wanted.link is not IDENTITY:
            columns |= through_inverse(columns, wanted.link)
            notes.insert(0, f"Intervals, and tests of zero, are made on the {wanted.link.name} scale.")
        return columns, [*notes, *self._prior_notes, *self.cautions]

    def _t_tests(
        self, wanted: contrasts.Contrasts, options: TableOptions
    ) -> tuple[dict[str, NDArray], NDArray, list[str]]:
        """The unadjusted columns, a matrix A for which AA' is the estimates' covariance, and the method's notes."""
        method = self._inference(options.inference)
        columns = method.t_tests(wanted.rows, self._beta, tail_probability(options.level), wanted.offsets)
        return columns, method.root(wanted.rows), method.notes

    @property
    def _prior_notes(self) -> list[str]:
        """What the priors, if any, do to the meaning of a p-value."""
        return []


def _excess(eta: NDArray, threshold: float, link: Link) -> NDArray:
    """How far η lies beyond the point at which its mean would be the threshold, towards larger means."""
    point = link.apply(np.array(threshold, dtype=float))
    if not link.least < point < np.inf:
        raise SpecificationError(
            f"threshold must be one number inside the range that the {link.name} link gives, not {threshold!r}."
        )
    return np.sign(link.slope(point)) * (eta - point)


def through_inverse(columns: dict[str, NDArray], link: Link) -> dict[str, NDArray]:
    """Estimates, standard errors and intervals, carried from the link's scale to the response's."""
    eta = columns["estimate"]
    with np.errstate(divide="ignore"):
        ends = link.inverse(np.maximum([columns["lower"], columns["upper"]], link.least))
    error = columns["standard_error"] * np.abs(link.slope(eta))
    return {
        "estimate": link.inverse(eta),
        "standard_error": error,
        "lower": ends.min(axis=0),
        "upper": ends.max(axis=0),
    }
