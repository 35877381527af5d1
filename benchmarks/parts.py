"""The benchmarks by name. Each part is meant to take under 20 minutes on two cores."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks import (
    default_fit,
    engines,
    examples,
    influence,
    laplace,
    level_set,
    mclmc,
    mcmc,
    memory,
    regular,
    rows,
    scaling,
    sigmoidal,
    space_time,
    studies,
    summaries,
)


class Part(NamedTuple):
    """A benchmark. Its minutes are estimated from the times of its fits, and were not measured."""

    run: Callable[[Path], dict]
    minutes: int
    subject: str


def _examples(group: str, minutes: int, subject: str) -> dict[str, Part]:
    return {group: Part(partial(examples.run, group=group), minutes, subject)}


PARTS = {
    "default_fit": Part(default_fit.run, 2, "bei, from Python and from the command line"),
    **_examples("cards", 8, "the first fit of each model card, but for the next two"),
    **_examples("card_sigmoidal", 7, "the first fit of the sigmoidal card"),
    **_examples("card_level_set", 19, "the first fit of the level-set card"),
    **_examples("notebooks", 10, "every fit of the notebooks, but for the next two"),
    **_examples("notebook_types", 8, "the fits of the notebook on several types"),
    **_examples("notebook_level_set", 17, "the fit of the level-set notebook"),
    "engines": Part(engines.run, 9, "every model under its engines, on small data"),
    "laplace": Part(laplace.run, 4, "Laplace beside TMB, on 8,400 cells"),
    "large": Part(partial(laplace.run, cell=5, turns=3, repeats=1), 5, "the same on 33,600 cells"),
    "rows": Part(rows.run, 3, "cases and controls, and counts in polygons, beside TMB"),
    "rows_growth": Part(rows.growth, 1, "growth with polygons and with a random effect's levels"),
    "space_time": Part(space_time.run, 8, "ten years of fires, beside TMB"),
    "periods": Part(space_time.growth, 5, "growth with the number of periods"),
    "cells": Part(scaling.over_cells, 6, "growth with the number of cells"),
    "points": Part(scaling.over_points, 5, "growth with the number of points"),
    "memory": Part(memory.run, 2, "the memory of a large raster and of a large map"),
    "mcmc": Part(mcmc.run, 7, "mcmc beside NumPyro's NUTS"),
    "mclmc": Part(mclmc.run, 7, "adjusted MCLMC in the place of mcmc's transitions"),
    "gradient": Part(mcmc.gradient, 1, "a sampler's gradient beside its bare transforms"),
    "level_set": Part(level_set.run, 9, "a level-set model by mcmc"),
    "level_set_nuts": Part(level_set.run_peer, 11, "the same model by NumPyro's NUTS"),
    "sigmoidal": Part(sigmoidal.run, 7, "the sigmoidal model's two engines, on all the trees"),
    "sigmoidal_small": Part(partial(sigmoidal.run, sides=(0.25, 0.5)), 11, "the same on fewer"),
    "influence": Part(influence.run, 6, "the influence model on 14 and 140 plots"),
    "replicates": Part(studies.replicated, 3, "24 to 300 patterns of 200 points"),
    "types": Part(studies.many_types, 6, "lansing's six species, and twelve simulated types"),
    "regular": Part(regular.run, 2, "the soft core, sequential inhibition and a video"),
    "summaries": Part(summaries.run, 3, "summary functions beside spatstat"),
}


def listing() -> str:
    """A line for each part."""
    width = max(map(len, PARTS))
    lines = [f"  {name:{width}} {part.minutes:3}  {part.subject}" for name, part in PARTS.items()]
    return "\n".join(["The parts, with their estimated minutes on two cores:", *lines])
