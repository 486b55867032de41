"""How a box of the user's coordinates is seen."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from fem_oed.runtime.arrays import Array

_TURN, _TILT = np.radians([32, 24])
_RIGHT = np.array([np.cos(_TURN), np.sin(_TURN), 0])
_EYE = np.array([np.sin(_TURN) * np.cos(_TILT), -np.cos(_TURN) * np.cos(_TILT), np.sin(_TILT)])
_THINNEST = {2: 12, 3: 6}  # an axis shorter than the longest by more than this is stretched


class Frame:
    """A box seen along a line, square on, or obliquely.

    Args:
        points: What must be in sight, shape (n, 3).
        axes: Those that are shown. Of two, the first runs to the right and the second upward.
        aspect: Height over width, for a graph whose two axes have different units.
        level: For a plane through a solid, its place on the axis that is not shown.

    Attributes:
        dimension: How many axes are shown.
        box: Lower and upper corner, shape (2, 3).
        stretch: The factor on each axis, 1 unless the domain is too thin to see.
        basis: Rows: right, up, and toward the eye.
        extent: Width and height as seen, after stretching.
    """

    def __init__(
        self,
        points: Array,
        axes: Sequence[int],
        aspect: float | None = None,
        level: float | None = None,
    ):
        self.axes, self.dimension, self.level = list(axes), len(axes), level
        self.box = self.flattened(np.array([points.min(axis=0), points.max(axis=0)]))
        sides = np.ptp(self.box, axis=0)
        flat = (sides == 0) & np.isin(range(3), self.axes)
        self.box += np.outer([-0.1, 0.1], flat) * (sides.max() or 1)
        sides = np.ptp(self.box, axis=0)
        self.stretch = np.ones(3)
        if aspect:
            self.stretch[1] = aspect * sides[0] / sides[1]
        elif self.dimension > 1:
            thinness = sides.max() / sides[self.axes]
            too_thin = thinness > _THINNEST[self.dimension if level is None else 3]
            self.stretch[self.axes] = np.where(
                too_thin, np.ceil(thinness / (4 if level is None else 2)), 1
            )
        if self.dimension == 3:
            self.basis = np.array([_RIGHT, np.cross(_EYE, _RIGHT), _EYE])
        else:
            right, up = np.eye(3)[self.axes if self.dimension == 2 else [0, 1]]
            self.basis = np.array([right, up, np.cross(right, up)])
        self.corners = np.array(list(product(*self.box.T)))
        self.extent = np.ptp(self.corners * self.stretch @ self.basis[:2].T, axis=0)

    @property
    def normal(self) -> int:
        """The axis that a plane does not show."""
        return 3 - sum(self.axes)

    def flattened(self, points: Array) -> Array:
        """Points of shape (n, 3), moved into the plane if the frame has a `level`."""
        if self.level is None:
            return points
        return np.where(np.arange(3) == self.normal, self.level, points)

    def fit(self, width: float, height: float) -> Array:
        """Width and height in pixels, as large as these limits allow."""
        return self.extent / (self.extent / (width, height)).max()


def axis_names(unit: str | None) -> list[str]:
    """The names of x, y and z, with their unit."""
    return [f"{axis} ({unit})" if unit else axis for axis in "xyz"]


def stretch_notes(frames: Sequence[Frame]) -> list[str]:
    """What the legend says of stretched axes: nothing if there are none."""
    factors = np.array([frame.stretch for frame in frames]).reshape(-1, 3)
    notes = []
    for axis, own in zip("xyz", factors.T, strict=True):
        if len(used := np.unique(own[own != 1])):
            amount = f"{used[0]:g}" if len(used) == 1 else f"{used[0]:g} to {used[-1]:g}"
            notes.append(f"{axis} is stretched {amount} times.")
    return notes
