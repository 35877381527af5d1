"""What users write for R: the spellings that mean one of ours, and advice for the others."""

import re

from lgcpzoo.errors import InputError

_NAME = r"`[^`]+`|[^\W\d][\w.]*"
# Names in backticks and text in quotes are matched first, and stay as they are.
_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_WORD = re.compile(
    rf"{_QUOTED}|(?<![\w.])([^\W\d][\w.]*)\s*(?=\()|(?<==)\s*(TRUE|FALSE)\s*(?=[,)])"
)
_BAR = re.compile(
    rf"{_QUOTED}|(?<![\w.])\(((?:{_NAME}|[-+01\s])+?)(\|\|?)\s*((?:{_NAME})(?:\s*[:/]\s*(?:{_NAME}))*)\s*\)"
)
_SAME = {"factor": "C", "as.factor": "C", "as.numeric": "I", "ifelse": "np.where"}
_SAME |= {"pmin": "np.minimum", "pmax": "np.maximum"}
_SURFACE = "s(a, b), which is a smooth of two covariates, each in its own units"
_OURS = {
    "te": _SURFACE,
    "ti": _SURFACE,
    "t2": _SURFACE,
    "ns": "cr(a, df=4, constraints='center') for a natural spline, or s(a) for a penalised one",
    "lo": "s(a)",
    "f": "re(a) for the model 'iid', and s(a) for 'rw2'",
    "relevel": "C(a, Treatment('level'))",
    "ordered": "C(a, Poly)",
    "interaction": "a:b",
    "cut": "I(a > 10) for each threshold, or s(a) for a curve",
    "c": "a list, as in C(a, levels=['low', 'high'])",
}


def _word(match: re.Match[str]) -> str:
    called, truth = match.groups()
    if called in _OURS:
        raise InputError(f"A formula has no function {called}(). Write {_OURS[called]}.")
    return str(truth.startswith("T")) if truth else _SAME.get(called, match[0])


def _bar(match: re.Match[str]) -> str:
    left, bars, group = match.groups()
    if left is None:
        return match[0]
    if not re.fullmatch(_NAME, group):
        raise InputError(
            f"{match[0]} groups by several factors. Make one factor of their combinations, and "
            "give that and any outer factor a term re(...) each."
        )
    terms = [f"re({group}, by={name})" for name in re.findall(_NAME, left)]
    if not re.search(r"0|-\s*1", re.sub(_NAME, "", left)):
        terms.insert(0, f"re({group})")
    if len(terms) > 1 and bars == "|":
        raise InputError(
            f"{match[0]} asks for correlated effects. Ours are independent, with the covariate "
            f"centred. Write ({left}|| {group}), or {' + '.join(terms)}."
        )
    return " + ".join(terms) if len(terms) == 1 else f"({' + '.join(terms)})"


def in_our_spelling(formula: str) -> str:
    """A formula with lme4's bars as re(), and with our names for R's functions."""
    return _WORD.sub(_word, _BAR.sub(_bar, formula))
