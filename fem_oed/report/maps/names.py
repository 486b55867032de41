"""The names on a map: how they look, and which of them find room."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL.Image import Image

from fem_oed.report import style
from fem_oed.report.maps import stamps
from fem_oed.report.maps.label_layout import place_labels, scattered, spread
from fem_oed.report.maps.views import View
from fem_oed.runtime.arrays import Array

_MOST, _SAMPLE = 90, 30  # of more names of one kind than the first, the second are tried
_ROW = 1160  # pixels, for the names above a line


@dataclass(frozen=True, eq=False)
class Name:
    """The name of a point, shape (3,).

    Attributes:
        kind: The legend's entry that counts it.
        minor: Whether it is small, and left out unless there is room beside its point.
    """

    point: Array
    words: str
    kind: str
    colour: str = style.INK
    minor: bool = False

    def image(self, size: int, lines: int = 2) -> Image:
        """Its lettering, for major names of this size."""
        size = min(size, stamps.SMALL) if self.minor else size
        rows = stamps.wrapped(self.words, 20 if lines > 1 else 28, lines)
        return stamps.column([stamps.text(row, size, self.colour, halo=3) for row in rows], -8)


def readable(name: str, index: int) -> str:
    """A site's name, or its index where no font has the name's letters."""
    return name if name.strip() and stamps.font_for(" ".join(name.split())) else f"#{index}"


def write(view: View, names: Sequence[Name], markers: Array, radii: Array, size: int) -> set[Name]:
    """Write names beside their points, clear of each other and of markers; return those written.

    Args:
        view: The panel.
        names: What to write.
        markers: The positions of all that must stay in sight, shape (n, 3).
        radii: Theirs, in pixels.
        size: That of the major names.
    """
    names = _worth_trying(view, names)
    if not names:
        return set()
    images = [name.image(size) for name in names]
    points = view.pixels(np.array([name.point for name in names]))
    sizes = np.array([image.size for image in images])
    minor = np.array([name.minor for name in names])
    centres = view.pixels(markers)
    placed, offsets, tips = place_labels(points, sizes, minor, centres, radii, view.room)
    shown = np.flatnonzero(placed)
    for i in shown:
        own = np.linalg.norm(centres - points[i], axis=1) < 1
        _draw_leader(view, names[i], tips[i], radii[own].max(initial=0))
    for i in shown:
        view.stamp(images[i], names[i].point, offsets[i])
    return {names[i] for i in shown}


def _draw_leader(view: View, name: Name, tip: Array, radius: float) -> None:
    """From the rim of the point's marker to the name."""
    start = tip * min(1, radius / np.linalg.norm(tip))
    right, up = tip - start
    view.stamp(stamps.leader(right, up, name.colour), name.point, (start + tip) / 2)


def _worth_trying(view: View, names: Sequence[Name]) -> list[Name]:
    """All of a few names; of very many, some that are spread over the panel."""
    groups: dict[str | None, list[Name]] = {}
    for name in names:
        groups.setdefault(None if name.minor else name.kind, []).append(name)
    kept: list[Name] = []
    for group in groups.values():
        if len(group) > _MOST:
            pixels = view.pixels(np.array([name.point for name in group]))
            group = [group[i] for i in scattered(pixels, _SAMPLE)]
        kept += group
    return kept


class Row:
    """The names of points on a line, in one row above it: level if they fit, else upright.

    Attributes:
        height: The pixels that it takes above the line.
    """

    def __init__(self, names: Sequence[Name], size: int) -> None:
        level = [name.image(size) for name in names] if len(names) <= _MOST else []
        if level and sum(image.width for image in level) <= _ROW:
            self._names, self._images = list(names), level
        else:
            self._names = _upright_selection(names, size)
            self._images = [_upright(name.image(size, lines=1)) for name in self._names]
        # The fuller the row, the more its leaders fan out.
        self._rise = 28 + 0.05 * sum(image.width for image in self._images)
        self.height = self._rise + max((image.height for image in self._images), default=0)

    def write(self, view: View) -> set[Name]:
        """Write the names, and return them."""
        if not self._names:
            return set()
        x = view.pixels(np.array([name.point for name in self._names]))[:, 0]
        widths = np.array([image.width for image in self._images])
        shifts = spread(x, widths, *view.room[:, 0]) - x
        for name, image, shift in zip(self._names, self._images, shifts, strict=True):
            _draw_leader(view, name, np.array([shift, self._rise]), 7 if name.minor else 15)
            view.stamp(image, name.point, (shift, self._rise + image.height / 2))
        return set(self._names)


def _upright(image: Image) -> Image:
    return image.crop((0, 3, image.width, image.height - 3)).rotate(90, expand=True)


def _upright_selection(names: Sequence[Name], size: int) -> list[Name]:
    """As many as fit upright: the major names first, and those of each sort evenly spread."""
    kept: list[Name] = []
    for minor, width in ((False, 1.25 * size), (True, 1.25 * stamps.SMALL)):
        own = sorted((name for name in names if name.minor == minor), key=lambda n: n.point[0])
        room = int((_ROW - 1.25 * size * len(kept)) / width)
        count = len(own) if len(own) <= room else room // 2 if minor else room
        kept += [own[int(i)] for i in np.linspace(0, len(own) - 1, count).round()]
    return kept
