"""What all readers share: finding a file, unpacking it and decoding it."""

import codecs
import contextlib
import glob
import gzip
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any

from charset_normalizer import from_bytes

from lgcpzoo.errors import DataWarning, InputError, one_of, warn

Source = str | os.PathLike[str]

# Those to choose from, by whether a file has a zero among its first bytes.
_ENCODINGS = ["utf_8", "utf_16", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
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


def read_utf8(path: Path, encoding: str | None = None) -> bytes:
    """A file's text as UTF-8: from `encoding`, from Unicode, or with a warning Windows-1252."""
    data = path.read_bytes()
    if encoding is None:
        shown, allowed = data[:1000] if data.isascii() else data, _ENCODINGS[0 in data[:4]]
        fitting = from_bytes(shown, threshold=99, cp_isolation=allowed, preemptive_behaviour=False)
        # Its ranking is made for prose. It would take a table's UTF-8 symbols for Windows-1252, and
        # a short one's bytes in the wrong order.
        ranked = sorted(fitting, key=lambda match: not str(match)[:1].isascii())
        if "utf_8" in (names := [match.encoding for match in ranked]):
            return data.removeprefix(codecs.BOM_UTF8)
        if (encoding := [*names, "utf_8"][0]) == "cp1252":
            if not data.decode(errors="ignore").isascii():
                raise InputError(
                    f"{path.name} is UTF-8 only in part, as where files were joined. Save all of "
                    "it as UTF-8, or pass its `encoding`."
                )
            advice = "If its letters come out wrong, pass `encoding`."
            warn(f"{path.name} is not UTF-8, and was read as Windows-1252. {advice}", DataWarning)
    try:
        return data.decode(encoding).lstrip("\ufeff").encode()
    except (LookupError, UnicodeError) as error:
        remedy = "Pass the right `encoding`."
        raise InputError(f"{path.name} is not {encoding} text ({error}). {remedy}") from None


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
