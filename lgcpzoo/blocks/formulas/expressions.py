"""The terms of a formula that we compute ourselves, and the limits on a formula from a file.

formulaic evaluates a term as Python, so it gets none from a file. Such a term is parsed once, and
its value is found by walking that tree. It never reaches `eval`, so it can do only what is written
here. Saved formulas rely on these names: add to them, remove none.
"""

import ast
import contextlib
import math
import operator
import re
from collections.abc import Collection, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform
from formulaic.utils.stateful_transforms import stateful_eval

from lgcpzoo.errors import InputError
from lgcpzoo.limits import require_within


@stateful_transform
def _basis_spline(values: pd.Series, *args: Any, _state: dict | None = None, **options: Any) -> Any:
    # Events may lie a little beyond the range that the quadrature's nodes span.
    return basis_spline(values, *args, _state=_state, **{"extrapolation": "extend", **options})


# What a formula can call besides formulaic's own functions.
FUNCTIONS = {name: getattr(np, name) for name in ("abs", "cos", "log1p", "sin", "sqrt")}
FUNCTIONS |= {"bs": _basis_spline, "offset": lambda values: values}

_BARE = "abs cos exp exp2 log log10 log1p log2 sin sqrt"
_NUMPY = (
    f"{_BARE} arccos arccosh arcsin arcsinh arctan arctan2 arctanh cbrt ceil clip cosh deg2rad "
    "degrees expm1 floor hypot maximum minimum power rad2deg radians sign sinh square tan tanh "
    "where"
)
_ELEMENTWISE = {name: getattr(np, name) for name in _BARE.split()}
_ELEMENTWISE |= {f"np.{name}": getattr(np, name) for name in _NUMPY.split()}
_BASES = {"bs": _basis_spline} | {name: TRANSFORMS[name] for name in ("cc", "cr", "cs", "poly")}
_LEARNING = _BASES | {name: TRANSFORMS[name] for name in ("center", "scale", "standardize")}
_TRANSFORMS = _LEARNING | {"C": TRANSFORMS["C"], "I": TRANSFORMS["I"], "offset": TRANSFORMS["I"]}
_CODINGS = "diff", "helmert", "poly", "sum", "treatment"
_CONTRASTS = {f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in _CODINGS}
_CONTRASTS |= {name.title(): TRANSFORMS[name.title()] for name in _CODINGS}
_STATISTICS = "max", "mean", "median", "min", "std"
_QUANTILES = "nanpercentile", "nanquantile", "percentile", "quantile"
_learns_quantiles = ContextVar("learns_quantiles", default=True)
_CONSTANTS = {"np.e": np.e, "np.inf": np.inf, "np.pi": np.pi}
_TYPES = {"bool": bool, "float": float, "int": int}
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_MAX_BASIS, _MAX_TEXT = 100, 200


class UnknownPythonError(ValueError):
    """A term has Python in it that an `Expression` does not compute."""


