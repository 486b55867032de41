"""Scenes as PyVista plotters."""

import pyvista as pv

from fem_oed.report.maps.field_map import field_map
from fem_oed.report.maps.sensor_map import sensor_map
from fem_oed.report.scenes import Scene, SensorScene


def plotter(scene: Scene, off_screen: bool | None = None) -> pv.Plotter:
    """Draw a scene, ready for `show` or `screenshot`.

    The plotter works in the mesh's own coordinates, so more can be added to it, unless the
    legend says that an axis is stretched.

    Args:
        scene: What to draw.
        off_screen: Whether to open no window. With no display, none is opened.
    """
    if isinstance(scene, SensorScene):
        return sensor_map(scene, off_screen)
    return field_map(scene, off_screen)
