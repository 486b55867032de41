"""When a record counts as long, and what its filters cost. `check` and the run both ask here."""

from fem_oed.api.scoring.objective import Objective, TargetVariance
from fem_oed.linalg.sizing import DENSE_LIMIT
from fem_oed.operators.problem import Problem
from fem_oed.operators.quantity import StateQuantity
from fem_oed.records.markov import can_filter, markov_of
from fem_oed.records.reduction import holds_whole
from fem_oed.records.sizing import chain_bytes
from fem_oed.runtime.memory import require_memory
from fem_oed.sweeps.adjoint_states import sweep_bytes
from fem_oed.sweeps.route import fits_whole, require_whole, standing_bytes, whole_bytes

FILTER = "Kalman filter"
# K is the cheaper up to so many times, and for longer records up to so many readings.
LONG_TIMES, LONG_ROWS = 100, 2500
# The same where a large model changes, as K's sweep then takes every reading back to the start.
_CHANGING_TIMES, _CHANGING_STEPS = 40, 50_000
_MANY_CANDIDATES, _FEW_READ = 150, 0.1  # from which, and up to what share, the unread are apart
_TRAJECTORIES = 4  # that a MAP solve holds at its peak


def is_long(problem: Problem, functionals: int) -> bool:
    """Whether a filter serves so many functionals better than their K."""
    times = len(problem.time.times)
    long = times > LONG_TIMES and functionals * times > LONG_ROWS
    model = problem.prior.model
    if model.pencil is None and not model.uniform and model.layout.size > DENSE_LIMIT:
        long |= times > _CHANGING_TIMES and functionals * times**2 > _CHANGING_STEPS
    return long and can_filter(problem.prior)


def _probes(objective: Objective) -> int:
    quantity = objective.quantity if objective.has_target else None
    is_probed = isinstance(quantity, StateQuantity) and quantity.probes is not None
    return quantity.probes.shape[1] if is_probed else 0  # type: ignore[union-attr]


def filters_design(objective: Objective, sensors: int) -> bool:
    """Whether a design of this size is scored by filters."""
    return is_long(objective.work.problem, sensors + _probes(objective))


def searches_long(objective: Objective) -> bool:
    """Whether the search does without K. Collective.

    Filters give the same scores as K, but not the same design, bound and comparisons. So a search
    keeps K while it fits whole, or while there are few enough times to work with it by columns.
    """
    problem = objective.work.problem
    count, times = problem.sensors.count, len(problem.time.times)
    if times <= LONG_TIMES or not filters_design(objective, count):
        return False
    return not fits_whole(problem.prior, (count + _probes(objective)) * times)


def filter_bytes(objective: Objective, sensors: int) -> float:
    """About the peak memory of a rank that scores a design of this size."""
    prior, probes = objective.work.problem.prior, _probes(objective)
    has_field = isinstance(objective, TargetVariance) and isinstance(
        objective.quantity, StateQuantity
    )
    has_field = (has_field and not probes) or len(prior.numbers) < len(prior.unknowns)
    return standing_bytes(prior) + chain_bytes(prior, sensors + probes, has_field, sensors)


def design_bytes(objective: Objective, sensors: int) -> float:
    """The same by whichever route."""
    if filters_design(objective, sensors):
        return filter_bytes(objective, sensors)
    problem = objective.work.problem
    sweep = sweep_bytes(problem.prior.model, sensors, problem.observed.stop)
    held = whole_bytes(problem.prior, sensors * len(problem.observed))
    return standing_bytes(problem.prior) + sweep + held


def require_filter_memory(objective: Objective, sensors: int) -> None:
    """Refuse to filter for so many sensors if that does not fit. Collective."""
    problem = objective.work.problem
    what = f"Filtering {sensors} sensors over {problem.time.windows} windows"
    require_memory(problem.comm, filter_bytes(objective, sensors), what, "Use fewer of either.")


def require_design_memory(objective: Objective, sensors: int) -> None:
    """The same for scoring a design of this size, by whichever route. Collective."""
    if filters_design(objective, sensors):
        require_filter_memory(objective, sensors)
    else:
        require_whole(objective.work.problem.prior, sensors, len(objective.work.problem.observed))


def reads_few(problem: Problem, functionals: int, reduce: bool) -> bool:
    """Whether an estimate's chain holds only so many functionals, and not every candidate."""
    markov, count = markov_of(problem.prior), problem.sensors.count
    has_basis = reduce and markov.is_uniform and not holds_whole(markov.layout.size, True)
    return has_basis and count > _MANY_CANDIDATES and functionals <= _FEW_READ * count


def require_estimate_memory(
    problem: Problem, sensors: int, functionals: int, with_fields: bool
) -> None:
    """The same for an estimate, which holds whole trajectories. Collective."""
    prior = problem.prior
    changing = [each.covariance.layout for each in prior.unknowns.values() if each.changes]
    rows = sum(layout.counts.max() for layout in (prior.layout, *changing))
    size = standing_bytes(prior) + chain_bytes(prior, functionals, with_fields, sensors)
    size += _TRAJECTORIES * 8.0 * rows * len(problem.time.times)
    what = f"Assimilating {problem.time.windows} windows"
    require_memory(problem.comm, size, what, "Use fewer windows, a coarser mesh or more nodes.")
