import tomllib

import pytest
from mpi4py import MPI
from support import DATA

from fem_oed.case.document import Document, validate
from fem_oed.runtime.errors import InputError

TEXT = (DATA / "small2d.toml").read_text()
KNOWN_START = "background = {gamma = '-', delta = '-'}"


def unknown(enters, *keys):
    return f"unknowns.a = {{{', '.join([f'enters = {enters!r}', 'std = 1', *keys])}}}"


def changed(lines):
    """small2d with dotted keys set; the value "-" removes one."""
    case = tomllib.loads(TEXT)
    for table, keys in tomllib.loads(lines).items():
        case[table] = {k: v for k, v in (case.get(table, {}) | keys).items() if v != "-"}
    return case


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("model.difusivity = 1", "model.difusivity: unknown key. Did you mean 'diffusivity'?"),
        ("sensor.snap = 1", "sensor: unknown key. Did you mean 'sensors'?"),
        ("design.snap = 1", "design.snap: unknown key here. Move it to [sensors] or [readings]."),
        ("model.diffusivity = '-'", "model.diffusivity: is missing"),
        ("model.diffusivity = nan", "model.diffusivity: must be a finite number"),
        ("model.diffusivity = true", "model.diffusivity: must be a number, an expression"),
        ("model.velocity = [1, inf]", "model.velocity[1]: must be a finite number"),
        ("model.source.groups.a.tabel = 'w'", "model.source.groups.a.tabel: unknown key"),
        ("model.source = {file = 'a', column = 'b'}", "model.source.column: has no effect"),
        ("model.boundary = [{where = 1, dirichlet = 0, flux = 1}]", "model.boundary[0].flux: has"),
        ("model.boundary = [{where = 1, ambient = 1}]", "model.boundary[0].ambient: has no effect"),
        ("model.pin_dirichlet = 1", "model.pin_dirichlet: must be true or false"),
        ("mesh.file = 'a.msh'", "mesh.file: contradicts 'rectangle'"),
        ("mesh.scale = 2", "mesh.scale: has no effect"),
        ("mesh.cells = [4]", "mesh.cells: must have one number an axis"),
        ("mesh.cells = [4, 2.5]", "mesh.cells[1]: must be a whole number"),
        ("time.steps = true", "time.steps: must be a number"),
        ("time.steps = 1e12", "time.steps: must be at most 10,000,000"),
        ("time.times = [1]", "time.times: contradicts 'windows'"),
        ("background.std = 1", "background.std: contradicts 'gamma'"),
        ("background.delta = '-'", "background.delta: is missing"),
        ("model_error.samples = 9", 'model_error.samples: has no effect with kind = "white"'),
        ("model_error.kind = '-'", 'model_error.std: has no effect with kind = "none"'),
        ("model_error = {std = '-', relative = 1}", "model_error.relative: is relative to the"),
        ("model_error = {std = '-', kind = 'sampled'}", "model_error.kind: "),
        ("sensors.noise_std = 0", "sensors.noise_std: must be above 0"),
        ("sensors.noise_std = '-'", "sensors: needs one of"),
        ("sensors.sheet = 'a'", "sensors.sheet: has no effect"),
        ("sensors.grid = {from = [0, 0], to = [1, 1], count = [1e5, 1e5]}", "sensors.grid.count:"),
        ("design.target.region = 'x < 1'", "design.target: has no effect"),
        ("background = {gamma = '-', delta = '-', std = 'x'}", "background.correlation_length: is"),
        ("model_error.std = 'x'", "model_error.std: cannot be a field"),
        (
            "model_error = {std = '-', kind = 'sampled', correlation_time = 1}",
            'model_error.correlation_time: has no effect with kind = "sampled"',
        ),
        (f"{KNOWN_START}\nmodel_error = {{kind = '-', std = '-'}}", "nothing is uncertain"),
        (
            f"{KNOWN_START}\nmodel_error = {{kind = 'sampled', std = '-'}}\ntruth.model.source = 1",
            'model_error.kind: "sampled" draws initial states from [background]',
        ),
        ("unknowns.enters = 'source'", "unknowns.enters: belongs to one unknown"),
        ("unknowns.a = {enters = 'source'}", "unknowns.a.std: is missing"),
        (unknown("sorce"), "unknowns.a.enters: cannot be 'sorce'. Did you mean 'source'?"),
        (unknown("inflow", "where = 1"), "unknowns.a.where: model.boundary has no condition with"),
        (unknown("flux"), "unknowns.a.where: is missing"),
        (unknown("source", "where = 1"), "unknowns.a.where: has no effect"),
        (unknown("reaction", "at = [1, 1]"), "unknowns.a.at: has no effect"),
        (unknown("velocity"), "unknowns.a.shape: is missing"),
        (unknown("source", "radius = 1"), "unknowns.a.radius: has no effect"),
        (unknown("source", "at = 1", "shape = 1"), "unknowns.a.at: contradicts 'shape'"),
        (unknown("source", "at = 1", "correlation_length = 1"), "unknowns.a.correlation_length: "),
        (unknown("source").replace(".a", ".background"), "unknowns.background: has the name of"),
        (
            unknown("flux", "where = 'y >= 1'"),
            """unknowns.a.where: model.boundary has no condition with "flux" at 'y >= 1'. """
            'Add { where = "y >= 1", flux = 0 }',
        ),
        (
            unknown("ambient", "where = 1") + "\nmodel.boundary = [{where = 1, flux = 0}]",
            'unknowns.a.where: model.boundary has no condition with "ambient" at 1. Change entry 0',
        ),
        (
            unknown("flux", "where = 1") + "\nmodel.boundary = [{where = 1, flux = 0}]\n"
            "truth = {initial = 0, model.boundary = []}",
            "unknowns.a.where: truth.model.boundary has no condition",
        ),
        (
            unknown("source") + "\ntruth.unknowns.A = 1",
            "truth.unknowns: there is no unknown 'A'. D",
        ),
        ("design.target.unknowns = ['a']", "design.target.unknowns: there is no unknown 'a'"),
        ("design.target.unknowns = ['a', 'a']", "design.target.unknowns: 'a' is repeated"),
        ("design.target = {unknowns = ['a'], points = 'sites'}", "design.target.unknowns: contra"),
        ("design.target.points = 'site'", "design.target.points: cannot be 'site'. Did you mean"),
        ("design.target.points.sheet = 'a'", "design.target.points.file: is missing"),
        ("sensors.bias_time = 1", "sensors.bias_time: has no effect without 'bias_std'"),
        ("design.method = 'gredy'", "design.method: cannot be 'gredy'. Did you mean 'greedy'?"),
        ("design.fixed = [-1]", "design.fixed[0]: must be at least 0"),
    ],
)
def test_message_starts_with_the_key(lines, message):
    with pytest.raises(InputError) as refusal:
        validate(changed(lines))
    assert str(refusal.value).startswith(message)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(encoding, tmp_path):
    text = TEXT + 'fixed = ["Château"]\n'
    (tmp_path / "case.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert Document(tmp_path / "case.toml", MPI.COMM_WORLD, None).case()[0] == validate(
        tomllib.loads(text)
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a = 0,5", "with a point"),
        ("a = “b”", "straight quotes"),
        ("a = " + "[" * 5000, "nest"),
        ("[unknowns.a]\n[unknowns.a]", "unknowns.a.* is repeated. Rename"),
    ],
    ids=range(4),
)
def test_broken_toml(text, cause, tmp_path):
    (tmp_path / "case.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        Document(tmp_path / "case.toml", MPI.COMM_WORLD, None).case()


@pytest.mark.parametrize("path", sorted(DATA.glob("*.toml")), ids=lambda path: path.stem)
def test_a_case_with_its_defaults_is_valid_again(path):
    case, _ = Document(path, MPI.COMM_WORLD, None).case()
    assert validate(case.model_dump(mode="json", by_alias=True, exclude_none=True)) == case
