"""Whole fits of a twin, whose readings come from plain NumPy."""

import json
import shutil
import tomllib

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.stats import multivariate_normal
from support import command

import fem_oed as oed
from fem_oed.api.learning import trials

COMM, DAYS, X = MPI.COMM_WORLD, 40, np.linspace(0, 8, 9)
CASE = """# A rod.
[mesh]
interval = [0, 8]
cells = 8

[time]
start = 2024-01-01
unit = "d"
end = "DAYSd"
every = "1d"
step = "1d"
observe_initial = false

[model]
diffusivity = 20   # a guess
reaction = 0.3

[model_error]
kind = "white"
std = 0.01

[sensors]
file = "sites.csv"
noise_std = 5

[design]
count = 2
criterion = "variance"
target = { points = "sites" }

[fit]
vary = ["model.diffusivity", "model_error.std", "sensors.noise_std"]
"""
NODES, NAMES = [1, 2, 4, 5, 7], ["A", "B", "C", "D", "E"]
TRUTH = {"model.diffusivity": 0.1, "model_error.std": 1.0, "sensors.noise_std": 0.3}


def step(diffusivity):
    """Backward Euler on linear elements of length 1."""
    ends = np.diag([1] + [0] * 7 + [1])
    beside = np.eye(9, k=1) + np.eye(9, k=-1)
    mass, stiffness = (4 * np.eye(9) - 2 * ends + beside) / 6, 2 * np.eye(9) - ends - beside
    return np.linalg.solve(1.3 * mass + diffusivity * stiffness, mass)


def covariance(diffusivity, std, noise):
    powers = [np.linalg.matrix_power(step(diffusivity), lag)[NODES] for lag in range(DAYS)]
    response = np.block([[powers[i - j] * (j <= i) for j in range(DAYS)] for i in range(DAYS)])
    return std**2 * response @ response.T + noise**2 * np.eye(len(response))


def simulated(days, seed=0):
    """The true values at the sites."""
    rng, state, values = np.random.default_rng(seed), np.zeros(9), []
    for _ in range(days):
        state = step(0.1) @ state + rng.normal(size=9)
        values.append(state[NODES])
    return np.array(values)


def own_terms(days, seed):
    """Departures of the sites, with a standard deviation of 1 and a memory of 0.8 a day."""
    return lfilter([0.6], [1, -0.8], np.random.default_rng(seed).normal(size=(days, 5)), axis=0)


def written(folder, readings):
    if COMM.rank == 0:
        (folder / "case.toml").write_text(CASE.replace("DAYS", str(len(readings))))
        sites = [f"{name},{node}" for name, node in zip(NAMES, NODES, strict=True)]
        (folder / "sites.csv").write_text("\n".join(["name,x", *sites]))
        table = np.column_stack([np.arange(1, len(readings) + 1), readings])
        header = ",".join(["time", *NAMES])
        np.savetxt(folder / "readings.csv", table, delimiter=",", header=header, comments="")
    COMM.barrier()
    return folder / "case.toml", folder / "readings.csv"


@pytest.fixture
def twin(shared_path):
    readings = simulated(DAYS) + np.random.default_rng(1).normal(0, 0.3, (DAYS, 5))
    readings[3, 1] = readings[10:14, 4] = np.nan
    return *written(shared_path, readings), readings


def dense_likelihood(values, readings):
    taken = np.flatnonzero(~np.isnan(readings))
    return multivariate_normal(cov=covariance(*values)[np.ix_(taken, taken)]).logpdf(
        readings.flat[taken]
    )


@pytest.mark.ranks
def test_a_fit_from_a_poor_guess_is_the_dense_maximum(twin):
    case, table, readings = twin
    result = oed.fit(oed.load_case(case), table, until="2024-01-31")
    readings[30:] = np.nan
    values = list(result.values.values())
    assert result.converged and result.readings == 145
    assert result.log_likelihood == pytest.approx(dense_likelihood(values, readings), rel=1e-9)
    best = minimize(lambda x: -dense_likelihood(np.exp(x), readings), np.log(values), tol=1e-2)
    assert result.log_likelihood > -best.fun - 2e-3
    for key, true in TRUTH.items():
        assert abs(result.values[key] - true) < 3 * result.standard_errors[key]
    assert result.validation["count"] == 145 and 0.9 < result.validation["coverage"] < 0.99


def test_a_function_is_fitted(twin):
    readings, time = twin[2], oed.TimeGrid(DAYS, windows=DAYS, observe_initial=False)
    window = step(0.1)
    model = oed.BlackBox(lambda u, _: window @ u, 9, time, time_invariant=True)

    def build(values):
        sensors = oed.Sensors(np.eye(9)[NODES], values["noise"])
        return oed.Problem(model, sensors=sensors, model_error=oed.White(values["std"]))

    result = oed.fit(build, readings, start={"std": 0.1, "noise": 1}, bounds={"std": (0, None)})
    values = list(result.values.values())
    best = minimize(lambda x: -dense_likelihood([0.1, *x], readings), values, tol=1e-2)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=2e-3)
    assert result.problem.sensors.noise_std[0] == result.values["noise"]


