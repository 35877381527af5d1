import re
from pathlib import Path

import lgcpzoo as lz
from lgcpzoo.kinds import BY_NAME
from lgcpzoo.saving import storage  # noqa: F401, since it registers kinds
from tests.saving.schema import table


def test_the_schema_lists_every_kind():
    assert {kind for kind in BY_NAME if "numpyro" not in kind} == set(table("Kinds"))


def test_the_schema_names_no_internal_class():
    sources = (path.read_text("utf-8") for path in Path(lz.__file__).parent.rglob("*.py"))
    classes = {name for source in sources for name in re.findall(r"(?m)^class (\w+)", source)}
    public = {
        name for module in (lz, lz.models, lz.detection, lz.priors) for name in module.__all__
    }
    assert set(table("Kinds")) & classes - public == set()
