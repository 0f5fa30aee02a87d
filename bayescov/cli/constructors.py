"""Structures and priors as they are written in Python. The text is parsed, and never evaluated."""

from __future__ import annotations

import ast
import inspect
import math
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
PRIOR_VALUES = (ast.Call, ast.Constant, ast.UnaryOp, ast.List)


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


def parse_priors(texts: Sequence[str]) -> dict[str, Any] | str | None:
    """The ``priors`` of a model, from ``flat`` or from entries such as ``beta=Normal(sigma=10)`` and ``rho=0.5``."""
    if list(texts) == ["flat"]:
        return "flat"
    priors: dict[str, Any] = {}
    for text in texts:
        key, value = _split_entry(text)
        if key in priors:
            raise SpecificationError(f"{key!r} is given two priors. Keep one.")
        priors[key] = value.id if isinstance(value, ast.Name) else _prior_value(value, text)
    return priors or None


def _split_entry(text: str) -> tuple[str, ast.expr]:
    """The key and the value. A key may hold an equals sign too, so it ends at the first that a value follows."""
    for sign in re.finditer("=", text):
        try:
            value = ast.parse(text[sign.end() :].strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError):
            continue
        is_word = isinstance(value, ast.Name) and value.id in ("flat", "pooled")
        if (key := text[: sign.start()].strip()) and (is_word or isinstance(value, PRIOR_VALUES)):
            return key, value
    raise _unreadable_prior(text)


def _prior_value(node: ast.expr, text: str) -> Any:
    """Numbers, or a distribution whose arguments are such values."""
    if not isinstance(node, ast.Call) or ast.unparse(node.func) == "float":
        try:
            return _literal(node)
        except (ValueError, TypeError):
            raise _unreadable_prior(text) from None
    if not isinstance(node.func, ast.Name) or not all(keyword.arg for keyword in node.keywords):
        raise _unreadable_prior(text)
    if node.args:
        raise SpecificationError(f"--prior {text!r} must name its arguments, as in Normal(mu=0, sigma=10).")
    return Prior(node.func.id, **{str(keyword.arg): _prior_value(keyword.value, text) for keyword in node.keywords})


def _unreadable_prior(text: str) -> SpecificationError:
    return SpecificationError(
        f"--prior {text!r} cannot be read. Write 'beta=Normal(mu=0, sigma=10)', 'rho=0.5' or 'gamma=pooled', "
        "or give 'flat' alone."
    )


def _literal(node: ast.expr) -> Any:
    """A Python literal, or infinity."""
    typed = ast.unparse(node)
    if re.fullmatch(r"-?(inf|float\('inf'\))", typed):
        return -math.inf if typed.startswith("-") else math.inf
    return ast.literal_eval(node)


def _parse_call(text: str, flag: str, example: str) -> tuple[str, list[Any], dict[str, Any]]:
    name, bracket, rest = re.sub(r"^(bc|bayescov)\.", "", text.strip()).partition("(")
    try:
        call = ast.parse(f"call({rest if bracket else ')'}", mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError
        keywords = {keyword.arg: _literal(keyword.value) for keyword in call.keywords if keyword.arg}
        if len(keywords) < len(call.keywords):
            raise ValueError
        return name.strip(), [_literal(argument) for argument in call.args], keywords
    except (SyntaxError, ValueError, TypeError, RecursionError):
        raise SpecificationError(
            f'{flag} {text!r} cannot be read. Write a name, or one call such as "{example}". Its arguments are '
            "numbers, lists, True, False, None, or text in quotation marks."
        ) from None
