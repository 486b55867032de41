"""Runs of a problem's full model, with errors and unknowns, and linearisations about them."""

from dataclasses import replace

import numpy as np

from fem_oed.linalg.draws import normal
from fem_oed.operators.models.model import Changes, Model
from fem_oed.operators.models.tabulated import with_adjoint
from fem_oed.operators.prior import Prior
from fem_oed.operators.problem import Problem
from fem_oed.operators.trajectories import Trajectories
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import ComputationError, InputError

_DIVERGED = 1e15  # times the size of the forecast and the errors, of which no digit is then left


def _is_in_forms(uncertainty: Uncertainty) -> bool:
    """Whether it is a variable of the model, and not something that is added to the state."""
    return uncertainty.response is not None and uncertainty.response.key is not None


class Runs:
    """The way from errors to trajectories, with nothing linearised. Collective.

    Both are blocks in the layout of `Trajectories`. The errors are the departures from the prior
    mean: of the initial state, of each window's end from the model, and of each unknown.

    Attributes:
        problem: The problem.
        operators: The shell matrices of its own linearisation.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.operators = problem, Trajectories(problem.prior)
        self._model, self._times = problem.given_model.full_model, len(problem.time.times)
        unknowns = problem.prior.unknowns.values()
        self._in_forms = [each for each in unknowns if problem.linearised and _is_in_forms(each)]
        self._added = [each for each in unknowns if each not in self._in_forms]

    def draws(self, members: slice, seed: int, stream: str) -> Array:
        """The errors of some members of one endless sample from the prior."""
        factor = self.operators.factor
        return factor @ normal(factor.cols, members, seed, stream)

    def run(self, errors: Array, names: list[str]) -> Array:
        """The trajectory for each column of errors. A failure names the window and the column."""
        if self._in_forms and len(names) > 1:  # each has a model of its own
            columns = (self.run(errors[:, [i]], [name]) for i, name in enumerate(names))
            return np.hstack(list(columns))
        layout = self.operators.states
        means = self.operators.with_means(np.zeros((self.problem.layout.local, self._times)))
        trajectories = np.asfortranarray(errors + means[:, None])
        states, departures = layout.split(trajectories), layout.split(errors)
        states[0] += self.problem.mean[:, None]
        limits = _DIVERGED * np.maximum(layout.largest(errors), self._forecast_size())
        model = self._model_with(errors[:, 0], names[0])
        for window in range(self._times - 1):
            states[window + 1] += _advanced(model, window, states[window], names)
            for each in self._added:
                slot = self.operators.window_slots(each)[window]
                states[window + 1] += each.feeds[window] @ departures[slot]
            sizes = self.problem.layout.largest(states[window + 1])
            for member in np.flatnonzero(sizes > limits)[:1]:
                raise ComputationError(
                    f"{_failure(names[member], window)}: it has diverged, and its state has "
                    f"reached {sizes[member]:.3g}. Take shorter steps, or narrow the prior."
                )
        return trajectories

    def _forecast_size(self) -> float:
        return float(self.problem.layout.largest(self.problem.forecast).max())

    def _changes(self, errors: Array) -> Changes:
        slots, changes = self.operators.states.split(errors), []
        for each in self._in_forms:
            wanted = self.operators.window_slots(each)[: None if each.changes else 1]
            changes.append((each.variable, np.column_stack([slots[slot] for slot in wanted])))
        return changes

    def _model_with(self, errors: Array, name: str) -> Model:
        """The full model with the unknowns' values of one column of errors."""
        try:
            return self._model.moved(self._changes(errors)) if self._in_forms else self._model
        except (ComputationError, InputError) as error:
            raise ComputationError(f"{_failure(name, 0)}. {error}") from error

    def states(self, trajectory: Array) -> Array:
        """One trajectory's states, shape (local rows, times)."""
        return np.column_stack(self.operators.states.split(trajectory)[: self._times])

    def readings(self, trajectories: Array) -> Array:
        """What every site reads without noise, shape (columns, times, sites), on every rank."""
        states = self.operators.states.split(trajectories)[: self._times]
        return np.array([self.problem.sensors.read(state) for state in states]).transpose(2, 0, 1)

    def linearised(self, errors: Array, trajectory: Array) -> Problem:
        """The problem to first order about one run. Its prior is unchanged, the mean included."""
        starts = self.states(trajectory)[:, :-1]
        model = self._model_with(errors, "the linearisation").along(starts)

        def along(each: Uncertainty) -> Uncertainty:
            if each not in self._in_forms or each.response is None:
                return each
            response = replace(model.response(each.variable, starts), mean=each.response.mean)
            return replace(each, response=response)

        dynamics = with_adjoint(model)
        uncertainties = tuple(map(along, self.problem.prior.uncertainties))
        prior = Prior(dynamics, uncertainties, tabulated=dynamics is not model)
        # The affine model passes through the run, so without the errors it gives the prior mean.
        forecast = trajectory - Trajectories(prior).L_inverse @ errors
        return self.problem.with_linearisation(prior, self.states(forecast))


def _failure(name: str, window: int) -> str:
    return f"The run of {name} failed in window {window}"


def _advanced(model: Model, window: int, states: Array, names: list[str]) -> Array:
    """A block one window later. If that fails, its columns go one by one to find the culprit."""
    try:
        return model.advance(window, states)
    except (ComputationError, InputError) as error:
        failure = error
    if len(names) > 1:
        for column, name in enumerate(names):
            _advanced(model, window, states[:, [column]], [name])
    culprit = names[0] if len(names) == 1 else f"one of {names[0]} to {names[-1]}"
    raise ComputationError(f"{_failure(culprit, window)}. {failure}") from failure
