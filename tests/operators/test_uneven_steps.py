"""Units, months, and windows whose steps differ in length, against scalar recursions."""

from datetime import date, datetime, timedelta

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from problems import edited

import fem_oed as oed

MONTH, YEAR = np.timedelta64(1, "M"), np.timedelta64(1, "Y")
TIMES, COUNTS = [0.3, 1.0, 1.3, 1.35], [2, 3, 2, 1]


def test_months_follow_the_calendar():
    grid = oed.TimeGrid(YEAR, every=MONTH, step=timedelta(7), start=date(2024, 1, 31), unit="d")
    assert np.diff(grid.times).tolist() == [29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31, 31]
    assert grid.lengths.tolist() == [5] * 12 and not grid.even
    assert grid.date(grid.times[1]) == datetime(2024, 2, 29)
    assert grid.index(date(2024, 3, 31)) == 2
    monthly = oed.TimeGrid(YEAR, every=MONTH, step=MONTH, start=date(2024, 1, 31), unit="h")
    assert monthly.lengths.tolist() == [1] * 12 and monthly.end == 366 * 24
    yearly = oed.TimeGrid(10 * YEAR, windows=1, step=MONTH, start=date(2001, 1, 1))
    assert yearly.steps == 120


def test_a_step_that_divides_every_window_gives_equal_steps():
    grid, counted = oed.TimeGrid(1.2, every=0.3, step=0.1), oed.TimeGrid(1.2, 12, 4)
    assert grid.even and grid.steps == 12 and grid.dt == pytest.approx(counted.dt)
    assert np.allclose(grid.times, counted.times)


@pytest.mark.parametrize(
    "keys, words",
    [
        ({"windows": 2, "steps": 2, "unit": "d"}, "unit has no effect without start"),
        ({"windows": 2, "steps": 2, "step": 1}, "step contradicts steps"),
        ({"windows": 2, "every": 1}, "only one of them"),
        ({"every": 3}, "longer than the run"),
        ({"every": 1e-9}, "windows. Make it longer"),
        ({"every": MONTH}, "needs start"),
        ({"windows": 2, "steps": [1]}, "1 entries for 2 windows"),
    ],
)
def test_contradictions_are_refused(keys, words):
    with pytest.raises(oed.InputError, match=words):
        oed.TimeGrid(2, **keys)


def stepped(advance):
    value, now, values = 1.0, 0.0, [1.0]
    for end, count in zip(TIMES, COUNTS, strict=True):
        length = (end - now) / count
        for _ in range(count):
            now += length
            value = advance(value, length, now)
        values.append(value)
    return np.array(values)


@pytest.mark.parametrize("changing", [False, True])
def test_uneven_steps_follow_the_scalar_recursion(changing):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), ("P", 1))
    rate, now = fem.Constant(V.mesh, 0.4), fem.Constant(V.mesh, 0.0)
    reaction = oed.Transient(1 + now, now.value.fill) if changing else 1.0
    time = oed.TimeGrid(1.35, times=TIMES, step=0.25)
    model = oed.AdvectionDiffusion(V, time, diffusivity=1, reaction=reaction, source=rate)
    sensors = oed.PointSensors(V, [[0.3, 0.3]], 0.1)
    problem = oed.Problem(
        model, sensors=sensors, mean=1.0, unknowns={"rate": oed.Unknown(rate, std=2.0)}
    )

    def run(source):
        return stepped(lambda u, dt, t: (u + dt * source) / (1 + dt * (1 + changing * t)))

    prior = oed.assimilate(problem)
    assert time.lengths.tolist() == COUNTS
    assert np.allclose(prior.mean[:, 0], run(0.4), rtol=1e-8)
    assert np.allclose(prior.std[:, 0], 2 * (run(1) - run(0)), rtol=1e-8)
    assert (model.windows[0] is model.windows[2]) != changing


def test_a_nonlinear_model_takes_uneven_steps():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), ("P", 1))
    u, w = fem.Function(V), ufl.TestFunction(V)
    residual = (ufl.dot(ufl.grad(u), ufl.grad(w)) + u**2 * w) * ufl.dx
    model = oed.NonlinearModel(u, oed.TimeGrid(1.35, COUNTS, times=TIMES), residual=residual)
    problem = oed.Problem(
        model, sensors=oed.PointSensors(V, [[0.3, 0.3]], 0.1), mean=1.0, background=oed.White(1)
    )
    expected = stepped(lambda u, dt, t: (np.sqrt(1 + 4 * dt * u) - 1) / (2 * dt))
    assert np.allclose(oed.assimilate(problem).mean[:, 0], expected, rtol=1e-7)


def test_a_case_in_days_equals_the_same_in_plain_numbers(shared_path):
    path = edited(shared_path, "small2d")
    plain = oed.load_case(path)
    in_days = {"time.start": date(2024, 5, 1), "time.unit": "d", "time.end": "24h"}
    in_days |= {"time.steps": None, "time.windows": None, "time.step": "2h", "time.every": "6h"}
    dated = oed.load_case(path, set=in_days)
    assert oed.evaluate(dated, [1, 5]).phi == pytest.approx(oed.evaluate(plain, [1, 5]).phi, 1e-12)
    table = shared_path / "dated.csv"
    if MPI.COMM_WORLD.rank == 0:
        table.write_text("time,1\n2024-05-01 06:00,3\n0.5,4\n18h,5\n")
    MPI.COMM_WORLD.barrier()
    assert oed.read_readings(table, dated)[1:4, 1].tolist() == [3, 4, 5]
