"""Take lme4's terms, such as ``(1 + age | subject)``, out of a formula."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from bayescov.errors import SpecificationError

QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
COLUMN = re.compile(r"\s*(?:C\(\s*)?(?:`([^`]+)`|([^\W\d][\w.]*))\s*\)?\s*")
LABEL = re.compile(r"\s*[\w.]+\s*")
# The formulas in which a term may stand, beside those of a curve's parameters.
MEAN = "mean"
OF_COVARIANCE = ("variance", "dependence")
EXAMPLE = "as in 'y ~ age + (1 + age | subject)'"


@dataclass(frozen=True)
class RandomTerm:
    """Effects of the ``terms`` for each combination of the ``columns``.

    Attributes
    ----------
    label
        The p of ``(1 | p | subject)``. Terms of one factor that share it are correlated, as in brms.
    formula
        Where the term stands.
    """

    terms: str
    columns: tuple[str, ...]
    correlated: bool
    label: str | None = None
    formula: str = MEAN


def split_random(formula: str) -> tuple[str, list[RandomTerm]]:
    """The formula without its random terms, and those terms. Nothing is evaluated."""
    if not isinstance(formula, str) or "|" not in formula or len(sides := list(_split(formula, "~"))) != 2:
        return formula, []
    fixed, found = [], []
    for piece in _split(sides[1], "+"):
        # In "(1 | site) - 1", the subtraction belongs to the fixed part.
        head, *subtracted = _split(piece, "-")
        inner = head.strip()[1:-1]
        is_bracketed = _outline(head).strip() == f"({'.' * len(inner)})"
        if is_bracketed and "|" in _outline(inner):
            found += _read_term(inner)
            fixed += ["-" + "-".join(subtracted)] if subtracted else []
        else:
            fixed.append("+" + piece)
    if not found:
        return formula, []
    terms = "".join(fixed).strip()
    terms = terms.removeprefix("+").strip() if terms.startswith("+") else f"1 {terms}".strip()
    return f"{sides[0].strip()} ~ {terms}", found


def split_terms(text: str, formula: str) -> tuple[str, list[RandomTerm]]:
    """`split_random`, for the named formula, which has no response."""
    if not isinstance(text, str):
        return text, []
    fixed, found = split_random(f"y ~ {text.strip().removeprefix('~')}")
    return fixed.partition("~")[2].strip() if found else text, [replace(term, formula=formula) for term in found]


def write_random(terms: Iterable[RandomTerm]) -> str:
    """The terms as the end of a formula."""
    return "".join(
        f" + ({term.terms} {_bars(term)} {':'.join(f'`{name}`' for name in term.columns)})" for term in terms
    )


def _bars(term: RandomTerm) -> str:
    if term.label is not None:
        return f"| {term.label} |"
    return "|" if term.correlated else "||"


def _read_term(text: str) -> list[RandomTerm]:
    parts = list(_split(text, "|"))
    label = parts[1].strip() if len(parts) == 3 and LABEL.fullmatch(parts[1]) else None
    correlated = len(parts) == 2 or label is not None
    if not (correlated or (len(parts) == 3 and parts[1] == "")) or not parts[0].strip():
        raise SpecificationError(
            f"The random term ({text}) needs terms, one | or ||, and a column, {EXAMPLE}. A label between two bars, "
            "as in (1 | p | subject), correlates the terms that share it."
        )
    columns: tuple[str, ...] = ()
    terms = []
    for level in _split(parts[-1], "/"):  # school/child stands for school and school:child
        for name in _split(level, ":"):
            if (match := COLUMN.fullmatch(name)) is None:
                raise SpecificationError(
                    f"Right of the bar in ({text}) must stand a column, or columns joined by / or :, and not "
                    f"{name.strip()!r}. Compute the grouping beforehand, or give each factor its own term."
                )
            columns += (match[1] or match[2],)
        terms.append(RandomTerm(parts[0].strip(), tuple(dict.fromkeys(columns)), correlated, label))
    return terms


def _outline(text: str) -> str:
    """The text with a dot for each character that is quoted or within brackets."""
    depth, kept = 0, []
    for character in QUOTED.sub(lambda match: "." * len(match[0]), text):
        depth -= character in ")]}"
        kept.append(character if depth <= 0 else ".")
        depth += character in "([{"
    return "".join(kept)


def _split(text: str, separator: str) -> Iterator[str]:
    """The parts between the separators that are outside all brackets and quotation marks."""
    start = 0
    for part in _outline(text).split(separator):
        yield text[start : start + len(part)]
        start += len(part) + 1
