"""Lettering, markers and legends as small images.

VTK's own text reads `$` and `|` as markup and knows few alphabets, and a name must stay as it is.
"""

import textwrap
import unicodedata
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.colors import Colormap
from matplotlib.ft2font import FT2Font
from PIL import ImageDraw, ImageFont
from PIL.Image import Image, Resampling, fromarray, new

from fem_oed.report import style
from fem_oed.report.maps.ticks import ticks

# Sizes in pixels. On a sheet 15 cm wide they are 9 and 8 points.
TEXT, SMALL = 26, 22
MARGIN = 24

_FONT = str(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"))
_FINE = 4  # shapes are drawn this much larger, then reduced, for smooth edges


def font_for(words: str) -> str | None:
    """A font file with all these characters: matplotlib's own, else one of the system's."""
    needed = {ord(letter) for letter in words}
    if needed <= _characters(_FONT):
        return _FONT
    return next((file for file in _system_fonts() if needed <= _characters(file)), None)


def one_line(words: str, most: int) -> str:
    """Words on one line of at most so many characters. The end, where names often differ, stays."""
    words = " ".join(unicodedata.normalize("NFC", words).split())
    tail = most // 3
    return words if len(words) <= most else f"{words[: most - tail - 1]}…{words[-tail:]}"


def wrapped(words: str, width: int, most: int) -> list[str]:
    """Words on at most so many lines of `width` characters."""
    lines = textwrap.wrap(" ".join(words.split()), width) or [""]
    last = " ".join(words.split()) if most == 1 else " ".join(lines[most - 1 :])
    return [one_line(line, width) for line in [*lines[: most - 1], last] if line] or [""]


def text(words: str, size: int = TEXT, colour: str = style.INK, *, halo: int = 0) -> Image:
    """One line of text, with a white rim `halo` pixels wide."""
    font = ImageFont.truetype(font_for(words) or _FONT, size)
    image = _blank(font.getlength(words) + 2 * halo + 2, 1.25 * size + 2 * halo)
    ImageDraw.Draw(image).text(
        (halo + 1, halo + 0.98 * size),
        words,
        colour,
        font,
        "ls",
        stroke_width=halo,
        stroke_fill="white",
    )
    return image


@cache
def marker(shape: str, colour: str, size: int) -> Image:
    """One of the shapes below, or else an arrow, `size` pixels wide."""
    n = size * _FINE
    image = _blank(n, n)
    pen = ImageDraw.Draw(image)
    if shape == "disc":
        pen.ellipse((0, 0, n - 1, n - 1), colour, "white", n // 10)
    elif shape == "hollow":
        pen.ellipse((n // 10, n // 10, n - n // 10, n - n // 10), "white", colour, n // 8)
    elif shape == "triangle":
        pen.polygon((n / 2, 0, n, 0.85 * n, 0, 0.85 * n), colour, "white", n // 14)
    elif shape == "square":
        pen.rectangle((0, 0, n - 1, n - 1), colour, "white", n // 10)
    elif shape == "diamond":
        pen.polygon((n / 2, 0, n, n / 2, n / 2, n, 0, n / 2), colour, "white", n // 14)
    elif shape == "ring":
        pen.ellipse((0, 0, n - 1, n - 1), None, "white", 5 * _FINE)
        pen.ellipse((_FINE, _FINE, n - 1 - _FINE, n - 1 - _FINE), None, colour, 3 * _FINE)
    elif shape == "frame":
        pen.rectangle((0, 0, n - 1, n - 1), f"{colour}33", colour, 2 * _FINE)
    elif shape == "plus":
        pen.line((0, n / 2, n, n / 2), colour, 2 * _FINE)
        pen.line((n / 2, 0, n / 2, n), colour, 2 * _FINE)
    elif shape == "cross":
        pen.line((0, 0, n, n), colour, 2 * _FINE)
        pen.line((0, n, n, 0), colour, 2 * _FINE)
    else:
        pen.line((0, n / 2, n, n / 2), colour, 2 * _FINE)
        pen.line((0.7 * n, 0.35 * n, n, n / 2, 0.7 * n, 0.65 * n), colour, 2 * _FINE)
    return image.resize((size, size), Resampling.BOX)


def leader(right: float, up: float, colour: str) -> Image:
    """A thin line between two opposite corners, with a white rim for dark ground."""
    width, height, margin = round(abs(right)) + 4, round(abs(up)) + 4, 2 * _FINE
    image = _blank(width * _FINE, height * _FINE)
    top, bottom = margin, image.height - margin
    first, last = (bottom, top) if right * up > 0 else (top, bottom)
    for paint, thickness in (("white", 4 * _FINE), (colour, 1.5 * _FINE)):
        ends = margin, first, image.width - margin, last
        ImageDraw.Draw(image).line(ends, paint, int(thickness))
    return image.resize((width, height), Resampling.BOX)


def colour_bar(colours: Colormap, limits: tuple[float, float], width: int) -> Image:
    """A colour scale `width` pixels long, with round values under it."""
    low, high = limits
    values, words = ticks(low, high, width, SMALL, across=True)
    if len(values) < 2:  # one value gives no scale
        values = np.array(limits)
        digits = next(n for n in range(3, 18) if f"{low:.{n - 1}g}" != f"{high:.{n - 1}g}")
        words = [f"{value:.{digits}g}".replace("-", "−") for value in limits]
    labels = [text(word, SMALL) for word in words]
    margin, thickness = max(label.width for label in labels) // 2 + 1, 22
    image = _blank(width + 2 * margin, thickness + 6 + labels[0].height)
    ramp = colours(np.tile(np.linspace(0, 1, width), (thickness, 1)), bytes=True)
    image.paste(fromarray(ramp), (margin, 0))
    pen = ImageDraw.Draw(image)
    pen.rectangle((margin, 0, margin + width - 1, thickness - 1), outline=style.MUTED)
    for value, label in zip(values, labels, strict=True):
        x = margin + round((width - 1) * (value - low) / (high - low))
        pen.line((x, thickness, x, thickness + 5), style.INK, 2)
        image.alpha_composite(label, (x - label.width // 2, thickness + 6))
    return image


def entry(key: Image, words: str) -> Image:
    """A line of the legend."""
    return row([key, text(words)])


def notes(sentences: Sequence[str]) -> list[Image]:
    """Entries of the legend that have no key."""
    return [text(sentence, colour=style.MUTED) for sentence in sentences]


def column(images: Sequence[Image], gap: int) -> Image:
    """Images under each other, centred."""
    joined = _blank(max(i.width for i in images), sum(i.height + gap for i in images) - gap)
    top = 0
    for image in images:
        joined.alpha_composite(image, ((joined.width - image.width) // 2, top))
        top += image.height + gap
    return joined


def row(images: Sequence[Image], gap: int = 8) -> Image:
    """Images side by side, centred on one line."""
    joined = _blank(sum(i.width + gap for i in images) - gap, max(i.height for i in images))
    left = 0
    for image in images:
        joined.paste(image, (left, (joined.height - image.height) // 2))
        left += image.width + gap
    return joined


def heading(title: str, subtitle: str, legend: Sequence[Image], width: int) -> Image:
    """The titles, and under them the legend's entries, wrapped for a sheet of this width."""
    width, gap = width - 2 * MARGIN, 30
    lines: list[list[Image]] = []
    for item in legend:
        if not lines or row([*lines[-1], item], gap).width > width:
            lines.append([])
        lines[-1].append(item)
    rows = []
    for words, size in ((title, 34), (subtitle, 28)):
        letters = int(0.95 * len(words) * width / text(words, size).width)
        rows += [text(line, size) for line in wrapped(words, letters, 2)] if words else []
    rows += [row(line, gap) for line in lines]
    image = _blank(width, 20 + sum(line.height + 8 for line in rows))
    top = 20
    for line in rows:
        image.paste(line, (0, top))
        top += line.height + 8
    return image


def _blank(width: float, height: float) -> Image:
    return new("RGBA", (int(width), int(height)), (255, 255, 255, 0))


@cache
def _characters(file: str) -> frozenset[int]:
    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())


@cache
def _system_fonts() -> list[str]:
    from matplotlib.font_manager import findSystemFonts

    return sorted(file for file in findSystemFonts() if "LastResort" not in file)
