"""Finding the model's points in the grid of a netCDF variable, on one rank."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_oed.fem.formats.netcdf import Variable, attribute, axis_values, numbers
from fem_oed.fem.projection import Projection
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import InputError

_ROUNDING = 1e-6  # of a grid's cell
_NEWTON_STEPS = 30
_METRES = {"km": 1e3, "kilometers": 1e3, "kilometres": 1e3}
_METRES |= dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0)


@dataclass(frozen=True)
class Bracket:
    """Where points lie along one dimension of a grid.

    Attributes:
        sides: The indices on either side of each, shape (n, 2).
        share: The weight of the second.
    """

    sides: Indices
    share: Array


@dataclass(frozen=True)
class Located:
    """Points in a grid.

    Attributes:
        brackets: By the name of each dimension in space.
        directions: The unit vectors of the grid's own axes on the mesh, as the columns of
            matrices (n, 2, 2). None if they are the mesh's.
        kind: "lonlat", "curved" (by 2D longitudes and latitudes) or "map" (by x and y).
    """

    brackets: dict[str, Bracket]
    directions: Array | None
    kind: str


def locate(
    variable: Variable, points: Array, projection: Projection | None, scale: float, vertical: bool
) -> Located:
    """Find points of shape (n, dimension). A third coordinate counts only if `vertical`."""
    coordinates, axes = variable.coordinates, "xy"[: points.shape[1]]
    has_degrees, has_axes = {"lon", "lat"} <= coordinates.keys(), set(axes) <= coordinates.keys()
    own_crs = variable.crs() if projection and has_axes else None
    if projection and has_degrees and not (own_crs and own_crs.is_projected):
        by_degrees = _regular if coordinates["lon"].ndim == 1 else _curved
        located = by_degrees(coordinates["lon"], coordinates["lat"], points[:, :2], projection)
    elif has_axes:
        located = _on_map([coordinates[k] for k in axes], points[:, :2], projection, own_crs, scale)
    elif has_degrees:
        raise InputError(
            "its grid is in longitude and latitude, which needs the crs of the mesh. Set mesh.crs."
        )
    else:
        raise InputError(
            f"{variable.name!r} has the dimensions ({', '.join(variable.data.dimensions)}), with "
            f"no coordinates called {' and '.join(axes)}, or lon and lat. Add or rename them."
        )
    if len(located.brackets) < len(axes):
        raise InputError(f"{variable.name!r} is given at scattered points. Put it on a grid.")
    if vertical:
        z = coordinates["z"]
        located.brackets[z.dimensions[0]] = _bracket(z, scale * _heights(z), points[:, 2])
    return located


def _heights(z: Any) -> Array:
    positive, units = attribute(z, "positive").lower(), attribute(z, "units").lower()
    if units and units not in _METRES:
        raise InputError(f"its {z.name!r} is in {units!r}, not a height. Select one level.")
    is_depth = positive == "down" or (not positive and z.name.lower() == "depth")
    return axis_values(z) * _METRES.get(units, 1.0) * (-1 if is_depth else 1)


def _bracket(
    coordinate: Any, values: Array, sought: Array, order: Indices | None = None
) -> Bracket:
    """Along a coordinate whose `values` have the indices `order` in the file."""
    order = np.arange(len(values)) if order is None else order
    if values[0] > values[-1]:
        values, order = values[::-1], order[::-1]
    if (np.diff(values) <= 0).any():
        raise InputError(f"its {coordinate.name!r} neither only rises nor only falls. Sort it.")
    digits = np.finfo(coordinate.dtype if coordinate.dtype.kind == "f" else float).eps
    slack = _ROUNDING * np.ptp(values) / len(values) + digits * np.abs(values).max()
    if sought.min() < values[0] - slack or sought.max() > values[-1] + slack:
        raise InputError(
            f"its grid does not cover the site: its {coordinate.name!r} runs from {values[0]:.8g} "
            f"to {values[-1]:.8g}, and the mesh from {sought.min():.8g} to {sought.max():.8g}. "
            "Take a larger part of the data, or check the coordinates."
        )
    place = np.interp(sought, values, np.arange(len(values)))
    first = np.floor(place).astype(int)
    second = np.minimum(first + 1, len(values) - 1)
    return Bracket(order[np.column_stack([first, second])], place - first)


def _regular(lon: Any, lat: Any, xy: Array, projection: Projection) -> Located:
    """In a grid of meridians and parallels, whose longitudes may start anywhere."""
    if lon.dimensions == lat.dimensions:
        return Located({}, None, "lonlat")
    east, north = projection.to_lonlat(xy).T
    values = np.unwrap(axis_values(lon), period=360)
    order = np.argsort(values)
    values = values[order]
    gaps = np.diff(values, append=values[0] + 360)
    if len(values) > 2 and 0 < gaps[-1] < 1.5 * np.median(gaps):  # it goes round the Earth
        values, order = np.append(values, values[0] + 360), np.append(order, order[0])
    middle = (values[0] + values[-1]) / 2
    east = (east - middle + 180) % 360 + middle - 180
    brackets = {
        lon.dimensions[0]: _bracket(lon, values, east, order),
        lat.dimensions[0]: _bracket(lat, axis_values(lat), north),
    }
    return Located(brackets, projection.compass(xy), "lonlat")


def _on_map(
    axes: list[Any], xy: Array, projection: Projection | None, own_crs: Any, scale: float
) -> Located:
    """In a grid of x and y: those of its own system if it has one, and else the mesh's."""
    directions, system = None, own_crs or (projection and projection.crs)
    if own_crs and projection:
        here, *moved = (
            projection.converted(xy + step, own_crs, back=True) for step in ([0, 0], [1, 0], [0, 1])
        )
        directions = _unit_columns(np.linalg.inv(np.stack([x - here for x in moved], axis=2)))
        xy, scale = here, 1.0
    brackets = {}
    for axis, sought in zip(axes, xy.T, strict=True):
        factor, metres = scale, _METRES.get(attribute(axis, "units").lower())
        if system and system.is_projected and metres:
            factor = metres / system.axis_info[0].unit_conversion_factor
        brackets[axis.dimensions[0]] = _bracket(axis, factor * axis_values(axis), sought)
    return Located(brackets, directions, "map")


