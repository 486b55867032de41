"""What lies behind the sensors: the domain, its materials and its flow."""

from itertools import product

import numpy as np
import pyvista as pv
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from PIL.Image import Image

from fem_oed.operators.domain import Grid
from fem_oed.report import style
from fem_oed.report.datasets import edges_of, mesh_of, segments, surface_of
from fem_oed.report.maps import sections, stamps
from fem_oed.report.maps.views import View
from fem_oed.report.wording import moment
from fem_oed.runtime.arrays import Array

_SPEEDS = LinearSegmentedColormap.from_list("speeds", style.SPEEDS)
_SHADES = LinearSegmentedColormap.from_list("shades", style.MATERIALS[:2])
_ARROW = 34  # pixels, at the highest speed
_SPACING = 62  # pixels between arrows


def legend(grid: Grid, speed_unit: str | None) -> list[Image]:
    """The legend's entries for `draw`."""
    entries = []
    if (speed := _speed(grid)) is not None:
        words, bar = f"Flow, up to {speed.max():.3g} {speed_unit or ''}".rstrip(), []
        if _shades_speed(grid, speed):
            words = f"Flow speed ({speed_unit})" if speed_unit else "Flow speed"
            bar = [stamps.colour_bar(_SPEEDS, (0, speed.max()), 240)]
        if grid.velocity_time is not None:
            words += f" at {moment(grid.velocity_time, grid.start)} (it changes)"
        key = stamps.marker("arrow", style.FLOW, _ARROW)
        entries.append(stamps.row([stamps.entry(key, words), *bar]))
    if grid.materials is not None:
        values = np.unique(grid.materials)
        row = [stamps.text("Materials, by diffusivity:")]
        if len(values) > len(style.MATERIALS):
            row.append(stamps.colour_bar(_SHADES, (values[0], values[-1]), 300))
        else:
            for value, colour in zip(values, style.MATERIALS, strict=False):
                row.append(stamps.entry(stamps.marker("square", colour, 32), f"{value:.3g}"))
        entries += row if len(row) > 4 else [stamps.row(row)]  # a long row must be free to wrap
    return entries


def draw(view: View, grid: Grid) -> None:
    """Draw the domain, coloured by material or else by speed, with arrows for the flow."""
    mesh, speed = mesh_of(grid), _speed(grid)
    oblique = view.frame.dimension == 3
    paint: dict = {"color": style.RULE if oblique else style.GROUND}
    parts = [mesh]
    if grid.materials is not None:
        values, kinds = np.unique(grid.materials, return_inverse=True)
        if len(values) > len(style.MATERIALS):
            mesh.cell_data["shade"] = grid.materials
            paint = {"scalars": "shade", "cmap": _SHADES, "clim": values[[0, -1]]}
        else:
            mesh.cell_data["shade"] = kinds
            colours = ListedColormap(style.MATERIALS[: len(values)])
            paint = {"scalars": "shade", "cmap": colours, "clim": (-0.5, len(values) - 0.5)}
            parts = [mesh.extract_cells(kinds == kind) for kind in range(len(values))]
    elif speed is not None and _shades_speed(grid, speed):
        mesh.point_data["speed"] = speed
        paint = {"scalars": "speed", "cmap": _SPEEDS, "clim": (0, speed.max())}
    is_cut = view.frame.level is not None
    if is_cut:
        beyond = edges_of(surface_of(mesh), closed=True)
        view.draw(beyond, -1, color=style.RULE, line_width=1.5, point_size=1.5)
    for part in parts:
        surface = sections.cut(part, view.frame) if is_cut else surface_of(part)
        if grid.dimension == 1:
            view.draw(surface, line_width=22, **paint)
        elif surface.n_cells:
            opacity = 1 if not oblique else 0.4 if len(parts) > 1 else 0.16
            view.draw(surface, opacity=opacity, **paint)
            outline = edges_of(surface, closed=oblique)
            view.draw(outline, 1, color=style.MUTED, line_width=1.5, point_size=1.5)
    if speed is not None and not oblique:
        _draw_flow(view, grid, float(speed.max()))


def _shades_speed(grid: Grid, speed: Array) -> bool:
    return grid.dimension == 2 and grid.materials is None and np.ptp(speed) > 1e-6 * speed.max()


def _speed(grid: Grid) -> Array | None:
    """The speed at the points, or None if nothing moves."""
    if grid.velocity is None or not grid.velocity.any():
        return None
    return np.linalg.norm(grid.velocity, axis=1)


def _draw_flow(view: View, grid: Grid, top_speed: float) -> None:
    # VTK's tolerances are absolute, so the flow is sampled in a unit box.
    unit, (low, high) = mesh_of(grid), view.frame.box
    origin, sides = unit.points.min(axis=0), np.ptp(unit.points, axis=0)
    sides = np.where(sides > 0, sides, 1)
    unit.points = (unit.points - origin) / sides
    unit.point_data["flow"] = grid.velocity
    pixels = (high - low) * view.frame.stretch / view.pixel
    counts = np.ceil(pixels / _SPACING)
    lattice = [(np.arange(n) + 0.5) / n if n else [0.0] for n in counts]
    places = low + np.array(list(product(*lattice))) * (high - low)
    probes = pv.PolyData((places - origin) / sides).sample(unit)
    found = probes["vtkValidPointMask"].astype(bool)
    points, flow = places[found], probes["flow"][found]
    if grid.dimension == 1:
        points += view.step((0, -40))

    seen = flow * view.frame.stretch @ view.frame.basis[:2].T
    length = np.linalg.norm(seen, axis=1, keepdims=True)
    # The root keeps slow regions readable beside fast ones.
    in_view = np.linalg.norm(flow[:, view.frame.axes], axis=1, keepdims=True)
    size = _ARROW * np.sqrt(in_view / top_speed)
    shown = (length > 0)[:, 0] & (size > 4)[:, 0]
    if not shown.any():
        return
    arrows = (seen * size)[shown] / length[shown]
    tips = points[shown] + view.step(arrows / 2)
    barb = 0.14 * arrows[:, ::-1] * (1, -1)
    tails = [tips - view.step(back) for back in (arrows, 0.3 * arrows + barb, 0.3 * arrows - barb)]
    lines = segments(np.vstack(tails), np.tile(tips, (3, 1)))
    view.draw(lines, 2, color=style.FLOW, line_width=1.4, opacity=1)
