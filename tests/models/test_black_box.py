"""Solvers known only by what they do, with an adjoint and without."""

import sys

import numpy as np
import pytest
from models.reference import Toy, assert_agrees, assert_assimilates, assert_close
from mpi4py import MPI

import fem_oed as oed
from fem_oed.operators.models import tabulated

toy, comm = Toy(), MPI.COMM_WORLD
MEAN_SQUARE = np.eye(toy.size) / toy.size


@pytest.mark.parametrize(
    ("adjoint", "route"), [(toy.adjoint, "adjoint sweep"), (None, "forward runs (exact)")]
)
def test_a_small_box_is_exact_with_an_adjoint_or_without(adjoint, route):
    problem = toy.problem(toy.box(adjoint=adjoint))
    assert_agrees(problem, toy.dense, [0, 3, 5], MEAN_SQUARE)
    design = oed.place(problem, 2, method="raf")
    assert (design.route, design.exact) == (route, True)
    assert_close(design.phi, toy.dense.phi(design.indices))
    for preconditioner in ("prior", "none"):
        estimate = assert_assimilates(
            problem, toy.dense, [1, 4], preconditioner=preconditioner, tolerance=1e-13
        )
        assert (estimate.route, estimate.exact) == (route, True)


def test_a_box_may_work_in_place_and_return_a_view_of_its_buffer():
    buffer = np.zeros(2 * toy.size)

    def in_place(state, window):
        state[:] = toy.advance(state, window)
        return state

    def buffered(state, window):
        buffer[::2] = toy.adjoint(state, window)
        state[:] = np.nan
        return buffer[::2]

    assert_agrees(toy.problem(toy.box(in_place, adjoint=buffered)), toy.dense, [2, 4], MEAN_SQUARE)


@pytest.mark.parametrize("size", [1e-200, 1e12])
def test_an_offset_of_any_size_costs_no_digits(size):
    box = toy.box(lambda u, window: toy.windows[window] @ u + size * toy.offsets[window])
    assert_close(oed.evaluate(toy.problem(box)).phi, toy.dense.phi(range(6)), 1e-12)


def test_a_large_box_is_sketched_and_says_so(monkeypatch):
    monkeypatch.setattr(tabulated, "MOST_RUNS", toy.size - 1)
    problem = toy.problem(toy.box())
    design = oed.place(problem, 3, method="raf")
    readings = np.random.default_rng(2).normal(size=(4, 3))
    estimate = oed.assimilate(problem, readings, sensors=design.indices)
    for result in (design, oed.evaluate(problem), estimate):
        assert (result.route, result.exact) == ("sketch (estimate)", False)
        assert any("no adjoint" in warning for warning in result.warnings)
    searched = oed.place(problem, 3)
    assert searched.upper_bound is None and not searched.proved_optimal

    # With 500 runs and 12 readings, Φ has a standard deviation below √(2 · 12 / 500) = 0.22,
    # and the mean is off by about √(12 / 500) = 0.15 posterior standard deviations times the
    # root mean square of the normalised misfit.
    assert design.phi == pytest.approx(toy.dense.phi(design.indices), abs=3 * 0.22)
    _, mean, std = toy.dense.posterior(design.indices, readings)
    assert np.sqrt(np.mean(((estimate.mean - mean) / std) ** 2)) < 0.3
    np.testing.assert_allclose(estimate.std, std, rtol=0.15)

    for refused in (
        lambda: oed.place(problem, 2, criterion="variance"),
        lambda: oed.place(problem, 2, method="gks", matrix_free=True),
        lambda: oed.evaluate(problem, estimator="slq"),
        lambda: oed.assimilate(problem, readings, sensors=[0, 1, 2], preconditioner="prior"),
        lambda: oed.check_adjoint(problem.model),
    ):
        with pytest.raises(oed.CapabilityError, match="adjoint"):
            refused()


