"""Structures and priors as they are written in Python. The text is parsed, and never evaluated."""

from __future__ import annotations

import ast
import inspect
import re
from collections.abc import Sequence
from typing import Any

from bayescov.errors import BayescovError, SpecificationError, suggestion
from bayescov.priors import Prior
from bayescov.structures import Structure
from bayescov.structures.registry import STRUCTURES

# As SAS and the R package mmrm abbreviate them.
SHORT_NAMES = {
    "un": "Unstructured()",
    "us": "Unstructured()",
    "cs": "CompoundSymmetry()",
    "csh": "CompoundSymmetry(heterogeneous=True)",
    "ar1": "Autoregressive()",
    "ar1h": "Autoregressive(heterogeneous=True)",
    "arh1": "Autoregressive(heterogeneous=True)",
    "toep": "Toeplitz()",
    "toeph": "Toeplitz(heterogeneous=True)",
    "ante1": "Antedependence(1)",
}


def _fold(name: str) -> str:
    return re.sub(r"[-_\s]", "", name).casefold()


def parse_structure(text: str) -> Structure:
    """A structure from its name, or from a call whose arguments are literals."""
    name, positional, keywords = _parse_call(
        SHORT_NAMES.get(re.sub("[()]", "", _fold(text)), text), "--covariance", "Antedependence(order=2, by='arm')"
    )
    kind = next((kind for known, kind in STRUCTURES.items() if _fold(known) == _fold(name)), None)
    if kind is None:
        raise SpecificationError(f"--covariance {name!r} is not a structure. {suggestion(name, STRUCTURES)}")
    signature = inspect.signature(kind)
    try:
        signature.bind(*positional, **keywords)
        return kind(*positional, **keywords)
    except BayescovError:
        raise
    except (TypeError, ValueError) as error:
        names = sorted(signature.parameters.values(), key=lambda parameter: parameter.kind)
        raise SpecificationError(
            f"--covariance {text!r} does not suit {kind.__name__}: {error}. "
            f"It takes {', '.join(parameter.name for parameter in names)}."
        ) from None


def parse_priors(texts: Sequence[str]) -> dict[str, Prior | str] | str | None:
    """The ``priors`` of a model, from ``flat`` or from entries such as ``beta=Normal(sigma=10)``."""
    if list(texts) == ["flat"]:
        return "flat"
    priors: dict[str, Prior | str] = {}
    for text in texts:
        match = re.fullmatch(r"\s*(.+?)\s*=\s*(flat|\w+\([^()]*\))\s*", text)
        if match is None:
            raise SpecificationError(
                f"--prior {text!r} cannot be read. Write 'beta=Normal(mu=0, sigma=10)', or give 'flat' alone."
            )
        if match[1] in priors:
            raise SpecificationError(f"{match[1]!r} is given two priors. Keep one.")
        name, positional, keywords = _parse_call(match[2], "--prior", "Normal(mu=0, sigma=10)")
        if positional:
            raise SpecificationError(f"--prior {text!r} must name its arguments, as in Normal(mu=0, sigma=10).")
        priors[match[1]] = "flat" if name == "flat" else Prior(name, **keywords)
    return priors or None


def _parse_call(text: str, flag: str, example: str) -> tuple[str, list[Any], dict[str, Any]]:
    name, bracket, rest = re.sub(r"^(bc|bayescov)\.", "", text.strip()).partition("(")
    try:
        call = ast.parse(f"call({rest if bracket else ')'}", mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError
        keywords = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords if keyword.arg}
        if len(keywords) < len(call.keywords):
            raise ValueError
        return name.strip(), [ast.literal_eval(argument) for argument in call.args], keywords
    except (SyntaxError, ValueError, TypeError, RecursionError):
        raise SpecificationError(
            f'{flag} {text!r} cannot be read. Write a name, or one call such as "{example}". Its arguments are '
            "numbers, lists, True, False, None, or text in quotation marks."
        ) from None
