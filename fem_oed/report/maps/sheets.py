"""A window with a heading above rows of panels."""

import io
import os
import weakref
from collections.abc import Sequence

import numpy as np
import pyvista as pv
from PIL.Image import Image, fromarray

from fem_oed.report.maps import stamps
from fem_oed.report.maps.frames import Frame
from fem_oed.report.maps.headless import has_display, software_driver
from fem_oed.report.maps.views import View, paste
from fem_oed.runtime.arrays import Array

WIDTH = 1200  # pixels. All sheets have it, so that a page shows their lettering at one size


class Sheet:
    """A plotter whose subplots `(0, i)` are `count` panels, which are added row by row."""

    def __init__(self, count: int, off_screen: bool | None) -> None:
        if not has_display(os.environ):
            off_screen = True
            for name, value in software_driver().items():
                os.environ.setdefault(name, value)
        self.plotter = pv.Plotter(
            shape=(1, count + 1),
            off_screen=off_screen,
            border=False,
            lighting="none",
            theme=pv.themes.DocumentTheme(),
        )
        self._panels: list[tuple[Array, Array]] = []  # upper left corner and size
        self.frames: list[Frame] = []
        self._lines: list[tuple[Image, float]] = []  # with the depth of the lower edge
        self._left, self._top, self._bottom = 0.0, 0.0, 0.0

    def view(self, frame: Frame, size: Array, area: Array) -> View:
        """The next panel: to the right of the last, or in a new row if there is no room."""
        size = np.floor(size)
        if self._left + size[0] > WIDTH:
            self._left, self._top = 0, self._bottom
        self.plotter.subplot(0, len(self._panels))
        self.frames.append(frame)
        self._panels.append((np.array([self._left, self._top]), size))
        self._left, self._bottom = self._left + size[0], max(self._bottom, self._top + size[1])
        return View(self.plotter, frame, size, area)

    def line(self, image: Image) -> None:
        """A caption across the sheet, for the row of panels that follows."""
        self._bottom += image.height + 8
        self._lines.append((image, self._bottom))
        self._left, self._top = 0, self._bottom

    def finish(
        self, title: str, subtitle: str, legend: Sequence[Image], active: int = 0
    ) -> pv.Plotter:
        """Put the heading above the panels. Panel `active` takes what is added later."""
        plotter, heading = self.plotter, stamps.heading(title, subtitle, legend, WIDTH)
        whole = np.array([WIDTH, int(self._bottom) + heading.height])
        plotter.window_size = whole.tolist()
        *panels, paper = plotter.renderers
        for renderer, ((left, top), size) in zip(panels, self._panels, strict=True):
            corner = np.array([left, self._bottom - top - size[1]])
            renderer.SetViewport(*corner / whole, *(corner + size) / whole)
            # Renderers are drawn in turn, and the paper must come before all panels.
            plotter.render_window.RemoveRenderer(renderer)
            plotter.render_window.AddRenderer(renderer)
        paper.SetViewport(0, 0, 1, 1)
        paper.InteractiveOff()
        for image, depth in [(heading, 0.0), *self._lines]:
            position = paste(paper, image, (0, 0)).GetPositionCoordinate()
            position.SetCoordinateSystemToNormalizedViewport()
            position.SetValue(*(stamps.MARGIN, self._bottom - depth) / whole)
        plotter.subplot(0, active)
        _show_in_notebooks(plotter)
        return plotter


def _show_in_notebooks(plotter: pv.Plotter) -> None:
    """Give a plotter the method through which Jupyter shows the last value of a cell."""
    reference = weakref.ref(plotter)  # a cycle would keep its window open

    def png() -> bytes | None:
        window = reference()
        if window is None:
            return None
        pixels = window.last_image
        if window.off_screen and window.render_window is not None:
            window.render()
            pixels = window.screenshot(return_img=True)
        if pixels is None:
            return None
        file = io.BytesIO()
        fromarray(pixels).save(file, "PNG")
        return file.getvalue()

    plotter._repr_png_ = png  # type: ignore[method-assign]
