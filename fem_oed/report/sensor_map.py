"""The picture of a design."""

import numpy as np
import pyvista as pv
from PIL.Image import Image

from fem_oed.report import backdrop, marks, stamps, style
from fem_oed.report.datasets import in_space, segments
from fem_oed.report.labels import place_labels, spread
from fem_oed.report.scenes import SensorScene
from fem_oed.report.sheets import open_sheet
from fem_oed.report.views import Frame, View
from fem_oed.runtime.arrays import Array

_LOWER, _UPPER = np.array([170, 100]), np.array([130, 50])  # margins in pixels
_WIDTH, _HEIGHT = 1150, 900  # the most that the domain takes


def sensor_map(scene: SensorScene, off_screen: bool | None) -> pv.Plotter:
    """Draw the domain, every site by its status, the design, the unknowns and the target."""
    grid, sites = scene.grid, in_space(scene.candidates)
    if grid:
        frame = Frame(np.vstack([in_space(grid.points), sites]), grid.dimension)
    else:
        margin = 0.06 * np.ptp(sites, axis=0)
        dimension = np.size(scene.candidates) // len(sites)
        frame = Frame(np.vstack([sites - margin, sites + margin]), dimension)
    marked = list(dict.fromkeys([*scene.chosen, *scene.fixed]))
    sensors = [i for i in marked if scene.names[i] is not None]
    across = 24 if len(sensors) <= 25 else 19
    chosen = stamps.marker("disc", style.CHOSEN, across)
    installed = stamps.marker("square", style.INSTALLED, across)
    labels = [stamps.text(_label(scene, i), across - 3, halo=3) for i in sensors]
    labels += marks.labels(scene.marks, across - 3)
    named = np.vstack([sites[sensors], marks.anchors(scene.marks)])
    row = _one_row(labels) if frame.dimension == 1 else []

    # A thin domain leaves its labels room above it.
    headroom = np.clip(8 * len(named), 140, 440)
    if row:
        headroom = _rise(row) + max(label.height for label in row)
    inner = frame.fit(_WIDTH, _HEIGHT) + 1e-6  # a line has no height
    size = np.ceil(np.maximum(inner, (720, headroom))) + _LOWER + _UPPER
    spare = size - _LOWER - _UPPER - inner
    corner = np.add(_LOWER, (spare[0] / 2, 20 if frame.dimension == 1 else 0))
    area = np.array([corner, corner + inner])

    legend = _legend(scene, chosen, installed) + marks.legend(scene.marks, across)
    legend += backdrop.legend(grid) if grid else []
    if scene.scenario is not None:
        legend.append(stamps.text(f"Scenario shown: {stamps.one_line(scene.scenario, 28)}"))
    plotter = open_sheet(scene.title, legend, size, off_screen)
    view = View(plotter, frame, size, area)
    if grid:
        backdrop.draw(view, grid)
        marks.draw_region(view, grid, scene.marks, filled=True)
    else:
        neighbours = np.nonzero(np.triu((frame.corners[:, None] != frame.corners).sum(axis=2) == 1))
        view.draw(segments(*frame.corners[np.array(neighbours)]), color=style.RULE, line_width=1.5)
    view.axes(frame.names, drop={1: 48, 2: 14, 3: 0}[frame.dimension])
    _draw_sites(view, sites, list(scene.forbidden))
    if not len(named):
        marks.draw_points(view, scene.marks, across + 4)
        return plotter
    for link in map(list, scene.links):
        colour = style.INSTALLED if link[0] in scene.fixed else style.CHOSEN
        view.draw(segments(sites[link[:-1]], sites[link[1:]]), 3, color=colour, line_width=3)
    if frame.dimension == 3:
        _draw_stems(view, named[: len(sensors)], style.CHOSEN)
        _draw_stems(view, named[len(sensors) :], style.UNKNOWN)

    pixels, sizes = view.pixels(named), np.array([label.size for label in row or labels])
    offsets: Array
    tips: Array
    if row:
        shifts = spread(pixels[:, 0], sizes[:, 0], 20, size[0] - 20) - pixels[:, 0]
        tips = np.column_stack([shifts, np.full(len(row), _rise(row))])
        offsets = tips + sizes * (0, 0.5)
    else:
        room = np.array([area[0] - 12, size - 4])
        offsets, tips = place_labels(
            pixels, sizes, across / 2 + 4 * bool(scene.marks.unknowns), room
        )
    for point, tip in zip(named, tips, strict=True):
        view.stamp(stamps.leader(*tip), point, tip / 2)
    marks.draw_points(view, scene.marks, across + 4)
    for i in sorted(set(marked) - set(sensors)):
        shape, colour = ("square", style.INSTALLED) if i in scene.fixed else ("disc", style.CHOSEN)
        view.stamp(stamps.marker(shape, colour, 15), sites[i])
    for i in sensors:
        view.stamp(installed if i in scene.fixed else chosen, sites[i])
    for point, label, offset in zip(named, row or labels, offsets, strict=True):
        view.stamp(label, point, offset)
    return plotter