def syntax_of(text: str) -> ast.expr | None:
    """The tree of a factor's Python, with Q("name") for one in backticks; None if it has none."""
    python = _QUOTED.sub(lambda quoted: quoted[1] or f" Q({quoted[2]!r}) ", text)
    try:
        return ast.parse(python.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        return None


def _name(node: ast.AST) -> str:
    """The name that a node spells, such as `a` or `a.b`; empty for any other node."""
    match node:
        case ast.Name(name):
            return name
        case ast.Attribute(ast.Name(owner), name):
            return f"{owner}.{name}"
    return ""


def _is_numeric(value: Any) -> bool:
    """Whether a value is one number or column. Lists and matrices can multiply without bound."""
    if isinstance(value, int | float):
        return True
    return hasattr(value, "dtype") and value.dtype.kind in "biuf" and value.ndim <= 1


class Expression:
    """One factor of a formula, with what it learns from the first table that it is given.

    Args:
        columns: The names that it may use.
        bounded: Whether to refuse values that could take time or memory without bound.

    Attributes:
        state: What its transforms and statistics have learnt.
        longest_list: The number of items in its longest list, such as `levels`.
    """

    def __init__(self, text: str, columns: Collection[str], *, bounded: bool) -> None:
        self._text, self._columns, self._bounded = text, set(columns), bounded
        self.state: dict[ast.AST, Any] = {}
        self.longest_list = 0
        if (tree := syntax_of(text)) is None or not self._knows(tree):
            raise UnknownPythonError(text)
        self._tree = tree

    def __call__(self, table: pd.DataFrame) -> Any:
        return self._value(self._tree, table)

    def _knows(self, node: ast.AST) -> bool:
        match node:
            case ast.Constant(value):
                return value is None or isinstance(value, int | float | str)
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(name)], []):
                return name in self._columns
            case ast.Attribute():
                return _name(node) in _CONSTANTS
            case ast.UnaryOp(sign, operand):
                return type(sign) in _OPERATORS and self._knows(operand)
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
                return type(sign) in _OPERATORS and self._knows(left) and self._knows(right)
            case ast.Call(ast.Attribute(column, "astype"), [ast.Name(kind)], []):
                return kind in _TYPES and self._knows(column)
            case ast.Call(ast.Attribute(column, name), [], []) if name in _STATISTICS:
                return self._knows(column)
            case ast.Call(ast.Attribute(ast.Name("np"), name), [column], []) if name in _STATISTICS:
                return self._knows(column)
            case ast.Call(
                ast.Attribute(column, name), [*own, ast.Constant(int() | float())], []
            ) if name in _QUANTILES and _learns_quantiles.get():
                own = own if _name(column) == "np" else [*own, column]
                return len(own) == 1 and self._knows(own[0])
            case ast.Call():
                return self._knows_call(node)
        return False

    def _knows_call(self, call: ast.Call) -> bool:
        name, keywords = _name(call.func), [keyword.arg or "_" for keyword in call.keywords]
        arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
        if name in _ELEMENTWISE:
            # A further argument would be `out`, which NumPy writes into.
            few_enough = len(arguments) <= getattr(_ELEMENTWISE[name], "nin", 3)
            only_bounds = set(keywords) <= {"a_max", "a_min", "max", "min"}
            return few_enough and only_bounds and all(map(self._knows, arguments))
        is_known = name in _TRANSFORMS or name in _CONTRASTS
        has_private = any(keyword.startswith("_") for keyword in keywords)
        return is_known and not has_private and all(map(self._knows_option, arguments))

    def _knows_option(self, node: ast.AST) -> bool:
        if isinstance(node, ast.List | ast.Tuple):
            self.longest_list = max(self.longest_list, len(node.elts))
            return all(map(self._knows, node.elts))
        return _name(node) in _CONTRASTS or self._knows(node)

    def _require(self, met: bool, what: str) -> None:
        if self._bounded and not met:
            raise ValueError(f"in a saved formula {what}, unlike in {self._text!r}")

    def _value(self, node: ast.AST, table: pd.DataFrame) -> Any:
        value = self._computed(node, table)
        if isinstance(value, int):
            self._require(abs(value) < 2**63, "whole numbers are below 2**63")
        if isinstance(value, str):
            self._require(len(value) <= _MAX_TEXT, f"text has up to {_MAX_TEXT} characters")
        return value

    def _computed(self, node: ast.AST, table: pd.DataFrame) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(name)], []) if (
                name in self._columns
            ):
                return table[name]
            case ast.Name() | ast.Attribute():
                return (_CONSTANTS | _CONTRASTS)[_name(node)]
            case ast.List(items) | ast.Tuple(items):
                values = [self._value(item, table) for item in items]
                self._require(all(map(np.isscalar, values)), "a list holds single values")
                return values
            case ast.UnaryOp(sign, operand):
                return self._arithmetic(sign, self._value(operand, table))
            case ast.BinOp(left, sign, right):
                return self._arithmetic(sign, self._value(left, table), self._value(right, table))
            case ast.Compare(left, [relation], [right]):
                sides = self._value(left, table), self._value(right, table)
                self._require(max(map(np.ndim, sides)) <= 1, "only single columns are compared")
                return _OPERATORS[type(relation)](*sides)
            case ast.Call(ast.Attribute(column, "astype"), [ast.Name(kind)], []):
                return self._value(column, table).astype(_TYPES[kind])
            case ast.Call(ast.Attribute(column, name), arguments) if name in _STATISTICS:
                # Learnt once, so that a prediction does not move it.
                if node not in self.state:
                    values = self._value(arguments[0] if arguments else column, table)
                    statistic = getattr(np if arguments else values, name)
                    self.state[node] = statistic(values) if arguments else statistic()
                return self.state[node]
            case ast.Call(ast.Attribute(column, name), [*own, share]) if name in _QUANTILES:
                if node not in self.state:
                    values = self._value(own[0] if own else column, table)
                    self.state[node] = getattr(np, name)(values, self._value(share, table))
                return self.state[node]
            case ast.Call():
                return self._call(node, table)
        raise UnknownPythonError(self._text)

    def _arithmetic(self, sign: ast.AST, *operands: Any) -> Any:
        self._require(all(map(_is_numeric, operands)), "arithmetic is on numbers and columns")
        if isinstance(sign, ast.Pow) and all(isinstance(operand, int) for operand in operands):
            self._require(operands[1] < 63, "whole numbers are below 2**63")
        return _OPERATORS[type(sign)](*operands)

    def _call(self, call: ast.Call, table: pd.DataFrame) -> Any:
        name = _name(call.func)
        arguments = [self._value(argument, table) for argument in call.args]
        options = {str(option.arg): self._value(option.value, table) for option in call.keywords}
        given = [*arguments, *options.values()]
        if name in _ELEMENTWISE:
            other: Any = {"np.clip": type(None), "np.where": str}.get(name, ())
            plain = all(_is_numeric(value) or isinstance(value, other) for value in given)
            self._require(plain, f"{name} takes numbers and columns")
            return _ELEMENTWISE[name](*arguments, **options)
        if name in _TRANSFORMS:
            first = given.pop(0) if arguments else None
            is_column = _is_numeric(first) or getattr(first, "ndim", None) == 1
            self._require(is_column, f"{name} takes one column")
        settings = all(isinstance(value, list) or np.ndim(value) == 0 for value in given)
        self._require(settings, f"the options of {name} are no columns")
        if name in _BASES:
            sizes = [*arguments[1:], *(options.get(key, 0) for key in ("df", "degree", "knots"))]
            counts = [len(size) if isinstance(size, list) else size for size in sizes]
            small = all(abs(count) <= _MAX_BASIS for count in counts if _is_numeric(count))
            self._require(small, f"{name} has up to {_MAX_BASIS} columns")
        if name in _LEARNING:
            options["_state"] = self.state.setdefault(call, {})
        return (_TRANSFORMS | _CONTRASTS)[name](*arguments, **options)


