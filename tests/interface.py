"""The public names, signatures, defaults and flags, as plain data.

`python -m tests.interface FILE` writes them. Those in tests/released were written so from a
release: never write them again.
"""

import argparse
import inspect
import json
import sys
from pathlib import Path

import lgcpzoo as lz
from lgcpzoo.cli import _parser
from tests import zoo

# lz.fit and lz.models make these. Their constructors take internal objects.
RESULTS = "Fit", "Model"


def _default(value):
    return (
        "required" if value is inspect.Parameter.empty else getattr(value, "__name__", repr(value))
    )


def _signature(function):
    return [
        [name, parameter.kind.name, _default(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self" and not name.startswith("_")
    ]


def _names(prefix, module):
    for name in module.__all__:
        value, label = getattr(module, name), f"{prefix}.{name}"
        if inspect.ismodule(value):
            yield from _names(label, value)
        elif not inspect.isclass(value):
            yield label, _signature(value)
        else:
            is_error = issubclass(value, Exception)
            yield label, [] if is_error or name in RESULTS else _signature(value)
            for base in value.__mro__[1:] if is_error else ():
                yield f"{label} is a {base.__name__}", []
            for base in (base for base in value.__mro__ if base.__module__.startswith("lgcpzoo")):
                for member in (member for member in vars(base) if not member.startswith("_")):
                    found = getattr(value, member)
                    is_method = inspect.isfunction(found) or inspect.ismethod(found)
                    yield f"{label}.{member}", _signature(found) if is_method else []


def _attributes():
    fit = zoo.quietly(lz.models.poisson(zoo.points(), step=10), method="mle", draws=10)
    obs, survey = fit.model.observation, lz.Survey.lines([[0, 10, 40, 10]], 8)
    domains = zoo.GRID, lz.Mesh(zoo.WINDOW, 15)
    for thing in (
        fit,
        fit.model,
        obs,
        obs.pattern,
        obs.window,
        survey,
        *domains,
        zoo.covariates()["soil"],
    ):
        for name in vars(thing):
            if not name.startswith("_"):
                yield f"{type(thing).__name__}().{name}", []


def _flags(command, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield from _flags(f"{command} {name}", subparser)
            continue
        for flag in action.option_strings or [action.dest]:
            label = f"{command} {flag}"
            yield label, [["takes", repr(action.nargs), repr(action.default)]]
            yield from ((f"{label} {choice}", []) for choice in action.choices or ())


def _engine_options():
    """lz.fit lists a method's options when it is given one that the method lacks."""
    regular = zoo.ZOO["matern3"][0], zoo.ZOO["sigmoidal"][0], zoo.ZOO["disturbed_ssi"][0]
    plain = lz.models.poisson(zoo.points(), step=10)
    cases = [(plain, name) for name in ("laplace", "mcmc", "nuts", "pcnl", "ram", "svi", "mle")]
    cases += zip([build() for build in regular], ("augmented", "augmented", "abc"), strict=True)
    for model, method in cases:
        try:
            lz.fit(model, method=method, seed=0, unknown=1)
        except lz.InputError as error:
            for option in str(error).rpartition(" takes ")[2].rstrip(".").split(", "):
                yield f"{model.title.split()[0]} by {method}: {option}", []


def interface():
    """Maps each public name to its parameters: for each its name, its kind and its default."""
    return dict(
        [*_names("lz", lz), *_attributes(), *_flags("lgcpzoo", _parser()), *_engine_options()]
    )


if __name__ == "__main__":
    lines = [
        f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(interface().items())
    ]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