def test_the_command_writes_a_case_that_works_from_where_it_lies(twin, tmp_path_factory):
    case, table = written(twin[0].parent, twin[2] + 2 * own_terms(DAYS, 6))
    out = case.parent / "deep" / "out"
    settings = ["fit={sites=true, vary=['model.diffusivity']}", "model.reaction=0.25"]
    settings += ["model.diffusivity=0.2", "model_error.std=0.7", "sensors.noise_std=0.3"]
    more = *(word for setting in settings for word in ("--set", setting)), "--out", out
    done = command("fit", case, "--readings", table, *more)
    assert done.returncode == 0 and "Standard error" in done.stdout, done.stderr
    record, page = json.loads((out / "fit.json").read_text()), (out / "fit.html").read_text()
    assert page.count("<img") == 5 and "Correlation by distance" in page

    moved = shutil.copytree(case.parent, tmp_path_factory.mktemp("moved") / "all") / "deep" / "out"
    text = (moved / "fitted.toml").read_text()
    assert "# A rod." in text and "# a guess" in text
    assert tomllib.loads(text)["model"] == {
        "diffusivity": record["values"]["model.diffusivity"],
        "reaction": 0.25,
    }
    problem = oed.load_case(moved / "fitted.toml")
    assert oed.assimilate(problem, table).log_likelihood == pytest.approx(record["log_likelihood"])
    assert oed.place(problem).proved_optimal
    # The values are settings of the first case too.
    assert "site effects" in oed.load_case(case, set=record["values"]).prior.names

    (moved / "site_effects.json").write_text('{"format": 1, "names": ["A"]}')
    with pytest.raises(oed.InputError, match=r"site_effects.file.*not a whole record"):
        oed.load_case(moved / "fitted.toml")


def test_sites_are_learnt_and_one_without_a_record_falls_back_on_the_model(shared_path):
    days, rng = 240, np.random.default_rng(2)
    offsets, noise = np.array([11.0, 9, 12, 8, 10.5]), np.array([0.3, 0.3, 3.0, 0.3, 0.3])
    readings = simulated(days) + own_terms(days, 5) + offsets + noise * rng.normal(size=(days, 5))
    readings[:, 0] += 2 * np.sin(2 * np.pi * np.arange(days) / 7)
    readings[:, [0, 3]] += 2.5 * rng.normal(size=(days, 1))  # which the rod cannot explain
    case, _ = written(shared_path, readings)
    record = np.where(np.arange(5) == 4, np.nan, readings)
    result = oed.fit(case, record, sites=True, until=140, set=TRUTH, vary=["sensors.noise_std"])
    assert list(result.sites["offsets"].values()) == pytest.approx(offsets[:4], abs=0.6)
    assert [cycle["days"] for cycle in result.sites["cycles"]] == [7]
    assert max(result.sites["noise_std"], key=result.sites["noise_std"].get) == "C"

    readings[:140] = np.nan
    learnt = oed.assimilate(result.problem, readings, sensors=["A", "B", "C"])
    true = oed.load_case(case, set=TRUTH)
    plain = oed.assimilate(true, readings - offsets, sensors=["A", "B", "C"])
    errors = [readings[140:] - each for each in (learnt.mean[141:], plain.mean[141:] + offsets)]
    assert np.std(errors[0][:, 3]) < 0.85 * np.std(errors[1][:, 3])
    assert learnt.states[:, 141:].mean() == pytest.approx(10, abs=1)  # the maps have the level
    assert abs(errors[0][:, 4].mean()) < 1.5 and learnt.validation["coverage"] > 0.92


@pytest.mark.parametrize("sites", [False, True])
def test_an_interrupted_fit_keeps_its_best_case(twin, monkeypatch, sites):
    case, table, _ = twin
    heights, evaluate = [], trials.Trials.evaluate

    def interrupting(self, many, *more, **keywords):
        if self.count > 12:
            raise KeyboardInterrupt
        found = evaluate(self, many, *more, **keywords)
        heights.extend(each.log_likelihood for each in found if len(found) == 1)
        return found

    monkeypatch.setattr(trials.Trials, "evaluate", interrupting)
    with pytest.raises(KeyboardInterrupt):
        oed.fit(case, table, sites=sites, keep=case.parent / "kept")
    record = json.loads((case.parent / "kept" / "fit.json").read_text())
    assert not record["converged"] and record["log_likelihood"] == max(heights) > heights[0]
    kept = oed.assimilate(oed.load_case(case.parent / "kept" / "fitted.toml"), table)
    # With sites, the search's likelihood is that of offsets which are not yet known.
    assert kept.log_likelihood == pytest.approx(max(heights), abs=3 if sites else 1e-6)