_MAX_COLUMNS = 2000

_distrusting = ContextVar("distrusting", default=False)


@contextlib.contextmanager
def distrusting() -> Iterator[None]:
    """Refuse, within the block, any formula that could do more than compute a few columns."""
    token = _distrusting.set(True)
    try:
        yield
    finally:
        _distrusting.reset(token)


@contextlib.contextmanager
def learning_quantiles(learns: bool) -> Iterator[None]:
    """Say whether quantiles are ours to compute. Fits of formats 1 and 2 left them to Python."""
    token = _learns_quantiles.set(learns)
    try:
        yield
    finally:
        _learns_quantiles.reset(token)


def _count_terms(node: Any) -> int:
    """An upper bound on the products that expanding a part of a formula makes."""
    if not hasattr(node, "operator"):
        return 1
    counts = [_count_terms(operand) for operand in node.args]
    match node.operator.symbol:
        case "**" | "^":
            power = str(getattr(node.args[1], "token", ""))
            count = max(counts[0], 2) ** min(int(power) if power.isdecimal() else 64, 64)
        case ":":
            count = math.prod(counts)
        case "*":
            count = math.prod(counts) + sum(counts)
        case _:
            count = sum(counts)
    return min(count, _MAX_COLUMNS + 1)


def require_few_terms(formula: str) -> None:
    """Within `distrusting`, refuse a one-sided formula that would take long to expand."""
    if _distrusting.get() and _count_terms(DefaultFormulaParser().get_ast(formula)) > _MAX_COLUMNS:
        raise InputError(f"a saved formula has up to {_MAX_COLUMNS} terms, unlike {formula!r}")


