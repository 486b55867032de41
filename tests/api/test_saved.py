"""G is saved, reused while nothing that it depends on changes, and never trusted blindly."""

import numpy as np
import pytest
from problems import EXPECTED, edited

import fem_oed as oed
from fem_oed.api import saved, workspace

GREEDY = pytest.approx(EXPECTED["small2d"]["k=4"]["greedy"])


def placed(path, **options):
    return oed.place(oed.load_case(path), method="greedy", cache=path.parent / "out", **options)


def test_another_request_needs_no_sweep(tmp_path, monkeypatch):
    first = placed(edited(tmp_path, "small2d"), criterion="variance")
    monkeypatch.setattr(workspace, "reading_covariance", None)
    monkeypatch.setattr(workspace, "state_products", None)
    path = edited(tmp_path, "small2d", ("count = 4", "budget = 4 # the same"))
    again = placed(path, criterion="variance")
    assert (again.route, again.value) == ("adjoint sweep, saved", first.value)
    assert placed(path).phi == GREEDY


def test_a_changed_input_file_is_noticed(tmp_path):
    grid = "grid = { from = [0.15, 0.1], to = [1.85, 0.85], count = [4, 3] }"
    path = edited(tmp_path, "small2d", (grid, 'file = "sites.csv"'))
    values = []
    for x in (0.5, 1.5):
        (tmp_path / "sites.csv").write_text(f"x,y\n{x},0.5\n")
        design = placed(path, k=1)
        assert design.route == "adjoint sweep"
        values.append(design.phi)
    assert values[0] != pytest.approx(values[1])
    assert len(list((tmp_path / "out").glob("gram-*"))) == 1


def rewritten(path):
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {"part0": 2 * arrays["part0"]})


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:9000]),
        lambda path: path.write_bytes((b := path.read_bytes())[:9000] + bytes(64) + b[9064:]),
        rewritten,
    ],
    ids=["empty", "truncated", "overwritten", "rewritten"],
)
def test_a_damaged_file_is_rebuilt(tmp_path, damage):
    path = edited(tmp_path, "small2d")
    placed(path)
    damage(next((tmp_path / "out").glob("gram-*.npz")))
    design = placed(path)
    assert (design.route, design.phi) == ("adjoint sweep", GREEDY)
    assert placed(path).route.endswith("saved")


def test_assimilation_saves_its_own_gram_when_times_are_unread(tmp_path):
    path = edited(tmp_path, "small2d", ("windows = 4", "windows = 4\nread_until = 0.5"))
    first, second = (
        oed.assimilate(oed.load_case(path), np.ones((3, 1)), sensors=[1], cache=tmp_path / "out")
        for _ in range(2)
    )
    assert second.route.endswith("saved") and np.array_equal(first.std, second.std)
    assert placed(path).route == "adjoint sweep"


def test_a_change_to_the_numerics_makes_saved_work_stale(tmp_path, monkeypatch):
    def found():
        return saved.Saved(tmp_path, "gram", "case").load() is not None

    module = tmp_path / "package" / "inner" / "sweep.py"
    module.parent.mkdir(parents=True)
    for text in ("theta = 1.0", "theta = 0.5"):
        module.write_text(text)
        monkeypatch.setattr(saved, "_SOURCE", saved._source_digest(tmp_path / "package"))
        assert not found()
        saved.Saved(tmp_path, "gram", "case").save({"G": np.eye(2)})
        assert found()
    monkeypatch.setattr("dolfinx.__version__", "99")
    assert not found()
