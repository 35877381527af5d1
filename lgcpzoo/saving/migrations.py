"""How a fit that an earlier release saved becomes one of the present format.

A file holds a builder's arguments and its default priors, all as they were resolved, and the
builder of the day makes the model again from those. A change to the name or the meaning of an
argument, or to the wording of a prior, changes the format, and the files in tests/saved then fail.
Leave those files as they are. Raise `storage.archive.FORMAT`, and add a step here.

The steps work on plain trees. An object that occurs twice is there a number, which counts the
objects before it, so a step may add objects only at the end of a section.
"""

import math
from collections.abc import Iterator
from typing import Any

import shapely

from lgcpzoo.saving.storage import encode

# The panels that format 1 had across every strip.
_FORMER_PANELS = [0, 0.1, 0.25, 0.4, 0.6, 0.8, 1]
# For some builders, the range whose default prior is no longer that of format 1.
_RANGES = {"lgcp": "range", "thinned_lgcp": "range", "level_set": "level_range"}


def _objects(tree: object, kind: str) -> Iterator[dict[str, Any]]:
    """The parts of every object of a kind in a plain tree, in the order in which they stand."""
    if isinstance(tree, dict) and tree.get("kind") == kind:
        yield tree["parts"]
    if isinstance(tree, dict | list):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from _objects(branch, kind)


def _window_of(arguments: dict[str, Any]) -> shapely.Geometry:
    """The pattern's window. The pattern stands first, so its window is spelt out."""
    polygon = arguments["pattern"]["parts"]["window"]["parts"]["geometry"]
    return shapely.from_wkb(polygon["parts"]["wkb"].tobytes())


def _former_displacement_prior(arguments: dict[str, Any]) -> dict[str, object]:
    """The Gamma of the sweat glands' paper, with its pixels scaled to the window."""
    window, count = _window_of(arguments), len(arguments["pattern"]["parts"]["xy"])
    pixel = math.sqrt(min(window.envelope.area / (2591 * 1943), window.area / count / 80**2))
    return {"kind": "numpyro.Gamma", "parts": {"concentration": 10 / 3, "rate": 1 / (3 * pixel)}}


def _former_range_prior(arguments: dict[str, Any]) -> dict[str, object]:
    """P(range < size / 20) = 0.05."""
    x0, y0, x1, y1 = _window_of(arguments).bounds
    rate = math.sqrt((x1 - x0) * (y1 - y0)) / 20 * -math.log(0.05)
    return {"kind": "PCRange", "parts": {"rate": rate}}


def _to_format_2(tree: dict[str, Any]) -> dict[str, Any]:
    """Write down what format 1 left to the defaults of its day, where those have changed."""
    saved = tree["arguments"]["value"]
    for grid in _objects(saved, "Grid"):
        grid["interpolation"] = "constant"
    has_strips = any(survey["limits"] is not None for survey in _objects(saved, "Survey"))
    for obs in _objects(saved, "Observation"):
        if has_strips and obs["survey"] is not None:
            obs["panels"] = _FORMER_PANELS

    names, values = saved["parts"]["keys"], saved["parts"]["values"]
    arguments, added = dict(zip(names, values, strict=True)), dict[str, object]()
    if tree["builder"] == "influence":
        added["interpolation"] = "constant"
        added |= {"raw_marks": False} if arguments["priors"] == "kuronen" else {}
    if tree["builder"] == "thinned_lgcp" and has_strips:
        added["panels"] = _FORMER_PANELS
    names += added
    values += added.values()

    tree["default_priors"] = defaults = encode({})
    if name := _RANGES.get(tree["builder"]):
        defaults["parts"] = {"keys": [name], "values": [_former_range_prior(arguments)]}
    if tree["builder"] == "softcore":
        uniform = {"kind": "numpyro.Uniform", "parts": {"low": 0, "high": 1}}
        defaults["parts"] = {"keys": ["softness"], "values": [uniform]}
    if tree["builder"] == "disturbed_ssi":
        defaults["parts"] = {"keys": ["sigma"], "values": [_former_displacement_prior(arguments)]}
    return tree


# For each earlier format, a function from its plain tree to that of the next format.
MIGRATIONS = {1: _to_format_2}
