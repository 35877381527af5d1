"""The unit of length with which figures are labelled."""

import re

from lgcpzoo.data.crs import CRSLike, as_text, plane_of

_SYMBOLS = {"metre": "m", "meter": "m", "kilometre": "km", "foot": "ft", "us survey foot": "ft"}
_UTM_CODE = re.compile(r"epsg:32[67](0[1-9]|[1-5]\d|60)", re.IGNORECASE)


def length_unit(crs: CRSLike) -> str | None:
    """The symbol of a CRS's unit of length, or None if it is not known for certain."""
    if crs is None:
        return None
    if (plane := plane_of(crs)) is not None:
        return _SYMBOLS.get(plane.axis_info[0].unit_name.lower()) if plane.axis_info else None
    if stated := re.search(r"\+units=(m|km|ft)(\s|$)", as_text(crs)):
        return stated[1]
    return "m" if _UTM_CODE.fullmatch(as_text(crs)) else None
