"""What the experiments share: their sizes, the two problems, and the output folder."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import advdiff2d
import heat1d
from matplotlib.figure import Figure

import fem_oed as oed

Row = dict[str, Any]
Tables = dict[str, list[Row]]  # by caption


@dataclass(frozen=True)
class Sizes:
    """How much work to do.

    Attributes:
        cells_1d: Of the rod.
        steps_1d: Its time steps.
        cells_2d: A side of the square.
        probes: For each of the four formulations.
        lanczos_steps: The most for one of those probes.
        trials: Of each estimator at each sample count.
        sketches: Seeds of RAF-OED.
        most_designs: The most designs in a histogram.
        search_seconds: The time limit of the method `auto`.
    """

    cells_1d: int
    steps_1d: int
    cells_2d: int
    probes: int
    lanczos_steps: int
    trials: int
    sketches: int
    most_designs: int
    search_seconds: float


FULL = Sizes(400, 2560, 32, 8, 3000, 100, 10, 100_000, 10)
QUICK = Sizes(40, 20, 4, 2, 60, 3, 1, 100, 0)


@dataclass
class Study:
    """One run of the experiments."""

    sizes: Sizes
    folder: Path

    @cached_property
    def rod(self) -> oed.Problem:
        """The 1D heat problem."""
        return heat1d.paper_problem(self.sizes.cells_1d, self.sizes.steps_1d)

    @cached_property
    def square(self) -> oed.Problem:
        """The 2D advection-diffusion problem."""
        return advdiff2d.paper_problem(self.sizes.cells_2d)

    def draw(self, name: str, figure: Figure) -> None:
        """Write NAME.png."""
        figure.savefig(self.folder / f"{name}.png", dpi=100)

    def write(self, name: str, tables: Tables) -> str:
        """Write NAME.json and NAME.md, and return the Markdown."""
        text = "\n".join(f"## {caption}\n\n{_markdown(rows)}" for caption, rows in tables.items())
        record = json.dumps(tables, indent=1, ensure_ascii=False)
        (self.folder / f"{name}.json").write_text(record, "utf-8")
        (self.folder / f"{name}.md").write_text(text, "utf-8")
        return text


def _markdown(rows: list[Row]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.2f}" if abs(value) >= 10 else f"{value:.5g}"
        return "" if value is None else str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(cell, row.values()) for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
