"""Finding an OpenGL driver where there is no display.

With no display and no system Mesa, VTK crashes unless EGL is told of the environment's own.
"""

import sys
from collections.abc import Mapping
from pathlib import Path

DISPLAYS = ("DISPLAY", "WAYLAND_DISPLAY")


def has_display(environment: Mapping[str, str]) -> bool:
    """Whether a window can be opened."""
    return sys.platform != "linux" or any(environment.get(name) for name in DISPLAYS)


def software_driver() -> dict[str, str]:
    """Variables that select the environment's own Mesa; none if it has no Mesa."""
    vendors = Path(sys.prefix, "share", "glvnd", "egl_vendor.d")
    if not vendors.is_dir():
        return {}
    return {
        "__EGL_VENDOR_LIBRARY_DIRS": str(vendors),
        "VTK_DEFAULT_OPENGL_WINDOW": "vtkEGLRenderWindow",
        "EGL_LOG_LEVEL": "fatal",
    }
