"""Standard deviations of the state, made ready for pictures and files."""

from collections.abc import Sequence

import numpy as np

from fem_oed.assimilation.spread import Spread
from fem_oed.operators.domain import Grid
from fem_oed.operators.problem import Problem
from fem_oed.report.scenes import FieldScene
from fem_oed.report.wording import moment
from fem_oed.runtime.arrays import Array


def std_error(found: Spread) -> float:
    """The relative standard error of a posterior standard deviation at one node."""
    return 0.0 if found.totals is None else float(1 / np.sqrt(2 * len(found.totals)))


def std_note(found: Spread) -> str:
    """How the fields were found, in words."""
    if found.totals is None:
        return "The maps are exact."
    return (
        f"The maps are estimated from {len(found.totals)} samples, with a standard error of "
        f"about {std_error(found):.0%} at a point."
    )


def on_grid(problem: Problem, grid: Grid | None, fields: dict[str, Array]) -> dict[str, Array]:
    """Blocks of states as values at the grid's points, one entry a component. Empty off rank 0."""
    assert problem.model.domain is not None
    found = {}
    for name, states in fields.items():
        values = problem.model.domain.nodal(states)
        if grid is not None and values is not None:
            for component, own in zip(grid.components, values, strict=True):
                found[name if len(values) == 1 else f"{name} {component}"] = own
    return found


def std_scene(
    problem: Problem, grid: Grid | None, found: Spread, times: Sequence[int], sensors: Array | None
) -> FieldScene | None:
    """Prior and posterior standard deviations side by side, on rank 0."""
    variances = {"Prior": found.prior, "Posterior": found.posterior}
    fields = on_grid(problem, grid, {name: np.sqrt(v.clip(0)) for name, v in variances.items()})
    if grid is None:
        return None
    names, count = list(fields), len(grid.components)
    panels = {
        f"{name}, {moment(problem.time.times[time], problem.time.start)}": fields[name][:, place]
        for place, time in enumerate(times)
        for component in range(count)
        for name in names[component::count]
    }
    return FieldScene(grid, panels, sensors, "Standard deviation", shared_scale=count == 1, group=2)
