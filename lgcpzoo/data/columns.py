"""Which columns of a table, or axes of an array, are its coordinates."""

import re
from collections.abc import Iterable, Sequence

from lgcpzoo.data.crs import HOW_TO_PROJECT, DegreesError
from lgcpzoo.errors import InputError

Names = Sequence[tuple[str, str]]

# Pairs of names that are taken for the coordinates. The first pair that a table has wins.
PLANAR = (
    ("x", "y"),
    ("easting", "northing"),
    ("east", "north"),
    ("xcoord", "ycoord"),
    ("pointx", "pointy"),
    ("xcoordinate", "ycoordinate"),
    ("eastings", "northings"),
    ("utmx", "utmy"),
    ("utme", "utmn"),
    ("utmeasting", "utmnorthing"),
    ("xutm", "yutm"),
    ("xm", "ym"),
    ("xkm", "ykm"),
)
DEGREES = (
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("decimallongitude", "decimallatitude"),
    ("londd", "latdd"),
    ("longdd", "latdd"),
)
_DEGREE_NAMES = {name for pair in DEGREES for name in pair}


def plain(name: object) -> str:
    """A name without its case, its punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"[(\[].*[)\]]\s*$", "", str(name))).casefold()


def coordinate_columns(header: Sequence[object], names: Names) -> tuple[int, int] | None:
    """The positions of the first pair of names that a header has."""
    plain_header = [plain(name) for name in header]
    for pair in names:
        # An exact name wins, as R's x does beside the X that it calls its row numbers.
        matches = [
            [i for i, given in enumerate(header) if given == name]
            or [i for i, given in enumerate(plain_header) if given == plain(name)]
            for name in pair
        ]
        if all(matches):
            if len(twice := max(matches, key=len)) > 1:
                raise InputError(
                    f"The columns {' and '.join(repr(header[i]) for i in twice)} could both be a "
                    "coordinate. Rename one, or name yours with x= and y=."
                )
            return matches[0][0], matches[1][0]
    return None


def refuse_degree_names(names: Iterable[object]) -> None:
    """Refuse coordinates whose names say that they are degrees."""
    if angular := [str(name) for name in names if plain(name) in _DEGREE_NAMES]:
        raise DegreesError(f"The coordinates are named {' and '.join(angular)}. {HOW_TO_PROJECT}")


def no_coordinates(where: str, header: Sequence[object], names: Names) -> InputError:
    """The error for a table that has none of the pairs of coordinate columns in `names`."""
    if names is PLANAR and (degrees := coordinate_columns(header, DEGREES)):
        refuse_degree_names([header[i] for i in degrees])
    wanted = " or ".join(" and ".join(pair) for pair in names[:2])
    seen = ", ".join(map(str, header))[:200]
    absent = [name for name in names[0] if plain(name) not in map(plain, header)]
    if len(names) == len(absent) == 1:
        return InputError(f"{where} has no column {absent[0]}; it begins with: {seen}.")
    return InputError(
        f"{where} has no columns {wanted}; it begins with: {seen or 'nothing'}. Name the "
        "coordinates' columns with x= and y=, or add a header."
    )


def planar_columns(header: Sequence[object]) -> tuple[int, int]:
    """The coordinates of a table in memory: by their names, or else its only two columns."""
    if (pair := coordinate_columns(header, PLANAR)) is not None:
        return pair
    refuse_degree_names(header)
    if len(header) != 2:
        raise InputError(
            f"The table has no columns x and y, but {', '.join(map(str, header))[:200] or 'none'}. "
            "Select the two that are its coordinates, x first."
        )
    first, second = (set(re.findall("[a-z]+", str(name).casefold())) for name in header)
    swapped = first & {"y", "n", "north", "northing"} and second & {"x", "e", "east", "easting"}
    return (1, 0) if swapped else (0, 1)
