"""GeoJSON's features, as shapely's geometries in the mesh's coordinates."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape

from fem_oed.fem.projection import Projection, are_degrees, parse_crs, utm_zone
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError

_YES, _NO = ("true", "yes", "1", "1.0"), ("false", "no", "0", "0.0", "")


@dataclass(frozen=True)
class Feature:
    """Polygons, lines or points.

    Attributes:
        shape: A geometry in x and y, whose parts have one dimension.
        number: Its place in the file, from 1.
        name: Its property `name`, or "".
        is_hole: Its property `hole`.
    """

    shape: Any
    number: int
    name: str
    is_hole: bool

    @property
    def dim(self) -> int:
        """2 for polygons, 1 for lines and 0 for points."""
        return int(shapely.get_dimensions(self.shape))

    def __str__(self) -> str:
        return f"feature {self.name!r}" if self.name else f"feature {self.number}"


def read(path: Path, projection: Projection | None) -> tuple[list[Feature], list[str]]:
    """The features that have a geometry, and what the user should know."""
    document = _document(path)
    entries = document.get("features") if document["type"] == "FeatureCollection" else [document]
    if not isinstance(entries, list):
        raise InputError("its FeatureCollection has no list of features. Save it again.")
    features = [each for i, entry in enumerate(entries, 1) for each in _features(entry, i)]
    if not any(feature.dim == 2 for feature in features):
        raise InputError("it holds no Polygon. Draw the site as one; a closed line is not enough.")
    written = shapely.get_coordinates([feature.shape for feature in features])
    if not np.isfinite(written).all():
        raise InputError("a coordinate is NaN or infinite. Correct it.")
    convert, notes = _conversion(written, _stated_crs(document), projection)
    converted = [replace(each, shape=shapely.transform(each.shape, convert)) for each in features]
    for feature, original in zip(converted, features, strict=True):
        _check_valid(feature, original)
    return converted, notes


def _document(path: Path) -> dict[str, Any]:
    mend = "Export the layer as GeoJSON, in UTF-8."
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not GeoJSON ({error}). {mend}") from None
    if not isinstance(document, dict) or document.get("type") in (None, "Topology"):
        raise InputError(f"it is JSON, but not GeoJSON. {mend}")
    return document


def _features(entry: Any, number: int) -> list[Feature]:
    """One for each member of a GeometryCollection."""
    try:
        geometry = entry["geometry"] if entry["type"] == "Feature" else entry
        with np.errstate(invalid="ignore"):
            whole = shapely.force_2d(shape(geometry)) if geometry else shapely.Point()
        given = (entry.get("properties") or {}).items()
        properties = {key.lower(): str(value).strip() for key, value in given if value is not None}
    except (shapely.errors.ShapelyError, ValueError, LookupError, TypeError, AttributeError) as why:
        raise InputError(
            f"feature {number} is not valid GeoJSON ({why}). Check its type, and how deep its "
            "coordinates are nested."
        ) from None
    if (hole := properties.get("hole", "").lower()) not in _YES + _NO:
        raise InputError(f"feature {number} has {hole!r} for 'hole'. Write true or false.")
    parts = whole.geoms if whole.geom_type == "GeometryCollection" else [whole]
    name = properties.get("name", "")
    return [Feature(part, number, name, hole in _YES) for part in parts if not part.is_empty]


def _stated_crs(document: dict[str, Any]) -> Any:
    """The member `crs` has left the standard, but GIS programs still write it."""
    if not (member := document.get("crs")):
        return None
    try:
        return parse_crs(member if isinstance(member, str) else member["properties"]["name"])
    except (LookupError, TypeError):
        raise InputError("its member 'crs' names no system. Correct or remove it.") from None


def _conversion(
    written: Array, stated: Any, projection: Projection | None
) -> tuple[Callable[[Array], Array], list[str]]:
    """From the file's coordinates to the mesh's."""
    if projection is None:
        if _seem_degrees(written) and (stated is None or stated.is_geographic):
            raise InputError(
                "its coordinates seem to be longitudes and latitudes. Give the crs of a map for "
                f'them, such as their UTM zone: crs = "{utm_zone(written[0])}". If they are '
                "lengths, move the origin to the site."
            )
        return np.asarray, []
    if stated is not None and not stated.equals("OGC:CRS84", ignore_axis_order=True):
        if not np.isfinite(projection.converted(written, stated)).all():
            raise InputError(f"its coordinates are not in {stated.name}, as its 'crs' says.")
        if stated.is_geographic:
            projection.to_xy(written)  # to refuse a swap
        return partial(projection.converted, crs=stated), []
    if stated is None and not are_degrees(written):
        note = f"its coordinates are not degrees, and are taken to be in {projection.crs.name}."
        return np.asarray, [note]
    return projection.to_xy, []


def _seem_degrees(points: Array) -> bool:
    """A site spans a fraction of a degree, and lies many times that far from 0° 0°."""
    width, offset = np.ptp(points, axis=0).max(), np.abs(points).min(axis=0).max()
    return are_degrees(points) and width < 1 and offset > 10 * width


def _check_valid(feature: Feature, original: Feature) -> None:
    if feature.shape.is_valid:
        return
    # The user needs the place in the file's coordinates.
    reason = shapely.is_valid_reason((feature if original.shape.is_valid else original).shape)
    cause, _, place = reason.lower().rstrip("]").partition("[")
    near = ", ".join(f"{float(coordinate):.10g}" for coordinate in place.split()[:2])
    if "self-intersection" in cause:
        raise InputError(
            f"the polygon of {feature} crosses itself at ({near}). List each ring's corners in "
            "order round it, and keep the holes apart and inside."
        )
    raise InputError(f"{feature} is not a valid shape: {cause}, at ({near}). Correct it.")
