"""`lgcpzoo models` and `lgcpzoo datasets`."""

import functools
from typing import Any

import lgcpzoo as lz
from lgcpzoo.cli._common import DATASETS, MODELS


def add_commands(commands: Any) -> None:
    """Add the commands."""
    for name, names, purpose in (
        ("models", MODELS, "List the models that `fit --model` takes."),
        ("datasets", DATASETS, "List the data sets that ship with the package."),
    ):
        parser = commands.add_parser(name, help=purpose, description=purpose)
        parser.set_defaults(run=functools.partial(_list, name, names))


def _list(kind: str, names: list[str], _: object) -> int:
    module = getattr(lz, kind)
    for name in names:
        print(f"{name:{max(map(len, names))}}  {getattr(module, name).__doc__.splitlines()[0]}")
    return 0
