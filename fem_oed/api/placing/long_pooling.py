"""A stand-in for a long record whose target is a few constant numbers, such as leak rates.

Under a changing wind one excerpt sees only some of them. What counts is that each is seen at some
time, so the excerpts' information is pooled before it is scored.
"""

import numpy as np
from scipy.linalg import block_diag

from fem_oed.api.scoring.objective import Objective, TargetVariance
from fem_oed.api.workspace import Workspace
from fem_oed.criteria.matrices.blocks import FactoredBlocks
from fem_oed.criteria.pooled import Pooled
from fem_oed.operators.problem import Problem
from fem_oed.operators.quantity import UnknownQuantity
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.records.excerpts import excerpt
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.sweeps.grouped_gram import by_groups

_LENGTH = 4  # windows of an excerpt
_FEWEST, _WITH_FIELDS, _MOST = 12, 48, 240  # excerpts; those with a field take an adjoint sweep
_ENTRIES = 1e7  # of all excerpts' matrices, up to which there are more than the fewest


def _constants(problem: Problem) -> list[Uncertainty]:
    return [each for each in problem.prior.numbers if not each.changes]


def suits_pooling(objective: Objective) -> bool:
    """Whether the target is constant numbers, and the windows differ in what they show of them."""
    problem = objective.work.problem
    quantity = objective.quantity if objective.has_target else None
    if not isinstance(quantity, UnknownQuantity) or problem.observed[-1] < _LENGTH:
        return False
    constants = _constants(problem)
    differ = not problem.prior.model.uniform or any(each.on_state is None for each in constants)
    are_few = (
        sum(each.covariance.layout.size for each in constants) <= _LENGTH * problem.sensors.count
    )
    return differ and are_few and all(each in constants for each in quantity.unknowns)


def _firsts(problem: Problem) -> list[int]:
    """Where the excerpts start: all through the record, or spread over it."""
    candidates, last = problem.candidates, problem.observed[-1]
    rows = candidates.count * candidates.most_readings / len(problem.observed) * _LENGTH
    has_fields = any(each.times[-1] > 0 for each in problem.prior.fields)
    count = int(np.clip(_ENTRIES / rows**2, _FEWEST, _WITH_FIELDS if has_fields else _MOST))
    if count >= last // _LENGTH:
        return list(range(0, last - _LENGTH + 1, _LENGTH))
    # Even spacing could meet a daily cycle at the same hour every time.
    spacing, offsets = last / count, np.arange(count) * (np.sqrt(5) - 1) / 2 % 1
    return (np.arange(count) * spacing + offsets * (spacing - _LENGTH)).astype(int).tolist()


def _target_rows(quantity: UnknownQuantity, constants: list[Uncertainty]) -> Array:
    """From the constants' white innovations to the target, weighted as its mean variance is."""
    blocks = []
    for each in constants:
        rows = each.scales[0] * each.numbers_factor
        rows = rows.mean(axis=0, keepdims=True) if quantity.mean else rows / np.sqrt(len(rows))
        blocks.append(rows * (each in quantity.unknowns))
    rows, count = block_diag(*blocks), len(quantity.unknowns)
    return rows.sum(axis=0, keepdims=True) / count if quantity.mean else rows / np.sqrt(count)


def pooled_criterion(objective: Objective) -> tuple[Pooled, str]:
    """The criterion on excerpts that stand for the whole record, and those in words. Collective."""
    work, problem, quantity = objective.work, objective.work.problem, objective.quantity
    assert isinstance(quantity, UnknownQuantity)
    constants, firsts = _constants(problem), _firsts(problem)
    names, nuisance, responses = [each.name for each in constants], [], []
    with progress("Excerpts of the record", len(firsts)) as tick:
        for first in firsts:
            part = excerpt(problem, first, first + _LENGTH, with_start=False)
            gram = Workspace(part, work.seed, reduce=work.reduce).gram()
            gram = by_groups(gram, part.candidates.groups())
            nuisance.append(gram.with_shared_noise(gram.without(names)).dense().array)
            loadings = np.concatenate([gram.covariance.loadings(name) for name in names])
            responses.append(gram.cropped_and_whitened(FactoredBlocks(loadings)).factor)
            tick()
    scale = np.sqrt(problem.observed[-1] / (len(firsts) * _LENGTH))
    pooled = Pooled(
        np.array(nuisance),
        scale * np.array(responses).transpose(0, 2, 3, 1),
        _target_rows(quantity, constants),
        isinstance(objective, TargetVariance),
    )
    return pooled, f"{len(firsts)} × {_LENGTH} windows, pooled"
