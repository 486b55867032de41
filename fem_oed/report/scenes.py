"""What a picture shows, as plain data that another process can draw."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fem_oed.operators.domain import Grid
from fem_oed.runtime.arrays import Array, Mask


@dataclass(frozen=True)
class Marks:
    """The sources, what is unknown, and what the design is for.

    Attributes:
        unknowns: Positions of shape (n, dimension) by name; None for one that acts everywhere.
        target_points: Shape (points, dimension).
        target_cells: Which of the grid's cells are the target's region.
        target_unknowns: The names of the unknowns that are the target.
        target_names: Those of the target's points that have one, by index.
        sources: Positions of shape (n, dimension) of the known sources, by name.
    """

    unknowns: dict[str, Array | None] = field(default_factory=dict)
    target_points: Array | None = None
    target_cells: Mask | None = None
    target_unknowns: Sequence[str] = ()
    target_names: dict[int, str] = field(default_factory=dict)
    sources: dict[str, Array] = field(default_factory=dict)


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
        marks: The sources, the unknowns and the target.
        grouped: Whether the candidates are groups of readings, and not the sites.
        links: The sites of each chosen bundle, in the order in which a line joins them.
        scenario: The name of the scenario whose flow and unknowns are shown.
        subtitle: The line under the heading.
        length_unit: That of the coordinates.
        speed_unit: That of the flow.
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
    subtitle: str = ""
    length_unit: str | None = None
    speed_unit: str | None = None


@dataclass(frozen=True)
class FieldScene:
    """Scalar fields side by side: curves in 1D, maps in 2D, a plan and two sections in 3D.

    Attributes:
        grid: The mesh.
        panels: Values at the grid's points, shape (points,), by caption.
        sensors: Positions to mark in each panel, shape (sensors, dimension).
        title: The heading.
        label: What the values are, with their unit.
        shared_scale: Whether one scale serves all panels.
        group: So many panels in turn always share a scale.
        marks: The sources, the unknowns and the target.
        names: Those of the sensors.
        labels: By caption, the label of a panel that has its own.
        subtitle: The line under the heading.
        length_unit: That of the coordinates.
    """

    grid: Grid
    panels: dict[str, Array]
    sensors: Array | None = None
    title: str = ""
    label: str = ""
    shared_scale: bool = True
    group: int = 1
    marks: Marks = Marks()
    names: Sequence[str] = ()
    labels: dict[str, str] = field(default_factory=dict)
    subtitle: str = ""
    length_unit: str | None = None


Scene = SensorScene | FieldScene
