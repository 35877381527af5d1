"""Design matrices from formulas."""

import difflib
import re
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.algos import tokenize

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.formulas.expressions import (
    FUNCTIONS,
    factor_values,
    require_few_levels,
    require_few_terms,
    take_over,
)
from lgcpzoo.blocks.formulas.offsets import require_logged
from lgcpzoo.blocks.formulas.spellings import in_our_spelling
from lgcpzoo.blocks.formulas.term_calls import split_calls
from lgcpzoo.blocks.formulas.variables import argument_of, has_function, plain_name, variables_of
from lgcpzoo.blocks.term import Term, numbers_at
from lgcpzoo.blocks.terms.smooth import has_level
from lgcpzoo.data.covariates import as_mapping
from lgcpzoo.domains.domain import as_domain
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.errors import InputError, filtering, instance
from lgcpzoo.limits import are_data_trusted

INTERCEPT = "Intercept"
_NO_MARKS = (
    "A mark of the points is no covariate, since it is unknown where there are none. Only the "
    "formulas of a detection function and of another mark may use it."
)
# What the functions in a term raise for arguments of the wrong kind.
_FAULTS = ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError


def _outside_calls(formula: str) -> str:
    """A formula without what its calls, braces and backticks hold."""
    text, depth = "", 0
    for character in re.sub(r"`[^`]*`|\{[^{}]*\}", "a", formula):
        if depth or (character == "(" and re.search(r"\w$", text)):
            depth += (character == "(") - (character == ")")
        else:
            text += character
    return text


def _has_left_side(formula: str) -> bool:
    """Whether a formula has a left side, judged by its tokens: parsing would run its Python."""
    tokens = list(tokenize(formula))[1:]
    operators = [token.token for token in tokens if token.kind is token.Kind.OPERATOR]
    return any(token.token == "~" for token in tokens) or "~" in "".join(operators)


def _parse(formula: str) -> formulaic.SimpleFormula:
    instance("formula", formula, str)
    parsed, formula = None, in_our_spelling(formula)
    try:
        if not _has_left_side(formula):
            require_few_terms(formula)
            parsed = formulaic.Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        plain = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise InputError(f"The formula {formula!r} cannot be read: {plain}") from None
    except IndexError:
        if "``" not in formula:
            raise
        raise InputError(f"The formula {formula!r} has backticks around no name.") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"A formula has one side only, as in '~ elev + grad', not {formula!r}.")
    if re.search(r"\w\s*(\^|\*\*)", _outside_calls(formula)):
        remedy = "Write I(grad**2) for a square."
        raise InputError(f"In {formula!r}, a power of one term is just that term. {remedy}")
    return parsed


def formula_variables(formula: str) -> list[str]:
    """The names that a formula reads."""
    columns, calls = split_calls(_parse(formula))
    return variables_of(columns) + [name for call in calls for name in call.reads]


def _offsets(formula: str) -> dict[str, Any]:
    """The terms of a formula that are offsets, by their text."""
    single = (term for term in _parse(formula) if len(term.factors) == 1)
    return {str(term): term for term in single if argument_of("offset", term.factors[0])}


def offset_variables(formula: str) -> list[str]:
    """The names that a formula's offsets read."""
    return variables_of(_offsets(formula).values())


def used_covariates(formula: str, covariates: object, domain: object = None) -> dict[str, Any]:
    """The covariates that a formula names. It may also name x, y and those of a SpaceTime."""
    by_name = as_mapping(covariates)
    known = [*by_name, "x", "y", *as_domain(domain).time_names()]
    for factor in (factor for term in _parse(formula) for factor in term.factors):
        if factor.eval_method.value == "lookup" and factor.expr not in known:
            alike = difflib.get_close_matches(factor.expr, known, 1, 0.75)
            hint = f"Did you mean {alike[0]!r}?" if alike else _NO_MARKS
            raise InputError(
                f"A variable in the formula must be one of {', '.join(map(repr, known))}, not "
                f"{factor.expr!r}. {hint}"
            )
    names = formula_variables(formula)
    return {name: value for name, value in by_name.items() if name in names}


def needs_domain(formula: str) -> bool:
    """Whether a formula has a term that is a field."""
    return any(call.kind == "svc" for call in split_calls(_parse(formula))[1])


