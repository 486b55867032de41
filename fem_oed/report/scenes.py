"""What a picture shows, as plain data that another process can draw."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fem_oed.operators.domain import Grid
from fem_oed.runtime.arrays import Array, Mask


@dataclass(frozen=True)
class Marks:
    """What is unknown, and what the design is for.

    Attributes:
        unknowns: Positions of shape (n, dimension) by name; None for one that acts everywhere.
        target_points: Shape (points, dimension).
        target_cells: Which of the grid's cells are the target's region.
        target_unknowns: The names of the unknowns that are the target.
    """

    unknowns: dict[str, Array | None] = field(default_factory=dict)
    target_points: Array | None = None
    target_cells: Mask | None = None
    target_unknowns: Sequence[str] = ()


@dataclass(frozen=True)
class SensorScene:
    """A design on its domain.

    Attributes:
        grid: The mesh, or None if only the sites' positions are known.
        candidates: Positions of all sites, shape (sites, dimension).
        chosen: Indices of the design's sites.
        names: The name of every site, or None for one that is drawn with no name.
        fixed: Indices of the sensors already installed.
        forbidden: Indices of the sites that may not be used.
        title: The heading.
        marks: The unknowns and the target.
        grouped: Whether the candidates are groups of readings, and not the sites.
        links: The sites of each chosen bundle, in the order in which a line joins them.
        scenario: The name of the scenario whose flow and unknowns are shown.
    """

    grid: Grid | None
    candidates: Array
    chosen: list[int]
    names: Sequence[str | None]
    fixed: Sequence[int] = ()
    forbidden: Sequence[int] = ()
    title: str = ""
    marks: Marks = Marks()
    grouped: bool = False
    links: Sequence[Sequence[int]] = ()
    scenario: str | None = None


@dataclass(frozen=True)
class FieldScene:
    """Scalar fields side by side: curves in 1D, maps in 2D, three slices in 3D.

    Attributes:
        grid: The mesh.
        panels: Values at the grid's points, shape (points,), by caption.
        sensors: Positions to mark in each panel, shape (sensors, dimension).
        title: The heading.
        label: What the values are.
        shared_scale: Whether one scale serves all panels.
        group: So many panels in turn stay in one row, and always share a scale.
        marks: The unknowns and the target.
    """

    grid: Grid
    panels: dict[str, Array]
    sensors: Array | None = None
    title: str = ""
    label: str = ""
    shared_scale: bool = True
    group: int = 1
    marks: Marks = Marks()


Scene = SensorScene | FieldScene
