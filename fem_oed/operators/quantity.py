"""A target checked against its problem, and turned into operators."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_oed.linalg.operator import Operator, diagonal, product
from fem_oed.operators.plan import EntriesTarget, Target
from fem_oed.operators.problem import Problem
from fem_oed.operators.sensing.sensors import reading_operator
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class StateQuantity:
    """The state in a region, or some functionals of it, at some times.

    Attributes:
        average: The matrix T for which the mean square at one time is uᵀTu.
        times: Positions in the time grid, rising.
        probes: This rank's rows of the functionals; None for the whole field in a region.
        probe_weight: That of each functional in the mean square: one over the number of points.
        mean: Whether the quantity is one number, the average over `probes` and `times`.
    """

    average: Operator
    times: list[int]
    probes: sparse.csc_array | None = None
    probe_weight: float = 1.0
    mean: bool = False


@dataclass(frozen=True, eq=False)
class UnknownQuantity:
    """Some unknowns in some windows, each with the same weight.

    Attributes:
        unknowns: The unknowns.
        windows: The windows' numbers, rising.
        mean: Whether the quantity is one number, the average of them all.
    """

    unknowns: list[Uncertainty]
    windows: list[int]
    mean: bool = False


Quantity = StateQuantity | UnknownQuantity


def _times(problem: Problem, target: Target) -> list[int]:
    try:
        every = problem.time.times[problem.time.states]
        listed = every if target.times is None else np.atleast_1d(target.times)
        times = sorted(problem.time.index(float(time)) for time in listed)
    except InputError as error:
        raise InputError(f"target times: {error}") from None
    except (TypeError, ValueError):
        raise InputError(f"target times is {target.times!r}; give a list of numbers.") from None
    if not times or len(set(times)) < len(times):
        raise InputError("target times must list at least one time, and none twice.")
    return times


def _of_unknowns(problem: Problem, target: Target) -> UnknownQuantity:
    names = list(target.unknowns)
    known = problem.prior.unknowns
    for name in names:
        if not isinstance(name, str) or name not in known:
            there = f"The unknowns are {', '.join(known)}." if known else "The problem has none."
            raise InputError(f"target unknowns: no unknown is named {name!r}. {there}")
        if names.count(name) > 1:
            raise InputError(f"target unknowns lists {name!r} twice. List it once.")
    if any(other is not None for other in (target.region, target.points, target.component)):
        raise InputError("target unknowns cannot be given with a region, points or a component.")
    times = _times(problem, target)
    if target.times is not None and times[0] == 0:
        raise InputError("target times: an unknown has no value at 0. List windows' ends.")
    windows = [time - 1 for time in times if time]
    return UnknownQuantity([known[name] for name in names], windows, target.mean)


def _coordinates(target: Target) -> Array:
    with suppress(TypeError, ValueError):
        points = np.asarray(target.points, dtype=float)
        if points.ndim and points.size:
            return points
    raise InputError("target points must list at least one point, shape (points, dimension).")


def _at_points(problem: Problem, target: Target) -> tuple[sparse.csc_array, int]:
    """The functionals that read a target's points, and how many points there are."""
    domain, sensors = problem.model.domain, problem.sensors
    at_sites = isinstance(target.points, str)
    if at_sites and target.points != "sites":
        raise InputError(f"target points is {target.points!r}; give 'sites' or coordinates.")
    if target.region is not None or (domain is None and not at_sites):
        raise InputError("target points need a mesh, and cannot be given with a region.")
    has_effects = problem.model.field_model is not problem.model
    if domain is None or (at_sites and (sensors.positions is None or has_effects)):
        return sensors.columns, sensors.count
    points = sensors.positions if at_sites else _coordinates(target)
    assert points is not None
    return sparse.csc_array(domain.probes(points, target.component)), len(points)


def _region_weights(problem: Problem, target: Target) -> np.ndarray:
    """For a model with no mesh, this rank's weights on the rows that the region lists."""
    layout = problem.model.field_model.layout
    inside = np.zeros(layout.size)
    try:
        inside[slice(None) if target.region is None else np.asarray(target.region)] = 1
    except IndexError:
        inside[:] = 0
    if not inside.any():
        raise InputError("With no mesh, a target region is some indices into the state.")
    return np.pad(inside[layout.owned] / inside.sum(), (0, problem.layout.local - layout.local))


def _of_state(problem: Problem, target: Target) -> StateQuantity:
    layout, domain, times = problem.layout, problem.model.domain, _times(problem, target)
    if domain is None and target.component is not None:
        raise InputError("target component needs a mesh. List the state's indices as a region.")
    if target.points is not None:
        probes, count = _at_points(problem, target)
    elif isinstance(target, EntriesTarget):
        units = sparse.eye_array(layout.size, format="csr")[layout.owned]
        probes, count = sparse.csc_array(units[:, target.region]), len(target.region)
    elif domain is None:
        weights = _region_weights(problem, target)
        if not target.mean:
            return StateQuantity(diagonal(layout, weights, "the target"), times)
        probes, count = sparse.csc_array(weights[:, None]), 1
    elif target.mean:
        probes, count = sparse.csc_array(domain.mean(target.region, target.component)), 1
    else:
        return StateQuantity(domain.average(target.region, target.component), times)
    read = reading_operator(layout, probes)
    average = product(read.T, diagonal(read.rows, 1 / count, "the mean"), read, name="the target")
    return StateQuantity(average, times, probes, 1 / count, target.mean)


def quantity_of(problem: Problem, target: Target | None) -> Quantity:
    """Check a target; None is the state everywhere and always. Collective."""
    target = target or Target()
    if not isinstance(target.mean, bool | np.bool_):
        raise InputError(f"target mean is {target.mean!r}; it must be True or False.")
    if not isinstance(target.unknowns, Collection):
        raise InputError(f"target unknowns is {target.unknowns!r}; list names, or leave it out.")
    return _of_unknowns(problem, target) if len(target.unknowns) else _of_state(problem, target)
