"""The reader's options, checked once."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from bayescov.data.files.cells import Role, tidy
from bayescov.data.files.conditions import Condition, parse_conditions
from bayescov.data.files.limits import limit_columns
from bayescov.errors import DataError, SpecificationError, check_choice, listing, suggestion, warn

Chooser = Callable[[Sequence[str]], dict[str, Role]]


@dataclass(frozen=True)
class Options:
    """What the caller settled; None leaves the question to the evidence in the file."""

    sheet: str | int | None
    header: int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    dayfirst: bool | None
    missing: tuple[str, ...]
    text: tuple[str, ...]
    columns: tuple[str, ...] | Callable[[str], bool] | None
    numbers: tuple[str, ...] = ()
    dates: tuple[str, ...] = ()
    censored: tuple[str, ...] = ()
    where: tuple[Condition, ...] = ()
    # For a caller that picks its columns from all the names at once, and knows what each is for.
    chooser: Chooser | None = None
    # Called now and then, so that a slow reading can show progress.
    tick: Callable[[], None] = field(default=lambda: None)

    @classmethod
    def of(cls, *, delimiter: Any, columns: Any, where: Any, **others: Any) -> Options:
        """From the arguments of `read_table`, in any of the forms that it takes."""
        others |= {name: as_texts(others[name]) for name in ("missing", "text", "numbers", "dates", "censored")}
        return cls(
            delimiter="\t" if delimiter in ("tab", r"\t") else delimiter,
            where=parse_conditions(where),
            columns=columns if columns is None or callable(columns) else as_texts(columns),
            **others,
        )

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, [None, ".", ","])
        check_choice("dayfirst", self.dayfirst, [None, True, False])
        if twice := [name for name, count in Counter(name for name, _ in self._declared()).items() if count > 1]:
            raise SpecificationError(
                f"{listing(twice)} can be in only one of text=, numbers=, dates= and censored=. Choose one."
            )
        if self.header is not None and not (_is_count(self.header) and self.header >= 1):
            raise SpecificationError(
                f"header={self.header!r} is not a row number. Give the row that holds the column names, "
                "counting from 1."
            )
        if not (self.sheet is None or isinstance(self.sheet, str) or _is_count(self.sheet)):
            raise SpecificationError(f"sheet={self.sheet!r} must be a name, or a position counting from 1.")
        if self.delimiter is not None and not (
            isinstance(self.delimiter, str) and len(self.delimiter) == 1 and self.delimiter not in '"\r\n'
        ):
            raise SpecificationError(
                f"delimiter={self.delimiter!r} must be one character, such as ',', ';', 'tab' or ' '."
            )
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise SpecificationError(
                    f"encoding={self.encoding!r} is not known. Use a name such as 'utf-8' or 'cp1252'."
                ) from None

    def refuse(self, kind: str, *names: str) -> None:
        """Refuse options that this kind of file would ignore."""
        for name in names:
            if getattr(self, name) is not None:
                raise SpecificationError(f"{name}= does not apply to {kind}. Leave it out.")

    def _declared(self) -> set[tuple[str, Role]]:
        lists: dict[Role, tuple[str, ...]] = {
            "text": self.text,
            "numbers": self.numbers,
            "dates": self.dates,
            "censored": self.censored,
        }
        return {(name, role) for role, names in lists.items() for name in names}

    def role(self, name: str, otherwise: Role = "other") -> Role:
        return dict(self._declared()).get(name, otherwise)

    @property
    def tested(self) -> list[str]:
        """The columns on which rows are chosen."""
        return list(dict.fromkeys(condition.column for condition in self.where))

    def matching(self, names: Sequence[str]) -> Options:
        """The conditions with their columns spelt as the file does, where a chooser allows loose spelling."""
        if self.chooser is None:
            return self
        where = []
        for condition in self.where:
            alike = [name for name in names if fold(name) == fold(condition.column)]
            if len(alike) == 1 and alike != [condition.column]:
                warn(f"Took the file's {alike[0]!r} for {condition.column!r}. Spell it so to confirm this.")
            where.append(replace(condition, column=alike[0]) if len(alike) == 1 else condition)
        return replace(self, where=tuple(where))

    def choose(self, names: Sequence[str]) -> dict[str, Role]:
        """The columns to read, in the file's order, with their roles."""
        listed = self.columns if isinstance(self.columns, tuple) else ()
        for name in (*self.text, *self.numbers, *self.dates, *self.censored, *listed, *self.tested):
            if name not in names:
                raise DataError(f"The file has no column {name!r}. {suggestion(name, names)}")
        if self.chooser is None:
            roles = {name: self.role(name) for name in self._select(names, listed)}
        else:
            roles = {name: self.role(name, role) for name, role in self.chooser(names).items()}
        counts = Counter(names)
        if repeated := [name for name in dict.fromkeys([*roles, *self.tested]) if counts[name] > 1]:
            raise DataError(
                f"The header names more than one column {listing(repeated)}. Rename them, or give "
                "the row that holds the column names with header=."
            )
        for name in (name for name, role in roles.items() if role == "censored"):
            if taken := [limit for limit in limit_columns(name) if limit in roles]:
                raise DataError(f"The limits of {name!r} would replace the file's own {listing(taken)}. Rename that.")
        return roles

    def _select(self, names: Sequence[str], listed: tuple[str, ...]) -> list[str]:
        if self.columns is None:
            return list(names)
        wanted = self.columns if callable(self.columns) else listed.__contains__
        if chosen := [name for name in names if wanted(name)]:
            return chosen
        raise SpecificationError(f"columns= selects no column. {suggestion('', names)}")

    @property
    def missing_numbers(self) -> list[float]:
        """The missing-value codes that are numbers, so that -99 also covers -99.0."""
        numbers = []
        for code in self.missing:
            try:
                numbers.append(float(code.replace(",", ".") if self.decimal == "," else code))
            except ValueError:
                continue
        return numbers


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def fold(name: str) -> str:
    """A name without its case, and with spaces for underscores."""
    return re.sub(r"[\s_]+", " ", name).casefold()


def as_texts(values: object) -> tuple[str, ...]:
    """One value or several, as a tuple of texts."""
    if values is None:
        return ()
    several = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    return tuple(tidy(str(value)) for value in several)
