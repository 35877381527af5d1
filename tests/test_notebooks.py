import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_small_outputs_that_name_no_machine(path):
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [output.get("data", {}).pop("image/png", None) for output in outputs] != [None] * len(
        outputs
    )
    assert re.findall(r"/(?:home|tmp|usr)/\w+|site-packages|Traceback", json.dumps(outputs)) == []
    assert path.stat().st_size < 700_000
