"""The sources, the unknowns and the target, drawn over a picture of the domain."""

from collections.abc import Callable, Sequence

import numpy as np
import pyvista as pv
from PIL.Image import Image

from fem_oed.operators.domain import Grid
from fem_oed.report import style
from fem_oed.report.datasets import edges_of, in_space, mesh_of, segments, surface_of
from fem_oed.report.maps import sections, stamps
from fem_oed.report.maps.names import Name
from fem_oed.report.maps.views import View
from fem_oed.report.scenes import Marks
from fem_oed.runtime.arrays import Array

Lift = Callable[[Array], Array]  # moves points of a line onto a graph's curve

_MOST_RINGS = 12  # more target points than this are dots
_RING = 12  # pixels by which a ring is wider than the marker in it
_SOURCE = "#8a5a00"


def legend(marks: Marks, across: int) -> list[Image]:
    """The legend's entries, for markers `across` pixels wide."""
    entries, unknowns = [], _located(marks)
    for shape, colour, what, places in (
        ("triangle", _SOURCE, "Known source", marks.sources),
        ("diamond", style.UNKNOWN, "Unknown", unknowns),
    ):
        if places:
            words = f"{what}s ({len(places):,})" if len(places) > 1 else what
            entries.append(stamps.entry(stamps.marker(shape, colour, across), words))
        if spread := [name for name, points in places.items() if len(points) > 1]:
            key = stamps.marker("plus", colour, 16)
            entries.append(stamps.entry(key, f"Extent of {_listed(spread)}"))
    if everywhere := [name for name in marks.unknowns if name not in unknowns]:
        words = f"Unknown, with no one place: {_listed(everywhere)}"
        entries.append(stamps.text(words, colour=style.UNKNOWN))
    target = _ring(across)
    if _are_dots(marks):
        target = stamps.marker("square", style.TARGET, 18)
    if marks.target_unknowns:
        words = f"Target: {_listed(marks.target_unknowns)}"
        is_drawn = any(name in unknowns for name in marks.target_unknowns)
        entries.append(
            stamps.entry(target, words) if is_drawn else stamps.text(words, colour=style.TARGET)
        )
    if marks.target_points is not None:
        count = len(marks.target_points)
        entries.append(
            stamps.entry(target, f"Target points ({count:,})" if count > 1 else "Target")
        )
    if marks.target_cells is not None:
        entries.append(stamps.entry(stamps.marker("frame", style.TARGET, across), "Target region"))
    return entries


def focus(grid: Grid | None, marks: Marks) -> Array | None:
    """The middle of the target; None if it has no place."""
    if grid is not None and marks.target_cells is not None and marks.target_cells.any():
        return in_space(grid.points)[grid.cells[marks.target_cells]].mean(axis=(0, 1))
    rings = _ringed(marks)
    return _anchor(rings) if len(rings) else None


def draw_region(view: View, grid: Grid, marks: Marks, *, filled: bool) -> None:
    """Outline the target's cells, and tint them if `filled`. On a line they get a bar below."""
    if marks.target_cells is None or not marks.target_cells.any():
        return
    if grid.dimension == 1:
        ends = in_space(grid.points)[grid.cells[marks.target_cells, :2]]
        ends[:, :, 1] = view.frame.box[0, 1]
        ends += view.step((0, -20 if view.frame.dimension == 1 else 4))
        view.draw(segments(ends[:, 0], ends[:, 1]), 2, color=style.TARGET, line_width=7)
        return
    cells = mesh_of(grid).extract_cells(marks.target_cells)
    patch = surface_of(cells) if view.frame.level is None else sections.cut(cells, view.frame)
    if not patch.n_cells:
        _draw_bounds(view, cells.points)
        return
    outline = edges_of(patch, closed=view.frame.dimension == 3)
    if filled:
        view.draw(patch, 0.5, color=style.TARGET, opacity=0.2)
    else:
        # A white rim keeps the line in sight on any colour of a field.
        view.draw(outline, 1.2, color="white", line_width=5, point_size=1)
    view.draw(outline, 1.5, color=style.TARGET, line_width=3, point_size=1)


def _draw_bounds(view: View, points: Array) -> None:
    """A dashed box round a region that the view's plane misses."""
    low, high = points.min(axis=0), points.max(axis=0)
    for axis in view.frame.axes:
        corner = np.where(np.arange(3) == axis, high, low)
        sections.draw_dashes(view, low, corner, style.TARGET)
        sections.draw_dashes(view, corner, high, style.TARGET)


