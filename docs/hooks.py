"""MkDocs hooks that bring the README, the model cards and the notebooks into the site.

Those files stay where they are, and every link is written for the repository's own layout. The
hooks give each file a place in the site, and point the links at those places.
"""

import base64
import json
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
_MOVED = {"README.md": "index.md", "LICENSE": "LICENSE.md", "notebooks": "gallery.md"}
# Code is matched first, so that what looks like a link inside it is left alone.
_CODE_OR_LINK = re.compile(r"(?s)```.*?```|`[^`\n]*`|\]\((?!\w+:|#)([^)#\s]+)")
_PICTURES = {"image/png": "png", "image/jpeg": "jpg"}


def _in_repository(*patterns: str) -> list[str]:
    paths = (path for pattern in patterns for path in sorted(ROOT.glob(pattern)))
    return [path.relative_to(ROOT).as_posix() for path in paths]


def _read(path: str) -> str:
    return (ROOT / path).read_text(encoding="utf-8")


def _place(path: str) -> str:
    """Where a file of the repository stands in the site."""
    return _MOVED.get(path) or re.sub(r"\.ipynb$", ".md", path.removeprefix("docs/"))


def _relink(markdown: str, path: str) -> str:
    """The text of the file at `path`, with links that hold from its place in the site."""

    def moved(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), match[1]))
        return "](" + posixpath.relpath(_place(target), posixpath.dirname(_place(path)) or ".")

    return _CODE_OR_LINK.sub(moved, markdown)


def _output(output: dict[str, Any], stem: str, pictures: dict[str, bytes]) -> str:
    """One stored output as Markdown. A picture is added to `pictures`."""
    data = output.get("data", {"text/plain": output.get("text", "")})
    for kind, ending in _PICTURES.items():
        if kind in data:
            name = f"{stem}_{len(pictures) + 1}.{ending}"
            pictures[name] = base64.b64decode("".join(data[kind]))
            return f"![The figure that the code above draws]({name})"
    html = "".join(data.get("text/html", "")).strip()
    if html and "xr-wrap" not in html:  # xarray's HTML is large, and its text says as much
        return f'<div class="output">\n{html}\n</div>'
    text = "".join(data.get("text/plain", "")).rstrip()
    return f"```text\n{text}\n```" if text else ""


def _notebook(path: str) -> tuple[str, dict[str, bytes]]:
    """A notebook's stored cells as Markdown, and its pictures by name. Nothing is run."""
    parts: list[str] = []
    pictures: dict[str, bytes] = {}
    for cell in json.loads(_read(path))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        parts += [_output(output, Path(path).stem, pictures) for output in cell.get("outputs", [])]
    parts.append(f"This page shows the notebook `{path}`.")
    return "\n\n".join(parts), pictures


def _tiles(pages: dict[str, str]) -> str:
    """A tile for each page, with its title and its first picture if it has one."""
    tiles = []
    for place, markdown in sorted(pages.items(), key=lambda page: "![" not in page[1]):
        title = re.findall(r"(?m)^# (.*)", markdown)[0]
        tiles.append(f"- **[{title}]({place})**")
        for picture in re.findall(r"!\[[^\]]*\]\(([^)]+)\)", markdown)[:1]:
            source = posixpath.normpath(posixpath.join(posixpath.dirname(place), picture))
            tiles.append(f"    [![{title}]({source})]({place})")
    return "\n\n".join(['<div class="grid cards" markdown>', *tiles, "</div>"])


def on_config(config: MkDocsConfig) -> None:
    """List the cards and the notebooks in the navigation."""
    patterns = {"Model cards": "models/*/README.md", "Notebooks": "notebooks/*.ipynb"}
    for section in config.nav:
        for title in patterns.keys() & section:
            section[title] = [_place(path) for path in _in_repository(patterns[title])]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the pages and pictures from outside docs/, and the gallery."""

    def add(place: str, content: str | bytes) -> None:
        files.append(
            File.generated(config, place, content=content, inclusion=InclusionLevel.INCLUDED)
        )

    cards, notebooks = {}, {}
    for path in _in_repository("models/*/README.md"):
        cards[path] = _relink(_read(path), path)
    for path in _in_repository("notebooks/*.ipynb"):
        markdown, pictures = _notebook(path)
        notebooks[_place(path)] = _relink(markdown, path)
        for name, picture in pictures.items():
            add(f"notebooks/{name}", picture)
    for place, markdown in (cards | notebooks).items():
        add(place, markdown)
    for path in _in_repository("models/*/*.png", "models/*/*.py"):
        add(path, (ROOT / path).read_bytes())
    for path in ("README.md", "CHANGELOG.md", "NOTICE.md", "LICENSE"):
        add(_place(path), _relink(_read(path), path))
    add(
        "gallery.md",
        "# Gallery\n\n## Notebooks\n\nEach notebook works through one question on one kind of data."
        f"\n\n{_tiles(notebooks)}\n\n## Model cards\n\nEach card gives a model's equations and "
        f"priors, and shows its results on real or simulated data.\n\n{_tiles(cards)}",
    )


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point the links of a page in docs/ at the site's places."""
    return markdown if page.file.generated_by else _relink(markdown, f"docs/{page.file.src_uri}")
