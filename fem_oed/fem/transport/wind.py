"""A velocity from a speed and the compass direction that it comes from."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fem_oed.fem.fields import Transient, coefficient, current, made_of
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError


def _in_space(mesh: Mesh, east: Any, north: Any) -> Any:
    if mesh.geometry.dim < 2:
        raise InputError("a direction needs a 2D or 3D mesh. Give the velocity along x.")
    return ufl.as_vector([east, north, 0][: mesh.geometry.dim])


def blowing(directions: Array) -> Array:
    """Unit vectors (east, north), shape (2, …), of winds that come from so many degrees."""
    return -np.array([np.sin(np.radians(directions)), np.cos(np.radians(directions))])


def _series(mesh: Mesh, speed: Any, direction: Any, times: Any) -> Transient:
    try:
        moments, speeds, directions = np.broadcast_arrays(*map(np.array, (times, speed, direction)))
        table = np.array([moments, *(speeds * blowing(directions))], dtype=float)
    except (TypeError, ValueError):
        raise InputError("With times, speed and direction have a number for each.") from None
    if table.ndim != 2 or not np.isfinite(table).all() or (np.diff(moments) <= 0).any():
        raise InputError("times must rise, and the speeds and directions must be finite.")
    if (speeds < 0).any():
        raise InputError(f"speed is {speeds.min():g} at some time; it must be zero or positive.")
    now, slack = fem.Constant(mesh, table[1:, 0].copy()), 1e-9 * np.abs(moments).max()

    def update(time: float) -> None:
        # Time 0 is only looked at, for pictures: the first step's end is the first that counts.
        if time and not moments[0] - slack <= time <= moments[-1] + slack:
            raise InputError(
                f"The wind is given from {moments[0]:g} to {moments[-1]:g}, not at {time:g}."
            )
        now.value[:] = [np.interp(time, moments, part) for part in table[1:]]

    return Transient(_in_space(mesh, now[0], now[1]), update)


def wind(mesh: Mesh, speed: Any, direction: Any, *, times: Any = None) -> Any:
    """The horizontal velocity of a wind, as a field.

    Args:
        mesh: The mesh, whose y points north.
        speed: A scalar field.
        direction: Another: where the wind comes from, in degrees clockwise from north.
        times: With these, speed and direction are numbers, one for each time. The vector is
            interpolated linearly between them, so a wind from 350° turns to 10° through north.
    """
    if times is not None:
        return _series(mesh, speed, direction, times)
    if isinstance(speed, int | float) and speed < 0:
        raise InputError(f"speed is {speed:g}; it must be zero or positive.")
    parts = coefficient(mesh, speed, "speed"), coefficient(mesh, direction, "from")
    size, angle = current(parts[0]), current(parts[1]) * np.pi / 180
    return made_of(_in_space(mesh, -size * ufl.sin(angle), -size * ufl.cos(angle)), *parts)
