"""The variance criterion's target, and its matrix H."""

from dataclasses import dataclass

import numpy as np

from fem_oed.criteria.blocks import BlockMatrix, DenseBlocks, Sites
from fem_oed.criteria.columns import ShellBlocks, applied
from fem_oed.criteria.costs import Costs, can_reduce
from fem_oed.criteria.driven import Driven, covariance_inputs
from fem_oed.criteria.gram import fits_whole
from fem_oed.criteria.reduced_sweep import ReducedSpace
from fem_oed.criteria.sweeper import Sweeper
from fem_oed.linalg.operator import Operator, apply_each, diagonal, product
from fem_oed.operators.plan import Target
from fem_oed.operators.problem import Problem
from fem_oed.operators.sensors import reading_operator
from fem_oed.operators.system import System
from fem_oed.operators.tabulated import with_adjoint
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import CapabilityError, InputError

_TOLERANCE = 1e-10  # of the largest input, for the reduced trajectories


@dataclass(frozen=True)
class Weighting:
    """A target's mean square is the mean of uᵀ(average)u over `times`.

    Attributes:
        average: The matrix.
        times: Positions in the time grid.
        probes: If the target is points, the operator that reads them.
    """

    average: Operator
    times: list[int]
    probes: Operator | None = None


def weighting(problem: Problem, target: Target | None) -> Weighting:
    """Check a target, and turn it into operators. Collective."""
    target, layout, domain = target or Target(), problem.layout, problem.model.domain
    try:
        listed = problem.time.times if target.times is None else np.atleast_1d(target.times)
        times = sorted(problem.time.index(float(time)) for time in listed)
    except InputError as error:
        raise InputError(f"target times: {error}") from None
    if not times or len(set(times)) < len(times):
        raise InputError("target times must list at least one time, and none twice.")
    if target.points is not None:
        if target.region is not None or domain is None:
            raise InputError("target points need a mesh, and cannot be given with a region.")
        read = reading_operator(layout, domain.probes(np.asarray(target.points, dtype=float)))
        mean = diagonal(read.rows, 1 / len(target.points), "the mean")
        return Weighting(product(read.T, mean, read, name="the target"), times, read)
    if domain is not None:
        return Weighting(domain.average(target.region), times)
    inside = np.zeros(layout.size)
    try:
        inside[slice(None) if target.region is None else np.asarray(target.region)] = 1
    except IndexError:
        inside[:] = 0
    if not inside.any():
        raise InputError("With no mesh, a target region is some indices into the state.")
    return Weighting(diagonal(layout, inside[layout.owned] / inside.sum(), "the target"), times)


def _shell(system: System, target: Weighting) -> Operator:
    """H = Γ_R^{-1/2} O Γ_pr T Γ_pr Oᵀ Γ_R^{-1/2}."""
    states, times = system.states, target.times

    def weigh(block: Array) -> Array:
        given, parts = states.split(block), states.split(result := states.zeros(block.shape[1]))
        images = apply_each([target.average] * len(times), [given[time] for time in times])
        for time, image in zip(times, images, strict=True):
            parts[time][:] = image / len(times)
        return result

    T, Z = Operator.symmetric(states, weigh, "T"), system.whitened
    return product(Z, system.prior, T, system.prior, Z.T, name="H")


def _reduced(problem: Problem, target: Weighting, sites: Sites) -> Array | None:
    sweeper, size = Sweeper(problem), len(sites) * len(problem.observed)
    # Beside the bases, a few blocks with a state for every reading are held at once.
    if not can_reduce(problem) or 4 * size > 0.5 * Costs(problem).room:
        return None
    swept = sweeper.by_blocks(sites)
    if swept is None:
        return None
    assert isinstance(swept.space, ReducedSpace)
    inputs = covariance_inputs(problem, swept.space, np.eye(size), _TOLERANCE)
    del swept
    plain = 4.0 * size * (problem.time.lengths.sum() + len(problem.terms))
    driven = Driven.build(problem, sweeper.shift, inputs, _TOLERANCE, plain / 2)
    if driven is None:
        return None
    forms = (problem.layout.inner(X, target.average @ X) for _, X in driven.states(target.times))
    return sum(forms, np.zeros((size, size))) / len(target.times)


def _dense(problem: Problem, target: Weighting, sites: Sites) -> DenseBlocks:
    matrix = _reduced(problem, target, sites)
    if matrix is None:
        shell = _shell(System(problem, sites), target)
        matrix = applied(problem, shell, np.eye(shell.rows.size))
    return DenseBlocks.from_time_major((matrix + matrix.T) / 2, len(sites))


def target_matrix(problem: Problem, target: Weighting, sites: Sites | None = None) -> BlockMatrix:
    """H, for which a design S removes tr((I + G[S, S])⁻¹ H[S, S]) of the target's variance."""
    able = with_adjoint(problem)
    if not able.model.has_adjoint:
        raise CapabilityError(
            "The variance criterion needs the model's adjoint when the state is this large."
        )
    if sites is None and not fits_whole(problem):
        shell = _shell(System(able), target)
        return ShellBlocks(able, shell, lambda some: _dense(able, target, some))
    return _dense(able, target, np.arange(problem.sensors.count) if sites is None else sites)