def qualifier_of(regression: str) -> str:
    """What the names of a regression's terms begin with: "mark_" for `mark_beta`."""
    rest = "" if regression.startswith("_") else regression.replace("beta", "", 1).strip("_")
    return rest and f"{rest}_"


class Design:
    """The columns of a formula, frozen on one observation.

    Transforms that learn from data, such as `scale`, `bs` and `mean`, learn from the quadrature's
    nodes by area, so they do not depend on the points or on where a prediction is wanted.

    Attributes:
        terms: The columns' names.
        matrix: Their values at the observation's nodes.
        offset: The sum of the `offset(...)` terms there, or None without any.
        effects: The formula's smooths, random effects and varying coefficients.
    """

    def __init__(self, formula: str, obs: Observation, weights: Floats | None = None) -> None:
        """`weights` are the nodes' areas; by default, their areas of the whole window."""
        columns, calls = split_calls(_parse(formula))
        self._in_columns = variables_of(columns)
        is_intensity = weights is None and layout_of(obs).has_pattern
        if weights is None:
            weights = layout_of(obs).areas
            _require_mapped([name for call in calls for name in call.reads], obs)
        self.formula, self.obs = formula, obs
        self._calls = {term: call for call in calls for term in call.learn(obs, weights)}
        self.effects = list(self._calls)
        names = [term.name for term in self.effects]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(
                f"Two terms of {formula!r} are named {twice[0]}. Rename a covariate or a level."
            )
        self.shares = weights / weights.sum()
        marks = [] if plots_of(obs) else obs.pattern.marks.columns
        self._marks = set(marks) - set(obs.covariates)
        self._levels, self._size = dict(obs.levels), len(obs)
        try:
            self._freeze(obs, weights)
        except InputError:
            # Classes that a map has only beyond the window have no effect to estimate.
            present = {}
            for name, levels in obs.levels.items():
                codes = np.unique(obs.covariates[name][weights > 0])
                present[name] = tuple(levels[code] for code in codes)
            if present == self._levels:
                raise
            self._levels = present
            self._freeze(obs, weights)
            for name in used_covariates(formula, dict.fromkeys(obs.covariates)):
                if len(present.get(name, ())) == 1:
                    raise InputError(
                        f"The factor {name} is {present[name][0]!r} all over the window, so its "
                        "effect cannot be estimated. Take it out of the formula."
                    ) from None
        if is_intensity:
            self.require_logged_offsets(obs.weights)

    def _table(self, obs: Observation) -> pd.DataFrame:
        columns: dict[str, Any] = {"x": obs.x, "y": obs.y, **obs.covariates}
        # Nodes are added after those that were fitted, or make an observation of another kind.
        new = slice(self._size if type(obs) is type(self.obs) else 0, None)
        for name in self._levels.keys() & obs.levels.keys():
            levels = self._levels[name]
            codes = pd.Index(levels).get_indexer(obs.levels[name])[columns[name]]
            if name not in self._in_columns:
                codes = np.maximum(codes, 0)
            if (asked := codes[new] < 0).any():
                level = obs.levels[name][columns[name][new][asked][0]]
                raise InputError(
                    f"The level {level!r} of {name!r} does not occur where the model was fitted, "
                    "so its effect is unknown."
                )
            if (codes < 0).any():
                # A point on the window's edge may have read the class beyond it.
                events, hosts = layout_of(obs).events_and_hosts()
                codes[events] = np.where(codes[events] < 0, codes[hosts], codes[events])
            categories = pd.Index(levels, dtype=object)
            columns[name] = pd.Categorical.from_codes(np.maximum(codes, 0), categories)
        return pd.DataFrame(columns)

    def _freeze(self, obs: Observation, weights: Floats) -> None:
        table = self._table(obs)
        self._learn(table[weights > 0], is_first=True)
        if self._spec.transform_state or any(term.state for term in self._expressions.values()):
            repeats = np.maximum(np.round(16 * weights / weights.max()), weights > 0).astype(int)
            self._learn(table.iloc[np.repeat(np.arange(len(obs)), repeats)])
        names = np.array(self._spec.column_names, dtype=object)
        offsets = [term.factors[0].expr for term in _offsets(self.formula).values()]
        self._is_offset = np.array([name in offsets for name in names], dtype=bool)
        self.terms = list(names[~self._is_offset])
        if any("offset(" in term for term in self.terms):
            raise InputError(f"In {self.formula!r}, an offset must be one number and stand alone.")
        self.matrix, self.offset = self.at(obs)
        _require_full_rank(self.terms, self.matrix, self.shares)

    def prior_names(self, name: str) -> list[str]:
        """The names under which the priors of the regression `name` may be given."""
        hyperparameters = (
            f"{kind}_{qualifier_of(name)}{term.name}"
            for term in self.effects
            for kind in term.default_priors(1.0)
        )
        return [name, *(f"{name}[{term}]" for term in self.terms), *hyperparameters]

    def slopes_of(self, term: Term) -> Floats:
        """The rows that make a term's slopes from the coefficients, one for each `sloped`."""
        if term.level is None:
            return np.array([np.array(self.terms) == name for name in term.sloped], float)
        # A slope that all levels share belongs to each, unless another term has it.
        claimed = {name for other in self.effects if other.level is None for name in other.sloped}
        is_own = np.zeros(len(self._is_offset), bool)
        for column in self._calls[term].columns():
            is_own[self._spec.term_indices[column]] = True
        is_own = is_own[~self._is_offset] | np.isin(self.terms, list(set(term.sloped) - claimed))
        used = (self.shares > 0) & has_level(self.obs, str(term.by), term.level)
        values = np.transpose([numbers_at(self.obs, name)[used] for name in term.sloped])
        columns = self.matrix[used] * is_own
        return np.linalg.lstsq(values - values.mean(axis=0), columns - columns.mean(axis=0))[0]

    @property
    def is_constant(self) -> bool:
        """Whether the formula has an intercept and nothing else."""
        return self.terms == [INTERCEPT] and self.offset is None and not self.effects

    def _all_columns(self, obs: Observation) -> Floats:
        matrix = np.asarray(self._evaluate(self._spec, self._table(obs)), dtype=float)
        return matrix.reshape(len(obs), len(self._is_offset))

    def require_logged_offsets(self, weights: Floats) -> None:
        """Refuse an exposure that stands for its log. `weights` are each node's other exposure."""
        names = list(self._spec.column_names)
        for term in () if are_data_trusted() else _offsets(self.formula).values():
            factor = term.factors[0]
            inner, reads = argument_of("offset", factor), set(variables_of([term]))
            if inner and not has_function(inner) and reads - {"x", "y"}:
                values = self._all_columns(self.obs)[:, names.index(factor.expr)]
                assert self.offset is not None
                others = np.nan_to_num(self.offset - values, nan=-np.inf, neginf=-np.inf)
                text = factor.expr.removeprefix("offset(").removesuffix(")")
                require_logged(text, values, others, self.matrix, self.obs, weights)

    def at(self, obs: Observation) -> tuple[Floats, Floats | None]:
        """The columns and the offset at an observation's nodes."""
        matrix = self._all_columns(obs)
        names = self._spec.column_names
        for term, fixed, column in zip(names, self._is_offset, matrix.T, strict=True):
            # An offset of log(0) says that no point can be there.
            bad = ~np.isfinite(column) & ~(fixed & np.isneginf(column) & (obs.counts == 0))
            if bad.any():
                remedy = "It must be, wherever there is a point." if fixed else "Shift or clip it."
                raise InputError(
                    f"The term {term} is not finite at {bad.sum()} of {len(bad)} nodes (first: "
                    f"x={obs.x[bad][0]:.8g}, y={obs.y[bad][0]:.8g}). {remedy}"
                )
        offset = matrix[:, self._is_offset].sum(axis=1) if self._is_offset.any() else None
        return matrix[:, ~self._is_offset], offset

    @property
    def covariates(self) -> list[str]:
        """The covariates and coordinates that the columns are made from, in the formula's order."""
        offsets = _offsets(self.formula)
        terms = [term for term in split_calls(_parse(self.formula))[0] if str(term) not in offsets]
        return [name for name in variables_of(terms) if name in ("x", "y", *self.obs.covariates)]

    def takes_as_levels(self, name: str) -> bool:
        """Whether the formula makes a factor of a covariate, with C(name)."""
        factors = (factor for term in _parse(self.formula) for factor in term.factors)
        return any(plain_name(argument_of("C", factor)) == name for factor in factors)

    def levels_of(self, name: str) -> tuple[str, ...] | None:
        """The levels of a factor that have an effect; None for numbers."""
        return self._levels.get(name)

    def along(self, name: str, values: np.ndarray) -> Floats:
        """The columns for some values or levels of one covariate, with the others typical.

        Those are at their medians over the window, or at their commonest levels.
        """
        table, columns = self._table(self.obs), {}
        for other, column in table.items():
            codes = column.cat.codes if other in self._levels else column
            shares = pd.Series(self.shares).groupby(codes.to_numpy()).sum()
            typical = (
                shares.idxmax()
                if other in self._levels
                else (shares.cumsum() >= shares.sum() / 2).idxmax()
            )
            columns[other] = column.iloc[np.full(len(values), np.argmax(codes == typical))].array
        columns[name] = (
            pd.Categorical(values, table[name].cat.categories) if name in self._levels else values
        )
        asked = pd.DataFrame(columns)

        def last_rows(*tables: pd.DataFrame) -> Floats:
            joined = pd.concat(tables, ignore_index=True)
            matrix = np.asarray(self._evaluate(self._spec, joined), dtype=float)
            return matrix.reshape(len(joined), -1)[-len(tables[-1]) :, ~self._is_offset]

        if np.allclose(alone := last_rows(asked), last_rows(table, asked), equal_nan=True):
            return alone
        # A user's own Python works out a statistic afresh, so the fitted nodes must outweigh these.
        return np.vstack([last_rows(table, asked.iloc[[row]]) for row in range(len(asked))])

    def _learn(self, table: pd.DataFrame, *, is_first: bool = False) -> None:
        self._parsed = split_calls(_parse(self.formula))[0]
        self._expressions = take_over(self._parsed, table.columns)
        self._spec = self._evaluate(self._parsed, table, is_first).model_spec

    def _evaluate(self, spec: Any, table: pd.DataFrame, is_first: bool = False) -> Any:
        try:
            with np.errstate(all="ignore"), filtering("error", DataMismatchWarning):
                values = factor_values(self._parsed, self._expressions, table)
                if is_first:
                    require_few_levels(self._parsed, values, table)
                options = {"na_action": "ignore", "output": "numpy"}
                return spec.get_model_matrix(table, context=FUNCTIONS | values, **options)
        except InputError:
            raise
        except (*_FAULTS, FormulaicError, DataMismatchWarning) as error:
            hint = " Write powers with **, as in I(grad**2)." if "^" in self.formula else ""
            if self._marks & set(formula_variables(self.formula)):
                hint += f" {_NO_MARKS}"
            message = f"The formula {self.formula!r} cannot be evaluated: {error}{hint}"
            raise InputError(message) from None


