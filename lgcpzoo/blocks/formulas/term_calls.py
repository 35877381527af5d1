"""The calls of `s`, `re` and `svc` in a formula, which are terms with priors and not columns."""

import ast
import inspect
import re
from typing import Any, NamedTuple

import formulaic

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.formulas.expressions import syntax_of
from lgcpzoo.blocks.formulas.variables import plain_name
from lgcpzoo.blocks.term import Term
from lgcpzoo.blocks.terms.random_effect import RandomEffect
from lgcpzoo.blocks.terms.smooth import Smooth, for_each_level
from lgcpzoo.blocks.terms.thin_plate import ThinPlate
from lgcpzoo.blocks.terms.varying import VaryingCoefficient
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import InputError, one_of

# Each term by its function and its number of covariates.
_KINDS: dict[tuple[str, int], Any] = {
    ("s", 1): Smooth,
    ("s", 2): ThinPlate,
    ("re", 1): RandomEffect,
    ("svc", 1): VaryingCoefficient,
}
_OPENING = re.compile(r"(s|re|svc)\(")
# The bases of mgcv that are penalised curves or surfaces, as ours are.
_PLAIN_BASES = "tp", "ts", "cr", "cs", "ps", "bs"


class TermCall(NamedTuple):
    """One call, such as s(elev, k=20).

    Attributes:
        by: The factor of a smooth for each level, or the covariate of random slopes.
        by_numbers: Whether `by` is written C(name), which makes levels of numbers.
    """

    kind: str
    covariates: tuple[str, ...]
    by: str | None
    by_numbers: bool
    options: dict[str, Any]

    @property
    def reads(self) -> list[str]:
        """The names of all its covariates."""
        return [*self.covariates, *filter(None, [self.by])]

    def columns(self) -> list[Any]:
        """The ordinary terms that it brings into the formula: its straight part, and any levels."""
        is_cyclic = self.options.get("cyclic") or self.options.get("period") is not None
        straight = [] if is_cyclic else [f"`{name}`" for name in self.covariates]
        if self.kind == "re":
            straight = [f"`{self.by}`"] if self.by else []
        elif self.by:
            by = self.by if self.by.isidentifier() else f"`{self.by}`"
            levels = f"C({by})" if self.by_numbers else by
            straight = [levels, *(f"{levels}:{name}" for name in straight)]
        return list(formulaic.Formula(" + ".join(["~ 0", *straight])))

    def learn(self, obs: Observation, weights: Floats) -> list[Term]:
        """Its terms on an observation's nodes."""
        kind, names = _KINDS[self.kind, len(self.covariates)], self.covariates

        def learnt(weights: Floats, **more: Any) -> Any:
            return kind.of(names if names[1:] else names[0], obs, weights, **self.options, **more)

        if self.by is None:
            return [learnt(weights)]
        if self.kind == "re":
            return [learnt(weights, by=self.by)]
        if not (self.by_numbers or self.by in obs.levels):
            raise InputError(
                f"by={self.by} needs a factor, and {self.by!r} holds numbers. Write "
                f"by=C({self.by}) for a smooth at each of its values, or s({names[0]}, {self.by}) "
                "for a surface."
            )
        return list(for_each_level(self.by, obs, weights, learnt))


def _name(node: ast.AST) -> str:
    """The covariate that an argument names, which may have dots in it."""
    if isinstance(node, ast.Attribute):
        return f"{_name(node.value)}.{node.attr}"
    if (name := plain_name(node)) is None:
        raise ValueError(node)
    return name


def _factor(node: ast.AST) -> tuple[str, bool]:
    """The same, and whether it stands within C()."""
    match node:
        case ast.Call(ast.Name("C"), [inner], []):
            return _name(inner), True
    return _name(node), False


def _with_basis(text: str, call: TermCall, basis: object) -> TermCall:
    """The call that one of mgcv's stands for."""
    if basis == "re" and len(call.covariates) == 1:
        return call._replace(kind="re")
    if basis in ("cc", "cp"):
        return call._replace(options={"cyclic": "ends", **call.options})
    if basis not in _PLAIN_BASES:
        raise InputError(
            f"The term {text} has no counterpart here. Write s(a) for a curve, s(a, by=factor) for "
            "one at each level, s(a, b) for a surface, and re(factor, by=a) for random slopes."
        )
    return call


def _read(text: str) -> TermCall:
    example = "as in s(elev, k=20), s(elev, by=soil), re(observer) or svc(elev)"
    refusal = InputError(
        f"The term {text} takes one covariate's name, or for s() two, and any options by name, "
        f"{example}. To use a function of a covariate, pass that as a covariate of its own."
    )
    tree = syntax_of(text)
    if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)):
        raise refusal
    given = {str(keyword.arg): keyword.value for keyword in tree.keywords}
    try:
        named = list(map(_factor, tree.args))
        by, by_numbers = _factor(given.pop("by")) if "by" in given else (None, False)
        options = {name: ast.literal_eval(value) for name, value in given.items()}
    except ValueError:
        raise refusal from None
    call = TermCall(tree.func.id, tuple(name for name, _ in named), by, by_numbers, options)
    if call.kind == "s" and "bs" in options:
        call = _with_basis(text, call, options.pop("bs"))
    kind, has_levels = _KINDS.get((call.kind, len(named))), any(within for _, within in named)
    is_wrong = has_levels if call.kind != "re" else by_numbers
    if kind is None or is_wrong or len(set(call.reads)) < len(call.reads):
        raise refusal
    known = [name for name in list(inspect.signature(kind.of).parameters)[3:] if name != "by"]
    if (options and not known) or (by and call.kind == "svc"):
        raise refusal
    for name in options:
        one_of(f"An option of {text}", name, [*known, "by"])
    return call


def split_calls(parsed: formulaic.SimpleFormula) -> tuple[formulaic.SimpleFormula, list[TermCall]]:
    """A formula's ordinary columns, the slopes of its terms among them; and its terms' calls."""
    columns, calls = [], list[TermCall]()
    for term in parsed:
        if not any(
            factor.eval_method.value == "python" and _OPENING.match(factor.expr)
            for factor in term.factors
        ):
            columns.append(term)
            continue
        if len(term.factors) > 1:
            raise InputError(
                f"s(), re() and svc() must stand alone, and not in the product {term}. Write "
                "s(a, by=factor) for a curve at each level, and re(factor, by=a) for random slopes."
            )
        call = _read(term.factors[0].expr)
        if any(call[:3] == other[:3] for other in calls):
            raise InputError(f"The formula has two terms {call.kind}({', '.join(call.reads)}).")
        calls.append(call)
        columns += call.columns()
    return formulaic.SimpleFormula(list(dict.fromkeys(columns))) if calls else parsed, calls
