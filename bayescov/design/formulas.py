"""Parse formulas with formulaic, and find the names in them."""

from __future__ import annotations

import ast
import builtins
import inspect
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import formulaic
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from bayescov.design import quoting
from bayescov.errors import BayescovError, SpecificationError

# The covariance terms of R's mmrm, such as us(visit | subject).
MMRM_TERM = r"(us|sp_exp|(cs|ar1|ad|toep)h?)\(.*\|"
R_FUNCTIONS = {"factor": "C(x)", "ordered": "C(x, contr.poly)", "c": "a list such as [2, 5]"}
BUILT_INS = frozenset({*TRANSFORMS, "ns", "offset"})
# Importing log or poly from one of these does not make it the user's own function.
LIBRARIES = ("numpy", "math", "scipy", "sympy", "formulaic", "patsy", "pymc", "pytensor")
# A context with this key evaluates formulas as a fit saved in format 1 did: above all, Booleans are numbers.
FORMAT_1_RULES = "formula rules of format 1"
# Marks, in its metadata, a factor that stands left of '~'.
IS_RESPONSE = "is_response"


class Meaning(Enum):
    """In a context, marks a name as the built-in, whatever the caller defines afterwards."""

    BUILT_IN = "built-in"


@dataclass(frozen=True)
class Names:
    """What an expression refers to: data, functions or modules, and the data inside ``C(...)`` or a comparison."""

    variables: tuple[str, ...]
    functions: tuple[str, ...]
    factors: tuple[str, ...]


class _QuotedByCall(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.args[0], "value", None) if len(node.args) == 1 else None
        if getattr(node.func, "id", None) == "Q" and isinstance(name, str):
            return ast.Name(quoting.stand_in(name))
        return self.generic_visit(node)


def syntax_tree(code: str) -> ast.Expression:
    """A factor's code, with a stand-in for each ``Q("name")`` too."""
    return _QuotedByCall().visit(ast.parse(code.strip(), mode="eval"))


@lru_cache(maxsize=1024)
def _names_in_code(code: str) -> Names:
    tree = syntax_tree(code)
    called = set()
    factors = []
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
        tuple(quoting.name_of(node.id) for node in found if node not in called),
        tuple(quoting.name_of(node.id) for node in found if node in called),
        tuple(quoting.name_of(name) for name in factors),
    )


def _refuse_false_friends(node: ast.BinOp) -> None:
    """Arithmetic that means one thing in R, and silently another in Python."""
    if isinstance(node.op, ast.BitXor):
        raise SpecificationError("Inside a call, ^ is Python's exclusive or. Write ** for a power, as in I(day**2).")
    if isinstance(node.op, ast.Add) and isinstance(node.left, ast.Compare) and isinstance(node.right, ast.Compare):
        raise SpecificationError("A sum of comparisons is a logical or. To count, write 1 * (a > 2) + 1 * (a > 4).")


def names_in(factor: Factor) -> Names:
    """The names in one of formulaic's factors."""
    method = factor.eval_method.value
    if method == "python":
        return _names_in_code(factor.metadata["code"])
    return Names((factor.expr,) if method == "lookup" else (), (), ())


@dataclass(frozen=True, eq=False)
class Terms:
    """One side of a parsed formula."""

    text: str
    parsed: formulaic.SimpleFormula

    @cached_property
    def factors(self) -> list[Factor]:
        """formulaic's factors, once each."""
        return list({factor.expr: factor for term in self.parsed for factor in term.factors}.values())

    def only(self, factors: list[Factor]) -> Terms:
        """Some of the factors, each as a term of its own."""
        return Terms(self.text, formulaic.SimpleFormula([Term([factor]) for factor in factors]))

    @property
    def each(self) -> dict[str, Terms]:
        """Each factor alone, by its name: the responses of a left side."""
        return {str(factor.expr): self.only([factor]) for factor in self.factors}

    @cached_property
    def names(self) -> Names:
        """Every name in the terms."""
        each = [names_in(factor) for factor in self.factors]
        return Names(
            tuple(dict.fromkeys(name for names in each for name in names.variables)),
            tuple(dict.fromkeys(name for names in each for name in names.functions)),
            tuple(dict.fromkeys(name for names in each for name in names.factors)),
        )


