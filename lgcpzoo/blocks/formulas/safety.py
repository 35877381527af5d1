"""The limits on a formula that is read from a file.

formulaic evaluates a term as Python, so it gets none from a file: an `Expression` computes each.
"""

import contextlib
import math
from collections.abc import Collection, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser import DefaultFormulaParser

from lgcpzoo.blocks.formulas.expressions import Expression, UnknownPythonError
from lgcpzoo.errors import InputError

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
