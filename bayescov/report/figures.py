"""Draw a plot into bytes, with no window and no change to the user's own figures."""

from __future__ import annotations

import io
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from bayescov.errors import thread_filter

# Text stays text, so a browser's fonts serve any script. Fixed names and no date make a picture repeat exactly.
SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "bayescov", "axes.spines.top": False, "axes.spines.right": False}
# The width and height of one panel, in inches.
PANEL = (4.6, 3.7)
UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def render(
    draw: Callable[[Any], Any], count: int, kind: str, rows: int = 1, panel: tuple[float, float] = PANEL
) -> bytes:
    """The picture that ``draw`` makes on ``count`` axes in so many rows, as ``"svg"``, ``"png"`` or ``"pdf"``."""
    # A browser brings its own fonts to an SVG, so a glyph that Matplotlib lacks is no loss there.
    glyphs = thread_filter("ignore", message="Glyph .* missing from") if kind == "svg" else nullcontext()
    with matplotlib.style.context(["default", SETTINGS]), glyphs:
        figure = Figure(figsize=(max(panel[0] * count / rows, 6.4), panel[1] * rows), layout="constrained")
        draw(figure.subplots(rows, count // rows))
        content = io.BytesIO()
        figure.savefig(content, format=kind, dpi=160, metadata=UNDATED.get(kind))
    return content.getvalue()
