"""A window with a heading above a grid of panels."""

import os
from collections.abc import Sequence

import numpy as np
import pyvista as pv
from PIL.Image import Image

from fem_oed.report import stamps
from fem_oed.report.headless import has_display, software_driver
from fem_oed.report.views import paste
from fem_oed.runtime.arrays import Array


def open_sheet(
    title: str,
    legend: Sequence[Image],
    panel: Array,
    off_screen: bool | None,
    count: int = 1,
    columns: int = 1,
) -> pv.Plotter:
    """A plotter whose subplots `(0, i)` are `count` panels of `panel` pixels, row by row."""
    if not has_display(os.environ):
        off_screen = True
        for name, value in software_driver().items():
            os.environ.setdefault(name, value)
    rows = -(-count // columns)
    width, body = (int(pixels) for pixels in panel * (columns, rows))
    heading = stamps.heading(title, legend, width)
    height = body + heading.height
    plotter = pv.Plotter(
        shape=(1, rows * columns + 1),
        window_size=[width, height],
        off_screen=off_screen,
        border=False,
        lighting="none",
        theme=pv.themes.DocumentTheme(),
    )
    *panels, header = plotter.renderers
    for number, renderer in enumerate(panels):
        corner = np.array([number % columns, rows - 1 - number // columns]) * panel
        renderer.SetViewport(*corner / (width, height), *(corner + panel) / (width, height))
    header.SetViewport(0, body / height, 1, 1)
    header.InteractiveOff()
    paste(header, heading, (0, 0))
    return plotter