def _curved(lon: Any, lat: Any, xy: Array, projection: Projection) -> Located:
    """In a grid with a longitude and a latitude for each node, by Newton's method on indices."""
    from scipy.spatial import KDTree

    if lon.dimensions != lat.dimensions or min(lon.shape[-2:]) < 2:
        raise InputError(f"its {lon.name!r} and {lat.name!r} form no grid. Save it again.")
    first_time = (0,) * (lon.ndim - 2) + (...,)
    lonlat = np.stack([numbers(lon, first_time), numbers(lat, first_time)], axis=-1)
    known = np.argwhere(np.isfinite(lonlat).all(axis=-1))
    # On the sphere, as the far parts of a large grid are not on the site's map.
    tree = KDTree(_on_sphere(lonlat[tuple(known.T)]), balanced_tree=False)
    sought = projection.to_lonlat(xy)
    place = known[tree.query(_on_sphere(sought))[1]].astype(float)
    last = np.array(lonlat.shape[:2]) - 1
    low = np.maximum(place.min(axis=0) - 4, 0).astype(int)
    high = np.minimum(place.max(axis=0) + 4, last).astype(int)
    window = lonlat[low[0] : high[0] + 1, low[1] : high[1] + 1]
    nodes = projection.converted(window.reshape(-1, 2), "OGC:CRS84").reshape(window.shape)

    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            cell = np.clip(np.floor(np.nan_to_num(place)), low, high - 1).astype(int)
            position, slopes = _bilinear(nodes, cell - low, place - cell)
            step = np.linalg.solve(_invertible(slopes), (xy - position)[..., None])[..., 0]
            place += step
            if (np.abs(step) < _ROUNDING**2).all():
                break
    is_inside = (np.abs(step) < _ROUNDING) & (np.abs(place - cell - 0.5) <= 0.5 + _ROUNDING)
    if len(lost := np.flatnonzero(~is_inside.all(axis=1))):
        raise InputError(
            f"its grid does not cover the site: longitude {sought[lost[0], 0]:.8g}, latitude "
            f"{sought[lost[0], 1]:.8g} is outside it. Take a larger part of the data, or check the "
            "coordinates."
        )
    brackets = {
        name: Bracket(cell[:, [k]] + [0, 1], (place - cell)[:, k].clip(0, 1))
        for k, name in enumerate(lon.dimensions[-2:])
    }
    return Located(brackets, _unit_columns(slopes[..., ::-1]), "curved")  # x is the last dimension


def _bilinear(nodes: Array, cell: Indices, local: Array) -> tuple[Array, Array]:
    """Positions within cells, and their derivatives along the two indices."""
    (i, j), s, t = cell.T, local[:, :1], local[:, 1:]
    origin = nodes[i, j]
    first, second = nodes[i + 1, j] - origin, nodes[i, j + 1] - origin
    twist = nodes[i + 1, j + 1] - origin - first - second
    slopes = np.stack([first + t * twist, second + s * twist], axis=2)
    return origin + s * first + t * second + s * t * twist, slopes


def _invertible(slopes: Array) -> Array:
    """With NaN for a collapsed cell, which then holds no point."""
    return np.where((np.linalg.det(slopes) == 0)[:, None, None], np.nan, slopes)


def _on_sphere(lonlat: Array) -> Array:
    lon, lat = np.radians(lonlat).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _unit_columns(matrices: Array) -> Array:
    return matrices / np.linalg.norm(matrices, axis=1, keepdims=True)
