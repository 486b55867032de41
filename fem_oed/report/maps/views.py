"""One panel of a picture: its camera, its axes, and drawing in it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyvista as pv
from PIL.Image import Image
from vtkmodules.vtkRenderingCore import vtkActor2D, vtkCoordinate, vtkImageMapper

from fem_oed.report import style
from fem_oed.report.datasets import segments
from fem_oed.report.maps import stamps
from fem_oed.report.maps.frames import Frame
from fem_oed.report.maps.ticks import ticks
from fem_oed.runtime.arrays import Array


def margins(frame: Frame, drop: float = 0) -> Array:
    """The pixels that the axes take: rows for left and below, and for right and above."""

    def widest(axis: int) -> int:
        low, high = frame.box[:, axis]
        words = ticks(low, high, 1000, stamps.SMALL, across=False)[1]
        return max(stamps.text(word, stamps.SMALL).width for word in words)

    left, below = widest(frame.axes[-1]) + 52 + drop, 72 + drop
    return np.array([[left, below], [max(widest(frame.axes[0]) / 2, 16) + 8, 0]])


def panel_for(
    frame: Frame, width: float, most_height: float, top: float, drop: float = 0, spare: float = 0
) -> tuple[Array, Array]:
    """The size of a panel of this width, and the area in it for the frame; see `View`.

    Args:
        frame: What it shows.
        width: In pixels, as are the others.
        most_height: The most that the frame may take.
        top: The room above the frame.
        drop: The gap between the frame and its axes.
        spare: More room to the right.
    """
    lower, upper = margins(frame, drop) + np.array([[0, 0], [spare, top]])
    room = width - lower[0] - upper[0]
    inner = frame.fit(room, most_height)
    corner = lower + np.array([(room - inner[0]) / 2, 0])
    return np.array([width, lower[1] + inner[1] + top]), np.array([corner, corner + inner])


class View:
    """A frame shown in a plotter's active panel. Points are in the user's coordinates.

    Args:
        plotter: The window.
        frame: What to show.
        size: The panel's width and height in pixels.
        area: Lower and upper corner of the pixels that the frame may take, shape (2, 2).

    Attributes:
        room: The same corners for the pixels in which names may stand.
        pixel: The length of one, in the frame's stretched coordinates.
    """

    def __init__(self, plotter: pv.Plotter, frame: Frame, size: Array, area: Array):
        self.plotter, self.renderer, self.frame = plotter, plotter.renderer, frame
        self._size, self.room = size, np.array([area[0] - 8, size - 2])
        self._centre, self._middle = frame.box.mean(axis=0), area.mean(axis=0)
        self.pixel = (frame.extent / np.ptp(area, axis=0)).max()
        distance = 4 * size.max() * self.pixel
        focus = self._centre * frame.stretch
        focus += (size / 2 - self._middle) * self.pixel @ frame.basis[:2]
        plotter.camera_position = [focus + distance * frame.basis[2], focus, frame.basis[1]]
        plotter.camera.parallel_projection = True
        plotter.camera.parallel_scale = size[1] / 2 * self.pixel
        plotter.camera.clipping_range = (distance / 2, 2 * distance)

    def pixels(self, points: Array) -> Array:
        """Where points of shape (n, 3) fall in the panel, shape (n, 2)."""
        seen = (points - self._centre) * self.frame.stretch @ self.frame.basis[:2].T
        return self._middle + seen / self.pixel

    def step(self, pixels: Array | Sequence[float]) -> Array:
        """The displacement that moves a point by these pixels, right and up."""
        return np.asarray(pixels) * self.pixel @ self.frame.basis[:2] / self.frame.stretch

    def draw(self, mesh: pv.DataSet, layer: float = 0, **options: Any) -> None:
        """Add a data set in flat colours; higher layers lie nearer the eye."""
        if not mesh.n_points:
            return
        if self.frame.level is not None:
            mesh = mesh.copy(deep=False)
            mesh.SetPoints(pv.vtk_points(self.frame.flattened(np.asarray(mesh.points))))
        actor = self.plotter.add_mesh(
            mesh, lighting=False, show_scalar_bar=False, reset_camera=False, render=False, **options
        )
        actor.scale = self.frame.stretch
        actor.position = layer * self.pixel * self.frame.basis[2]

    def stamp(self, image: Image, point: Array, offset: Array | Sequence[float] = (0, 0)) -> None:
        """Show an image on top of all else, centred `offset` pixels from a point it follows."""
        anchor = vtkCoordinate()
        anchor.SetCoordinateSystemToWorld()
        anchor.SetValue(*self.frame.flattened(point) * self.frame.stretch)
        actor = paste(self.renderer, image, np.subtract(offset, np.divide(image.size, 2)))
        actor.GetPositionCoordinate().SetReferenceCoordinate(anchor)

    def caption(self, image: Image) -> None:
        """Show an image at the top of the panel, above the frame, and keep names below it."""
        left = np.clip(self._middle[0] - image.width / 2, 0, self._size[0] - image.width - 8)
        self.room[1, 1] = self._size[1] - 6 - image.height
        paste(self.renderer, image, (left, self.room[1, 1]))

    def axes(self, names: Sequence[str], drop: float = 0) -> None:
        """Draw an axis with ticks along each of the box's near edges, `drop` pixels away."""
        low, high = self.frame.box
        for axis in self.frame.axes:
            start = low.copy()
            if self.frame.dimension == 3 and axis == 1:
                start[0] = high[0]
            self._axis(axis, start, np.where(np.arange(3) == axis, high, start), names[axis], drop)

    def _axis(self, axis: int, start: Array, end: Array, name: str, drop: float) -> None:
        run = np.diff(self.pixels(np.array([start, end])), axis=0)[0]
        length, upright = float(np.linalg.norm(run)), run[0] < 1
        outward = np.array([run[1], -run[0]]) / length * (-1 if upright else 1)
        shift = self.step(drop * outward)
        values, words = ticks(start[axis], end[axis], length, stamps.SMALL, across=run[0] > run[1])
        if self.frame.dimension == 3:  # the plan and the sections give the coordinates
            values, words = values[:0], []
        places = np.where(np.arange(3) == axis, values[:, None], start) + shift
        lines = segments(
            np.vstack([start + shift, places]),
            np.vstack([end + shift, places + self.step(6 * outward)]),
        )
        self.draw(lines, 1, color=style.MUTED, line_width=1.2)
        side, taken = np.sign(outward.round(6)), np.zeros(2)
        for place, word in zip(places, words, strict=True):
            image = stamps.text(word, stamps.SMALL, style.MUTED)
            self.stamp(image, place, 8 * outward + side * image.size / 2)
            taken = np.maximum(taken, image.size)
        if not name:
            return
        image = stamps.text(stamps.one_line(name, 32), stamps.SMALL)
        if upright and len(name) > 1:
            image = image.rotate(90, expand=True)
        middle = (start + end) / 2 + shift
        offset = 13 * outward + side * (taken + np.divide(image.size, 2))
        # The name of a short axis must not leave the panel.
        pixel, half = self.pixels(middle[None])[0], np.divide(image.size, 2)
        self.stamp(image, middle, np.clip(pixel + offset, half, self._size - half) - pixel)


def paste(renderer: pv.Renderer, image: Image, corner: Array | Sequence[float]) -> vtkActor2D:
    """Show an image with its lower left corner at these pixels of a panel."""
    data = pv.ImageData(dimensions=(*image.size, 1))
    data.point_data["colours"] = np.asarray(image)[::-1].reshape(-1, 4)
    mapper = vtkImageMapper()
    mapper.SetInputData(data)
    mapper.SetColorWindow(255)
    mapper.SetColorLevel(127.5)
    actor = vtkActor2D()
    actor.SetMapper(mapper)
    actor.SetPosition(*np.round(corner))
    renderer.AddViewProp(actor)
    return actor
