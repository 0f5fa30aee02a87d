"""The package's messages name Python arguments. Here they name flags."""

from __future__ import annotations

import ast
import re
import shlex

_OPTIONS = (
    "sheet|header|encoding|delimiter|decimal|dayfirst|missing|text|subject|occasions|time_origin|schedule|"
    "target_accept|engine|bins|factor|inference|numbers|dates|censored|where|arm|reference|events|strategy|visit|adjust|"
    "weights|equal_at_baseline|nonlinear|family|link|scale|trials"
)
_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# Quoted text is matched too, so that a user's own words are passed over.
_MENTION = re.compile(
    rf"(?<![\w'])(?:{_TEXT})|(?<![\w-])({_OPTIONS})=(\[(?:{_TEXT}|[^\]])*\]|{_TEXT}|True|False|-?\d+(?:\.\d+)?)?"
)
_REMEDIES = {
    r"pd\.Categorical\(data\[(.+?)\], categories=\[\.\.\.\], ordered=True\)": r"--levels \1=first,second,...",
    r"data\[(.+?)\] = pd\.Categorical\(data\[.+?\], \[\.\.\.\], ordered=True\)": r"--levels \1=lowest,...,highest",
    r"Rename it: data\.rename\(.*\)\.": "Rename it in the file.",
    r"Use the default priors \(priors=None\)": "Leave out --prior flat",
    r"priors with sample\(\)": "--method nuts",
    r"Use sample\(\) or optimize\('map'\)": "Use --method nuts or --method map",
    r", or pass your own with context=\{.*?\}": "",
    r"use model\.sample\(\)|use multiple imputation from model\.sample\(\)": "use --method nuts",
    r"set them to NaN": "leave them empty",
    r"set (the response|a missing answer) to NaN": r"leave \1 empty",
}


def with_flags(message: str) -> str:
    """A message in the command line's terms, on one line."""
    for python, flags in _REMEDIES.items():
        message = re.sub(python, flags, message)
    return " ".join(_MENTION.sub(_as_flag, message).splitlines())


def _as_flag(match: re.Match[str]) -> str:
    if match[1] is None:
        return match[0]
    name = match[1].replace("_", "-")
    if match[2] is None:
        return f"--{name}"
    try:
        value = ast.literal_eval(match[2])
    except (SyntaxError, ValueError):
        return match[0]
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    texts = [str(item) for item in (value if isinstance(value, list) else [value])]
    return " ".join(f"--{name}{'=' if text.startswith('-') else ' '}{_quote(text)}" for text in texts)


def _quote(text: str) -> str:
    # A bare mark would be lost among the sentence's own.
    return f"'{text}'" if text in (".", ",") else shlex.quote(text)
