"""One panel of a picture: its camera, its axes, and drawing in it."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pyvista as pv
from matplotlib.ticker import MaxNLocator
from PIL.Image import Image
from vtkmodules.vtkRenderingCore import vtkActor2D, vtkCoordinate, vtkImageMapper

from fem_oed.report import stamps, style
from fem_oed.report.datasets import segments
from fem_oed.runtime.arrays import Array

_TURN, _TILT = np.radians([32, 24])
_RIGHT = np.array([np.cos(_TURN), np.sin(_TURN), 0])
_EYE = np.array([np.sin(_TURN) * np.cos(_TILT), -np.cos(_TURN) * np.cos(_TILT), np.sin(_TILT)])
_THINNEST = {2: 12, 3: 6}  # an axis shorter than the longest by more than this is stretched


class Frame:
    """How a box of the user's coordinates is seen: from above, or obliquely in 3D.

    Args:
        points: What must be in sight, shape (n, 3).
        dimension: How many axes there are.
        aspect: Height over width, for a graph whose two axes have different units.

    Attributes:
        box: Lower and upper corner, shape (2, 3).
        stretch: The factor on each axis, 1 unless the domain is too thin to see.
        basis: Rows: right, up, and toward the eye.
        extent: Width and height as seen, after stretching.
    """

    def __init__(self, points: Array, dimension: int, aspect: float | None = None):
        self.dimension = dimension
        self.box = np.array([points.min(axis=0), points.max(axis=0)])
        sides = np.ptp(self.box, axis=0)
        flat = (sides == 0) & (np.arange(3) < dimension)
        self.box += np.outer([-0.1, 0.1], flat) * (sides.max() or 1)
        sides = np.ptp(self.box, axis=0)
        self.stretch = np.ones(3)
        if aspect:
            self.stretch[1] = aspect * sides[0] / sides[1]
        elif dimension > 1:
            thinness = sides.max() / sides[:dimension]
            self.stretch[:dimension] = np.where(
                thinness > _THINNEST[dimension], np.ceil(thinness / 5), 1
            )
        self.basis = (
            np.array([_RIGHT, np.cross(_EYE, _RIGHT), _EYE]) if dimension == 3 else np.eye(3)
        )
        self.corners = np.array(list(product(*self.box.T)))
        self.extent = np.ptp(self.corners * self.stretch @ self.basis[:2].T, axis=0)

    @property
    def names(self) -> list[str]:
        """The axes' names, which say so if they are stretched."""
        axes = zip("xyz", self.stretch, strict=True)
        return [name if by == 1 else f"{name} (stretched {by:g}×)" for name, by in axes]

    def fit(self, width: float, height: float) -> Array:
        """Width and height in pixels, as large as these limits allow."""
        return self.extent / (self.extent / (width, height)).max()