def test_a_finished_fit_outlasts_the_next_one_until_that_ends(twin, monkeypatch):
    case, table, _ = twin
    out, quick = case.parent / "out", {"vary": ["sensors.noise_std"], "set": TRUTH}
    result = oed.fit(case, table, **quick)
    result.save(out, pictures=False)
    finished = (out / "fitted.toml").read_text()
    again = oed.fit(out / "fitted.toml", table, keep=out)
    assert (out / "fitted.toml").read_text() == finished and (out / "unfinished").exists()
    again.save(out, pictures=False)
    assert again.evaluations <= 4 and not (out / "unfinished").exists()
    assert (out / "fitted.toml").read_text().count("# fem-oed fit:") == 1


def test_the_fitted_case_drops_a_parameter_that_a_setting_replaced_and_finds_scenarios_files(twin):
    case, table, _ = twin
    more = '\n[parameters]\nk = 2\n\n[scenarios]\nfile = "rose.csv"\n'
    case.write_text(case.read_text().replace("diffusivity = 20", 'diffusivity = "k"') + more)
    row = "\"{ table = 'decay.csv', column = 'r' }\""
    (case.parent / "rose.csv").write_text(f"name,model.reaction\nwet,{row}\ndry,0.1\n")
    (case.parent / "decay.csv").write_text("time,r\n0,0.3\n40,0.4\n")
    result = oed.fit(case, table, vary=["sensors.noise_std"], set=TRUTH)
    result.save(case.parent / "out", pictures=False)
    problem = oed.load_case(case.parent / "out" / "fitted.toml")
    assert len(problem.plan.scenarios.versions_of(problem)) == 2


def test_sites_leave_a_vague_start_and_a_leak_to_the_model(shared_path):
    days = 100
    leak = {"enters": "source", "at": [3.0], "std": 5}
    settings = TRUTH | {"background": {"std": 300, "correlation_length": 3}, "unknowns.leak": leak}
    case, _ = written(shared_path, np.zeros((days, 5)))
    twin = oed.load_case(
        case, set=settings | {"truth": {"initial": "50*x", "unknowns": {"leak": 8}}}
    )
    readings = oed.synthetic_readings(twin) + simulated(days, 4)
    result = oed.fit(case, readings, sites=True, until=50, set=settings, vary=["unknowns.leak.std"])
    assert result.values["unknowns.leak.std"] == pytest.approx(8, rel=0.2)
    readings[:50, [1, 3]] = np.nan  # so that only days which the fit has not seen are scored
    fitted, true = (oed.assimilate(p, readings, sensors=[0, 2, 4]) for p in (result.problem, twin))
    found, best = fitted.unknowns["leak"], true.unknowns["leak"]
    assert abs(found["mean"] - 8) < 3 * found["std"] < 3 * 2 * best["std"]
    assert fitted.validation["rmse"] < 1.15 * true.validation["rmse"]
    assert fitted.validation["coverage"] > 0.9 and 0.7 < fitted.diagnostics["cost_ratio"] < 1.3


@pytest.mark.parametrize(
    "keywords, words",
    [
        ({"until": 1}, "Too few readings: there are 5, and fitting 3"),
        ({"until": 8, "sites": True}, "Too few readings to learn the sites"),
        ({"until": "20240131"}, "outside the reading times.*YYYY-MM-DD"),
        ({"until": "soon"}, "until: 'soon' is not a time"),
        (
            {"vary": ["model_error.kind"]},
            "fit.vary: model_error.kind: is 'white', which is no number",
        ),
        ({"vary": ["model_error"]}, "Vary its parts: model_error.std"),
        ({"vary": ["model.difusivity"]}, "no such key.*Did you mean 'model.diffusivity'"),
        ({"vary": ["mesh.cells.0"]}, "cannot be fitted"),
        ({"vary": []}, "nothing to fit"),
        ({"set": {"model.diffusivity": "1 + x"}}, r"no number.*\[parameters\]"),
        ({"bounds": {"model.diffusivity": (0, 5)}}, "first guess, 20, is outside its bounds"),
        ({"bounds": {"model.reaction": (0, 5)}}, "model.reaction is not varied"),
        ({"start": {"a": 1}}, "start is for a function"),
    ],
)
def test_what_cannot_be_fitted_gets_one_message(twin, keywords, words):
    with pytest.raises(oed.InputError, match=words):
        oed.fit(*twin[:2], **keywords)


def test_a_constant_column_is_named(twin):
    case, _, readings = twin
    readings[:, 2] = 7
    with pytest.raises(oed.InputError, match=r"sensor 'C' are constant \(always 7\)"):
        oed.fit(case, readings)


def test_by_default_the_errors_sizes_and_times_are_varied(twin):
    case, table, _ = twin
    changes = {"fit": None, "model.diffusivity": 0.1, "model_error.correlation_time": "1h"}
    result = oed.fit(case, table, set=changes)
    assert list(result.values) == [
        "model_error.std",
        "model_error.correlation_time",
        "sensors.noise_std",
    ]
    assert result.values["model_error.std"] == pytest.approx(1, abs=0.3)
