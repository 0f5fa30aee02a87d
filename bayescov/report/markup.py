"""A page and its pieces. Each escapes what it is given, so a user's labels stay text."""

from __future__ import annotations

import base64
import os
import re
from collections.abc import Callable, Iterable, Mapping
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayescov.base.tables import show_number
from bayescov.base.writing import write_atomically
from bayescov.report.figures import PANEL, render

# A longer table starts folded.
OPEN_ROWS = 40
FORMATS: dict[Any, Callable[[float], str]] = {
    "df": "{:.1f}".format,
    "ess_bulk": "{:,.0f}".format,
    "ess_tail": "{:,.0f}".format,
    "p_value": lambda p: "< 0.0001" if p < 1e-4 else f"{p:.4f}",
}
HEADINGS = {
    "standard_error": "standard error",
    "tail_probability": "tail probability",
    "p_value": "p",
    "sd": "SD",
    "mcse": "MCSE",
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
    "r_hat": "R-hat",
}
PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
{style}</style>
</head>
<body><main>
<h1>{title}</h1>
{opening}
<nav>{links}</nav>
{sections}
</main></body>
</html>
"""


def write_page(path: str | os.PathLike[str], title: str, opening: str, sections: Mapping[str, Iterable[str]]) -> None:
    """Write a page, whole or not at all. ``sections`` gives the pieces beneath each heading."""
    anchors = {name: name.split()[0].lower() for name in sections}
    page = PAGE.format(
        title=escape(str(title)),
        style=(files("bayescov.report") / "style.css").read_text(encoding="utf-8"),
        opening=opening,
        links="".join(f'<a href="#{anchors[name]}">{name}</a>' for name in sections),
        sections="\n".join(
            f'<section id="{anchors[name]}"><h2>{name}</h2>\n{"".join(pieces)}</section>'
            for name, pieces in sections.items()
        ),
    )
    write_atomically(path, page.encode("utf-8", "replace"))


def paragraphs(texts: Iterable[str], kind: str = "note") -> str:
    """Sentences in the style ``"note"``, ``"caution"`` or ``"plain"``."""
    return "".join(f'<p class="{kind}">{escape(text)}</p>' for text in texts)


def heading(text: str) -> str:
    """A heading within a section."""
    return f"<h3>{escape(text)}</h3>"


def facts(items: Mapping[str, object]) -> str:
    """Names with their values."""
    rows = "".join(f"<dt>{escape(name)}</dt><dd>{escape(str(value))}</dd>" for name, value in items.items())
    return f"<dl>{rows}</dl>"


def table(frame: pd.DataFrame, correlations: bool = False) -> str:
    """Every row, without the table's notes. An index is shown if it has a name."""
    indexed = frame.index.name is not None
    frame = pd.DataFrame(frame).reset_index(drop=not indexed, allow_duplicates=True)
    head = []
    columns = []
    for place, (name, column) in enumerate(frame.items()):
        number = "{:.2f}".format if correlations and place > 1 else FORMATS.get(name, show_number)
        number = _exact if indexed and place == 0 else number
        numeric = types.is_numeric_dtype(column) and not types.is_bool_dtype(column)
        align = ' class="number"' if numeric else ""
        head.append(f'<th scope="col"{align}>{escape(HEADINGS.get(name, _cell(name)))}</th>')
        columns.append([f"<td{align}>{escape(_cell(value, number))}</td>" for value in column])
    body = "".join(f"<tr>{''.join(row)}</tr>\n" for row in zip(*columns, strict=True))
    whole = f'<div class="table"><table><thead><tr>{"".join(head)}</tr></thead><tbody>{body}</tbody></table></div>'
    return whole if len(frame) <= OPEN_ROWS else f"<details><summary>All {len(frame):,} rows</summary>{whole}</details>"


def _exact(label: float) -> str:
    return f"{label:.10g}"


def _cell(value: object, number: Callable[[float], str] = _exact) -> str:
    if isinstance(value, float | np.floating):
        return "NaN" if np.isnan(value) else number(float(value))
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp | pd.Timedelta) else str(value)


def figure(
    draw: Callable[[Any], Any], count: int, caption: str, *, rows: int = 1, panel: tuple[float, float] = PANEL
) -> str:
    """A picture inside the page. As an image, an SVG can neither run nor fetch anything."""
    # XML has no control characters, which a label might.
    picture = re.sub(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]", b"", render(draw, count, "svg", rows, panel))
    source = f"data:image/svg+xml;base64,{base64.b64encode(picture).decode()}"
    return f'<figure><img src="{source}" alt="{escape(caption)}"><figcaption>{escape(caption)}</figcaption></figure>'
