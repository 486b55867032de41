import meshio
import numpy as np
import pytest
import pyvista as pv

from fem_oed.report import series
from fem_oed.report.series import write_series


def read(path):
    reader = pv.get_reader(path)
    columns = []
    for time in reader.time_values:
        reader.set_active_time_value(time)
        columns.append(reader.read()[0]["Höhe"])
    return reader.time_values, np.column_stack(columns)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_series_reads_back(tmp_path, box, dimension):
    grid = box([5e6] * dimension, [5e6 + 1] * dimension)
    values = np.random.default_rng(0).random((len(grid.points), 3))
    write_series(tmp_path / "a&b.pvd", grid, np.array([0, 0.1, 1 / 3]), {"Höhe": values})
    times, found = read(tmp_path / "a&b.pvd")
    assert times == [0, 0.1, 1 / 3]
    np.testing.assert_array_equal(found, values)
    step = meshio.read(next(tmp_path.glob("*/0000.vtu")))
    np.testing.assert_array_equal(step.points, grid.points)
    np.testing.assert_array_equal(step.cells[0].data, grid.cells)


def test_failure_keeps_the_earlier_series_and_success_clears_it(tmp_path, box, monkeypatch):
    grid, path = box([0], [1]), tmp_path / "estimate.pvd"
    ones = np.ones((7, 3))
    write_series(path, grid, [0, 1, 2], {"Höhe": ones})
    before = set(tmp_path.rglob("*"))
    write_step = series._write_step

    def fill_disk(file, mesh):
        np.testing.assert_array_equal(read(path)[1], ones)  # what a kill now would leave
        if file.stem == "0002":
            raise OSError("No space left on device")
        write_step(file, mesh)

    with monkeypatch.context() as patch:
        patch.setattr(series, "_write_step", fill_disk)
        with pytest.raises(OSError, match="No space"):
            write_series(path, grid, [0, 1, 2], {"Höhe": 2 * ones})
    assert set(tmp_path.rglob("*")) == before

    (tmp_path / "estimate.steps-0123abcd").mkdir()  # left by a kill
    (tmp_path / "estimate.steps-mine").mkdir()
    write_series(path, grid, [5], {"Höhe": 3 * ones[:, :1]})
    assert read(path)[0] == [5]
    assert len(list(tmp_path.rglob("*"))) == 4
    assert (tmp_path / "estimate.steps-mine").exists()
