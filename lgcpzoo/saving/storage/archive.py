"""A plain tree in a NetCDF-4 file, beside any groups that are meant for other programs.

The root's attributes say what the file is, and the version of its format. The group `lgcpzoo` has
the tree as JSON, in `manifest`, and each of its larger arrays as a variable with a checksum.
JSON has no NaN or infinity, so those are written as `{"float": "nan"}`, "inf" and "-inf".
"""

import contextlib
import io
import json
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from lgcpzoo.data.io.files import Source, existing
from lgcpzoo.data.io.writing import replacing
from lgcpzoo.errors import InputError

FORMAT = 4
_GROUP = "lgcpzoo"
_LONGEST_INLINE = 200


def _strict(tree: object) -> object:
    """The tree with each NaN or infinity in the form that JSON can hold."""
    if isinstance(tree, dict):
        return {name: _strict(branch) for name, branch in tree.items()}
    if isinstance(tree, list):
        return [_strict(branch) for branch in tree]
    return {"float": str(tree)} if isinstance(tree, float) and not math.isfinite(tree) else tree


def write_archive(
    path: Source,
    content: str,
    tree: object,
    groups: Mapping[str, xr.Dataset] | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write a file whole or not at all."""
    arrays: dict[str, tuple[str, np.ndarray]] = {}

    def put(array: np.ndarray) -> dict[str, object]:
        stored = {"b": np.uint8, "m": np.int64, "M": np.int64}.get(array.dtype.kind, array.dtype)
        flat = array.ravel().view(stored)
        entry = {"dtype": array.dtype.str, "stored": flat.dtype.str, "shape": array.shape}
        if len(flat) <= _LONGEST_INLINE:
            return entry | {"values": _strict(flat.tolist())}
        name = f"array_{len(arrays)}"
        arrays[name] = f"{name}_index", flat
        return entry | {"variable": name}

    text = json.dumps(_strict(tree), default=put, allow_nan=False).encode()
    arrays["manifest"] = "byte", np.frombuffer(text, np.uint8)
    # Draws barely compress, and trying would take most of the time.
    encoding = {
        name: {"fletcher32": True, "zlib": flat.nbytes < 2**23, "_FillValue": None}
        for name, (_, flat) in arrays.items()
    }
    root = xr.Dataset(attrs={"lgcpzoo_content": content, "lgcpzoo_format": FORMAT})
    whole = xr.DataTree.from_dict({"/": root, **(groups or {}), _GROUP: xr.Dataset(arrays)})
    # HDF5 can crash on a full disk, so the bytes are written by Python, which raises.
    buffer = io.BytesIO()
    whole.to_netcdf(buffer, engine="h5netcdf", encoding={f"/{_GROUP}": encoding})
    with replacing(path, overwrite) as scratch:
        scratch.write_bytes(buffer.getbuffer())


def holds(path: Source, content: str) -> bool:
    """Whether there is a file, and it is an archive of this kind."""
    try:
        with _opened(path, content):
            return True
    except InputError:
        return False


@contextlib.contextmanager
def _opened(path: Source, content: str) -> Iterator[Any]:
    import h5netcdf

    location = existing(path)
    with location.open("rb") as raw:
        try:
            with h5netcdf.File(raw, "r") as file:
                if file.attrs.get("lgcpzoo_content") != content:
                    raise InputError(f"{location.name} is not a {content} that lgcpzoo saved.")
                if (version := int(file.attrs["lgcpzoo_format"])) > FORMAT:
                    raise InputError(
                        f"{location.name} has format {version}, and this lgcpzoo reads up to "
                        f"format {FORMAT}. Upgrade lgcpzoo."
                    )
                yield file
        except InputError:
            raise
        except Exception as error:  # HDF5 reports damage in many ways
            raise InputError(
                f"{location.name} is cut short or damaged, or is not a {content} that lgcpzoo "
                f"saved ({error}). Copy it again from where it was made."
            ) from None


def read_archive(
    path: Source, content: str, migrations: Mapping[int, Callable[[Any], Any]] | None = None
) -> Any:
    """The tree in a file. `migrations` take that of each earlier format to the next."""
    with _opened(path, content) as file:
        variables = file[_GROUP].variables

        def get(entry: dict[str, Any]) -> object:
            if entry.keys() == {"float"}:
                return float(entry["float"])
            if entry.keys() - {"values", "variable"} != {"dtype", "stored", "shape"}:
                return entry
            flat = entry["values"] if "values" in entry else variables[entry["variable"]][...]
            stored, dtype = np.dtype(entry["stored"]), np.dtype(entry["dtype"])
            if stored.kind not in "biufmM" or dtype.kind not in "biufmM":
                raise ValueError("an array does not hold numbers")
            return np.asarray(flat, stored).view(dtype).reshape(entry["shape"])

        tree = json.loads(variables["manifest"][...].tobytes(), object_hook=get)
        if migrations is not None:
            for version in range(int(file.attrs["lgcpzoo_format"]), FORMAT):
                tree = migrations[version](tree)
        return tree


def read_groups(path: Source, content: str) -> dict[str, xr.Dataset]:
    """The groups that are meant for other programs."""
    with _opened(path, content) as file:
        return {
            name: xr.load_dataset(existing(path), group=name, engine="h5netcdf")
            for name in file.groups
            if name != _GROUP
        }
