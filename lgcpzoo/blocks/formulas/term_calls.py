"""The calls of `s`, `re` and `svc` in a formula, which are terms with priors and not columns."""

import ast
import inspect
import re
from typing import Any, NamedTuple

import formulaic

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.term import Term
from lgcpzoo.blocks.terms.random_effect import RandomEffect
from lgcpzoo.blocks.terms.smooth import Smooth
from lgcpzoo.blocks.terms.varying import VaryingCoefficient
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import InputError, one_of

_KINDS: dict[str, Any] = {kind.kind: kind for kind in (Smooth, RandomEffect, VaryingCoefficient)}
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_OPENING = re.compile(rf"({'|'.join(_KINDS)})\(")
_CALL = re.compile(rf"{_OPENING.pattern}\s*({_NAME})\s*(,.*)?\)", re.DOTALL)
_BAR = re.compile(rf"(?<![\w.])\(\s*1\s*\|\s*({_NAME})\s*\)")


class TermCall(NamedTuple):
    """One call, such as s(elev, k=20)."""

    kind: str
    covariate: str
    options: dict[str, Any]

    @property
    def has_slope(self) -> bool:
        """Whether the term brings its covariate into the formula as an ordinary column too."""
        is_cyclic = self.options.get("cyclic") or self.options.get("period") is not None
        return self.kind != RandomEffect.kind and not is_cyclic

    def learn(self, obs: Observation, weights: Floats) -> Term:
        """The term on an observation's nodes."""
        return _KINDS[self.kind].of(self.covariate, obs, weights, **self.options)


def without_bars(formula: str) -> str:
    """The formula with each (1 | name) spelt re(name)."""
    return _BAR.sub(r"re(\1)", formula)


def _read(text: str) -> TermCall:
    example = "as in s(elev, k=20), re(observer) or svc(elev)"
    refusal = InputError(
        f"The term {text} takes one covariate's name, and any options by name, {example}. To use "
        "a function of a covariate, pass that as a covariate of its own."
    )
    if not (match := _CALL.fullmatch(text)):
        raise refusal
    try:
        call: Any = ast.parse(f"f(_{match[3] or ''})", mode="eval").body
        options = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    except (AttributeError, SyntaxError, ValueError):
        raise refusal from None
    known = list(inspect.signature(_KINDS[match[1]].of).parameters)[3:]
    if len(call.args) > 1 or (options and not known):
        raise refusal
    for name in options:
        one_of(f"An option of {text}", name, known)
    return TermCall(match[1], match[2].strip("`"), options)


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
                f"s(), re() and svc() must stand alone, and not in the product {term}."
            )
        call = _read(term.factors[0].expr)
        if any(call[:2] == other[:2] for other in calls):
            raise InputError(f"The formula has two terms {call.kind}({call.covariate}).")
        calls.append(call)
        columns += list(formulaic.Formula(f"~ 0 + `{call.covariate}`")) * call.has_slope
    return formulaic.SimpleFormula(list(dict.fromkeys(columns))) if calls else parsed, calls
