"""A fingerprint of the fitted model, stored in the file and checked on loading.

The names of the entries are part of the format. A file is held only to the entries that it has.
"""

import re
from typing import Any

import numpy as np
import numpyro.distributions as dist

from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.priors.words import in_standard_form
from lgcpzoo.domains.spacetime import space_of
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Draws
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.errors import InputError
from lgcpzoo.models.base.family import points_digest
from lgcpzoo.models.base.model import family_of, parts_of, recipe_of

CHECKED_DRAWS = 5
# Arguments that can be spelt in several ways, and whose effects are compared in their place.
_SPELT = "cell", "formula", "level_formula", "mark_formula", "bias", "pad", "priors", "title"
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


def model_identity(model: Any) -> dict[str, object]:
    """A zoo model's builder, plain settings and priors. It is empty for a user's function."""
    if (recipe := recipe_of(model)) is None:
        return {}
    settings = {
        name: value
        for name, value in recipe.arguments.items()
        if name not in _SPELT and (value is None or np.isscalar(value))
    }
    identity = {"model": recipe.builder, "setting": settings, "prior": model.priors}
    return identity | family_of(model).identity(model)


def draws_identity(model: object, draws: Draws) -> dict[str, object]:
    """A fingerprint of the model at a few draws: its log prior, and its data and fields."""
    with engine_settings():
        if isinstance(draws, Record) and draws.log_likelihood:
            problem, rows = draws.problem, draws.kept[:CHECKED_DRAWS]
            kept = [field[: len(rows)] for field in draws.fields]
            outcome = problem.run(draws.parameters[rows], kept)
            sites, fields = problem.observations.items(), problem.fields.items()
            hyperparameters = zip(problem.fields, outcome.hyperparameters, strict=True)
            materns = {name: hyper for name, hyper in hyperparameters if isinstance(hyper, Matern)}
            return {
                "pattern": {site: points_digest(obs.pattern.xy) for site, obs in sites},
                "nu": {name: float(np.max(matern.nu)) for name, matern in materns.items()},
                "padding": {name: getattr(space_of(obs.domain), "pad", 0) for name, obs in fields},
                "log prior": outcome.log_prior,
            }
        priors = parts_of(model)
        log_priors = {
            name: np.asarray(priors[name].log_prob(values[:CHECKED_DRAWS]))
            for name, values in draws.variables.items()
            if isinstance(priors.get(name), dist.Distribution)
        }
        return {"log prior": log_priors}


def _same_words(saved: str, current: str) -> bool:
    """Priors are described to four digits, and another machine may round the last otherwise."""
    old, new = (_NUMBER.split(in_standard_form(text)) for text in (saved, current))
    if old[::2] != new[::2]:
        return False
    return np.allclose(np.array(old[1::2], float), np.array(new[1::2], float), rtol=1.1e-3, atol=0)


def _same(label: str, saved: Any, current: Any) -> bool:
    if isinstance(saved, str) and isinstance(current, str) and label.startswith("prior"):
        return _same_words(saved, current)
    if any(value is None or isinstance(value, str) for value in (saved, current)):
        return bool(saved == current)
    return np.shape(saved) == np.shape(current) and np.allclose(
        saved, current, rtol=1e-6, atol=1e-6 * label.startswith("log"), equal_nan=True
    )


def require_same(saved: dict[str, object], current: dict[str, object], within: str = "") -> None:
    """Refuse a model whose identity differs from the saved one, and say where."""
    for name, old in saved.items():
        label, new = f"{within} {name!r}" if within else name, current.get(name)
        if isinstance(old, dict) and isinstance(new, dict):
            require_same(old, new, label)
        elif not _same(label, old, new):
            raise InputError(f"the {label} was {old} in the fit, and is {new} in the model")
