"""Which covariates the parts of a formula read, found from their syntax."""

import ast
from collections.abc import Iterable, Iterator

from formulaic.parser.types import Factor, Term

from lgcpzoo.blocks.formulas.expressions import syntax_of


def _names(node: ast.AST) -> Iterator[str]:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            yield name
        case _:
            called = node.func if isinstance(node, ast.Call) else None
            for child in ast.iter_child_nodes(node):
                if not (child is called and isinstance(child, ast.Name)):
                    yield from _names(child)


def _syntax(factor: Factor) -> ast.expr:
    if factor.eval_method.value == "lookup":
        return ast.Name(factor.expr)
    return syntax_of(factor.expr) or ast.Constant(None)


def variables_of(terms: Iterable[Term]) -> list[str]:
    """The names that some terms read, in their order. A function's own name is none of them."""
    factors = (factor for term in terms for factor in term.factors)
    return list(dict.fromkeys(name for factor in factors for name in _names(_syntax(factor))))


def argument_of(function: str, factor: Factor) -> ast.expr | None:
    """The first argument of a factor that is a call of some function; None for any other."""
    match _syntax(factor):
        case ast.Call(ast.Name(name), [first, *_]) if name == function:
            return first
    return None


def plain_name(node: ast.AST | None) -> str | None:
    """The variable that an expression is; None if it is more than that."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


def has_function(node: ast.AST) -> bool:
    """Whether an expression calls any function."""
    return any(isinstance(part, ast.Call) and not plain_name(part) for part in ast.walk(node))
