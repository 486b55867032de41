"""Points of a case file, by x and y, by longitude and latitude, or by name."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fem_oed.case.messages import quoted, suggestion
from fem_oed.case.value_types import LonLat, Place
from fem_oed.fem.projection import Projection, are_degrees
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError

_FAR_FROM_ORIGIN = 1e4


@dataclass(frozen=True)
class Places:
    """Finds points in the mesh's coordinates.

    Attributes:
        extent: The mesh's lowest and highest coordinates, shape (2, dimension).
        projection: That of `mesh.crs`.
        named: The outline's points, by name.
    """

    extent: Array
    projection: Projection | None = None
    named: dict[str, Array] = field(default_factory=dict)

    def points(self, places: Sequence[Place]) -> Array:
        """Their coordinates, shape (n, dimension)."""
        dimension, points = self.extent.shape[1], list(map(self._coordinates, places))
        for i, point in enumerate(points):
            if len(point) != dimension:
                is_lonlat = isinstance(places[i], LonLat)
                form = ", ".join((("lon", "lat", "z") if is_lonlat else "xyz")[:dimension])
                raise InputError(
                    f"point {i} has {len(point)} coordinate(s), and the mesh is {dimension}D. "
                    f"Write each point as {f'{{ {form} }}' if is_lonlat else f'[{form}]'}."
                )
        return np.array(points, dtype=float).reshape(-1, dimension)

    def projected(self, lonlat: Array) -> Array:
        """The x and y of longitudes and latitudes, shape (n, 2)."""
        if self.projection is None:
            raise InputError(
                "longitudes and latitudes need mesh.crs, the coordinate system of x and y. Set "
                "it, or give x and y."
            )
        return self.projection.to_xy(lonlat, self.extent[:, :2])

    def _coordinates(self, place: Place) -> list[float]:
        if isinstance(place, str):
            return self._by_name(place)
        if isinstance(place, LonLat):
            xy = self.projected(np.array([[place.lon, place.lat]]))[0].tolist()
            return xy if place.z is None else [*xy, place.z]
        if self.projection and self._are_stray_degrees(np.array(place[:2])):
            raise InputError(
                f"{place} is taken as x and y, and is far from the mesh. Write degrees as "
                "{ lon = ..., lat = ... }."
            )
        return place

    def _are_stray_degrees(self, point: Array) -> bool:
        """Whether numbers are small enough for degrees, and the mesh is nowhere near such."""
        gap = np.abs(np.clip(0, *self.extent[:, :2])).max()
        return are_degrees(point) and bool(gap > _FAR_FROM_ORIGIN)

    def _by_name(self, name: str) -> list[float]:
        if name not in self.named:
            mend = "Only an outline names points, so give its coordinates."
            mend = suggestion(name, self.named) if self.named else mend
            raise InputError(f"there is no Point called {quoted(name)} in mesh.outline. {mend}")
        if len(found := self.named[name]) > 1:
            raise InputError(f"{len(found)} points are called {quoted(name)}. Name each apart.")
        return found[0].tolist()
