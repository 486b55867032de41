import json
import tomllib

import meshio
import numpy as np
import pytest
from dolfinx import jit
from mpi4py import MPI
from support import DATA

from fem_oed.case.document import validate
from fem_oed.case.examples import NAMES, write_example
from fem_oed.case.load import load_case
from fem_oed.case.tables.readings import read_readings
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import on_root

COMM = MPI.COMM_WORLD
ROD = {
    "mesh": "interval = [0, 1]\ncells = 8",
    "model": "diffusivity = 1",
    "time": "end = 1\nsteps = 4\nwindows = 2",
    "background": "std = 1\ncorrelation_length = 0.5",
    "sensors": "points = [0.25, 0.5, 0.75]\nnoise_std = 0.1",
}
DATED = (
    'start = 2024-03-01T12:00:00+01:00\nend = "4h"\nsteps = 4\ntimes = ["1h", 2024-03-01T15:00:00Z]'
)


@pytest.fixture
def load(shared_path):
    """Load the rod with some tables replaced, beside some files."""

    def build(files=None, set=None, **tables):
        text = "".join(f"[{name}]\n{keys}\n" for name, keys in (ROD | tables).items())
        contents = {"case.toml": text, **(files or {})}
        on_root(COMM, lambda: [(shared_path / k).write_text(v) for k, v in contents.items()])
        return load_case(shared_path / "case.toml", set=set)

    return build


def forecast(problem):
    return problem.sensors.read(problem.forecast)


@pytest.mark.ranks
def test_relative_noise_of_the_papers_case():
    problem = load_case(DATA / "advdiff2d.toml")
    expected = json.loads((DATA / "expected.json").read_text())["advdiff2d"]["noise_std"]
    assert problem.sensors.noise_std == pytest.approx(np.full(81, expected), rel=1e-7)
    assert problem.sensors.positions[[1, 9]] == pytest.approx(
        np.array([[-0.6, -0.8], [-0.8, -0.6]])
    )
    assert problem.truth.model is problem.model and problem.model.uniform
    resolved = validate(json.loads(json.dumps(problem.source.resolved)))
    assert resolved.sensors.noise_std == pytest.approx(expected, rel=1e-7)


@pytest.mark.ranks
def test_dates_and_a_table_in_time(load, shared_path):
    files = {
        "heat.csv": "time,q\n2024-03-01 12:00,0\n2024-03-01T19:00Z,8\n",
        "readings.csv": "time,1\n2024-03-01 13:00,5\n4h,6\n",
    }
    model = 'diffusivity = 1\ncapacity = 3600\nsource = { table = "heat.csv", column = "q" }'
    problem = load(files, time=DATED, model=model)
    assert problem.time.times.tolist() == [0, 3600, 14400]
    # Each step adds the source at its end, which is the hour.
    assert forecast(problem)[0] == pytest.approx([0, 1, 1 + 2 + 3 + 4])
    readings = read_readings(shared_path / "readings.csv", problem)
    np.testing.assert_array_equal(readings[:, 1], [np.nan, 5, 6])


def test_boundary_values_in_time(load):
    # u = x + t solves the equation, and backward Euler is exact for it.
    boundary = """[{ where = "all", dirichlet = "x + t" },
        { where = "x == 1", flux = -1, robin = 2, ambient = "2 + t" }]"""
    problem = load(
        model=f"diffusivity = 1\nsource = 1\nboundary = {boundary}",
        background=ROD["background"] + '\nmean = "x"',
    )
    assert forecast(problem) == pytest.approx(np.add.outer([0.25, 0.5, 0.75], [0, 0.5, 1]))


def test_an_expression_that_cancels_is_a_constant(load):
    problem = load(model='diffusivity = 1\nsource = "0*x"\nreaction = "0*t"')
    assert problem.model.uniform and not forecast(problem).any()


def test_truth_overrides_the_model(load):
    problem = load(
        model="diffusivity = 1\nsource = 2",
        truth="initial = 1\nmodel.source = 4",
        time=ROD["time"] + "\nobserve_initial = false",
        sensors='file = "sites.csv"\nnoise_relative = 0.1',
        files={"sites.csv": "x,noise_std\n0.2,\n0.4,7\n"},
    )
    assert forecast(problem)[0] == pytest.approx([0, 1, 2])
    assert problem.sensors.noise_std == pytest.approx([0.1 * np.sqrt((3**2 + 5**2) / 2), 7])


def test_groups_and_fields_from_files(load, shared_path):
    x = np.outer(np.linspace(0, 100, 9), [1, 0, 0])
    cells = [("line", np.c_[0:8, 1:9]), ("vertex", [[0], [8]])]
    tags = [[1] * 4 + [2] * 4, [3, 4]]
    names = {"brick": [1, 1], "inside": [3, 0]}
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.Mesh(x, cells, cell_data=data, field_data=names).write(
        shared_path / "wall.msh", "gmsh22"
    )
    meshio.Mesh(x, cells[:1], point_data={"T": x[:, 0]}).write(shared_path / "start.vtu")
    problem = load(
        mesh='file = "wall.msh"\nscale = 0.01',
        model="""diffusivity = { groups = { brick = 1, 2 = "3" } }
            velocity = { groups = { brick = [0], 2 = 0 } }
            boundary = [{ where = "inside", dirichlet = 4 }, { where = 4, dirichlet = 0 }]""",
        time="end = 1e6\nsteps = 4\nwindows = 1",
        background=ROD["background"] + '\nmean = { file = "start.vtu", name = "T" }',
        design='criterion = "variance"\ntarget = { region = "brick", times = [1e6] }',
    )
    assert pytest.approx(np.array([[25, 50, 75], [2.5, 1, 0.5]])) == forecast(problem).T
    assert COMM.allreduce(len(problem.plan.target.region)) == 4