def test_a_wrong_adjoint_is_caught():
    def wrong(state, window):
        return (1.001 if window == 1 else 1) * toy.adjoint(state, window)

    assert oed.check_adjoint(toy.box(adjoint=toy.adjoint)) < 1e-13
    for attempt in (oed.check_adjoint, toy.problem):
        with pytest.raises(oed.ComputationError, match="adjoint of window 1 is wrong"):
            attempt(toy.box(adjoint=wrong))


@pytest.mark.parametrize("bend", [np.tanh, np.abs, lambda u: u + 1e-3 * u**2])
def test_a_box_that_is_not_linear_is_refused(bend):
    with pytest.raises(oed.InputError, match="not linear in window 2"):
        toy.box(lambda u, window: toy.advance(bend(u) if window == 2 else u, window))


def test_a_box_that_saturates_only_at_the_mean_is_refused():
    box = toy.box(lambda u, window: toy.advance(np.minimum(u, 50), window))
    with pytest.raises(oed.InputError, match="not linear in window 0"):
        oed.Problem(box, background=oed.White(1), sensors=oed.Sensors(toy.O, 1), mean=300)


def test_a_false_promise_of_time_invariance_is_refused():
    with pytest.raises(oed.InputError, match="window 1 differs from window 0"):
        toy.box(time_invariant=True)


class Diverged(Exception):
    pass


def crash(state):
    raise Diverged("the pump stalled")


FAULTS = {
    "raised Diverged: the pump stalled": crash,
    "returned NaN": lambda state: state * np.nan,
    r"returned shape \(10,\), not \(11,\)": lambda state: state[1:],
}


class Faulty:
    """Once armed, it fails in window 1 on one rank."""

    def __init__(self, function, fault, rank, armed):
        self.function, self.fault, self.rank, self.armed = function, fault, rank, armed

    def __call__(self, state, window):
        failing = self.armed and window == 1 and comm.rank == self.rank
        return self.fault(state) if failing else self.function(state, window)


def assert_cause(caught, fault):
    if fault is crash:
        # The ranks that did not fail get a copy.
        assert type(caught.value.__cause__) is Diverged


@pytest.mark.ranks
@pytest.mark.parametrize(("message", "fault"), FAULTS.items())
def test_a_failure_reaches_every_rank_and_names_the_window(message, fault):
    with pytest.raises(oed.ComputationError, match=f"advance in window 1 {message}") as caught:
        toy.box(Faulty(toy.advance, fault, 0, armed=True))
    assert_cause(caught, fault)

    advance = Faulty(toy.advance, fault, comm.size - 1, armed=False)
    problem = toy.problem(toy.box(advance))
    advance.armed = True
    with pytest.raises(oed.ComputationError, match=f"advance in window 1 {message}") as caught:
        oed.place(problem, 2, method="raf")
    assert_cause(caught, fault)


@pytest.mark.ranks
def test_a_problem_outlives_a_failure_deep_inside_a_solve():
    adjoint = Faulty(toy.adjoint, crash, 0, armed=False)
    problem = toy.problem(toy.box(adjoint=adjoint))
    oed.gram(problem)
    adjoint.armed = True
    for solve in (
        lambda: oed.assimilate(problem, np.ones((4, 6))),
        lambda: oed.place(problem, 2, method="gks", matrix_free=True),
    ):
        with pytest.raises(oed.ComputationError, match="adjoint in window 1 raised") as caught:
            solve()
        assert_cause(caught, crash)
    adjoint.armed = False
    assert_assimilates(problem, toy.dense, [1, 4])


@pytest.mark.parametrize(
    ("message", "advance"),
    [
        ("returned NoneType", lambda u, window: None),
        ("returned complex128", lambda u, window: np.fft.ifft(np.fft.fft(u))),
        ("raised SystemExit", lambda u, window: sys.exit(3)),
        ("raised TypeError", lambda u: u),
    ],
)
def test_other_mistakes_are_named(message, advance):
    with pytest.raises(oed.ComputationError, match=f"window 0 {message}"):
        toy.box(advance)
