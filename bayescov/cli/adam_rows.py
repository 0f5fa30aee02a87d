"""Which rows of an ADaM file are measurements at planned visits, and what to say of the others."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd
from pandas.api import types

from bayescov.errors import DataError, listing, warn

ANALYSIS_FLAG = re.compile(r"ANL\d\dFL")
# Completers' flags are not here: the analysis of missing data is about those whom they leave out.
POPULATION_FLAG = re.compile(r"(M?ITT|M?FAS|SAF|EFF|EVAL|PPROT|PPS?|RAND|ENRL)[RP]?\d*FL")
# Columns that can tell a subject's records at one visit apart.
QUALIFIERS = ("PARAMCD", "BASETYPE", "APERIOD", "ATPT", "ATPTN")
OTHER_COLUMNS = ("AVISIT", "AVISITN", "ABLFL", "DTYPE", "PARAM", *QUALIFIERS)

BASELINE = re.compile(r"^\W*baseline", re.I)
BEFORE_BASELINE = re.compile(r"^\W*(screening|run.?in)", re.I)
UNPLANNED = re.compile(r"unsch|unplanned|\b[LBW]OCF\b", re.I)
# A name such as "Week 24 (End of Treatment)" has a planned time, and "End of Treatment" has none.
TIMED = re.compile(r"\b(hour|day|week|wk|month|year|cycle|visit)\W*\d", re.I)
SUMMARY = re.compile(
    r"\b(end.of|end.?point|EO[ST]|ET|early|premature|terminat\w*|withdraw\w*|discontinu\w*|last|final|"
    r"min(imum)?|max(imum)?|worst|best|lowest|highest|average|overall|any|post.?baseline)\b",
    re.I,
)
# A visit is suspected of being a copy if it has this many measurements, and this share repeat the one before.
FEWEST_COPIES = 10
COPIED_SHARE = 0.95


def is_adam_column(name: str) -> bool:
    """Whether a column, named in capitals, says what kind of record a row is."""
    return name in OTHER_COLUMNS or bool(ANALYSIS_FLAG.fullmatch(name) or POPULATION_FLAG.fullmatch(name))


def where(column: str, value: str) -> str:
    """A condition, as it is typed."""
    return f"--where {shlex.quote(f'{column}={value}')}"


@dataclass
class Rows:
    """A file's rows, which the methods set aside in turn. Every table and series has the file's row numbers.

    Attributes
    ----------
    records
        ADaM's own columns, as text and under their names in capitals.
    subject
        A code for each row's subject.
    response
        The measured columns.
    aside
        True for the rows that are not modelled.
    chosen
        The columns on which the user has set a condition, in capitals.
    notes, cautions
        What was done, and what the user may have to decide.
    """

    records: pd.DataFrame
    subject: pd.Series
    time: pd.Series
    response: pd.DataFrame
    aside: pd.Series
    chosen: set[str]
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    @property
    def used(self) -> pd.Series:
        """True for the measurements that are modelled, so far."""
        return ~self.aside & self.response.notna().all(axis=1)

    def caution(self, message: str) -> None:
        """Warn at once, since an error may follow that this explains."""
        warn(message)
        self.cautions.append(message)

    def name_visits(self, rows: pd.Series) -> str:
        """The visits of the rows in a mask, with their names if the file has them."""
        visits = pd.DataFrame({"time": self.time, "name": self._text("AVISIT")})[rows].drop_duplicates()
        visits = visits.assign(order=self._order()).sort_values("order", kind="stable")
        texts = []
        for time, name in zip(visits["time"], visits["name"], strict=True):
            shown = "(empty)" if pd.isna(time) else f"{time:.10g}" if isinstance(time, float) else str(time)
            texts.append(shown if name in ("", shown) else f"{shown} ({name})")
        more = f" and {len(texts) - 20} more" if len(texts) > 20 else ""
        return f"{self.time.name} {', '.join(texts[:20])}{more}"

    def leave_out_baseline(self, stated: Sequence[object], is_covariate: bool) -> None:
        """Set aside what precedes baseline and, unless it is modelled as the first visit, baseline itself."""
        informs = self.response.notna().all(axis=1) & (self.response.astype(object) != 0).any(axis=1)
        idle = self.time.notna() & ~self.time.isin(self.time[informs & ~self.aside])
        at, before = self._baseline()
        reasons = {
            "--baseline names their visit": self.time.isin(stated),
            "ABLFL or AVISIT puts them at or before baseline": (before | at) if is_covariate else before,
            "the response is empty or zero throughout their visit": idle,
        }
        for reason, rows in reasons.items():
            if (early := rows & ~self.aside).any():
                self.notes.append(
                    f"{early.sum():,} rows at {self.name_visits(early)} only say who is in the trial: {reason}."
                )
                self.aside |= early
        if (modelled := at & self.used).any():
            self.notes.append(
                f"The baseline, {self.name_visits(modelled)}, is modelled as a visit, since the formula reads neither "
                "BASE nor a change from it. --baseline leaves it out."
            )

    def leave_out_unplanned(self, planned: Sequence[object]) -> None:
        """Set aside the rows with no time, and those whose AVISIT names no planned one."""
        names = self._text("AVISIT")
        odd = [name for name in names.unique() if UNPLANNED.search(name) or _is_summary(name)]
        vouched = self.time.isin(planned) & ~self.time.isin(self.time[~names.isin(odd)])
        unplanned = names.isin(odd) & ~vouched & ~self.aside
        if count := (unplanned & self.used).sum():
            self.caution(
                f"{count:,} measurements at {self.name_visits(unplanned)} are left out: AVISIT names no planned time. "
                "If such a visit was planned for everyone, list it with the others in --schedule."
            )
        self.aside |= unplanned
        if count := (self.time.isna() & self.used).sum():
            self.notes.append(f"Measurements with no {self.time.name} are not used: {count:,}.")
        self.aside |= self.time.isna()

    def refuse_mixed_records(self, in_model: set[str]) -> None:
        """Refuse several parameters at once, and derived records that the user has not chosen."""
        parameters = self._text("PARAMCD")[self.used].unique()
        if len(parameters) > 1 and "PARAMCD" not in self.chosen | in_model:
            raise DataError(
                f"The file holds several parameters: {listing(parameters, 20)}. Choose one, as with "
                f"{where('PARAMCD', parameters[0])}"
            )
        kinds = [kind for kind in self._text("DTYPE")[self.used].unique() if kind]
        if kinds and "DTYPE" not in self.chosen:
            raise DataError(
                f"Rows whose DTYPE is {listing(kinds)} are derived, and would pass for measurements. "
                "Leave them out with --where DTYPE= or name the kinds to keep."
            )

    def keep_one_per_visit(self) -> None:
        """Of a subject's records at one visit, keep the one that the file's only analysis flag marks, or refuse."""
        repeated = self._repeated(self.used)
        if not repeated.any():
            return
        flags = self._flags(ANALYSIS_FLAG)
        if len(flags) == 1:
            rivals = repeated & ~self._is_set(flags[0])
            is_unique = not self._repeated(repeated & ~rivals).any()
            if is_unique and self._visits(repeated & ~rivals) == self._visits(repeated):
                self.notes.append(
                    f"Where a subject has several records at a visit, the one with {flags[0]} = Y is used. "
                    f"That leaves out {rivals.sum():,}."
                )
                self.aside |= rivals
                return
        remedies = [where(name, "Y") for name in flags if not self._is_set(name)[repeated].all()]
        for name in QUALIFIERS:
            if len(values := self._text(name)[repeated].unique()) > 1:
                remedies.append(where(name, values[0]))
        if remedies:  # otherwise the model's own error names the rows
            raise DataError(
                f"{self.subject[repeated].nunique():,} subjects have several records at one of "
                f"{self.name_visits(repeated)}. Choose among them, as with {' or '.join(remedies)}"
            )

    def warn_of_copies(self) -> None:
        """Point out a visit that only repeats earlier values, whatever its name."""
        rows = self._order()[self.used].sort_values(kind="stable").index
        values = self.response.loc[rows].astype(object)
        is_copy = (values == values.groupby(self.subject[rows]).shift()).all(axis=1)
        visits = is_copy.groupby(self.time[rows], observed=True).agg(["size", "mean"])
        copied = visits.index[(visits["size"] >= FEWEST_COPIES) & (visits["mean"] >= COPIED_SHARE)]
        for visit in copied:
            self.caution(
                f"At {self.name_visits(self.used & (self.time == visit))}, {visits.loc[visit, 'mean']:.0%} of the "
                "values repeat the subject's last one. If they are copies they hide the dropout: leave them out with "
                f"--where {shlex.quote(f'{self.time.name}!={visit}'.removesuffix('.0'))}"
            )

    def warn_of_flags(self) -> None:
        """Point out the flags that would leave out some of what is analysed."""
        unflagged = {name: int((self.used & ~self._is_set(name)).sum()) for name in self._flags(ANALYSIS_FLAG)}
        self._warn_of_lacking(unflagged, "measurements")
        self._warn_of_lacking({name: self._outside(name) for name in self._flags(POPULATION_FLAG)}, "subjects")

    def describe_parameter(self) -> list[str]:
        """A sentence on what was measured, if the file says."""
        names = [", ".join(self._text(column)[self.used].unique()[:8]) for column in ("PARAM", "PARAMCD")]
        named = f"{names[0]} ({names[1]})" if all(names) else "".join(names)
        return [f"The parameter is {named}."] if named else []

    def _warn_of_lacking(self, counts: dict[str, int], unit: str) -> None:
        lacking = {name: count for name, count in counts.items() if count and name not in self.chosen}
        found = " and ".join(f"{count:,} {unit} without {name} = Y" for name, count in lacking.items())
        if lacking and self.chosen.isdisjoint(counts):
            conditions = " or ".join(where(name, "Y") for name in lacking)
            self.caution(f"The analysis includes {found}. If its plan leaves them out, add {conditions}")
        elif lacking:  # the user has chosen by another flag of this kind
            self.notes.append(f"The analysis includes {found}.")

    def _baseline(self) -> tuple[pd.Series, pd.Series]:
        """The rows at baseline, and those before it: the subject's own, or the one that most subjects have."""
        names = self._text("AVISIT")
        order = self._order()
        marked = self._is_set("ABLFL") | names.str.match(BASELINE)
        start = order.where(marked).groupby(self.subject).transform("min")
        if start.notna().any():
            usual = start[~self.subject.duplicated()].mode().iloc[0]
            start = start.fillna(usual).clip(lower=usual)
        before = (order < start) | (names.str.match(BEFORE_BASELINE) & ~marked & (order != start))
        return ~before & (marked | (order == start)), before

    def _order(self) -> pd.Series:
        """Numbers that put the rows in order of time, or NaN."""
        if isinstance(self.time.dtype, pd.CategoricalDtype) and self.time.cat.ordered:
            return self.time.cat.codes.where(self.time.notna())
        if types.is_numeric_dtype(self.time):
            return self.time.astype(float)
        return pd.to_numeric(self._text("AVISITN"), errors="coerce").astype(float)

    def _text(self, column: str) -> pd.Series:
        """One of ADaM's columns, which is empty throughout if the file lacks it."""
        return self.records[column] if column in self.records else pd.Series("", self.records.index)

    def _is_set(self, flag: str) -> pd.Series:
        return self._text(flag).str.upper() == "Y"

    def _flags(self, pattern: re.Pattern[str]) -> list[str]:
        """The flags of a kind that mark any row."""
        return [name for name in self.records.columns if pattern.fullmatch(name) and self._is_set(name).any()]

    def _outside(self, flag: str) -> int:
        """The subjects whom a population flag never marks, or of whose measurements it leaves some out."""
        is_set = self._is_set(flag)
        return self.subject[~is_set & (self.used | ~is_set.groupby(self.subject).transform("any"))].nunique()

    def _repeated(self, rows: pd.Series) -> pd.Series:
        keys = pd.DataFrame({"subject": self.subject, "time": self.time, "counts": rows})
        return rows & keys.duplicated(keep=False) & (self.subject >= 0)

    def _visits(self, rows: pd.Series) -> set[tuple[int, object]]:
        return set(zip(self.subject[rows], self.time[rows], strict=True))


def _is_summary(name: str) -> bool:
    return bool(SUMMARY.search(name)) and not TIMED.search(name) and not BASELINE.match(name)
