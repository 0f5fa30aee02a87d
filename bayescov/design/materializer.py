"""formulaic's evaluation of terms, with R's rules for Booleans and for values that have no level."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor
from formulaic.transforms import basis_spline
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform
from numpy.typing import NDArray
from pandas.api import types

from bayescov.base.arrays import Array
from bayescov.design import formulas, quoting
from bayescov.design.limits import check_design_size
from bayescov.design.transforms import OWN_TRANSFORMS
from bayescov.errors import SpecificationError, listing

AS_NUMBER = "_as_number_"


class Materializer(PandasMaterializer):
    """One evaluation of some terms on one frame.

    Attributes
    ----------
    undefined : (rows,)
        A mask of the rows in which a factor is missing.
    outside
        Masks of the rows that lie outside what the terms learnt, by reason.
    """

    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(self, data: pd.DataFrame, context: Mapping[str, Any] | None = None, **params: Any) -> None:
        self.undefined = np.zeros(len(data), dtype=bool)
        self.outside: dict[str, NDArray] = {}
        self._booleans: set[str] = set()
        self._width = 0
        own = formulas.own_objects(context or {})
        self._format_1 = formulas.FORMAT_1_RULES in own
        functions = {**OWN_TRANSFORMS, "bs": _bounded_spline(self.outside), AS_NUMBER: _as_number}
        super().__init__(data, {**functions, **own}, **params)

    def _lookup(self, name: str) -> tuple[Any, set[Any]]:
        values, variables = super()._lookup(name)
        _refuse_nothing(name, values)
        return self._mark_boolean(name, values), variables

    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> tuple[Any, set[Any]]:
        tree = formulas.syntax_tree(metadata["code"])
        quoted: dict[str, Any] = {}
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and (name := quoting.name_of(node.id)) != node.id:
                values = self.layered_context[name]
                # Under format 1, names that differ only in punctuation share a transform's state.
                shared = quoting.stand_in(re.sub(r"\W", "_", name)) + "shared"
                if self._format_1 and shared not in quoted:
                    node.id = shared
                quoted[node.id] = values
        if not self._format_1:
            tree = _BooleansAsNumbers().visit(tree)
        names = LayeredMapping(quoted, self.layered_context)
        values = stateful_eval(ast.unparse(tree), names, None, spec.transform_state, spec)
        _refuse_nothing(expr, values)
        if metadata.get(formulas.IS_RESPONSE):
            return _as_response(expr, values), set()
        return self._mark_boolean(expr, values), set()

    def _mark_boolean(self, expr: str, values: Any) -> Any:
        if self._format_1 or isinstance(values, FactorValues) or not _is_boolean(values) or np.ndim(values) != 1:
            return values
        self._booleans.add(expr)
        numbers = pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
        return FactorValues(numbers, kind="categorical", spans_intercept=True)

    def _encode_evaled_factor(
        self, factor: Any, spec: Any, drop_rows: Any, reduced_rank: bool = False
    ) -> dict[str, Any]:
        name = factor.expr
        if name in self._booleans:
            spec.encoder_state[name] = (Factor.Kind.CATEGORICAL, {"categories": [False, True]})
            true = factor.values.__wrapped__
            # The contrast with False goes by the variable's own name.
            return {name: true} if reduced_rank else {f"{name}[False]": 1 - true, f"{name}[True]": true}
        if factor.metadata.kind is Factor.Kind.CATEGORICAL and not name.startswith("hashed("):
            factor = self._with_known_levels(factor, spec)
        return super()._encode_evaled_factor(factor, spec, drop_rows, reduced_rank)

    def _get_columns_for_term(self, factors: list[dict[str, Any]], spec: Any, scale: float = 1) -> dict[str, Any]:
        self._width += math.prod(map(len, factors))
        if not spec.structure:
            check_design_size(self.nrows, self._width)
        return super()._get_columns_for_term(factors, spec, scale)

    def _with_known_levels(self, factor: Any, spec: Any) -> Any:
        """Note the rows with no level or a new one, which formulaic would code as the reference, and fill them."""
        if isinstance(factor.values.__wrapped__, dict):
            return factor
        values = pd.Series(factor.values.__wrapped__)
        levels = spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")
        if levels is None:
            check_design_size(self.nrows, self._width + values.nunique() - 1)
        missing = values.isna().to_numpy()
        unseen = np.zeros_like(missing) if levels is None else ~missing & ~values.isin(levels).to_numpy()
        if unseen.any():
            self.outside[unseen_levels(factor.expr, values[unseen], levels)] = unseen
        if not self._format_1:
            self.undefined |= missing
        if levels is None or not (missing | unseen).any() or (self._format_1 and not unseen.any()):
            return factor
        filled = values.astype(object).where(~(missing | unseen), levels[0] if len(levels) else None)
        return factor.replace(values=FactorValues(filled, metadata=factor.metadata))


def _refuse_nothing(name: str, values: Array) -> None:
    """formulaic would leave such a factor out of its terms."""
    values = getattr(values, "__wrapped__", values)
    if values is None or (isinstance(values, dict) and not values) or getattr(values, "shape", ())[1:] == (0,):
        raise SpecificationError(
            f"In a formula, {name} gives nothing. A function must return its values, one for each row: "
            "check that it ends in a return statement."
        )


def _as_response(name: str, values: Array) -> Array:
    """Truths, and the numbers that labels were mapped to, would otherwise be coded as factors."""
    if isinstance(values, FactorValues) or np.ndim(values) != 1:
        return values
    column = pd.Series(values)
    if types.is_numeric_dtype(column) or (types.infer_dtype(column.astype(object)) != "string"):
        return column.to_numpy(dtype=float, na_value=np.nan)
    raise SpecificationError(f"The response {name} gives text. It must give numbers, or true and false.")


def unseen_levels(name: str, values: pd.Series, levels: Any) -> str:
    """Why rows with these values of a factor have no design."""
    found = listing(values.unique().tolist())
    return f"{name!r} has {found}, which the model has not seen. Its levels are {listing(levels, 20)}"


def _bounded_spline(outside: dict[str, NDArray]) -> Any:
    """``bs``, which notes new values beyond its range in ``outside`` and does not stop at them."""

    @stateful_transform
    def spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        if "knots" in _state and options.get("extrapolation", "raise") == "raise":
            lower, upper = _state["lower_bound"], _state["upper_bound"]
            beyond = np.asarray((x < lower) | (x > upper))
            if beyond.any():
                reason = (
                    f"bs() covers {getattr(x, 'name', None) or 'its variable'} only from {lower:g} to {upper:g}. "
                    "Use ns() for a spline that extends beyond its bounds"
                )
                outside[reason] = beyond | outside.get(reason, False)
                x = np.clip(x, lower, upper)
        return basis_spline(x, *args, _state=_state, **options)

    return spline


def _is_boolean(values: Any) -> bool:
    dtype = getattr(values, "dtype", None)
    return dtype is not None and not isinstance(dtype, pd.CategoricalDtype) and types.is_bool_dtype(dtype)


def _as_number(values: Any) -> Any:
    return values.astype(float) if _is_boolean(values) else values


class _BooleansAsNumbers(ast.NodeTransformer):
    """In arithmetic True is 1, as in R. NumPy would take a sum of Booleans for a logical or."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left = self._converted(node.left)
            node.right = self._converted(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub | ast.UAdd):
            node.operand = self._converted(node.operand)
        return node

    @staticmethod
    def _converted(node: ast.expr) -> ast.expr:
        return node if isinstance(node, ast.Constant) else ast.Call(ast.Name(AS_NUMBER), [node], [])
