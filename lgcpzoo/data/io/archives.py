"""Files that were downloaded in a zip or gzip archive."""

import contextlib
import gzip
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from lgcpzoo.data.io.files import Source, existing
from lgcpzoo.errors import InputError, one_of

# No more than this is unpacked, whatever an archive says of its sizes.
_MAX_BYTES = 4 * 2**30
# A Darwin Core archive has its records in this file, beside others about them.
_OCCURRENCES = "occurrence.txt"
_DAMAGED = zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError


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
