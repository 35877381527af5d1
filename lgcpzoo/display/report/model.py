"""The section that tells the model in words, with its priors."""

import re

from lgcpzoo.display.report.content import Block, Facts, Heading, Paragraph, counted
from lgcpzoo.display.report.subject import Subject
from lgcpzoo.display.report.wording import DYNAMICS, ENGINES, EXCEPTIONS, MODELS, VARIABLES
from lgcpzoo.domains.spacetime import SpaceTime

_FORMULAS = {
    "formula": "Formula",
    "mark_formula": "Formula of the mark",
    "bias": "Formula of the sampling bias",
    "level_formula": "Formula of the hidden field",
}
_TERMS = {
    "s": "`s()` is a smooth curve along a covariate.",
    "re": "`re()` gives each level of a factor a random effect.",
    "svc": "`svc()` lets a coefficient vary over space.",
}
_INTENSITY = "The intensity at a place is the expected number of points for each unit of area."
_FIELD = (
    "A random field is a smooth surface that is estimated along with the other parameters. It "
    "stands for whatever varies over space and was not measured."
)
_PRIORS = (
    "A prior says which values of a parameter were thought plausible before the data were used. "
    "The posterior is what the prior and the data say together."
)
_PENALISED = (
    " Priors whose names begin with PC are penalised-complexity priors, which favour a weak and "
    "smooth field unless the data ask for more."
)


def how_fitted(subject: Subject) -> str:
    """The engine and the number of draws, in a sentence."""
    chains, draws = subject.posterior.draws.shape
    size = counted(draws, "draw")
    size = size if chains == 1 else f"{chains} chains of {size}"
    method = subject.fit.method
    return f"The model was fitted by {ENGINES.get(method, method)}. The results rest on {size}."


def meanings(subject: Subject) -> dict[str, str]:
    """What the variables of a zoo model mean. Users name their own, so those have none."""
    builder = subject.recipe.builder if subject.recipe else None
    if builder not in MODELS or builder == "from_simulator":
        return {}
    texts = {}
    for name in subject.posterior.draws.variables:
        usual = (text for pattern, text in VARIABLES.items() if re.fullmatch(pattern, name))
        if text := EXCEPTIONS.get((builder, name)) or next(usual, None):
            texts[name] = text
    return texts


def _introduction(subject: Subject) -> str:
    if subject.fit.model is None:
        return "The fit was opened without its model, so only its title and priors are known."
    if subject.recipe is not None and subject.recipe.builder in MODELS:
        return MODELS[subject.recipe.builder]
    return (
        f"The model, {subject.posterior.title}, is a function that its author wrote. Its code is "
        "not part of this page."
    )


def _definitions(subject: Subject) -> list[str]:
    """Sentences that explain those of the introduction's words that this fit needs."""
    if (record := subject.record) is None:
        return []
    sentences = [_INTENSITY] if subject.surfaces else []
    if fields := [name for name in record.ranges if name not in record.problem.terms]:
        sentences.append(_FIELD)
        domain = record.problem.fields[fields[0]].domain
        if isinstance(domain, SpaceTime) and subject.recipe is not None:
            sentences.append(DYNAMICS[domain.dynamics])
            if domain.lasting:
                sentences.append("A second field stays the same in all periods.")
    elif subject.recipe is not None:
        sentences.append("This fit has no random field.")
    kinds = {term.kind for term in record.problem.terms.values()}
    return sentences + [text for kind, text in _TERMS.items() if kind in kinds]


def model_section(subject: Subject) -> list[Block]:
    """What the model assumes, how it was fitted, and its priors."""
    blocks: list[Block] = [Paragraph(_introduction(subject))]
    if sentences := _definitions(subject):
        blocks.append(Paragraph(" ".join(sentences)))
    arguments = subject.recipe.arguments if subject.recipe else {}
    formulas = {
        label: "~ 1 (a constant, and no covariate)" if arguments[name] == "~ 1" else arguments[name]
        for name, label in _FORMULAS.items()
        if isinstance(arguments.get(name), str)
    }
    blocks += [Facts(formulas)] if formulas else []
    blocks.append(Paragraph(how_fitted(subject)))
    if priors := subject.fit.priors:
        is_penalised = any(text.startswith("PC") for text in priors.values())
        text = _PRIORS + _PENALISED if is_penalised else _PRIORS
        blocks += [Heading("Priors"), Paragraph(text), Facts(priors)]
    return blocks