@pytest.mark.parametrize(("snap", "kept"), [(0, [0.3, 0.7]), (0.15, [0, 0.3, 0.7, 1])])
def test_grid_points_outside_are_counted(load, snap, kept):
    grid = "grid = { from = -0.5, to = 1.1, count = 5 }"
    problem = load(sensors=f"{grid}\nnoise_std = 1\nsnap = {snap}")
    assert problem.sensors.positions.ravel() == pytest.approx(kept)
    assert f"{5 - len(kept)} of 5 points" in problem.source.warnings[0]


def test_parameters_serve_formulas_and_conditions(load):
    problem = load(
        parameters="slope = 2\nedge = 0.5\npower = 1",
        model="""diffusivity = "edge"
            boundary = [{ where = "x <= 0 or x > edge", dirichlet = "slope*x^power" }]""",
        background=ROD["background"] + '\nmean = "where(edge > 0, slope*x, 0)"',
        design='forbidden = { where = "x > edge" }',
        set={"parameters.slope": np.float32(4)},
    )
    assert forecast(problem) == pytest.approx(np.outer([1, 2, 3], [1, 1, 1]))
    assert problem.plan.forbidden == (2,)
    assert problem.source.resolved["parameters"] == {"slope": 4, "edge": 0.5, "power": 1}


def test_another_value_of_a_parameter_compiles_nothing(load, monkeypatch):
    compiled, compile_form = [], jit.ffcx_jit

    def spy(*arguments, **options):
        result = compile_form(*arguments, **options)
        compiled[-1].add(result[1].__name__)
        return result

    monkeypatch.setattr(jit, "ffcx_jit", spy)
    fingerprints = set()
    for value in (0.5, 0.7):
        compiled.append(set())
        problem = load(model='diffusivity = "1 + sqrt(a)*x"', set={"parameters.a": value})
        fingerprints.add(problem.source.fingerprint)
    assert compiled[0] and compiled[1] <= compiled[0]
    assert len(fingerprints) == 2


def test_plan(load):
    plan = load(design='budget = 2\nfixed = ["0"]\nforbidden = { where = "0.3 < x" }').plan
    assert (plan.count, plan.budget, plan.fixed, plan.forbidden) == (None, 2, (0,), (1, 2))


def test_fingerprint_covers_files_but_not_the_design(load):
    def fingerprint(sites="x\n0.5\n", **tables):
        sensors = 'file = "sites.csv"\nnoise_std = 1'
        return load({"sites.csv": sites}, sensors=sensors, **tables).source.fingerprint

    assert fingerprint() == fingerprint(design="count = 1")
    assert len({fingerprint(), fingerprint("x\n0.6\n"), fingerprint(truth="initial = 1")}) == 3


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"mesh": "box = [[0, 0, 0], [1, 1, 1]]\ncells = [1e4, 1e4, 1e4]"}, "mesh.cells: .* GB"),
        ({"mesh": 'file = "none.msh"'}, "mesh.file: there is no file"),
        ({"model": 'diffusivity = "x - 0.1"'}, "model.diffusivity"),
        ({"model": 'diffusivity = "1 + y"'}, "model.diffusivity: .* no such axis"),
        ({"model": 'diffusivity = "((x^99)^99)^99"'}, "model.diffusivity .* degree"),
        ({"model": "diffusivity.groups.steel = 1"}, "model.diffusivity.groups: .* 'steel'"),
        ({"model": "diffusivity = 1\nvelocity = [1, 1]"}, "model.velocity: has 2 comp"),
        (
            {"model": 'diffusivity = 1\nboundary = [{where = "x > 2", flux = 1}]'},
            r"model.boundary\[0\]",
        ),
        ({"time": 'end = "1h"\nsteps = 4\nwindows = 2'}, "time.end: .* needs time.start"),
        ({"time": "end = 1\nsteps = 4\ntimes = [0.3, 1]"}, "time.times .* nearest is 0.25"),
        ({"truth": 'initial = "t"'}, "truth.initial: .* uses t"),
        ({"truth": 'initial = "sqrt(x - 0.2)"'}, "truth.initial: "),
        ({"model_error": 'kind = "white"\nstd = [1]'}, "model_error.std: has 1 values for 2"),
        ({"sensors": "points = [2]\nnoise_std = 1"}, "sensors.points: .* outside"),
        ({"design": "fixed = [3]"}, "design.fixed: there is no sensor 3"),
        ({"design": 'fixed = [1]\nforbidden = ["1"]'}, "design: .* both"),
        ({"design": 'criterion = "variance"\ntarget.region = "x > 2"'}, "design.target.region: "),
        ({"design": 'criterion = "variance"\ntarget.times = [0.4]'}, "design.target.times: .* 0.5"),
    ],
)
def test_messages_name_the_file_and_the_key(load, tables, message):
    with pytest.raises(InputError, match=rf"^\S+case\.toml: {message}"):
        load(**tables)


@pytest.mark.parametrize("name", NAMES)
def test_examples_load_without_a_warning(name, tmp_path):
    path = write_example(tmp_path / "new", name)
    problem = load_case(path)
    assert not problem.source.warnings and not problem.concerns()
    model = tomllib.loads(path.read_text())["model"]
    assert model.get("pin_dirichlet") or not any("dirichlet" in each for each in model["boundary"])


def test_an_example_overwrites_nothing(tmp_path):
    (tmp_path / "sites.csv").write_text("mine")
    with pytest.raises(InputError, match=r"already holds sites\.csv"):
        write_example(tmp_path, "room")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
