"""Ensembles as problems, whose state is the sites' values and then the target's numbers.

So that every search can work on some members, their sample covariance is made a linear problem. Its
state has a weight for each member too. The weights are independent and never change, and at each
time the values are the members' mean plus their weighted departures from it.
"""

import zlib
from collections import Counter
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fem_oed.linalg.layout import Layout, Stack
from fem_oed.linalg.matrices import from_rows
from fem_oed.nonlinear.members import Members
from fem_oed.operators.covariances.covariance import White
from fem_oed.operators.covariances.matrix_covariance import Factored
from fem_oed.operators.effects.site_effects import SiteEffects
from fem_oed.operators.models.model import Model
from fem_oed.operators.models.nonlinear_box import FEWEST_MEMBERS
from fem_oed.operators.plan import EntriesTarget, Plan
from fem_oed.operators.problem import Problem
from fem_oed.operators.report import Report
from fem_oed.operators.sensing.sensors import Sensors
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import CapabilityError, InputError
from fem_oed.runtime.ranks import together

_REPEATED = 0.1  # of the distinct members


class _Replay(Model):
    """The model that sets the values at each time from the weights.

    Args:
        values: Shape (members, times, any).
        time: Those times.
        comm: The ranks. Rank 0 holds the state.

    Attributes:
        start: The mean of the state at time 0.
        factor: That of its covariance.
    """

    def __init__(self, values: Array, time: TimeGrid, comm: MPI.Comm) -> None:
        members, _, size = values.shape
        self._shown = Model(Layout.on_root(comm, size), time)
        super().__init__(Stack([self._shown.layout, Layout.on_root(comm, members)]), time)
        self._means = np.pad(values.mean(axis=0), ((0, 0), (0, members)))
        departures = (values - values.mean(axis=0)).transpose(1, 2, 0) / np.sqrt(members - 1)
        factors = [sparse.vstack([each, sparse.eye_array(members)]).tocsr() for each in departures]
        self.start, self.factor = self._means[0], factors[0]
        unused = sparse.csr_array((size + members, size))
        matrices = (sparse.hstack([unused, factor]).tocsr() for factor in factors[1:])
        layout = self.layout
        self.windows = [
            from_rows(layout, layout, M[layout.owned], "the ensemble") for M in matrices
        ]

    @property
    def field_model(self) -> Model:
        return self._shown

    def advance(self, window: int, states: Array) -> Array:
        return self.windows[window] @ states + self._means[window + 1, self.layout.owned, None]


class _Given(Model):
    """What stands for a simulator that cannot be run: it only follows the members' mean.

    Args:
        values: Shape (members, times, any).
        time: Those times.
        comm: The ranks. Rank 0 holds the state.
    """

    is_given_runs = True

    def __init__(self, values: Array, time: TimeGrid, comm: MPI.Comm) -> None:
        super().__init__(layout := Layout.on_root(comm, values.shape[2]), time)
        self.members, self._means = len(values), values.mean(axis=0)[:, layout.owned]
        nothing = sparse.csr_array((layout.local, layout.size))
        self.windows = [from_rows(layout, layout, nothing, "the ensemble")] * time.windows
        copies = np.array(list(Counter(hash(member.tobytes()) for member in values).values()))
        # One outcome, such as no leak, may well be common. Many are repeated only by mistake.
        if np.mean(copies > 1) > _REPEATED:
            self.concerns = [
                f"Only {len(copies):,} of the {len(values):,} members differ. Unless they agree by "
                "chance, the errors are too small: give each run a seed of its own."
            ]

    def advance(self, window: int, states: Array) -> Array:
        return np.zeros_like(states) + self._means[window + 1, :, None]


def _values(readings: Array, target: Array | None) -> Array:
    """The sites' values and then the target's numbers, which are the same at every time."""
    if target is None:
        return readings
    return np.concatenate([readings, np.repeat(target[:, None], readings.shape[1], 1)], axis=2)


def _arguments(model: Model, target: Array | None, sensors: Sensors) -> dict[str, Any]:
    """Those of a `Problem` that reads the first entries of the state."""
    time, plan = model.time, Plan()
    if target is not None:
        entries = sensors.count + np.arange(target.shape[1])
        plan = Plan(
            criterion="variance", target=EntriesTarget(entries, times=[float(time.times[-1])])
        )
    return {
        "model": model,
        "sensors": sensors.with_operator(sparse.eye_array(sensors.count, model.layout.size)),
        "plan": plan,
    }


def sample_problem(problem: Problem, readings: Array, target: Array | None) -> Problem:
    """The linear problem with the candidates of this one, and the covariance of some members."""
    model = _Replay(_values(readings, target), problem.time, problem.comm)
    arguments = _arguments(model, target, problem.sensors)
    return Problem(**arguments, background=Factored(model.factor), mean=model.start)