def _require_mapped(names: list[str], obs: Observation) -> None:
    """Refuse a survey's covariates in terms of the intensity, which is mapped beyond the survey."""
    if not plots_of(obs) and obs.survey and (found := set(names) & set(obs.survey.covariates)):
        name = min(found)
        raise InputError(
            f"{name!r} belongs to the survey, so it is unknown on the rest of the map. Put its "
            f"term in the detection's formula, as in lz.detection.HalfNormal('~ re({name})')."
        )


def _require_full_rank(terms: list[str], matrix: Floats, share: Floats) -> None:
    """Refuse terms that the window cannot tell apart."""
    names = np.array(terms)
    size = np.sqrt(share @ matrix**2)
    if INTERCEPT in terms:
        others = names != INTERCEPT
        names, size, matrix = names[others], size[others], (matrix - share @ matrix)[:, others]
    spread = np.sqrt(share @ matrix**2)
    constant = spread <= 1e-10 * size
    if constant.any():
        raise InputError(
            f"The term {names[constant][0]} is constant over the window, so its effect cannot be "
            "estimated. Take it out of the formula."
        )
    standard = matrix / spread
    values, vectors = np.linalg.eigh((standard.T * share) @ standard)
    if len(values) and values[0] < 1e-12:
        involved = ", ".join(names[np.abs(vectors[:, 0]) > 1e-4])
        raise InputError(
            f"The terms {involved} are collinear over the window, so their effects cannot be told "
            "apart. Take one out of the formula. (For powers of large numbers, use poly() or "
            "center(); give cr() constraints='center'.)"
        )
