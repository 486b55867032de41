"""The picture of a design."""

import numpy as np
import pyvista as pv
from PIL.Image import Image

from fem_oed.report import backdrop, stamps, style
from fem_oed.report.datasets import in_space, segments
from fem_oed.report.labels import place_labels
from fem_oed.report.scenes import SensorScene
from fem_oed.report.sheets import open_sheet
from fem_oed.report.views import Frame, View
from fem_oed.runtime.arrays import Array

_LOWER, _UPPER = np.array([170, 100]), np.array([110, 50])  # margins in pixels


def sensor_map(scene: SensorScene, off_screen: bool | None) -> pv.Plotter:
    """Draw the domain, every site by its status, and the design with its names."""
    grid, sites = scene.grid, in_space(scene.candidates)
    dimension = grid.dimension if grid else np.size(scene.candidates) // len(sites)
    margin = 0 if grid else 0.06 * np.ptp(sites, axis=0)
    frame = Frame(
        np.vstack([in_space(grid.points) if grid else sites - margin, sites + margin]), dimension
    )
    sensors = list(dict.fromkeys([*scene.chosen, *scene.fixed]))
    inner = frame.fit(1150, 900)
    # A thin domain leaves its labels room on either side.
    least = np.array([720, np.clip(8 * len(sensors), 140, 440)])
    size = np.ceil(np.maximum(inner, least)) + _LOWER + _UPPER
    if dimension == 1:
        size[1] -= 40
    centre = (size + _LOWER - _UPPER) / 2
    if inner[1] < least[1]:
        centre[1] = _LOWER[1] + inner[1] / 2 + (20 if dimension == 1 else 0)
    area = np.array([centre - inner / 2, centre + inner / 2])
    area[1, 1] += 1e-6  # a line has no height

    across = 24 if len(sensors) <= 25 else 19
    chosen = stamps.marker("disc", style.CHOSEN, across)
    installed = stamps.marker("square", style.INSTALLED, across)
    legend = _legend(scene, chosen, installed) + (backdrop.legend(grid) if grid else [])
    plotter = open_sheet(scene.title, legend, size, off_screen)
    view = View(plotter, frame, size, area)
    if grid:
        backdrop.draw(view, grid)
    elif dimension != 2:
        outline = pv.PolyData(frame.corners).outline()
        view.draw(outline, color=style.RULE, line_width=1.5)
    names = [
        n if s == 1 else f"{n} (stretched {s:g}×)"
        for n, s in zip("xyz", frame.stretch, strict=True)
    ]
    view.axes(names, drop={1: 48, 2: 14, 3: 0}[dimension])
    _draw_sites(view, sites, list(scene.forbidden))
    if dimension == 3 and sensors:
        _draw_stems(view, sites[sensors])

    labels = [stamps.text(_label(scene, i), across - 3, halo=3) for i in sensors]
    room = np.array([(4, 4) if dimension == 3 else area[0] - 12, size - 4])
    sizes = np.array([label.size for label in labels])
    offsets, tips = place_labels(view.pixels(sites[sensors]), sizes, across / 2, room)
    for i, tip in zip(sensors, tips, strict=True):
        if np.linalg.norm(tip) > across or len(sensors) > 25:
            view.stamp(stamps.leader(*tip), sites[i], tip / 2)
    for i in sensors:
        view.stamp(installed if i in scene.fixed else chosen, sites[i])
    for i, label, offset in zip(sensors, labels, offsets, strict=True):
        view.stamp(label, sites[i], offset)
    return plotter


def _label(scene: SensorScene, index: int) -> str:
    """The site's name, or its index where no font has the name's letters."""
    name = stamps.one_line(scene.names[index], 28)
    return name if name and stamps.font_for(name) else f"#{index}"


def _legend(scene: SensorScene, chosen: Image, installed: Image) -> list[Image]:
    entries = [
        (chosen, "Chosen", len(set(scene.chosen) - set(scene.fixed))),
        (installed, "Installed", len(scene.fixed)),
        (stamps.marker("disc", style.MUTED, 10), "Candidates", len(scene.candidates)),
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


def _draw_stems(view: View, sensors: Array) -> None:
    """Lines down to the floor, without which depth cannot be read."""
    feet = sensors.copy()
    feet[:, 2] = view.frame.box[0, 2]
    view.draw(segments(feet, sensors), 2, color=style.CHOSEN, line_width=1.2)
    view.draw(pv.PolyData(feet), 2, color=style.CHOSEN, point_size=7, render_points_as_spheres=True)
