"""Values as data alone, in one NetCDF file. Reading one back runs no code of the file's."""

from lgcpzoo.storage import frames, places, priors  # noqa: F401  (they register their kinds)
from lgcpzoo.storage.archive import holds, read_archive, read_groups, write_archive
from lgcpzoo.storage.codec import UnstorableError, decode, encode, register, storable

__all__ = [
    "UnstorableError",
    "decode",
    "encode",
    "holds",
    "read_archive",
    "read_groups",
    "register",
    "storable",
    "write_archive",
]