def _python_factor(code: str, shown: str, is_response: bool = False) -> Factor:
    return Factor(shown, eval_method="python", metadata={"code": code, IS_RESPONSE: is_response})


def _with_names(text: str, parsed: formulaic.SimpleFormula, is_response: bool = False) -> Terms:
    """Terms that show the user's names in place of stand-ins."""

    def restore(factor: Factor) -> Factor:
        if factor.eval_method.value == "python":
            return _python_factor(factor.expr, quoting.show_names(factor.expr), is_response)
        return Factor(quoting.name_of(factor.expr), eval_method=factor.eval_method, kind=factor.kind)

    return Terms(text, formulaic.SimpleFormula([Term(map(restore, term.factors)) for term in parsed]))


@lru_cache(maxsize=256)
def _parse(text: str) -> tuple[Terms | None, Terms]:
    try:
        hidden = quoting.hide_names(text)
        tokens = [token.token for token in tokenize(hidden)]
        responses = tokens[: tokens.index("~")] if "~" in tokens else []
        if any(sign != "+" for sign in responses[1::2]):  # formulaic would read y - baseline as y
            raise SpecificationError(
                f"Left of '~' must be one column or call, or several joined by '+', but the formula is {text!r}. "
                "Put I(...) round arithmetic, as in 'I(score - baseline) ~ arm'."
            )
        if "|" in tokens or any(re.match(MMRM_TERM, token) for token in tokens):
            raise SpecificationError(
                f"The formula {text!r} has a '|' that is not a random term. Add each one in brackets to the mean "
                "formula, as in 'y ~ age + (1 + age | subject)'. A structure such as mmrm's us() goes in covariance=."
            )
        if "." in tokens:
            raise SpecificationError(f"The formula {text!r} has '.', which is not supported. Name the terms.")
        parsed = formulaic.Formula(hidden)
        sides = (parsed.lhs, parsed.rhs) if hasattr(parsed, "lhs") else (None, parsed)
        if not all(side is None or isinstance(side, formulaic.SimpleFormula) for side in sides):
            raise SyntaxError("it has more than two parts")
        left = None if sides[0] is None else _with_names(text, sides[0], is_response=True)
        right = _with_names(text, sides[1])
        _ = right.names, left and left.names
        if left is not None and len(responses) > 2 * len(left.parsed) > 0:
            raise SpecificationError(f"The formula {text!r} has a response twice left of '~'. Name each once.")
    except BayescovError:
        raise
    except Exception as error:
        cause = re.sub(r"\x1b\[[0-9;]*m", "", quoting.show_names(str(error))).split("\n")[0].rstrip(".")
        raise SpecificationError(
            f"The formula {text!r} cannot be read: {cause}. Put backticks round a name with spaces, "
            "as in `body weight`, and I(...) round arithmetic."
        ) from error
    return left, right


def parse_mean(text: str) -> tuple[Terms, Terms]:
    """The responses and the terms of ``response + ... ~ terms``."""
    left, right = _parse(text) if isinstance(text, str) else (None, None)
    if left is None or right is None or not left.factors or not all(names_in(f).variables for f in left.factors):
        raise SpecificationError(
            f"The mean formula needs a response left of '~', as in 'weight ~ day', but is {text!r}. "
            "Put I(...) round arithmetic."
        )
    return left, right


def parse_terms(text: str, role: str) -> Terms:
    """The terms of a formula that has no response."""
    left, right = _parse(text) if isinstance(text, str) else (None, None)
    if left is not None or right is None:
        raise SpecificationError(f"{role} must be a formula with no response, such as 'poly(time, 2)', not {text!r}.")
    return right


def read_as_labels(terms: Terms, context: Mapping[str, object]) -> set[str]:
    """The names that may hold text: they are compared with text, have a method called, or go to a user's function."""
    own = own_objects(context)
    readers: list[ast.expr] = []
    codes = [factor.metadata["code"] for factor in terms.factors if factor.eval_method.value == "python"]
    for node in (node for code in codes for node in ast.walk(syntax_tree(code))):
        match node:
            case ast.Compare(left, _, others):
                constants = [each.value for each in (left, *others) if isinstance(each, ast.Constant)]
                readers += [left, *others] if all(isinstance(each, str) for each in constants) else []
            case ast.Attribute(value):
                readers.append(value)
            case ast.Call(ast.Attribute(_, "isin"), arguments):
                readers += arguments
            case ast.Call(ast.Name(function), arguments) if function in own:
                readers += arguments
    return {quoting.name_of(node.id) for node in readers if isinstance(node, ast.Name)}