def draw_points(
    view: View, marks: Marks, across: int, lift: Lift = np.asarray, *, extents: bool = True
) -> None:
    """Mark the sources, the unknowns and the target's points."""
    rings = lift(_ringed(marks))
    if _are_dots(marks):
        _draw_dots(view, rings, style.TARGET, np.clip(200 / np.sqrt(len(rings)), 5, across / 2))
    else:
        for point in rings:
            view.stamp(_ring(across + _RING), point)
    for shape, colour, places in (
        ("triangle", _SOURCE, marks.sources),
        ("diamond", style.UNKNOWN, _located(marks)),
    ):
        for points in map(in_space, places.values()):
            if extents and len(points) > 1:
                _draw_pluses(view, lift(points), colour, 0.36 * across)
            view.stamp(stamps.marker(shape, colour, across), lift(_anchor(points)[None])[0])


def markers(marks: Marks, across: int, lift: Lift = np.asarray) -> tuple[Array, Array]:
    """The positions and radii of the markers of `draw_points`, which no name may cover."""
    rings = _ringed(marks)
    rings = rings[: 0 if _are_dots(marks) else None]
    places = [*marks.sources.values(), *_located(marks).values()]
    points = np.vstack([rings, *(_anchor(in_space(points)) for points in places)])
    return lift(points), (across + _RING * (np.arange(len(points)) < len(rings))) / 2


def names(marks: Marks, lift: Lift = np.asarray) -> list[Name]:
    """Those of the sources, the unknowns and the target's points."""
    places = [(name, points, _SOURCE) for name, points in marks.sources.items()]
    places += [(name, points, style.UNKNOWN) for name, points in _located(marks).items()]
    if marks.target_points is not None:
        points = marks.target_points
        places += [(name, points[[i]], style.TARGET) for i, name in marks.target_names.items()]
    return [
        Name(lift(_anchor(in_space(points))[None])[0], name, "mark", colour)
        for name, points, colour in places
    ]


def _located(marks: Marks) -> dict[str, Array]:
    """The unknowns that have a place, with their points in space."""
    return {
        name: in_space(points)
        for name, points in marks.unknowns.items()
        if points is not None and len(points)
    }


def _ringed(marks: Marks) -> Array:
    """The target's points and the places of its unknowns, shape (n, 3)."""
    located = _located(marks)
    rings = [_anchor(located[name]) for name in marks.target_unknowns if name in located]
    points = np.empty(0) if marks.target_points is None else marks.target_points
    return np.vstack([in_space(points), *rings])


def _are_dots(marks: Marks) -> bool:
    return marks.target_points is not None and len(marks.target_points) > _MOST_RINGS


def _anchor(points: Array) -> Array:
    """The point nearest the middle, which itself may lie off a bent boundary."""
    distances = np.linalg.norm(points - points.mean(axis=0), axis=1)
    # Of equally near ones it is the first, so that rounding on other ranks cannot move it.
    return points[np.argmax(distances <= distances.min() + 1e-6 * distances.max())]


def _listed(names: Sequence[str]) -> str:
    return stamps.one_line(", ".join(names), 50)


def _ring(across: int) -> Image:
    return stamps.marker("ring", style.TARGET, across)


def _draw_dots(view: View, points: Array, colour: str, across: float) -> None:
    """Square dots with a white rim, as one data set however many they are."""
    for paint, size, layer in (("white", across + 2, 2.2), (colour, across, 2.3)):
        view.draw(pv.PolyData(points), layer, color=paint, point_size=size)


def _draw_pluses(view: View, points: Array, colour: str, across: float) -> None:
    """An extent, in a shape that no site has, with a white rim."""
    # Pluses that touch would merge into a blot: one is kept in each square of a lattice.
    squares = np.floor(view.pixels(points) / (1.6 * across))
    points = points[np.unique(squares, axis=0, return_index=True)[1]]
    for paint, rim, layer in (("white", 1.5, 2.5), (colour, 0, 2.6)):
        arms = view.step(np.eye(2) * (across + rim) / 2)[:, None]
        starts, ends = ((points + sign * arms).reshape(-1, 3) for sign in (-1, 1))
        view.draw(segments(starts, ends), layer, color=paint, line_width=1.8 + rim)
