"""The templates, in which every value is escaped."""

import base64
import functools
import hashlib
from importlib.resources import files
from typing import TYPE_CHECKING, get_args

from lgcpzoo.display.report.content import Block

if TYPE_CHECKING:
    from jinja2 import Environment


def _source(name: str) -> str:
    return (files("lgcpzoo.display.report") / "html" / name).read_text(encoding="utf-8")


@functools.cache
def _environment() -> "Environment":
    import jinja2
    from markupsafe import Markup

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_source),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for kind in get_args(Block):
        environment.tests[kind.__name__] = lambda value, kind=kind: isinstance(value, kind)
    # The page's security policy admits this one style sheet, by its digest.
    style = _source("page.css")
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    environment.globals.update(style=Markup(style), style_digest=f"sha256-{digest}")
    return environment


def render(template: str, **values: object) -> str:
    """The HTML of one of the files in the folder html."""
    return _environment().get_template(template).render(values)
