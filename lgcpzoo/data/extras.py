"""The GIS libraries, which are optional and are imported when they are needed."""

import importlib
from types import ModuleType

from lgcpzoo.errors import InputError


def from_geo_extra(module: str, purpose: str) -> ModuleType:
    """Import a library of the extra 'geo', or say that `purpose` needs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module}, which is in the extra 'geo'. Install lgcpzoo[geo]."
        ) from None
