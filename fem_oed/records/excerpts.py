"""Short excerpts of a long record, on which a search can afford K."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_oed.operators.correlation import TimeCorrelation
from fem_oed.operators.plan import Target
from fem_oed.operators.prior import Prior
from fem_oed.operators.problem import Problem
from fem_oed.operators.sensing.noise import SiteNoise
from fem_oed.operators.time import TimeGrid
from fem_oed.operators.uncertainty import BACKGROUND, Uncertainty

_ROWS = 1200  # of an excerpt's K
_SHORTEST, _LONGEST = 4, 40  # windows
_SAMPLED, _SAMPLED_LENGTH = 12, 6  # excerpts of a record whose windows differ, and their windows
_START_MATTERS = 100  # in a record of up to so many excerpts


class Excerpt(NamedTuple):
    """A part of the record, the target as it falls in it, and the share that it stands for."""

    problem: Problem
    target: Target | None
    share: float


def _part(uncertainty: Uncertainty, first: int, last: int) -> Uncertainty | None:
    """Its values that arrive after `first` and up to `last`; None if there are none."""
    inside = (uncertainty.times > first) & (uncertainty.times <= last)
    if not inside.any():
        return None
    gaps = uncertainty.correlation.gaps[inside]
    response = uncertainty.response
    gaps[0] = np.inf
    return replace(
        uncertainty,
        times=uncertainty.times[inside] - first,
        scales=uncertainty.scales[inside],
        correlation=TimeCorrelation(gaps),
        response=response and replace(response, windows=response.windows[first:last]),
    )


def excerpt(problem: Problem, first: int, last: int, with_start: bool) -> Problem:
    """The windows between two positions in the time grid, from the background or a known state."""
    return problem.with_prior(*prior_and_noise(problem, first, last, with_start))


def prior_and_noise(
    problem: Problem, first: int, last: int, with_start: bool
) -> tuple[Prior, SiteNoise]:
    """Those of an excerpt."""
    whole = problem.time
    ends = whole.times[first + 1 : last + 1] - whole.times[first]
    read = range(
        max(whole.observed.start, first + (not with_start)), min(whole.observed.stop, last + 1)
    )
    time = TimeGrid(
        ends[-1],
        whole.lengths[first:last].tolist() if whole.steps and whole.scheme != "steady" else None,
        times=ends,
        scheme=whole.scheme,
        observe_initial=read.start == first,
        read_until=whole.times[read[-1]] - whole.times[first],
    )
    model = copy.copy(problem.prior.model)
    model.time, model.windows = time, list(model.windows[first:last])
    uncertainties = [
        each if each.times[-1] == 0 and with_start else _part(each, first, last)
        for each in problem.prior.uncertainties
    ]
    prior = Prior(model, tuple(filter(None, uncertainties)), problem.prior.tabulated)
    rows = slice(read.start - whole.observed.start, read.stop - whole.observed.start)
    return prior, replace(problem.noise, time=time, white=problem.noise.white[rows])


def excerpts(problem: Problem, target: Target | None, with_start: bool = False) -> list[Excerpt]:
    """Excerpts that stand for the record.

    The first windows, from the background, stand for themselves. Later ones start from a known
    state. Where errors keep coming, the first windows of a very long record are left out,
    unless `with_start` asks for them.
    """
    time, prior = problem.time, problem.prior
    last_read = max(time.observed[-1], 1)
    head = min(int(np.clip(_ROWS // problem.sensors.count, _SHORTEST, _LONGEST)), last_read)
    recurring = any(len(each.times) > 1 and each.changes for each in prior.uncertainties)
    length, count = head, 1
    if not prior.model.uniform or any(each.on_state is None for each in prior.uncertainties):
        length = min(length, _SAMPLED_LENGTH)
        count = _SAMPLED
    if target is not None and target.times is not None:
        return _around_times(problem, target, head, length, recurring)
    lasting = any(each.times[-1] > head for each in prior.uncertainties)
    if head == last_read or not lasting or (count == 1 and not recurring):
        return [Excerpt(excerpt(problem, 0, head, True), target, 1.0)]
    has_head = BACKGROUND in prior.names and (
        with_start or not recurring or last_read <= _START_MATTERS * length
    )
    covered = head if has_head else 0  # the windows that stand for themselves
    share = covered / last_read
    last = last_read - length
    firsts = np.unique(np.linspace(min(covered, last), last, count).astype(int))
    later = [
        Excerpt(excerpt(problem, i, i + length, False), target, (1 - share) / len(firsts))
        for i in firsts.tolist()
    ]
    return [Excerpt(excerpt(problem, 0, head, True), target, share), *later] if share else later


def _around_times(
    problem: Problem, target: Target, head: int, length: int, recurring: bool
) -> list[Excerpt]:
    """Each surrounds one of the target's times, or leads from the last readings toward it."""
    assert target.times is not None
    time, prior = problem.time, problem.prior
    last_read = max(time.observed[-1], 1)
    wanted = sorted(time.index(moment) for moment in np.atleast_1d(target.times))
    places = np.unique(np.linspace(0, len(wanted) - 1, 3).round().astype(int))
    found = []
    for place in places:
        first = int(np.clip(wanted[place] - length // 2 - 1, 0, last_read - length))
        last = max(first + length, min(wanted[place], last_read + length))
        if first <= head and BACKGROUND in prior.names:  # so near, the start still bears on it
            first = 0
        part = excerpt(problem, first, last, not recurring or first == 0)
        own = replace(target, times=[part.time.times[min(wanted[place], last) - first]])
        found.append(Excerpt(part, own, 1 / len(places)))
    return found
