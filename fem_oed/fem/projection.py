"""Between longitude and latitude, and the x and y of a map."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.errors import InputError

_WGS84 = "OGC:CRS84"  # GeoJSON's own, with the longitude first
_NEAR, _FAR = 3.0, 15.0  # degrees beyond a system's area; a country may use one UTM zone throughout
_DISTORTION = 0.01  # of a length
_STEP = 1.0  # metres on the ground, for derivatives


def utm_zone(lonlat: ArrayLike) -> str:
    """The code of the UTM zone that holds a point."""
    lon, lat = np.asarray(lonlat, dtype=float)
    return f"EPSG:{(32601 if lat >= 0 else 32701) + int((lon + 180) % 360 // 6)}"


def parse_crs(crs: Any) -> Any:
    """The horizontal part of whatever pyproj takes for a coordinate system."""
    import pyproj

    try:
        return pyproj.CRS(crs).to_2d()
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{str(crs)[:70]!r} is no known coordinate system. Give an EPSG code, such as "
            '"EPSG:32633" for UTM zone 33 north.'
        ) from None


def are_degrees(points: Array) -> bool:
    """Whether points could be longitudes and latitudes, in either order."""
    return bool((np.abs(points) <= 360).all())


class Projection:
    """The map on which x and y are measured. Longitudes and latitudes are degrees of WGS 84.

    Args:
        crs: A projected coordinate system: "EPSG:32633", WKT, a PROJ string or a `pyproj.CRS`.
    """

    def __init__(self, crs: Any) -> None:
        import pyproj

        self.crs = parse_crs(crs)
        self._name = f"{str(crs)[:40]} ({self.crs.name})".removesuffix(" (unknown)")
        if not self.crs.is_projected:
            raise InputError(
                f"{self._name} is not a map with lengths for x and y. Give a projected system, "
                'such as the site\'s UTM zone: "EPSG:326NN" in the north, "EPSG:327NN" in the '
                "south. Longitudes and latitudes are then converted to it."
            )
        self._transformer = pyproj.Transformer.from_crs(_WGS84, self.crs, always_xy=True)

    @staticmethod
    def of(crs: Any) -> "Projection | None":
        """That of a coordinate system, if there is one."""
        return crs if crs is None or isinstance(crs, Projection) else Projection(crs)

    def to_xy(self, lonlat: ArrayLike, extent: Array | None = None) -> Array:
        """The x and y of longitudes and latitudes, shape (n, 2).

        Args:
            lonlat: Points for which the system is made. Others are an error.
            extent: Two corners of the site, which help to tell if the two are swapped.
        """
        lonlat = _pairs(lonlat)
        fitting, swapped = self._fitting(lonlat, extent), self._fitting(lonlat[:, ::-1], extent)
        if (wrong := swapped & ~fitting).any():
            lon, lat = lonlat[wrong][0]
            place = "the mesh" if extent is not None else f"the area of {self._name}"
            raise InputError(
                f"longitude and latitude seem to be swapped: longitude {lon:.10g}, latitude "
                f"{lat:.10g} is outside {place}, and the reverse is inside. Exchange them; in "
                "GeoJSON the longitude comes first."
            )
        if (wrong := ~_on_earth(lonlat)).any():
            lon, lat = lonlat[wrong][0]
            raise InputError(
                f"longitude {lon:.10g}, latitude {lat:.10g} is no place on Earth. Give decimal "
                "degrees, and check that the two are not swapped."
            )
        xy = self._forward(lonlat)
        if (wrong := ~(self._in_area(lonlat, _FAR) & np.isfinite(xy).all(axis=1))).any():
            lon, lat = lonlat[wrong][0]
            raise InputError(
                f"longitude {lon:.10g}, latitude {lat:.10g} is far outside the area of "
                f"{self._name}. Check their signs and that they are not swapped, or use the crs "
                f'of that place, "{utm_zone((lon, lat))}".'
            )
        return xy

    def to_lonlat(self, xy: ArrayLike) -> Array:
        """The longitudes and latitudes of points of the map, shape (n, 2)."""
        xy = _pairs(xy)
        lonlat = _transformed(self._transformer, xy, "INVERSE")
        if (lost := ~np.isfinite(lonlat).all(axis=1)).any():
            x, y = xy[lost][0]
            raise InputError(f"({x:.10g}, {y:.10g}) is not on the map {self._name}. Check the crs.")
        return lonlat

    def converted(self, points: ArrayLike, crs: Any, *, back: bool = False) -> Array:
        """The x and y of points of another system; or with `back`, the reverse."""
        import pyproj

        transformer = pyproj.Transformer.from_crs(parse_crs(crs), self.crs, always_xy=True)
        return _transformed(transformer, _pairs(points), "INVERSE" if back else "FORWARD")

    def compass(self, xy: ArrayLike) -> Array:
        """Matrices whose columns are the map's unit vectors east and north, shape (n, 2, 2)."""
        jacobian = self._jacobian(self.to_lonlat(xy))
        return jacobian / np.linalg.norm(jacobian, axis=1, keepdims=True)

    def doubts(self, xy: ArrayLike) -> list[str]:
        """What the user should know before taking this for the map of a site at one point."""
        lonlat = self.to_lonlat(xy)
        if not self._in_area(lonlat, _FAR)[0]:
            lon, lat = lonlat[0]
            return [
                f"the mesh lies at longitude {lon:.4g}, latitude {lat:.4g}, far outside the area "
                f"of {self._name}. Check that its x and y are in that system."
            ]
        if (distortion := self._distortion(lonlat)[0]) > _DISTORTION:
            return [
                f"{self._name} changes lengths at the site by {distortion:.1%}. Its UTM zone, "
                f'"{utm_zone(lonlat[0])}", keeps them.'
            ]
        return []

    def _forward(self, lonlat: Array) -> Array:
        return _transformed(self._transformer, lonlat)

    def _jacobian(self, lonlat: Array) -> Array:
        """The change of x and y with a metre to the east, and with one to the north."""
        import pyproj

        earth, count, columns = pyproj.Geod(ellps="WGS84"), len(lonlat), []
        lon, lat = lonlat.T.tolist()
        for azimuth in (90.0, 0.0):
            moved = earth.fwd(lon, lat, [azimuth] * count, [_STEP] * count)[:2]
            with np.errstate(invalid="ignore"):
                columns.append(self._forward(np.column_stack(moved)) - self._forward(lonlat))
        return np.stack(columns, axis=2) / _STEP

    def _distortion(self, lonlat: Array) -> Array:
        metres = self.crs.axis_info[0].unit_conversion_factor
        return np.abs(metres * np.linalg.norm(self._jacobian(lonlat), axis=1) - 1).max(axis=1)

    def _in_area(self, lonlat: Array, margin: float) -> Mask:
        if (area := self.crs.area_of_use) is None:
            return np.ones(len(lonlat), dtype=bool)
        width = (area.east - area.west) % 360 or 360
        lon, lat = lonlat.T
        between = (area.south - margin <= lat) & (lat <= area.north + margin)
        return between & ((lon - area.west + margin) % 360 <= width + 2 * margin)

    def _fitting(self, lonlat: Array, extent: Array | None) -> Mask:
        """Which points are where one would expect them."""
        if extent is not None:
            xy = self._forward(lonlat)
            expected = ((extent[0] <= xy) & (xy <= extent[1])).all(axis=1)
        elif self.crs.area_of_use is None:
            expected = self._distortion(lonlat) < _DISTORTION
        else:
            expected = self._in_area(lonlat, _NEAR)
        return expected & _on_earth(lonlat)


def _transformed(transformer: Any, points: Array, direction: str = "FORWARD") -> Array:
    # Lists, as pyproj takes an array of one element for a number.
    return np.column_stack(transformer.transform(*points.T.tolist(), direction=direction))


def _on_earth(lonlat: Array) -> Mask:
    return (np.abs(lonlat) <= (360, 90)).all(axis=1)


def _pairs(points: ArrayLike) -> Array:
    pairs = np.atleast_2d(np.asarray(points, dtype=float))
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise InputError(f"points on a map must have the shape (n, 2), not {pairs.shape}.")
    return pairs
