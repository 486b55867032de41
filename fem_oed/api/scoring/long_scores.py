"""The exact scores of one design on a long record."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fem_oed.api.scoring.long_route import (
    FILTER,
    filters_design,
    require_filter_memory,
    searches_long,
)
from fem_oed.api.scoring.objective import Objective, TargetInformation, TargetVariance
from fem_oed.api.scoring.scores import (
    Deviations,
    ScoredDesign,
    Scores,
    concluded,
    exact_scores,
    precision_lost,
)
from fem_oed.assimilation.long_variances import long_variances
from fem_oed.operators.sensing.readings import ReadingGroups, Sites
from fem_oed.operators.system import System
from fem_oed.operators.uncertainty import MODEL_ERROR
from fem_oed.records.criterion import FilterCriterion
from fem_oed.records.mean_variances import VarianceSum
from fem_oed.records.record_filters import RecordFilters, count_numbers
from fem_oed.runtime.arrays import Mask
from fem_oed.runtime.errors import CapabilityError
from fem_oed.sweeps.targets.numbers import NEARLY_DEPENDENT

ACCURACY = 1e-7  # the relative rounding error above which a long record's figure is not exact
_MOST_NUMBERS = 100  # of a target whose information is wanted


def filters_target(objective: Objective) -> bool:
    """Whether filters can score the criterion. They must carry each number of a target for Φ."""
    if not isinstance(objective, TargetInformation) or objective.whole_unknowns():
        return True
    return count_numbers(objective.quantity) <= _MOST_NUMBERS


def require_scorable(objective: Objective, sensors: int) -> None:
    """Refuse a design of this size if it needs filters, and they cannot score its target."""
    if filters_design(objective, sensors) and not filters_target(objective):
        raise CapabilityError(
            f"On so long a record, 'eig' takes a target of at most {_MOST_NUMBERS} numbers, and "
            f"this has {count_numbers(objective.quantity)}. List fewer times, or use a mean or the "
            "variance criterion."
        )


def filters_of(objective: Objective, sites: Sites) -> RecordFilters:
    """The filters that an objective needs, for some candidates."""
    work, has_target = objective.work, objective.has_target
    require_scorable(objective, len(sites))
    require_filter_memory(objective, len(sites))
    return RecordFilters(
        work.problem, sites, objective.quantity if has_target else None, work.seed, work.reduce
    )


def _taking(filters: RecordFilters, groups: ReadingGroups | None) -> Callable[[Sites], Mask]:
    """From some of the record's sites, or some groups of their readings, to those readings."""
    return filters.sensor_chain.taking if groups is None else partial(np.isin, groups.owners().T)


def filtered_criterion(
    objective: Objective, filters: RecordFilters, groups: ReadingGroups | None = None
) -> FilterCriterion:
    """The criterion on the record's sites, or on groups. Scoring it needs no other rank."""
    sensor_chain, taking = filters.sensor_chain, _taking(filters, groups)
    count = len(filters.noise.bias_std if groups is None else groups.readings)
    if isinstance(objective, TargetVariance):
        for each in filters.target_variances:
            each.prior  # noqa: B018  (building it is collective)
        score = filters.variance_removed
    elif not isinstance(objective, TargetInformation):
        submodular = filters.noise.shared is None and groups is None  # which may share a bias
        return FilterCriterion(lambda sites: sensor_chain.phi(taking(sites)), count, submodular)
    elif names := objective.whole_unknowns():
        score = partial(filters.information_beyond, names=names)
    else:
        score = filters.numbers_information
    criterion = FilterCriterion(lambda sites: score(taking(sites)), count)
    if score == filters.numbers_information and filters.number_combinations[1]:
        criterion.caveat = NEARLY_DEPENDENT
    return criterion


def _deviations(sums: list[VarianceSum], taken: Mask) -> Deviations:
    """That of their mean."""
    left, rounding = np.mean([each.posterior(taken) for each in sums], axis=0)
    prior, unseen = np.mean([(each.prior, each.unseen) for each in sums], axis=0)
    error, std = np.mean([each.unseen_error for each in sums]), float(np.sqrt(left + unseen))
    precise = rounding <= 20 * ACCURACY * (left + unseen) + error
    return Deviations(
        float(np.sqrt(prior + unseen)), std, float(error / (2 * std)) if std else 0.0, precise
    )


def design_scores(
    objective: Objective, indices: list[int], with_unknowns: bool = True
) -> ScoredDesign:
    """Score a design from its own K, or by filters if its record is long and K is not at hand.

    An unknown field's standard deviation can take longer than all else, so it may be left out.
    """
    work = objective.work
    is_long = filters_design(objective, len(work.problem.candidates.sites(indices)))
    if is_long and (searches_long(objective) or not work.knows(objective.scope())):
        return long_scores(objective, indices, with_unknowns=with_unknowns)
    return exact_scores(objective, indices, with_unknowns)


def long_scores(
    objective: Objective,
    indices: list[int],
    filters: RecordFilters | None = None,
    with_unknowns: bool = True,
) -> ScoredDesign:
    """Score a design by filters: its own, or the given ones of all candidates."""
    work, problem = objective.work, objective.work.problem
    places = indices if filters else list(range(len(indices)))
    candidates = problem.candidates
    sites, groups = candidates.sites(indices), candidates.groups(indices)
    filters = filters or filters_of(objective, sites)
    criterion, taken = (
        filtered_criterion(objective, filters, groups),
        _taking(filters, groups)(places),
    )
    value = criterion.score(places)
    phi, phi_rounding = filters.sensor_chain.phi(taken)
    strong, strong_rounding = phi, phi_rounding
    if MODEL_ERROR in problem.prior.names:
        strong, strong_rounding = filters.sensor_chain.phi(taken, [MODEL_ERROR])
    is_variance = isinstance(objective, TargetVariance)
    roundings = {
        "phi": phi_rounding / max(phi, 1) + filters.functionals.reduction.error / 100,
        "phi_strong": strong_rounding / max(strong, 1),
        "value": criterion.rounding(len(places), value) / max(value, 1e-300 if is_variance else 1),
    }
    caveats = [
        criterion.caveat,
        *(precision_lost(key) for key, error in roundings.items() if error > ACCURACY),
    ]
    unknowns = {
        name: _deviations([filters.unknown_variance(unknown, range(problem.time.windows))], taken)
        for name, unknown in problem.prior.unknowns.items()
        if with_unknowns
    }
    target = _deviations(filters.target_variances, taken) if is_variance else None
    scores = Scores(indices=indices, route=FILTER, value=value, phi=phi, phi_strong=strong)
    scores = concluded(objective, scores, unknowns, target, caveats)
    own = criterion.restricted(places)
    own.effort = filters.sensor_chain.effort
    if is_variance:  # a smoother takes about twice its filter's time
        own.effort = 3 * sum(each.sensor_chain.effort for each in filters.target_variances)
    return ScoredDesign(
        scores,
        own,
        lambda slots: long_variances(
            System(problem, sites, candidates.mask(indices)[:, sites]),
            slots,
            seed=work.seed,
            reduce=work.reduce,
        ),
    )