def _checked(name: str, given: Any, axes: str) -> Array:
    """An array of finite numbers whose first axis is the members. A second of two is optional."""
    try:
        array = np.ma.filled(np.ma.asarray(given).astype(float, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers, shape ({axes}).") from None
    if array.ndim == axes.count(",") == 1:
        array = array[:, None]
    if array.ndim != axes.count(",") + 1 or not array.size:
        raise InputError(f"{name} has shape {array.shape}; it must have shape ({axes}).")
    for member, *rest in np.argwhere(~np.isfinite(array))[:1]:
        where = "".join(f", {axis} {i}" for axis, i in zip(axes.split(", ")[1:], rest, strict=True))
        raise InputError(
            f"{name} is NaN, infinite or masked for member {member}{where.replace('s ', ' ')}. "
            "Run that member again, or leave it out."
        )
    return array


def _agreed(comm: MPI.Comm, name: str, given: Any, axes: str) -> Array:
    """The same, if every rank has given the same. Collective."""
    with together(comm):
        array = _checked(name, given, axes)
    if len(set(comm.allgather((array.shape, zlib.crc32(array.tobytes()))))) > 1:
        raise InputError(f"{name} differs between the ranks. Give all the members on every rank.")
    return array


class EnsembleProblem(Problem):
    """A problem that is known by runs which you already have, from any simulator.

    The members must be independent draws of all that is uncertain. Results are estimates: `place`
    searches on every second member, and scores the design on the others.

    Args:
        values: What each member gives without noise, shape (members, reading times, sites).
        sensors: The candidates, with their noise. Their matrix combines the sites of `values`, so
            it is usually the identity: `Sensors(np.eye(sites), noise_std)`.
        target: What is to be learnt, shape (members,) or (members, numbers). With it the criterion
            is "variance" by default, and "eig" is about the target alone.
        time: The reading times. Default: 1, 2, 3 and so on. If 0 is not among them, an estimate's
            row for time 0 repeats that of the first.
        report: The title, names and units for reports.
        comm: The ranks. Each must give the same arrays.

    Attributes:
        members: The runs.
    """

    def __init__(
        self,
        values: Any,
        *,
        sensors: Sensors,
        target: Any = None,
        time: TimeGrid | None = None,
        report: Report | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        values = _agreed(comm, "values", values, "members, times, sites")
        count, times, sites = values.shape
        if count < FEWEST_MEMBERS:
            raise InputError(f"values has {count} members; at least {FEWEST_MEMBERS} are needed.")
        if target is not None:
            target = _agreed(comm, "target", target, "members, numbers")
            if not np.ptp(target, axis=0).any():
                raise InputError(
                    "target is the same in every member, so there is nothing to learn."
                )
            if len(target) != count:
                raise InputError(f"target has {len(target)} members, and values has {count}.")
        time = TimeGrid(times, windows=times, observe_initial=False) if time is None else time
        if not isinstance(time, TimeGrid) or time.scheme != "euler":
            raise InputError("time must be a TimeGrid with no scheme.")
        if len(time.observed) != times or time.observed.stop < len(time.times):
            raise InputError(
                f"values has {times} times, and time has {len(time.observed)} reading times of "
                f"{len(time.times)}. Make its windows and observe_initial match, with no "
                "read_until."
            )
        if not isinstance(sensors, Sensors):
            raise InputError("sensors must be sensors, such as Sensors(np.eye(sites), noise_std).")
        whole = sensors.on(Layout.on_root(comm, sites))
        read = whole.read(values.reshape(-1, sites).T[whole.operator.cols.owned])
        readings = read.T.reshape(count, times, -1)
        if time.observed.start:  # every problem has a state at 0
            readings = np.concatenate([readings[:, :1], readings], axis=1)
        states = _values(readings, target)
        arguments = _arguments(_Given(states, time, comm), target, sensors)
        # The members hold all that is uncertain, and no result depends on this background.
        super().__init__(
            **arguments, background=White(1.0), mean=states[:, 0].mean(0), report=report
        )
        trajectories = states[:, :, self.layout.owned].reshape(count, -1).T
        vars(self)["members"] = Members(self, readings, trajectories)

    members: Members

    def strong(self) -> NoReturn:
        """Refuse, as the members' model error cannot be taken out of them."""
        raise CapabilityError(
            "An EnsembleProblem takes no strong. Run members without model error."
        )

    def with_site_effects(self, effects: SiteEffects) -> NoReturn:
        """Refuse, as the members would not have them."""
        raise CapabilityError(
            "An EnsembleProblem takes no site effects. Add them to the members' values, or give "
            "the noise a bias."
        )