def take_over(parsed: SimpleFormula, columns: Collection[str]) -> dict[str, Expression]:
    """The factors that we can compute, by their text, under which formulaic will look them up.

    Within `distrusting` any other Python is refused. Outside it the same factors are taken over,
    so a formula that has passed is no more given to `eval` when its model runs again.
    """
    expressions, distrusted = {}, _distrusting.get()
    for factor in (factor for term in parsed for factor in term.factors):
        if factor.eval_method.value != "python":
            continue
        try:
            expressions[factor.expr] = Expression(factor.expr, columns, bounded=distrusted)
            factor.eval_method = "lookup"
        except UnknownPythonError:
            if distrusted:
                fault = "is Python that is not known to be harmless"
                raise InputError(f"the formula's term {factor.expr!r} {fault}") from None
    return expressions


def _width(value: Any) -> int:
    """The number of columns that a factor's value becomes."""
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, Mapping):
        return len(value)
    if np.ndim(value) > 1:
        return int(np.shape(value)[1])
    column = pd.Series(value)
    if column.dtype.kind in "biuf" and getattr(kind, "value", "") != "categorical":
        return 1
    return max(len(column.astype("category").cat.categories), 2)


def _require_few_columns(count: int) -> None:
    if count > _MAX_COLUMNS:
        raise ValueError(f"a saved formula makes up to {_MAX_COLUMNS} columns, and not {count}")


def factor_values(
    terms: SimpleFormula, expressions: Mapping[str, Expression], table: pd.DataFrame
) -> dict[str, Any]:
    """Each expression's value. Within `distrusting`, they must not make a huge matrix."""
    if not _distrusting.get():
        return {text: expression(table) for text, expression in expressions.items()}
    values, widths = {}, {}
    for text, expression in expressions.items():
        values[text] = expression(table)
        widths[text] = max(_width(values[text]), expression.longest_list)
        _require_few_columns(sum(widths.values()))
    widths |= {str(name): _width(column) for name, column in table.items()}
    by_term = ([widths.get(factor.expr, 1) for factor in term.factors] for term in terms)
    _require_few_columns(sum(map(math.prod, by_term)))
    return values


def require_few_levels(
    terms: SimpleFormula, values: Mapping[str, Any], table: pd.DataFrame
) -> None:
    """Refuse a term with so many levels that its columns would exhaust the memory.

    `values` are those of `factor_values`.
    """
    known = TRANSFORMS | FUNCTIONS | dict(table.items()) | values

    def width(factor: Any) -> int:
        if factor.eval_method.value != "python":
            return _width(known.get(factor.expr, 1.0))
        with contextlib.suppress(Exception):  # formulaic reports a fault in a user's own Python
            return _width(stateful_eval(factor.expr, known, {}, {}, None))
        return 1

    for term in terms:
        if (count := math.prod(map(width, term.factors))) > 1:
            remedy = "If it is a number, use it as it is or in s(); else merge levels, or use re()"
            # A level is a column at all nodes, and a row of several square matrices.
            weight = (len(table) + 20 * count) / 1e5
            require_within("levels", count, f"The term {term} has", remedy, weight)
