"""Run the notebooks and store their outputs: `python -m notebooks.renew [NAME ...]`.

Pictures are stored with a palette and at a screen's resolution, which keeps the files small.
"""

import base64
import io
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parent
_MAX_WIDTH, _COLOURS = 900, 128
# A warning names the kernel's scratch file, and repeats the line that raised it.
_WARNING = re.compile(r"\S*[/\\]\S+:\d+: (\w+Warning: .*\n)(?:  .*\n)?")


def _shrunk(encoded: str) -> str:
    picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    picture.thumbnail((_MAX_WIDTH, 4 * _MAX_WIDTH), Image.Resampling.LANCZOS)
    buffer = io.BytesIO()
    picture.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(buffer, "PNG", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def _tidied(output: nbformat.NotebookNode) -> nbformat.NotebookNode | None:
    """An output without what belongs to this machine; None if nothing of ours is left."""
    if output.get("name") == "stderr":
        ours = r"(Approximation|Confounding|Convergence|Data|DuplicatePoints|Resolution)Warning"
        output.text = "".join(
            text for text in _WARNING.findall(output.text) if re.match(ours, text)
        )
        return output if output.text else None
    data = output.get("data", {})
    if "image/png" in data:
        data["image/png"], output.metadata = _shrunk(data["image/png"]), {}
    if "xr-wrap" in data.get("text/html", ""):  # xarray's HTML is large, and its text says as much
        del data["text/html"]
    return output


def renew(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = nbformat.from_dict(dict(notebook.metadata))
    with tempfile.TemporaryDirectory() as folder:
        options = {"timeout": 900, "record_timing": False, "coalesce_streams": True}
        NotebookClient(notebook, resources={"metadata": {"path": folder}}, **options).execute()
    notebook.metadata = metadata
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = list(filter(None, map(_tidied, cell.outputs)))
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB", flush=True)


if __name__ == "__main__":
    for path in sorted(FOLDER.glob("*.ipynb")):
        if len(sys.argv) == 1 or path.name.startswith(tuple(sys.argv[1:])):
            renew(path)
