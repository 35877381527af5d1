"""How many people, or whatever else is at risk, there are in each part of some polygons."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from lgcpzoo.arrays import Floats
from lgcpzoo.data.covariates import Covariate, TabulatedFunction, as_covariate, evaluate
from lgcpzoo.data.raster import Raster
from lgcpzoo.domains.integration.regions import Parts, Regions
from lgcpzoo.domains.observations.rows import as_numbers, refuse_rows
from lgcpzoo.errors import DataWarning, InputError, warn


@dataclass(frozen=True, eq=False)
class Population:
    """A user's `population` and `density`, as `Areas` takes them.

    Attributes:
        totals: The number in each polygon; None if `spread` gives the numbers, or there is one
            for each unit of area.
        spread: Where they are within the polygons; None if they are spread evenly.
    """

    regions: Regions
    totals: Floats | None
    spread: Covariate | None

    @classmethod
    def of(cls, regions: Regions, population: Any, density: Any) -> "Population":
        """Check the two arguments."""
        totals = None
        is_map = callable(population) or np.ndim(population) > 1
        if density is not None and (population is None or is_map):
            raise InputError("`density` needs a `population` with one number for each polygon.")
        if is_map:
            density = population
        elif population is not None:
            totals = as_numbers("The population", population, len(regions))
            refuse_rows("The population", totals < 0, "is negative", "Correct them.")
        if density is not None:
            density = as_covariate("population", density, regions.window)
            density = TabulatedFunction.of("population", density)
        return cls(regions, totals, density)

    def arguments(self) -> dict[str, Any]:
        """The checked values of the two arguments."""
        if self.totals is None:
            return {"population": self.spread, "density": None}
        return {"population": self.totals, "density": self.spread}

    def unscaled(self, xy: Floats) -> Floats:
        """The density that `spread` gives. Nobody lives on a raster's missing pixels."""
        if self.spread is None:
            return np.ones(len(xy))
        if isinstance(self.spread, Raster):
            density = np.nan_to_num(self.spread(*xy.T)) / np.prod(self.spread.pixel)
        else:
            density = evaluate("population", self.spread, xy)
        if (density < 0).any():
            x, y = xy[np.argmin(density)]
            raise InputError(
                f"The population is negative at x={x:.8g}, y={y:.8g}. If that is a code for "
                "missing values, read the raster with `nodata`."
            )
        return density

    def scaling(self, parts: Parts) -> Floats:
        """The factor and the addend that turn `unscaled` into the density, for each polygon."""
        count, areas = len(self.regions), shapely.area(parts.shapes)
        if self.totals is None:
            return np.array([np.ones(count), np.zeros(count)])
        sums = np.bincount(parts.polygon, areas * self.unscaled(parts.xy), count)
        if (unplaced := (sums == 0) & (self.totals > 0)).any():
            warn(
                f"The density is zero all over {unplaced.sum()} polygons that have a population "
                f"(first: row {np.argmax(unplaced)}). Theirs was spread evenly.",
                DataWarning,
            )
        factors = np.divide(self.totals, sums, out=np.zeros(count), where=sums > 0)
        even = unplaced * self.totals / np.bincount(parts.polygon, areas, count)
        return np.array([factors, even])
