"""Parse formulas with formulaic, and find the names in them."""

from __future__ import annotations

import ast
import builtins
import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import formulaic
from formulaic.parser.algos.tokenize import tokenize
from formulaic.transforms import TRANSFORMS

from bayescov.errors import BayescovError, SpecificationError

# The covariance terms of R's mmrm, such as us(visit | subject).
MMRM_TERM = r"(us|sp_exp|(cs|ar1|ad|toep)h?)\(.*\|"
R_FUNCTIONS = {"factor": "C(x)", "ordered": "C(x, contr.poly)", "ns": "cr(x, df=3)"}


@dataclass(frozen=True)
class Names:
    """What an expression refers to: data, functions or modules, and the data inside ``C(...)`` or a comparison."""

    variables: tuple[str, ...]
    functions: tuple[str, ...]
    factors: tuple[str, ...]


@lru_cache(maxsize=1024)
def _names_in_code(code: str) -> Names:
    quoted: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        alias = f"_quoted_{len(quoted)}"
        quoted[alias] = match[1] or match[3]
        return alias

    tree = ast.parse(re.sub(r"`([^`]+)`|\bQ\((['\"])(.+?)\2\)", unquote, code).strip(), mode="eval")
    called, factors = set(), []
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp):
            _refuse_false_friends(node)
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in ("np", "contr"):
            called.add(node.value)
        if isinstance(node, ast.Call):
            called.add(node.func)
            if getattr(node.func, "id", None) == "C" and node.args:
                factors += [part.id for part in ast.walk(node.args[0]) if isinstance(part, ast.Name)]
                called.update([*node.args[1:2], *(word.value for word in node.keywords if word.arg == "contrasts")])
    outermost = tree.body
    if isinstance(outermost, ast.Call) and getattr(outermost.func, "id", None) == "I" and outermost.args:
        outermost = outermost.args[0]
    if isinstance(outermost, ast.Compare):  # true or false is a factor, with or without C()
        factors += [part.id for part in ast.walk(outermost) if isinstance(part, ast.Name)]
    found = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    return Names(
        tuple(quoted.get(node.id, node.id) for node in found if node not in called),
        tuple(node.id for node in found if node in called),
        tuple(quoted.get(name, name) for name in factors),
    )


def _refuse_false_friends(node: ast.BinOp) -> None:
    """Arithmetic that means one thing in R, and silently another in Python."""
    if isinstance(node.op, ast.BitXor):
        raise SpecificationError("Inside a call, ^ is Python's exclusive or. Write ** for a power, as in I(day**2).")
    if isinstance(node.op, ast.Add) and isinstance(node.left, ast.Compare) and isinstance(node.right, ast.Compare):
        raise SpecificationError("A sum of comparisons is a logical or. To count, write 1 * (a > 2) + 1 * (a > 4).")


def names_in(factor: Any) -> Names:
    """The names in one of formulaic's factors."""
    method = factor.eval_method.value
    if method == "python":
        return _names_in_code(factor.expr)
    return Names((factor.expr,) if method == "lookup" else (), (), ())


@dataclass(frozen=True, eq=False)
class Terms:
    """One side of a parsed formula."""

    text: str
    parsed: Any

    @cached_property
    def factors(self) -> list[Any]:
        """formulaic's factors, once each."""
        return list({factor.expr: factor for term in self.parsed for factor in term.factors}.values())

    def only(self, factors: list[Any]) -> Terms:
        """Some of the factors, each as a term of its own."""
        return Terms(self.text, formulaic.SimpleFormula([formulaic.parser.types.Term([factor]) for factor in factors]))

    @cached_property
    def names(self) -> Names:
        """Every name in the terms."""
        each = [names_in(factor) for factor in self.factors]
        return Names(
            tuple(dict.fromkeys(name for names in each for name in names.variables)),
            tuple(dict.fromkeys(name for names in each for name in names.functions)),
            tuple(dict.fromkeys(name for names in each for name in names.factors)),
        )


@lru_cache(maxsize=256)
def _parse(text: str) -> tuple[Terms | None, Terms]:
    try:
        tokens = [token.token for token in tokenize(text)]
        if "~" in tokens[2:]:  # formulaic would read y - baseline as y
            raise SpecificationError(
                f"Left of '~' must be one column or call, but the formula is {text!r}. "
                "Put I(...) round arithmetic, as in 'I(score - baseline) ~ arm'."
            )
        if "|" in tokens or any(re.match(MMRM_TERM, token) for token in tokens):
            raise SpecificationError(
                f"The formula {text!r} has a term with '|'. Leave it out: subject=, time= and covariance= describe the "
                "repeated measurements. A random intercept is covariance=bc.CompoundSymmetry()."
            )
        if "." in tokens:
            raise SpecificationError(f"The formula {text!r} has '.', which is not supported. Name the terms.")
        parsed = formulaic.Formula(text)
        sides = (parsed.lhs, parsed.rhs) if hasattr(parsed, "lhs") else (None, parsed)
        if not all(side is None or isinstance(side, formulaic.SimpleFormula) for side in sides):
            raise SyntaxError("it has more than two parts")
        left, right = None if sides[0] is None else Terms(text, sides[0]), Terms(text, sides[1])
        _ = right.names, left and left.names
    except BayescovError:
        raise
    except Exception as error:
        cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0].rstrip(".")
        raise SpecificationError(
            f"The formula {text!r} cannot be read: {cause}. Put backticks round a name with spaces, "
            "as in `body weight`, and I(...) round arithmetic."
        ) from error
    return left, right


def parse_mean(text: str) -> tuple[Terms, Terms]:
    """The response and the terms of ``response ~ terms``."""
    left, right = _parse(text) if isinstance(text, str) else (None, None)
    if left is None or right is None or len(left.parsed) != 1 or len(left.factors) != 1 or not left.names.variables:
        raise SpecificationError(
            f"The mean formula needs one response left of '~', as in 'weight ~ day', but is {text!r}. "
            "Put I(...) round arithmetic."
        )
    return left, right


def parse_terms(text: str, role: str) -> Terms:
    """The terms of a formula that has no response."""
    left, right = _parse(text) if isinstance(text, str) else (None, None)
    if left is not None or right is None:
        raise SpecificationError(f"{role} must be a formula with no response, such as 'poly(time, 2)', not {text!r}.")
    return right


def resolve_functions(formulas: list[Terms], context: Mapping[str, Any] | None) -> dict[str, Any]:
    """The user's own objects that the formulas name: from ``context``, or functions in the caller's scope."""
    context = context or {}
    found = {name: context[name] for terms in formulas for name in terms.names.variables if name in context}
    for terms in formulas:
        for name in terms.names.functions:
            if name in context:
                found[name] = context[name]
            elif name not in TRANSFORMS:
                own = _from_caller(name)
                if own is not None:
                    found[name] = own
                elif not hasattr(builtins, name):
                    instead = R_FUNCTIONS.get(name, "a NumPy function such as np.sqrt")
                    raise SpecificationError(
                        f"The formula {terms.text!r} calls {name!r}, which is not known. Use {instead}, "
                        f"or pass your own with context={{{name!r}: function}}."
                    )
    return found


def _from_caller(name: str) -> Any:
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("bayescov", "functools"):
        frame = frame.f_back
    return None if frame is None else frame.f_locals.get(name, frame.f_globals.get(name))
