"""Standard deviations of the state, made ready for pictures and files."""

import math

from fem_oed.assimilation.low_rank_variances import TOLERANCE
from fem_oed.assimilation.variances import Variances
from fem_oed.operators.domain import Domain, Grid
from fem_oed.runtime.arrays import Array


def std_note(found: Variances) -> str:
    """How the fields were found, in words."""
    if not found.error:
        return "The maps are exact."
    size = f"{math.ceil(1000 * found.error) / 10:g}%"
    if found.error <= TOLERANCE:
        return f"The maps are within an estimated {size} at every node."
    how = "approximate"
    if found.samples:
        how = f"from {found.samples} samples, with a standard error of "
        how += f"{(2 * found.samples) ** -0.5:.0%} at a node"
    return (
        f"The maps are {how}. They miss the aim of {TOLERANCE:.0%}, and may be off by {size} at "
        "the worst node."
    )


def on_grid(domain: Domain | None, grid: Grid | None, fields: dict[str, Array]) -> dict[str, Array]:
    """Blocks of states as values at the grid's points, one entry a component. Empty off rank 0."""
    assert domain is not None
    found = {}
    for name, states in fields.items():
        values = domain.nodal(states)
        if grid is not None and values is not None:
            for component, own in zip(grid.components, values, strict=True):
                found[name if len(values) == 1 else f"{name} {component}"] = own
    return found
