"""Stand-ins for quoted column names, so that any name can pass through Python's parser."""

from __future__ import annotations

import keyword
import re
import unicodedata

PREFIX = "_quoted_"
STAND_IN = re.compile(PREFIX + r"((?:[0-9a-f]{2})+)_")
# Text literals are matched only so that backticks inside them are left alone.
PIECE = re.compile(r"""`([^`]+)`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|([^\W\d]\w*)""")


def stand_in(name: str) -> str:
    """An identifier that belongs to this name and to no other."""
    return f"{PREFIX}{name.encode().hex()}_"


def name_of(identifier: str) -> str:
    """The column that an identifier means."""
    match = STAND_IN.fullmatch(identifier)
    return bytes.fromhex(match[1]).decode(errors="replace") if match else identifier


def hide_names(formula: str) -> str:
    """The formula with a stand-in for each name that Python would refuse or respell."""

    def hide(match: re.Match[str]) -> str:
        quoted, bare = match.groups()
        if quoted is not None:
            is_plain = _survives_parsing(quoted) and not keyword.iskeyword(quoted)
            return f" {quoted if is_plain else stand_in(quoted)} "
        return match[0] if bare is None or _survives_parsing(bare) else stand_in(bare)

    return PIECE.sub(hide, formula)


def show_names(code: str) -> str:
    """Code with its stand-ins back in backticks. It is for display, and is never evaluated."""
    return STAND_IN.sub(lambda match: f"`{name_of(match[0])}`", code)


def _survives_parsing(name: str) -> bool:
    # Python reads the micro sign as the Greek letter, for one.
    return name.isidentifier() and unicodedata.normalize("NFKC", name) == name
