"""A site's outline: its polygon with holes, and the lines, zones and points that have names."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.ops import substring

from fem_oed.fem.formats import geojson
from fem_oed.fem.formats.geojson import Feature
from fem_oed.fem.projection import Projection
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.errors import InputError

# Shares of the site's diagonal.
_ROUNDING = 1e-8
_SAME = 2e-4  # lines this close are one: coordinates are rounded, and a map bends straight edges
_BESIDE = 1e-2  # a line this close to the boundary was traced along it by hand


@dataclass(frozen=True)
class Outline:
    """Faces and straight edges that meet only at their ends.

    Attributes:
        faces: Polygons that tile the site.
        edges: The ends of each, shape (edges, 2, 2). Some lie within a face.
        zones: The faces of each name.
        lines: The edges of each name.
        points: The positions of each name, shape (n, 2).
        notes: What the user should know.
    """

    faces: list[Any]
    edges: Array
    zones: dict[str, Mask]
    lines: dict[str, Mask]
    points: dict[str, Array]
    notes: list[str]

    @property
    def area(self) -> float:
        """That of the site, without its holes."""
        return float(shapely.area(self.faces).sum())


def segments_of(lines: Any) -> Array:
    """The ends of the straight pieces of some lines or rings, shape (pieces, 2, 2)."""
    corners, line = shapely.get_coordinates(shapely.get_parts(lines), return_index=True)
    return np.stack([corners[:-1], corners[1:]], axis=1)[line[:-1] == line[1:]]


def read(path: Path, projection: Projection | None) -> Outline:
    """The outline in a GeoJSON file."""
    features, notes = geojson.read(path, projection)
    site, others = _site_and_others(features)
    diagonal = _diagonal(site.shape)
    if unnamed := [str(each.number) for each in others if not (each.name or each.is_hole)]:
        notes.append(
            f"feature(s) {', '.join(unnamed[:12])}{', ...' * (len(unnamed) > 12)} have no name, "
            'and are ignored. Give each the property "name", or a building "hole": true.'
        )
    polygon = shapely.remove_repeated_points(site.shape, _ROUNDING * diagonal)
    drawing = _Drawing(polygon, diagonal)
    cut_out = [drawing.add_hole(each) for each in others if each.is_hole]
    named = [drawing.add(each) for each in others if each.name and each.dim and not each.is_hole]
    faces, edges = drawing.faces_and_edges()

    parts = shapely.get_parts(polygon)
    holes = [ring for part in parts for ring in part.interiors] + [h.shape for h in cut_out]
    lines = {"outer": drawing.along(edges, shapely.MultiLineString([p.exterior for p in parts]))}
    lines |= {f"hole{i}": drawing.along(edges, hole) for i, hole in enumerate(holes, 1)}
    if holes:
        lines["holes"] = np.any(list(lines.values())[1:], axis=0)

    own_lines: dict[str, Mask] = {}
    zones = {name: np.ones(len(faces), dtype=bool) for name in ("outline", site.name) if name}
    for feature in cut_out + named:
        along = drawing.along(edges, feature.shape)
        within = shapely.contains(feature.shape, shapely.point_on_surface(faces))
        within &= feature.dim == 2
        if not (along.any() or within.any()):
            raise InputError(f"{feature} lies outside the site, or in a hole. Move or remove it.")
        if feature.name:
            own_lines[feature.name] = own_lines.get(feature.name, False) | along
            zones[feature.name] = zones.get(feature.name, False) | within
        kept = np.linalg.norm(np.diff(edges[along], axis=1), axis=2).sum() / feature.shape.length
        if feature.dim == 1 and kept < 0.99:
            notes.append(f"{1 - kept:.0%} of {feature} lies outside the site, and is left out.")
    return Outline(faces, edges, zones, lines | own_lines, _points(others), notes + drawing.notes)


def _diagonal(shape: Any) -> float:
    left, bottom, right, top = shape.bounds
    return float(np.hypot(right - left, top - bottom))


def _site_and_others(features: list[Feature]) -> tuple[Feature, list[Feature]]:
    """The site is the polygon called "outline", or else the one that holds all others."""
    for feature in features:
        if feature.is_hole and feature.dim < 2:
            raise InputError(f"{feature} is marked as a hole, but is no polygon. Draw it as one.")
        if feature.name == "all":
            raise InputError(f"{feature} has the name of the whole boundary. Rename it.")
    polygons = [each for each in features if each.dim == 2 and not each.is_hole]
    if not polygons:
        raise InputError("all its polygons are marked as holes. Add one for the site.")
    if called := [each for each in polygons if each.name.lower() == "outline"]:
        if len(called) > 1:
            raise InputError('several polygons have the name "outline". Merge or rename them.')
        site = called[0]
    else:
        site = max(polygons, key=lambda each: each.shape.area)
        filled = shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(site.shape)))
        around = shapely.union_all(filled).buffer(_SAME * _diagonal(site.shape))
        if beyond := [each for each in polygons if not around.covers(each.shape)]:
            raise InputError(
                f"{beyond[0]} reaches beyond the largest polygon, {site}, so it is not clear which "
                'is the site. Give the site the name "outline", or merge the polygons into one.'
            )
    return site, [each for each in features if each is not site]


def _points(features: list[Feature]) -> dict[str, Array]:
    shapes: dict[str, list[Any]] = {}
    for feature in features:
        if feature.dim == 0 and feature.name:
            shapes.setdefault(feature.name, []).append(feature.shape)
    return {name: shapely.get_coordinates(own) for name, own in shapes.items()}


def _curves(shape: Any) -> Any:
    return shape.boundary if shapely.get_dimensions(shape) == 2 else shape


class _Drawing:
    """The site's rings, to which features are added so that those which touch share corners.

    Attributes:
        notes: What the user should know.
    """

    def __init__(self, site: Any, diagonal: float) -> None:
        self._region, self._lines, self._diagonal = site, site.boundary, diagonal
        self.notes: list[str] = []

    def add_hole(self, feature: Feature) -> Feature:
        """Cut a polygon out. Returns it as it was drawn."""
        feature = self.add(feature)
        self._region = self._region.difference(feature.shape)
        if self._region.is_empty:
            raise InputError(f"the hole {feature} leaves nothing of the site. Correct it.")
        return feature

    def add(self, feature: Feature) -> Feature:
        """Draw a line, or a polygon's rings. Returns the feature as it was drawn."""
        rounding, same = _ROUNDING * self._diagonal, _SAME * self._diagonal
        shape = self._traced(feature) if feature.dim == 1 else feature.shape
        shape = shapely.remove_repeated_points(shape, rounding)
        shape = shapely.snap(shapely.transform(shape, self._onto_lines), self._lines, same)
        if not shape.is_valid:
            raise InputError(f"{feature} is too small beside other lines. Enlarge or remove it.")
        self._lines = shapely.union(shapely.snap(self._lines, shape, rounding), _curves(shape))
        return replace(feature, shape=shape)

    def faces_and_edges(self) -> tuple[list[Any], Array]:
        """Those that are part of the site."""
        lines = shapely.node(self._lines)
        faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))
        faces = faces[shapely.contains(self._region, shapely.point_on_surface(faces))]
        edges = segments_of(lines)
        site = shapely.union_all(faces)
        shapely.prepare(site)
        kept = shapely.dwithin(site, shapely.points(edges.mean(axis=1)), _ROUNDING * self._diagonal)
        return list(faces), edges[kept]

    def along(self, edges: Array, shape: Any) -> Mask:
        """Which edges lie on a line, or on a polygon's rings."""
        curves, middles = _curves(shape), shapely.points(edges.mean(axis=1))
        shapely.prepare(curves)
        return shapely.dwithin(curves, middles, _ROUNDING * self._diagonal)

    def _onto_lines(self, corners: Array) -> Array:
        """Corners that all but lie on what is drawn, moved onto it."""
        links = shapely.shortest_line(shapely.points(corners), self._lines)
        is_near = shapely.length(links) <= _SAME * self._diagonal
        return np.where(is_near[:, None], shapely.get_coordinates(links)[1::2], corners)

    def _traced(self, feature: Feature) -> Any:
        """A feature's lines, with the boundary itself in place of those that follow it."""
        rings = shapely.get_parts(self._region.boundary)
        reach, lines, gaps = _BESIDE * self._diagonal, [], [0.0]
        for line in shapely.get_parts(shapely.line_merge(feature.shape)):
            samples = shapely.points(shapely.get_coordinates(line.segmentize(reach)))
            distances = shapely.distance(rings[:, None], samples).max(axis=1)
            stretch = _stretch(rings[distances.argmin()], line)
            if distances.min() <= reach and 0.5 < stretch.length / line.length < 2:
                lines += list(shapely.get_parts(stretch))
                gaps.append(distances.min())
            else:
                lines.append(line)
        if max(gaps) > _SAME * self._diagonal:
            self.notes.append(
                f"{feature} runs up to {max(gaps):.3g} from the boundary, and is taken to name the "
                "stretch beside it."
            )
        return shapely.MultiLineString(lines)


def _stretch(ring: Any, line: Any) -> Any:
    """The part of a ring between a line's ends, on the side of the line's middle."""
    if line.is_closed:
        return ring
    first, middle, last = ring.project(line.interpolate([0, 0.5, 1], normalized=True))
    low, high = sorted([first, last])
    spans = [(low, high)] if low <= middle <= high else [(high, ring.length), (0, low)]
    least = _ROUNDING * ring.length
    return shapely.MultiLineString([substring(ring, a, b) for a, b in spans if b - a > least])