def calls_offset(terms: Terms, context: Mapping[str, Any]) -> bool:
    """Whether the terms call the built-in ``offset``."""
    return "offset" in terms.names.functions and "offset" not in own_objects(context)


def split_offsets(terms: Terms, context: Mapping[str, Any]) -> tuple[Terms, Terms | None]:
    """The terms that have coefficients, and what stands inside each ``offset(...)``, if any."""
    if "offset" not in terms.text or "offset" in own_objects(context):
        return terms, None
    misuse = SpecificationError(
        f"In {terms.text!r}, offset() must be added as a term of its own, with one argument, as in "
        "'y ~ arm + offset(baseline)'. Put any sign or product inside it, as in offset(-2 * baseline)."
    )
    tokens = [token.token for token in tokenize(quoting.hide_names(terms.text))]
    if any(sign.endswith("-") and call.startswith("offset(") for sign, call in pairwise(tokens)):
        raise misuse
    free = []
    fixed = []
    for term in terms.parsed:
        calls = sum(names_in(factor).functions.count("offset") for factor in term.factors)
        if not calls:
            free.append(term)
            continue
        call = syntax_tree(term.factors[0].metadata["code"]).body if calls == len(term.factors) == 1 else None
        if not (isinstance(call, ast.Call) and getattr(call.func, "id", None) == "offset"):
            raise misuse
        if len(call.args) != 1 or call.keywords:
            raise misuse
        fixed.append(_python_factor(f"1.0 * ({ast.unparse(call.args[0])})", term.factors[0].expr))
    return (Terms(terms.text, formulaic.SimpleFormula(free)), terms.only(fixed)) if fixed else (terms, None)


def own_objects(context: Mapping[str, Any]) -> dict[str, Any]:
    """A context without its marks of built-ins."""
    return {name: value for name, value in context.items() if value is not Meaning.BUILT_IN}


def resolve_functions(formulas: list[Terms], context: Mapping[str, Any] | None) -> dict[str, Any]:
    """What the formulas' names mean: an object in ``context``, a function in the caller's scope, or a built-in."""
    context = context or {}
    given = own_objects(context)
    variables = [name for terms in formulas for name in terms.names.variables]
    found = {name: given[name] for name in (*variables, FORMAT_1_RULES) if name in given}
    for terms in formulas:
        for name in terms.names.functions:
            if name in context:
                found[name] = context[name]
                continue
            if name in BUILT_INS:
                candidates = (scope.get(name) for scope in _caller_scopes())
                found[name] = next(filter(_is_users_function, candidates), Meaning.BUILT_IN)
            elif (own := _from_caller(name)) is not None:
                found[name] = own
            elif not hasattr(builtins, name):
                instead = R_FUNCTIONS.get(name, "a NumPy function such as np.sqrt")
                raise SpecificationError(
                    f"The formula {terms.text!r} calls {name!r}, which is not known. Use {instead}, "
                    f"or pass your own with context={{{name!r}: function}}."
                )
    return found


def _is_users_function(candidate: object) -> bool:
    if not callable(candidate):
        return False
    module = getattr(candidate, "__module__", None) or type(candidate).__module__
    return str(module).split(".")[0] not in LIBRARIES


def _from_caller(name: str) -> Any:
    return next((scope[name] for scope in _caller_scopes() if name in scope), None)


def _caller_scopes() -> Iterator[Mapping[str, Any]]:
    """The caller's locals and globals, and then the locals of the functions in its module that called it."""
    frame = inspect.currentframe()
    between = ("bayescov", "functools", "dataclasses")
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in between:
        frame = frame.f_back
    if frame is None:
        return
    module = frame.f_globals
    yield frame.f_locals
    yield module
    while (frame := frame.f_back) is not None:
        if frame.f_globals is module:
            yield frame.f_locals
