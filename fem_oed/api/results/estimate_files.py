"""An estimate's fields, as series for ParaView."""

from pathlib import Path

import numpy as np

from fem_oed.api.pictures.std_fields import on_grid
from fem_oed.assimilation.variances import Variances
from fem_oed.operators.domain import Domain
from fem_oed.operators.problem import Problem
from fem_oed.operators.system import System
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.ranks import on_root

_ALL_TIMES, _SPREAD_TIMES = 101, 25


def written_times(problem: Problem) -> list[int]:
    """All times, or of a long record a few that are evenly spread, and the last that is read."""
    states = problem.time.states
    if len(states) <= _ALL_TIMES:
        return list(states)
    spread = np.linspace(states[0], states[-1], _SPREAD_TIMES).round().astype(int)
    return sorted({*spread.tolist(), max(problem.observed[-1], 1)})


def unknown_slots(system: System, unknown: Uncertainty, times: list[int]) -> list[int]:
    """The slots of its values in the windows that end at some times; at 0, in the first."""
    return system.window_slots(unknown)[np.maximum(np.array(times) - 1, 0)].tolist()


def unknown_fields(system: System) -> list[tuple[Uncertainty, Domain]]:
    """Each with its domain, which is the state's own if they are on one space."""
    found = []
    for each in system.problem.prior.unknowns.values():
        if each.response is not None and each.response.domain is not None:
            on_state = each.response.layout.same_space(system.model.field_model.layout)
            found.append((each, system.model.domain if on_state else each.response.domain))
    return [(each, domain) for each, domain in found if domain is not None]


def _write(path: Path, system: System, domain: Domain, fields: dict[str, Array]) -> None:
    grid = domain.grid()
    values = on_grid(domain, grid, fields)

    def write() -> None:
        from fem_oed.report.series import write_series

        assert grid is not None
        write_series(path, grid, system.problem.time.times[written_times(system.problem)], values)

    on_root(system.problem.comm, write)


def write_fields(
    folder: Path, system: System, means: list[Array], forecast: Array, variances: Variances
) -> None:
    """Write estimate.pvd, and unknown-N.pvd for the N-th field if it is on another space.

    At each time an unknown has the value of the window that ends then, and at 0 the first's.
    """
    problem, times = system.problem, written_times(system.problem)
    prior_std, std = variances.deviations(times)
    fields = {
        "mean": np.column_stack([means[t] for t in times]),
        "forecast": forecast[:, times],
    }
    fields |= {"std": std, "prior_std": prior_std}
    for number, (unknown, domain) in enumerate(unknown_fields(system)):
        slots = unknown_slots(system, unknown, times)
        own = {
            f"{unknown.name}_mean": np.column_stack([means[slot] for slot in slots]),
            f"{unknown.name}_std": variances.deviations(slots)[1],
        }
        if domain is problem.model.domain:
            fields |= own
        else:
            _write(folder / f"unknown-{number}.pvd", system, domain, own)
    assert problem.model.domain is not None
    _write(folder / "estimate.pvd", system, problem.model.domain, fields)
