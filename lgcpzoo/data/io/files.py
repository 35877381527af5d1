"""What all readers share: finding a file, unpacking and decoding it, and optional libraries."""

import codecs
import contextlib
import glob
import gzip
import importlib
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import IO, Any

from lgcpzoo.errors import DataWarning, InputError, one_of, warn
from lgcpzoo.limits import require_within

Source = str | os.PathLike[str]

_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# No more than this is unpacked, whatever an archive says of its sizes.
_MAX_BYTES = 4 * 2**30
# A Darwin Core archive has its records in this file, beside others about them.
_OCCURRENCES = "occurrence.txt"
_DAMAGED = zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError


def existing(path: object) -> Path:
    """The absolute path of a local file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A file's path was expected, not a {type(path).__name__}.")
    given = Path(path).expanduser()
    if not given.is_file():
        raise InputError(f"There is no file {given}.")
    target = given.resolve()
    if target == given.absolute() or not given.suffix:
        return target
    # A link may lead to a store's blob, which has lost the ending and the files that go with it.
    has_siblings = len(list(given.parent.glob(f"{glob.escape(given.stem)}.*"))) > 1
    return given.absolute() if has_siblings or target.suffix != given.suffix else target


def chosen_layer(path: Path, layer: str | None, layers: Sequence[str]) -> str:
    """The layer or sheet that is named, or a file's only one."""
    if layer is None and len(layers) == 1:
        return layers[0]
    return one_of(f"In {path.name}, layer", layer, layers)


def from_geo_extra(module: str, purpose: str) -> ModuleType:
    """Import a library of the extra 'geo', or say that `purpose` needs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module}, which is in the extra 'geo'. Install lgcpzoo[geo]."
        ) from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """A file's text, by its byte-order mark, or as UTF-8, or with a warning as Windows-1252."""
    with path.open("rb") as file:
        lines = sum(block.count(b"\n") for block in iter(lambda: file.read(2**20), b""))
    require_within("points", lines - 1, f"{path.name} has lines for", "Thin them at random")
    data = path.read_bytes()
    known = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if known is None and data[:200].count(0) > len(data[:200]) / 4:
        known = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(known or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        if known:
            raise InputError(
                f"Line {line} of {path.name} is not {known} text. Pass the right `encoding`."
            ) from None
    # A file that was pasted together from several may be UTF-8 but for a few bytes.
    text = data.decode("utf-8", errors="surrogateescape")
    mixed = 2 * len(_STRAY_BYTE.findall(text)) <= len(re.findall("[^\0-\x7f]", text))
    part = "such bytes were" if mixed else "the file was"
    warn(
        f"Line {line} of {path.name} is not UTF-8, so {part} read as Windows-1252. If its letters "
        "come out wrong, pass `encoding`.",
        DataWarning,
    )
    if not mixed:
        return data.decode("cp1252", errors="replace")
    return _STRAY_BYTE.sub(
        lambda byte: byte[0].encode(errors="surrogateescape").decode("cp1252", "replace"), text
    )


def _copy(source: IO[bytes] | gzip.GzipFile, target: Path, archive: Path) -> None:
    room = min(_MAX_BYTES, shutil.disk_usage(target.parent).free // 2)
    with source, target.open("wb") as file:
        while block := source.read(2**20):
            if file.write(block) and file.tell() > room:
                raise InputError(
                    f"{archive.name} unpacks to over {room / 1e9:.2g} GB. Unzip it yourself, and "
                    "pass the file that it holds."
                )


def _member(path: Path, names: list[str], endings: Collection[str], layer: Any) -> tuple[str, Any]:
    """The member to read, and `layer` unless it named that member."""
    readable = [name for name in names if PurePosixPath(name).suffix.lower() in endings]
    named = [n for n in readable if layer in (n, PurePosixPath(n).name, PurePosixPath(n).stem)]
    if len(named) == 1:
        return named[0], None
    # A plain text file beside others is most often a notice or a citation.
    likely = (
        [name for name in readable if PurePosixPath(name).name == _OCCURRENCES]
        or [name for name in readable if not name.lower().endswith(".txt")]
        or readable
    )
    if not likely:
        raise InputError(f"{path.name} holds no file that ends in {', '.join(endings)}.")
    member = likely[0] if len(likely) == 1 else one_of(f"In {path.name}, layer", layer, readable)
    return member, layer


def _unzip(path: Path, folder: Path, endings: Collection[str], layer: Any) -> tuple[Path, Any]:
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if "__MACOSX" not in n and not n.endswith("/")]
        name, layer = _member(path, names, endings, layer)
        stem = f"{PurePosixPath(name).with_suffix('')}."
        for part in names:  # a shapefile, or a raster, has other files beside it
            if part.startswith(stem) and "/" not in part[len(stem) :]:
                _copy(archive.open(part), folder / Path(PurePosixPath(part).name).name, path)
    return folder / Path(PurePosixPath(name).name).name, layer


@contextlib.contextmanager
def opened(
    source: Source, endings: Collection[str], layer: Any = None
) -> Iterator[tuple[Path, Any]]:
    """Yield a file's path, unpacked for the length of the block if need be, and `layer`.

    `layer` comes back as None if it served to name the archive's member.
    Of an archive's members, the one with one of `endings` is taken, or that which `layer` names.
    """
    path = existing(source)
    if path.suffix.lower() not in (".zip", ".gz"):
        yield path, layer
        return
    with tempfile.TemporaryDirectory() as folder:
        try:
            if path.suffix.lower() == ".gz":
                _copy(gzip.GzipFile(path), unpacked := Path(folder) / path.stem, path)
            else:
                unpacked, layer = _unzip(path, Path(folder), endings, layer)
        except _DAMAGED as error:
            raise InputError(
                f"{path.name} is not a readable archive: {error}. Download it again, or unzip it "
                "yourself."
            ) from None
        yield unpacked, layer