class View:
    """A frame shown in a plotter's active panel. Points are in the user's coordinates.

    Args:
        plotter: The window.
        frame: What to show.
        size: The panel's width and height in pixels.
        area: Lower and upper corner of the pixels that the frame may take, shape (2, 2).
    """

    def __init__(self, plotter: pv.Plotter, frame: Frame, size: Array, area: Array):
        self.plotter, self.renderer, self.frame = plotter, plotter.renderer, frame
        self._centre, self._middle = frame.box.mean(axis=0), area.mean(axis=0)
        self._pixel = (frame.extent / np.ptp(area, axis=0)).max()
        distance = 4 * size.max() * self._pixel
        focus = self._centre * frame.stretch
        focus += (size / 2 - self._middle) * self._pixel @ frame.basis[:2]
        plotter.camera_position = [focus + distance * frame.basis[2], focus, frame.basis[1]]
        plotter.camera.parallel_projection = True
        plotter.camera.parallel_scale = size[1] / 2 * self._pixel
        plotter.camera.clipping_range = (distance / 2, 2 * distance)

    def pixels(self, points: Array) -> Array:
        """Where points of shape (n, 3) fall in the panel, shape (n, 2)."""
        seen = (points - self._centre) * self.frame.stretch @ self.frame.basis[:2].T
        return self._middle + seen / self._pixel

    def step(self, pixels: Array | Sequence[float]) -> Array:
        """The displacement that moves a point by these pixels, right and up."""
        return np.asarray(pixels) * self._pixel @ self.frame.basis[:2] / self.frame.stretch

    def draw(self, mesh: pv.DataSet, layer: float = 0, **options: Any) -> None:
        """Add a data set in flat colours; higher layers lie nearer the eye."""
        if not mesh.n_points:
            return
        actor = self.plotter.add_mesh(
            mesh, lighting=False, show_scalar_bar=False, reset_camera=False, render=False, **options
        )
        actor.scale = self.frame.stretch
        actor.position = layer * self._pixel * self.frame.basis[2]

    def stamp(self, image: Image, point: Array, offset: Array | Sequence[float] = (0, 0)) -> None:
        """Show an image on top of all else, centred `offset` pixels from a point it follows."""
        anchor = vtkCoordinate()
        anchor.SetCoordinateSystemToWorld()
        anchor.SetValue(*point * self.frame.stretch)
        actor = paste(self.renderer, image, np.subtract(offset, np.divide(image.size, 2)))
        actor.GetPositionCoordinate().SetReferenceCoordinate(anchor)

    def axes(self, names: Sequence[str], size: int = 18, drop: float = 0) -> None:
        """Draw an axis with ticks along each of the box's near edges, `drop` pixels away."""
        low, high = self.frame.box
        solid = self.frame.dimension == 3
        for axis in range(self.frame.dimension):
            start = low.copy()
            if solid and axis == 1:
                start[0] = high[0]
            end = np.where(np.arange(3) == axis, high, start)
            run = np.diff(self.pixels(np.array([start, end])), axis=0)[0]
            length = float(np.linalg.norm(run))
            outward = np.array([run[1], -run[0]]) / length * (-1 if run[0] < 1 else 1)
            shift = self.step(drop * outward)
            values, words = _ticks(low[axis], high[axis], length, size, across=run[0] > run[1])
            ticks = np.where(np.arange(3) == axis, values[:, None], start) + shift
            lines = segments(
                np.vstack([start + shift, ticks]),
                np.vstack([end + shift, ticks + self.step(6 * outward)]),
            )
            self.draw(lines, 1, color=style.MUTED, line_width=1.2)
            side, taken = np.sign(outward.round(6)), np.zeros(2)
            for tick, word in zip(ticks, words, strict=True):
                image = stamps.text(word, size, style.MUTED)
                self.stamp(image, tick, 9 * outward + side * image.size / 2)
                taken = np.maximum(taken, image.size)
            if names[axis]:
                image = stamps.text(names[axis], size + 2)
                if run[0] < 1 and len(names[axis]) > 1:
                    image = image.rotate(90, expand=True)
                offset = 17 * outward + side * (taken + np.divide(image.size, 2))
                self.stamp(image, (start + end) / 2 + shift, offset)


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


def _ticks(
    low: float, high: float, pixels: float, size: int, *, across: bool
) -> tuple[Array, list[str]]:
    """Round values and their text, few enough that they do not touch."""
    for bins in range(8, 0, -1):
        locator = MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=1)
        values = np.asarray(locator.tick_values(low, high))
        spacing = values[1] - values[0]
        values = values[abs(values - (low + high) / 2) <= (high - low) * (0.5 + 1e-6)]
        values[abs(values) < 1e-6 * spacing] = 0
        if 1e-4 < max(abs(low), abs(high)) < 1e8:
            decimals = max(0, int(np.ceil(-np.log10(spacing) - 1e-6)))
            words = [f"{value:.{decimals}f}" for value in values]
        else:
            words = [np.format_float_scientific(v, 9, trim="-", exp_digits=1) for v in values]
            words = ["0" if word == "0e+0" else word for word in words]
        room = size * (0.65 * max(map(len, words), default=0) + 1.5 if across else 2.2)
        if pixels * spacing / (high - low) >= room:
            break
    return values, [word.replace("-", "−") for word in words]
