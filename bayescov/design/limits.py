"""How large a design may be, and what to advise past a limit."""

from __future__ import annotations

from bayescov.errors import SizeError

MAX_DESIGN_VALUES = 250_000_000


def other_structures(in_use: str, *candidates: str) -> str:
    """The candidates, such as ``"Exponential()"``, as a phrase, less any of the class that is in use."""
    return " or ".join(candidate for candidate in candidates if candidate.split("(")[0] != in_use)


def check_design_size(rows: int, columns: float, limit: int | None = None) -> None:
    """Refuse a design matrix before it is allocated."""
    limit = limit or MAX_DESIGN_VALUES
    if rows * columns > limit:
        raise SizeError(
            f"A formula's design would hold {rows:,} rows of at least {columns:,.0f} columns, and the limit is "
            f"{limit:,} values. Look for a factor with many levels, such as the subject or a continuous variable "
            "inside C(...), and leave it out or use ns(x, 3) in its place."
        )
