"""The formulas that may be taken from a file: arithmetic, and calls of a few known functions.

formulaic evaluates a term as Python, and also pastes its text into further Python, so even the
strings in a term must be harmless.
"""

import ast
import contextlib
import re
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from lgcpzoo.errors import InputError

_MATHEMATICS = "abs cos exp log log10 log1p log2 sin sqrt"
_NUMPY = f"{_MATHEMATICS} arctan arctan2 clip expm1 floor hypot maximum minimum square tanh where"
_CALLS = {
    *f"{_MATHEMATICS} C I Q bs cc center cr cs exp2 offset poly scale standardize".split(),
    *(f"np.{name}" for name in _NUMPY.split()),
    *(f"contr.{name}" for name in ("diff", "helmert", "poly", "sum", "treatment")),
    *("Diff", "Helmert", "Poly", "Sum", "Treatment"),
}
_OPERATORS = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Mod, ast.FloorDiv, ast.BitAnd, ast.BitOr
_WORDS = r"[\w .,:/+<>=()%&-]*"

_distrusting = ContextVar("distrusting", default=False)


@contextlib.contextmanager
def distrusting() -> Iterator[None]:
    """Refuse, within the block, any formula that could do more than compute a column."""
    token = _distrusting.set(True)
    try:
        yield
    finally:
        _distrusting.reset(token)


def _is_number(node: ast.AST) -> bool:
    """Whether a node is arithmetic on numbers and columns alone."""
    match node:
        case ast.Constant(value):
            return isinstance(value, int | float)
        case ast.Name(name):
            return not name.startswith("__")
        case ast.Attribute():
            return ast.unparse(node) == "np.pi"
        case ast.UnaryOp(operand=operand):
            return _is_number(operand)
        case ast.BinOp(left, ast.Pow(), right):
            # A tower of whole numbers would take for ever.
            inner = (own for side in (left, right) for own in ast.walk(side))
            tower = any(isinstance(own, ast.Pow) for own in inner)
            large = any(isinstance(n, ast.Constant) and not _is_small(n) for n in ast.walk(right))
            return (
                _is_number(left)
                and _is_number(right)
                and not large
                and not (tower and _is_constant(left))
            )
        case ast.BinOp(left, operator, right):
            return isinstance(operator, _OPERATORS) and _is_number(left) and _is_number(right)
        case ast.Compare(left, comparators=others):
            return all(map(_is_argument, [left, *others]))
        case ast.Call(function, arguments, keywords):
            return (
                ast.unparse(function) in _CALLS
                and all(own.arg and not own.arg.startswith("_") for own in keywords)
                and all(map(_is_argument, [*arguments, *(own.value for own in keywords)]))
            )
    return False


def _is_small(node: ast.Constant) -> bool:
    return isinstance(node.value, int | float) and node.value <= 100


def _is_constant(node: ast.AST) -> bool:
    return not any(isinstance(own, ast.Name) for own in ast.walk(node))


def _is_argument(node: ast.AST) -> bool:
    match node:
        case ast.Constant(str(text)):
            return bool(re.fullmatch(_WORDS, text))
        case ast.Constant(None):
            return True
        case ast.List(items) | ast.Tuple(items):
            return all(map(_is_argument, items))
        case ast.Attribute():
            return ast.unparse(node) in _CALLS
    return _is_number(node)


def _is_safe(expression: str) -> bool:
    # With quotes as well, we might pair the backticks otherwise than formulaic does.
    if "\\" in expression or ("`" in expression and re.search("['\"]", expression)):
        return False
    try:
        text = re.sub(f"`(?=\\w){_WORDS}`", lambda own: _placeholder(own[0]), expression)
        return _is_number(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, ValueError):
        return False


def _placeholder(quoted: str) -> str:
    """A name for one in backticks, which formulaic keeps as it is if Python can read it."""
    return f" {quoted[1:-1] if quoted[1:-1].isidentifier() else 'column'} "


def require_safe(formula: Any) -> None:
    """Within `distrusting`, refuse a parsed formula that has any other Python in it."""
    if not _distrusting.get():
        return
    for factor in (own for term in formula for own in term.factors):
        if factor.eval_method.value == "python" and not _is_safe(factor.expr):
            raise InputError(
                f"the formula's term {factor.expr!r} is Python that is not known to be harmless"
            )
