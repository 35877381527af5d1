"""How a fit that an earlier release saved becomes one of the present format.

A file holds a builder's arguments and its default priors, all as they were resolved, and the
builder of the day makes the model again from those. A change to the name or the meaning of an
argument, or to the wording of a prior, changes the format, and the files in tests/saved then fail.
Leave those files as they are. Raise `storage.archive.FORMAT`, and add a step here.

The steps work on plain trees. An object that occurs twice is there a number, which counts the
objects before it, so a step may add objects only at the end of a section.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.errors import collecting
from lgcpzoo.saving.storage import decode, encode

# The panels that format 1 had across every strip.
_FORMER_PANELS = [0, 0.1, 0.25, 0.4, 0.6, 0.8, 1]
# Further builders whose default priors have changed since format 1.
_CHANGED = "lgcp", "thinned_lgcp", "level_set", "sigmoidal", "multitype_lgcp", "disturbed_ssi"
_WITH_A_FIELD = ["lgcp", "thinned_lgcp", "marked_lgcp", "case_control", "integrated", "influence"]
_WITH_A_FIELD += ["aggregated_lgcp", "level_set", "sigmoidal", "multitype_lgcp"]
_ONE_FIELD = {"nugget": False, "scales": 1}
_FORMER_READINGS = {
    "case_control": {"reused": True, "plain_marks": True},
    "aggregated_lgcp": {"per_area": True},
}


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


def _former_priors(tree: dict[str, Any], arguments: dict[str, Any]) -> dict[str, object]:
    """Those default priors of format 1 that are no longer the builder's."""
    builder = tree["builder"]
    if builder == "softcore":
        return {"softness": {"kind": "numpyro.Uniform", "parts": {"low": 0, "high": 1}}}
    if builder == "influence":
        with collecting():  # the data's warnings have been given
            plots = decode(tree["arguments"]["value"])["patterns"]
        plots = [plots] if isinstance(plots, PointPattern) else plots
        sizes = sorted(
            one.window.size for one in (plots.values() if type(plots) is dict else plots)
        )
        return {"range": _former_range_prior(sizes[len(sizes) // 2])}
    if builder not in _CHANGED:
        return {}
    window = _window_of(arguments)
    size = math.sqrt(window.envelope.area)
    if builder == "disturbed_ssi":  # the paper's Gamma, with its pixels scaled to the window
        count = len(arguments["pattern"]["parts"]["xy"])
        pixel = math.sqrt(min(size**2 / (2591 * 1943), window.area / count / 80**2))
        gamma = {"concentration": 10 / 3, "rate": 1 / (3 * pixel)}
        return {"sigma": {"kind": "numpyro.Gamma", "parts": gamma}}
    if builder in ("sigmoidal", "multitype_lgcp"):
        parts = {"loc": math.log(size / 3), "scale": 0.75}
        return {"range": {"kind": "numpyro.LogNormal", "parts": parts}}
    names = decode(tree["model_identity"])["prior"]
    ranges = (name for name in names if re.match("range(_|$)|level_range$", name))
    return {name: _former_range_prior(size) for name in ranges}


def _former_range_prior(size: float) -> dict[str, object]:
    """P(range < size / 20) = 0.05."""
    return {"kind": "PCRange", "parts": {"rate": size / 20 * -math.log(0.05)}}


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
    priors = _former_priors(tree, arguments)
    names += added
    values += added.values()

    tree["default_priors"] = defaults = encode({})
    defaults["parts"] = {"keys": list(priors), "values": list(priors.values())}
    return tree


def _to_format_3(tree: dict[str, Any]) -> dict[str, Any]:
    """Write down what format 2 took for granted, such as one scale and no unasked nugget."""
    saved = tree["arguments"]["value"]
    for mesh in _objects(saved, "Mesh"):
        mesh["inward"] = 0.0
    for domain in _objects(saved, "SpaceTime"):
        _read_as_before(domain)
    names, values = saved["parts"]["keys"], saved["parts"]["values"]
    if tree["builder"] in _WITH_A_FIELD:
        added = {key: value for key, value in _ONE_FIELD.items() if key not in names}
        added |= _FORMER_READINGS.get(tree["builder"], {})
        names += added
        values += added.values()
    _join_ends(saved)
    tree["learns_quantiles"] = False
    return tree


def _read_as_before(domain: dict[str, Any]) -> None:
    """Keep a SpaceTime's days of 24 hours, its dates as instants, and its years up to 2068."""
    edges = np.asarray(domain["edges"])
    last = pd.Timestamp(edges[-1] - 1).year if edges.dtype.kind == "M" else 0
    domain |= {"is_former": True, "last_year": max(last, 2068), "empty": None, "unwatched": []}


def _join_ends(tree: Any) -> None:
    """Make every cyclic smooth in a plain tree's formulas join its least and greatest values."""
    for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
        if isinstance(branch, dict | list):
            _join_ends(branch)
        elif isinstance(branch, str):
            tree[key] = re.sub(r"(\bs\([^()]*cyclic\s*=\s*)True", r"\1'ends'", branch)


def _to_format_4(tree: dict[str, Any]) -> dict[str, Any]:
    """Write down that several types had as many fields as types, with no shared factors."""
    if tree["builder"] == "multitype_lgcp":
        saved = tree["arguments"]["value"]["parts"]
        saved["keys"].append("factors")
        saved["values"].append("all")
    return tree


# For each earlier format, a function from its plain tree to that of the next format.
MIGRATIONS = {1: _to_format_2, 2: _to_format_3, 3: _to_format_4}
