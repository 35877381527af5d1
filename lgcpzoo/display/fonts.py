"""Fonts for the letters that a label's own font lacks, such as Chinese, Thai or Devanagari."""

import contextlib
import functools

from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


@functools.lru_cache(64)
def _letters(path: str) -> frozenset[int]:
    """The characters that a font's file has; none if Matplotlib cannot draw with it."""
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())


@functools.cache
def _installed() -> list[tuple[str, str]]:
    """The name and the file of each font, the plain ones without serifs first."""
    manager = font_manager.fontManager
    # Matplotlib's list is from its first run, and lacks any font that was installed since.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, NotImplementedError):
            manager.addfont(path)
    ranked = sorted(
        (font.style != "normal", font.weight != 400, "Sans" not in font.name, font.name, font.fname)
        for font in manager.ttflist
    )
    # That one has a box for every character.
    return [
        (name, path)
        for *_, name, path in ranked
        if "lastresort" not in name.lower().replace(" ", "")
    ]


@functools.lru_cache(1024)
def _families_with(lacking: frozenset[int]) -> list[str]:
    """The names of installed fonts that between them have as many as may be of some characters."""
    families = []
    for name, path in _installed():
        if not lacking:
            break
        if lacking & _letters(path):
            families.append(name)
            lacking -= _letters(path)
    return families


def add_fonts(owner: Artist) -> None:
    """Let each text of a figure, axes or legend fall back on fonts that have its letters."""
    for text in owner.findobj(Text):
        if text.get_text().isascii():
            continue
        own = _letters(str(font_manager.findfont(text.get_fontproperties())))
        lacking = frozenset(ord(letter) for letter in text.get_text() if letter.isprintable()) - own
        if lacking:
            text.set_fontfamily(
                list(dict.fromkeys(text.get_fontfamily() + _families_with(lacking)))
            )
