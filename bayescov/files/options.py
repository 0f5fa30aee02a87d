"""The reader's options, checked once."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from bayescov.errors import DataError, SpecificationError, check_choice, suggestion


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
    # For a caller that picks its columns from all the names at once.
    chooser: Callable[[Sequence[str]], list[str]] | None = None

    @classmethod
    def of(cls, *, delimiter: Any, missing: Any, text: Any, columns: Any, **others: Any) -> Options:
        """From the arguments of `read_table`, in any of the forms that it takes."""
        return cls(
            delimiter="\t" if delimiter in ("tab", r"\t") else delimiter,
            missing=as_texts(missing),
            text=as_texts(text),
            columns=columns if columns is None or callable(columns) else as_texts(columns),
            **others,
        )

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, [None, ".", ","])
        check_choice("dayfirst", self.dayfirst, [None, True, False])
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

    def choose(self, names: Sequence[str]) -> list[str]:
        """The columns to read, in the file's order."""
        listed = self.columns if isinstance(self.columns, tuple) else ()
        for name in (*self.text, *listed):
            if name not in names:
                raise DataError(f"The file has no column {name!r}. {suggestion(name, names)}")
        if self.columns is None:
            return list(names) if self.chooser is None else self.chooser(names)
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


def tidy(text: str) -> str:
    """Trim visible and invisible padding, and spell accents and spaces one way."""
    if text.isascii():
        return text.strip(" \t\r\n\x00\x0b\x0c")
    text = text.replace("\xa0", " ").replace("\u202f", " ")
    return unicodedata.normalize("NFC", text).strip().strip("\x00\ufeff\u200b\u200e\u200f").strip()


def as_texts(values: object) -> tuple[str, ...]:
    """One value or several, as a tuple of texts."""
    if values is None:
        return ()
    several = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    return tuple(tidy(str(value)) for value in several)
