"""What all pictures of a problem's fields have in common."""

from collections.abc import Sequence
from typing import Any

from fem_oed.operators.domain import Grid
from fem_oed.operators.problem import Problem
from fem_oed.report.scenes import FieldScene, Marks
from fem_oed.runtime.arrays import Array


def field_scene(
    problem: Problem,
    grid: Grid,
    panels: dict[str, Array],
    read: Sequence[int],
    marks: Marks,
    subject: str,
    **scales: Any,
) -> FieldScene:
    """Fields under the report's title and their `subject`, with the sites `read` as the sensors."""
    sites, report = problem.sensors, problem.report
    return FieldScene(
        grid,
        panels,
        sensors=None if sites.positions is None else sites.positions[list(read)],
        names=[sites.names[site] for site in read],
        title=report.title or subject,
        subtitle=subject if report.title else "",
        length_unit=report.length_unit,
        marks=marks,
        **scales,
    )
