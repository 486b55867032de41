"""The plan view and the two vertical sections in which a solid is shown."""

import numpy as np
import pyvista as pv

from fem_oed.report import style
from fem_oed.report.datasets import segments, slice_of
from fem_oed.report.maps.frames import Frame
from fem_oed.report.maps.views import View
from fem_oed.runtime.arrays import Array, Mask

_PLANES = ([0, 1], [0, 2], [1, 2])
_NEAR = 0.01  # of the box's side: a point so near a plane is in it
_NUDGE = 1e-4  # of that side: a cut exactly along faces of the mesh would have gaps


def planes_through(points: Array, sensors: Array, focus: Array | None) -> list[Frame]:
    """The plan, the section along x and the section along y, through as many sensors as can be.

    Args:
        points: What must be in sight, shape (n, 3).
        sensors: Their positions, shape (sensors, 3).
        focus: The point that a plane should be near if there is a choice. Default: the middle.
    """
    low, high = points.min(axis=0), points.max(axis=0)
    focus = (low + high) / 2 if focus is None else focus
    unseen, frames = np.ones(len(sensors), dtype=bool), []
    for axes in _PLANES:
        normal = 3 - sum(axes)
        levels = np.unique(np.append(sensors[:, normal], focus[normal]))
        inside = abs(sensors[:, normal] - levels[:, None]) <= _NEAR * (high - low)[normal]
        # First the sensors that no earlier plane holds, then all; and a sensor's own level.
        at_no_sensor = ~np.isin(levels, sensors[:, normal])
        ranks = -(inside & unseen).sum(axis=1), -inside.sum(axis=1), at_no_sensor
        best = np.lexsort([abs(levels - focus[normal]), *ranks[::-1]])[0]
        unseen &= ~inside[best]
        frames.append(Frame(points, axes, level=float(levels[best])))
    return frames


def in_plane(frame: Frame, points: Array, sides: Array) -> Mask:
    """Which points lie in a frame's plane, in a box with these sides. All, if it has no plane."""
    return (abs(points - frame.flattened(points)) <= _NEAR * sides).all(axis=1)


def cut(mesh: pv.DataSet, frame: Frame) -> pv.PolyData:
    """A solid's section. Where the plane lies along a face, the side with more material is cut."""
    assert frame.level is not None
    nudge = _NUDGE * np.ptp(mesh.points[:, frame.normal])
    sides = [slice_of(mesh, frame.normal, frame.level + step) for step in (nudge, -nudge)]
    return max(sides, key=lambda side: side.area if side.n_cells else 0)


def caption(frame: Frame, unit: str | None) -> str:
    """What a plane is called."""
    assert frame.level is not None
    level = 0 if abs(frame.level) < 1e-12 * frame.extent.max() else frame.level
    place = f"{level:.{7 if abs(level) >= 1e4 else 4}g} {unit or ''}".replace("-", "−").rstrip()
    return f"{'Plan' if frame.normal == 2 else 'Section'} at {'xyz'[frame.normal]} = {place}"


def draw_traces(view: View, planes: list[Frame], colour: str = style.INK) -> None:
    """Dashed lines where the other planes cross a view's."""
    for other in planes:
        if other is not view.frame:
            start, end = other.flattened(view.frame.box)
            draw_dashes(view, start, end, colour)


def draw_dashes(view: View, start: Array, end: Array, colour: str) -> None:
    """A dashed line between two points."""
    length = np.linalg.norm(np.diff(view.pixels(np.array([start, end])), axis=0))
    points = np.linspace(start, end, 2 * int(length / 18) + 2)
    view.draw(segments(points[::2], points[1::2]), 1.1, color=colour, line_width=1.5)
