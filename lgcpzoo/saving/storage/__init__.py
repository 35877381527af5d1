"""Values as data alone, in one NetCDF file. Reading one back runs no code of the file's."""

# Importing these registers their kinds.
from lgcpzoo.saving.storage import model_parts, places  # noqa: F401
from lgcpzoo.saving.storage.archive import holds, read_archive, read_groups, write_archive
from lgcpzoo.saving.storage.codec import UnstorableError, decode, encode

__all__ = [
    "UnstorableError",
    "decode",
    "encode",
    "holds",
    "read_archive",
    "read_groups",
    "write_archive",
]
