"""Write api.md from the public names' signatures and docstrings: `python -m docs.make_api`."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import lgcpzoo as lz

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

These are all the public names. `help(lz.fit)`, and so on, explains each argument.
`python -m docs.make_api` writes this page from the docstrings.
"""


def _arguments(function: Any) -> str:
    parameters = [
        own.replace(annotation=own.empty)
        for name, own in inspect.signature(function).parameters.items()
        if name != "self" and not name.startswith("_")
    ]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(parameters)))


def _entry(name: str, value: Any, *, called: bool = True) -> str:
    purpose = " ".join((inspect.getdoc(value) or "").split("\n\n")[0].split())
    return f"- `{name}{_arguments(value) if called else ''}`  \n  {purpose}"


def _members(kind: type) -> Iterator[str]:
    ours = [vars(own) for own in kind.__mro__ if own.__module__.startswith("lgcpzoo")]
    for name in dict.fromkeys(name for own in ours for name in own if not name.startswith("_")):
        member = getattr(kind, name)
        if inspect.isroutine(member) and not isinstance(member, cached_property):
            yield _entry(f".{name}", member)
        elif isinstance(member, property | cached_property):
            yield _entry(f".{name}", member, called=False)


def _section(prefix: str, module: Any) -> Iterator[str]:
    yield f"\n## {prefix}\n"
    for name in sorted(module.__all__):
        value = getattr(module, name)
        if inspect.ismodule(value):
            continue
        is_class = inspect.isclass(value)
        is_result = is_class and (issubclass(value, Exception) or name in ("Fit", "Model"))
        yield _entry(name, value, called=not is_result)
        for member in _members(value) if is_class else ():
            yield "  " + member.replace("\n", "\n  ")


def page() -> str:
    """The page's text."""
    lines = [HEAD.rstrip(), *_section("lz", lz)]
    for name in lz.__all__:
        if inspect.ismodule(getattr(lz, name)):
            lines += _section(f"lz.{name}", getattr(lz, name))
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
