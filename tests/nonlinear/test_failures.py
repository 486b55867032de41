"""Runs that fail, and bad input."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import fem_oed as oed
from fem_oed.api.scoring.ensemble_scores import members_of
from fem_oed.runtime.ranks import has_spare_communicators

TIME = oed.TimeGrid(3, windows=3)


def problem_of(advance, **options):
    box = oed.NonlinearBlackBox(advance, 2, TIME, **options)
    return oed.Problem(box, background=oed.White(1.0), sensors=oed.Sensors(np.eye(2), 0.1))


def fragile(outcome):
    """It fails in window 1 for a state far from 0, and so for some members only."""
    return lambda state, window: outcome(state) if window == 1 and state[0] > 1 else state


def refuse(state):
    raise ValueError("negative depth")


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("outcome", "cause"),
    [(lambda u: u * np.nan, "NaN"), (lambda u: u * 1e30, "diverged"), (refuse, "negative depth")],
)
def test_a_failed_run_names_its_window_and_member_on_every_rank(outcome, cause):
    members = members_of(problem_of(lambda u, _: u, members=40), seed=0)
    first = np.flatnonzero(members.readings[:, 0, 0] > 1)[0]
    words = f"member {first} failed in window 1.*{cause}"
    with pytest.raises(oed.ComputationError, match=words):
        oed.place(problem_of(fragile(outcome), members=40), 1)
    with pytest.raises(oed.ComputationError, match=words):
        oed.evaluate(problem_of(fragile(outcome)), estimator="nested", samples=40)
    with pytest.raises(oed.ComputationError, match=r"member \d+ of the draws failed in window 1"):
        oed.place(problem_of(fragile(outcome)), 1, draws=30)


@pytest.mark.ranks
def test_newtons_failure_names_the_member():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), ("Lagrange", 1))
    u, w = fem.Function(V), ufl.TestFunction(V)
    model = oed.NonlinearModel(u, oed.TimeGrid(0.1, 1, 1), residual=ufl.ln(u) * w * ufl.dx)
    sensors = oed.PointSensors(V, [[0.5, 0.5]], 0.1)
    problem = oed.Problem(model, mean=1.0, background=oed.White(3.0), sensors=sensors)
    with pytest.raises(oed.ComputationError, match=r"member \d.* window 0\. Newton's method"):
        oed.evaluate(problem, draws=4)
    design = oed.place(problem, 1)  # which 0.1.0 gave too
    assert design.draws is None and "could not be tried on draws" in design.warnings[0]


def test_the_line_search_steps_back_from_where_the_model_fails():
    time = oed.TimeGrid(1, windows=1, observe_initial=False)
    box = oed.NonlinearBlackBox(lambda u, _: np.log(u) if u > 0 else u * np.nan, 1, time)
    problem = oed.Problem(box, mean=1.0, background=np.eye(1), sensors=oed.Sensors(np.eye(1), 0.01))
    assert "full model fails" in oed.assimilate(problem, [[-2.0]]).warnings[0]
    estimate = oed.assimilate(problem, [[-2.0]], outer=20)
    assert estimate.converged and estimate.mean[-1, 0] == pytest.approx(-2, abs=1e-3)


@pytest.mark.ranks
def test_a_wrong_tangent_or_adjoint_is_refused():
    def tangent(state, window, change):
        return np.cos(state) * change[::-1] * [1, 2]

    def advance(state, window):
        return np.sin(state)[::-1] * [1, 2]

    with pytest.raises(oed.ComputationError, match="tangent differs"):
        problem_of(advance, tangent=lambda *given: 2 * tangent(*given))
    with pytest.raises(oed.ComputationError, match="adjoint"):
        problem_of(advance, tangent=tangent, adjoint=tangent)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p: oed.place(p, 1, draws=1), "no standard error"),
        (lambda p: oed.place(p, 1, draws=2, method="gks"), "'gks' takes no draws"),
        (lambda p: oed.assimilate(p, outer=0), "outer"),
        (lambda p: oed.evaluate(p, estimator="nested", draws=3), "no draws"),
        (lambda _: problem_of(np.sin, members=5), "members"),
        (lambda _: problem_of(np.sin, scale=[1, 0]), "scale must be positive"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(oed.InputError, match=words):
        call(problem_of(lambda u, _: np.sin(u)))


@pytest.mark.parametrize(
    "call",
    [
        oed.gram,
        lambda p: oed.fit(lambda _: p, np.ones((3, 2)), start={"std": 1.0}),
        lambda p: oed.place(problem_of(lambda u, _: u), 1, scenarios=oed.Scenarios({"runs": p})),
        lambda p: oed.assimilate(p, strong=True),
        lambda p: p.with_site_effects(oed.SiteEffects(1.0, 1.0)),
    ],
)
def test_what_an_ensemble_cannot_do_is_refused(call):
    values = np.random.default_rng(0).normal(size=(30, 3, 2))
    with pytest.raises(oed.InputError, match=r"[Ee]nsemble"):
        call(oed.EnsembleProblem(values, sensors=oed.Sensors(np.eye(2), 0.1)))


def test_draws_stop_before_mpi_runs_out_of_communicators():
    problem, held = problem_of(lambda u, _: np.sin(u)), []
    try:
        while has_spare_communicators(MPI.COMM_SELF):
            if len(held) > 5000:
                pytest.skip("this MPI has many communicators")
            held += [MPI.COMM_SELF.Dup() for _ in range(50)]
        held += [MPI.COMM_SELF.Dup() for _ in range(50)]
        with pytest.raises(oed.ComputationError, match="Use fewer draws"):
            oed.place(problem, 1, draws=2)
    finally:
        for comm in held:
            comm.Free()


def test_a_failed_linearisation_names_the_draw():
    def tangent(state, window, change):
        return change * (np.nan if state.any() else 1)

    with pytest.raises(oed.ComputationError, match=r"member 0 of the draws.*tangent in window 0"):
        oed.place(problem_of(lambda u, _: u, tangent=tangent), 1, draws=2)


@pytest.mark.ranks
@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
def test_members_that_differ_between_ranks_are_refused():
    values = np.random.default_rng(MPI.COMM_WORLD.rank).normal(size=(30, 3, 2))
    with pytest.raises(oed.InputError, match="differs between the ranks"):
        oed.EnsembleProblem(values, sensors=oed.Sensors(np.eye(2), 0.1))


def with_gap():
    values = np.ones((30, 2, 3))
    values[7, 1, 2] = np.nan
    return values


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (with_gap(), {}, "member 7, time 1, site 2"),
        (np.ones((30, 3)), {}, r"shape \(members, times, sites\)"),
        (np.ones((5, 2, 3)), {}, "5 members"),
        (np.ones((30, 2, 3)), {"target": np.arange(29)}, "target has 29 members"),
        (np.ones((30, 2, 3)), {"target": np.ones(30)}, "nothing to learn"),
        (np.ones((30, 2, 3)), {"target": [[1, 2], [3]]}, "target must be an array"),
        (np.ones((30, 2, 3)), {"time": TIME}, "values has 2 times"),
        (np.ones((30, 2, 4)), {}, "4"),
    ],
)
def test_a_bad_ensemble(values, options, words):
    with pytest.raises(oed.InputError, match=words):
        oed.EnsembleProblem(values, sensors=oed.Sensors(np.eye(3), 0.1), **options)