def _one_row(labels: list[Image]) -> list[Image]:
    """The labels for one row above a line: level, else upright, else none if they cannot fit."""
    level = [label.crop((-4, 0, label.width + 4, label.height)) for label in labels]
    upright = [label.crop((0, 3, label.width, label.height - 3)) for label in labels]
    upright = [label.rotate(90, expand=True) for label in upright]
    rows = (row for row in (level, upright) if sum(label.width for label in row) < 1.15 * _WIDTH)
    return next(rows, [])


def _rise(row: list[Image]) -> float:
    """The height of a row of labels: the fuller it is, the more its leaders fan out."""
    return 28 + 0.06 * sum(label.width for label in row)


def _label(scene: SensorScene, index: int) -> str:
    """The site's name, or its index where no font has the name's letters."""
    name = stamps.one_line(scene.names[index] or "", 28)
    return name if name and stamps.font_for(name) else f"#{index}"


def _legend(scene: SensorScene, chosen: Image, installed: Image) -> list[Image]:
    read, free = ("Sites read", "All sites") if scene.grouped else ("Chosen", "Candidates")
    entries = [
        (chosen, read, len(set(scene.chosen) - set(scene.fixed))),
        (installed, "Installed", len(scene.fixed)),
        (stamps.marker("disc", style.MUTED, 10), free, len(scene.candidates)),
        (stamps.marker("cross", style.FORBIDDEN, 12), "Forbidden", len(scene.forbidden)),
    ]
    return [stamps.row([key, stamps.text(f"{what} ({n:,})")]) for key, what, n in entries if n]


def _draw_sites(view: View, sites: Array, forbidden: list[int]) -> None:
    across = float(np.clip(110 / np.sqrt(len(sites)), 3.5, 8))
    free = pv.PolyData(np.delete(sites, forbidden, axis=0))
    view.draw(free, 3, color=style.MUTED, point_size=across, render_points_as_spheres=True)
    if forbidden:
        arms = view.step(np.array([[1, 1], [1, -1]]) * 0.7 * across)[:, None]
        starts, ends = ((sites[forbidden] + sign * arms).reshape(-1, 3) for sign in (-1, 1))
        view.draw(segments(starts, ends), 3, color=style.FORBIDDEN, line_width=1 + across / 8)


def _draw_stems(view: View, points: Array, colour: str) -> None:
    """Lines down to the floor, without which depth cannot be read."""
    if not len(points):
        return
    feet = points.copy()
    feet[:, 2] = view.frame.box[0, 2]
    view.draw(segments(feet, points), 2, color=colour, line_width=1.2)
    view.draw(pv.PolyData(feet), 2, color=colour, point_size=7, render_points_as_spheres=True)
