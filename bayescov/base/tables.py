"""Data frames that print with their notes, and results that print as one."""

from __future__ import annotations

import textwrap
from abc import ABCMeta, abstractmethod
from collections.abc import Iterable
from html import escape
from typing import Any

import pandas as pd

from bayescov.base.completion import without_internals


class Table(pd.DataFrame):
    """A data frame with sentences in ``attrs["notes"]``, shown beneath it. Anything derived from it is plain."""

    def to_string(self, *args: Any, **options: Any) -> Any:
        text = super().to_string(*args, **options)
        return text if text is None else "\n".join([text, *wrap(self.attrs.get("notes", ()))])

    def _shown(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The frame to print, and how to write its numbers."""
        return pd.DataFrame(self), NUMBERS

    def __repr__(self) -> str:
        frame, numbers = self._shown()
        text = frame.to_string(**numbers, max_rows=MAX_ROWS, min_rows=MAX_ROWS // 2)
        return "\n".join([text, *wrap(self.attrs.get("notes", ()))])

    def _repr_html_(self) -> str:
        frame, numbers = self._shown()
        table = frame.to_html(**numbers, max_rows=MAX_ROWS, notebook=True, border=0)
        return table + paragraphs(self.attrs.get("notes", ()))


class Summarised(metaclass=ABCMeta):
    """A result that prints as its summary, beneath a heading if it has one."""

    @abstractmethod
    def summary(self) -> Table:
        """The table that stands for the result."""

    def _heading(self) -> list[str]:
        return []

    def __dir__(self) -> list[str]:
        return without_internals(super().__dir__())

    def __repr__(self) -> str:
        heading = self._heading()
        return "\n".join([*heading, "", repr(self.summary())] if heading else [repr(self.summary())])

    def _repr_html_(self) -> str:
        lines = [escape(line) for line in self._heading()]
        heading = "<br>".join([*(f"<strong>{line}</strong>" for line in lines[:1]), *lines[1:]])
        return f"<div>{heading}{self.summary()._repr_html_()}</div>"


MAX_ROWS = 100


def with_notes(frame: pd.DataFrame, notes: Iterable[str]) -> Table:
    """The frame as a `Table`."""
    table = Table(frame)
    table.attrs["notes"] = tuple(notes)
    return table


def show_number(value: float) -> str:
    """Four significant digits, or every digit before the point of a large or whole number."""
    return f"{value:.0f}" if 1000 <= abs(value) < 1e9 or (value.is_integer() and abs(value) < 1e9) else f"{value:#.4g}"


def _show_criterion(value: object) -> str:
    return f"{value:.2f}" if isinstance(value, float) else str(value)


# Only differences in these columns matter, and four digits would hide them.
CRITERIA = ("log_likelihood", "aic", "aicc", "bic", "elpd")
NUMBERS = {"float_format": show_number, "formatters": dict.fromkeys(CRITERIA, _show_criterion)}


def wrap(notes: Iterable[str]) -> list[str]:
    """Notes as lines for a terminal."""
    return [textwrap.fill(note, 100, subsequent_indent="  ") for note in notes]


def paragraphs(notes: Iterable[str]) -> str:
    """Notes as HTML, with users' labels kept as text."""
    return "".join(f'<div style="font-size: 90%; margin: 0.2em 0">{escape(note)}</div>' for note in notes)


def joined_labels(index: pd.Index) -> pd.Index:
    """An index with one level. Several become one text each, such as ``"2 weight"``."""
    if index.nlevels == 1:
        return index
    return pd.Index([" ".join(map(str, label)) for label in index], name=", ".join(map(str, index.names)))
