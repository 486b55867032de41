"""Learning a case from readings."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from fem_oed.api.estimating.diagnostics import diagnostics
from fem_oed.api.estimating.given_readings import readings_table
from fem_oed.api.learning.families import Bounds, CaseFamily, Family, FunctionFamily
from fem_oed.api.learning.sites import learnt_sites, offsets_for
from fem_oed.api.learning.trials import Trials
from fem_oed.api.learning.validation import left_out, sites_entry
from fem_oed.api.results.fit import Fit, keeping_place, write_case, write_unfinished
from fem_oed.api.results.result import working_on
from fem_oed.api.scoring.ensemble_scores import refuse_ensemble
from fem_oed.case.clock import Clock
from fem_oed.case.messages import at
from fem_oed.fitting.correlations import correlations
from fem_oed.fitting.fisher_scoring import Point, Search
from fem_oed.fitting.folds import Folds
from fem_oed.fitting.history import History, history_of
from fem_oed.fitting.likelihood import innovations_of
from fem_oed.fitting.site_learning import Learnt
from fem_oed.fitting.verdicts import Verdict, maximum, rounded
from fem_oed.operators.dates import model_time
from fem_oed.operators.problem import Problem
from fem_oed.operators.time import TimeGrid
from fem_oed.report.wording import moment_in
from fem_oed.runtime.checks import integer
from fem_oed.runtime.console import logger, phase, progress, recorded, warn, whole_run
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import on_root

_USUAL_STEPS = 12  # of a search, for the progress bar
_DRAWS = 40  # from the fitted case, for its correlations


def _family(
    case: Any,
    start: Any,
    vary: Sequence[str] | None,
    sites: bool | None,
    bounds: Bounds | None,
    settings: Mapping[str, Any] | None,
    comm: MPI.Comm,
) -> Family:
    if callable(case):
        if vary is not None or settings is not None:
            raise InputError("vary and set are for a case file. A function varies all of start.")
        return FunctionFamily(case, start, bounds or {}, bool(sites))
    if start is not None:
        raise InputError("start is for a function. A case starts from its own values; see set.")
    if isinstance(case, Problem) and case.source is not None:
        settings = case.source.settings | dict(settings or {})
        case, comm = case.source.path, case.comm
    if not isinstance(case, str | Path):
        raise InputError(
            "fit takes a case file, a problem from load_case, or a function from a dictionary of "
            "numbers to a Problem."
        )
    return CaseFamily(Path(case), comm, settings or {}, vary=vary, sites=sites, bounds=bounds)


def _last_time(time: TimeGrid, until: Any) -> float:
    if until is None:
        return math.inf
    with at("until"):
        if isinstance(until, str):
            until = float(until) if _is_number(until) else until
        last = (
            Clock.of(time).time(until)
            if isinstance(until, str)
            else model_time("it", until, time.start, time.unit_seconds)
        )
        first, end = time.reading_times[0], time.times[-1]
        # A date that is read as a number would let in the readings that were to be held back.
        is_number, slack = isinstance(until, Real), 1e-6 * time.dt
        if not last >= first - slack or (is_number and time.start and last > end + slack):
            span = " to ".join(moment_in(time, each) for each in (first, end))
            dates = " Write a date as YYYY-MM-DD." * bool(time.start and is_number)
            raise InputError(f"{until} is outside the reading times, which are from {span}.{dates}")
    return last + slack


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _history(family: Family, readings: Any, until: Any) -> History:
    problem = family.first
    if not (family.settings or family.sites):
        raise InputError(
            "There is nothing to fit. List some numbers of the case in [fit] vary, or set "
            "[fit] sites = true."
        )
    if family.sites and problem.noise.shared is not None:
        raise InputError("sites learns what the sites share, so give their noise no covariance.")
    table = readings_table(problem, readings, range(problem.sensors.count))
    table[problem.time.reading_times > _last_time(problem.time, until)] = np.nan
    return history_of(problem, table, len(family.settings), family.sites)


class _Found(NamedTuple):
    """The most likely values, what is known of each, and whether the search came to its end."""

    values: dict[str, float]
    verdicts: dict[str, Verdict]
    converged: bool


def _search(trials: Trials, folder: Path | None) -> _Found:
    comm, count = trials.family.first.comm, len(trials.settings)
    rounds = _USUAL_STEPS * (math.ceil(count / (comm.size if trials.family.apart else 1)) + 1)

    def improved(point: Point) -> None:
        if folder is not None:
            values = search.values(point.place)
            named, record = trials.named(values), trials.record_at(values)
            write = partial(write_unfinished, folder, trials.family, named, record, point.height)
            on_root(comm, write)

    guess = np.array([each.start for each in trials.settings])
    (first,) = trials.evaluate([guess], must_hold=True)
    phase("search")
    with progress("Fitting", rounds) as tick:
        done = 0.0

        def step() -> None:
            # A search may need more steps than usual, so the last fifth is never used up.
            nonlocal done
            amount = min(1.0, 5 * (rounds - done) / rounds)
            done += amount
            tick(amount)

        search = Search(trials.settings, partial(trials.evaluate, tick=step), improved)
        improved(start := Point(search.start, first))
        found, verdicts = maximum(search, start)
    values = trials.named(rounded(search, found, verdicts))
    for (name, value), verdict in zip(values.items(), verdicts, strict=True):
        if verdict.problem:
            warn(f"{name} = {value:.4g} {verdict.problem}.")
    if not found.converged:
        warn("The search ended before it reached a maximum. Fit again from these values.")
    return _Found(values, dict(zip(values, verdicts, strict=True)), found.converged)


def _tested(
    trials: Trials, found: _Found, learnt: Learnt | None, seed: int, notes: list[str]
) -> Fit:
    """The result, with all that tests the fitted problem against the readings."""
    values, (sites, readings) = found.values, trials.history
    problem = trials.problem(values, None if learnt is None else learnt.record)
    with working_on(problem):
        residuals, process = trials.residuals(problem), trials.process(problem)
        if process.caveat:
            warn(process.caveat)
        precision = process.factorised(~np.isnan(residuals))
        forecast, learnt_from = readings - residuals, learnt is not None
        diagnosis = diagnostics(problem, sites, readings, forecast, precision, learnt_from)
        validation = left_out(trials, values, process, residuals, learnt)
        draws = process.draws(_DRAWS, np.random.default_rng(seed))
        moments = problem.time.reading_times[: len(readings)]
        correlated = correlations(residuals, draws, moments, trials.plain.positions)
        log_likelihood = innovations_of(process, residuals).log_likelihood
    return Fit(
        problem=problem,
        seed=seed,
        route=process.route,
        exact=process.caveat is None,
        warnings=notes,
        values=values,
        standard_errors={name: each.standard_error for name, each in found.verdicts.items()},
        undetermined={name: each.problem for name, each in found.verdicts.items() if each.problem},
        log_likelihood=problem.comm.bcast(log_likelihood),
        converged=found.converged,
        evaluations=trials.count,
        readings=trials.history.size,
        until=float(moments[-1]),
        validation=validation,
        correlations=problem.comm.bcast(correlated),
        diagnostics=diagnosis,
        sites=None if learnt is None else sites_entry(learnt),
        site_effects=None if learnt is None else trials.effects(values, learnt.record),
        _family=trials.family,
    )


def _fit(family: Family, history: History, seed: int, folder: Path | None, notes: list[str]) -> Fit:
    folds = Folds(history.readings, seed) if family.sites else None
    offsets = None if folds is None else offsets_for(family.first, history, folds)
    trials = Trials(family, history, offsets, seed)
    found = _search(trials, folder)
    phase("sites")
    learnt = None if folds is None else learnt_sites(trials, found.values, folds)
    if learnt is not None and folder is not None:
        write = partial(write_case, folder, family, found.values, learnt.record)
        on_root(family.first.comm, lambda: write(["fitted, and not yet validated."]))
    phase("validation")
    return _tested(trials, found, learnt, seed, notes)


def fit(
    case: str | Path | Problem | Callable[[dict[str, float]], Problem],
    readings: Any,
    *,
    start: Mapping[str, float] | None = None,
    vary: Sequence[str] | None = None,
    bounds: Bounds | None = None,
    sites: bool | None = None,
    until: Any = None,
    set: Mapping[str, Any] | None = None,
    seed: int | None = None,
    keep: str | Path | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Fit:
    """Find the settings under which some readings are most likely, and test them. Collective.

    Args:
        case: A case file, a problem from `load_case`, or a function from a dictionary of numbers
            to a `Problem`. The function is called often, so build the mesh outside it. Where it
            raises a ValueError, the search steps back.
        readings: The path of a readings table, or an array of shape (reading times, sites) with
            NaN where a reading is missing.
        start: The function's first guess.
        vary: The case's settings that are fitted. Default: its [fit] vary.
        bounds: (least, greatest) by name; None is no bound. Give a function's positive numbers
            a least of 0: they are then found far faster from a poor guess.
        sites: Whether to learn what is peculiar to the sites too. Default: the case's, or False.
        until: The time or date of the last readings that are used.
        set: Settings for the case file, as in `load_case`.
        seed: For the random designs and draws of validation. Default: the case's.
        keep: A folder that holds the best case so far, should the search be interrupted. If it
            holds a finished fit, its subfolder `unfinished` does.
        comm: The ranks that share a case file's work.
    """
    shares = {"start": 1, "search": 16, "sites": 1, "validation": 4}
    with whole_run(shares), recorded() as notes:
        family = _family(case, start, vary, sites, bounds, set, comm)
        refuse_ensemble(family.first, "fit")
        seed = integer("seed", family.first.plan.seed if seed is None else seed, 0)
        history = _history(family, readings, until)
        folder = None if keep is None else on_root(family.first.comm, lambda: keeping_place(keep))
        try:
            return _fit(family, history, seed, folder, notes)
        except KeyboardInterrupt:
            if folder and (folder / Fit.file).exists() and family.first.comm.rank == 0:
                logger.warning("The best fit so far is in %s.", folder)
            raise
