import numpy as np
import pytest
from dolfinx import mesh as dmesh
from mesh_samples import SHAPES, cases
from mpi4py import MPI

from fem_oed.fem.location import inside, locate, locate_sites, nearest
from fem_oed.fem.meshing import meshes
from fem_oed.fem.meshing.cell_maps import CellMaps
from fem_oed.runtime.console import recorded
from fem_oed.runtime.errors import InputError

COMM = MPI.COMM_WORLD
FRAMES = {"unit": (1, 0), "map": (300, [500_000.1, 5_000_000.3, 80]), "micro": (1e-6, 0)}


def unit_mesh(shape, n=3):
    """The unit cube with its inner nodes displaced, so that no quadrilateral is affine."""
    kind = dmesh.CellType[shape]
    if shape == "interval":
        mesh = meshes.interval([0, 1], n)
    elif dmesh.cell_dim(kind) == 2:
        mesh = dmesh.create_unit_square(COMM, n, n, kind)
    else:
        mesh = dmesh.create_unit_cube(COMM, n, n, n, kind)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x += 0.08 * np.sin(np.pi * x).prod(1, keepdims=True).round(12)
    return mesh


@pytest.mark.parametrize(
    ("shape", "frame"), cases(SHAPES, FRAMES, ranks=[("triangle", "map"), ("hexahedron", "micro")])
)
def test_each_point_is_held_once_and_outside_ones_move_to_the_closest(shape, frame):
    mesh, rng = unit_mesh(shape), np.random.default_rng(0)
    dim = mesh.geometry.dim
    scale, shift = FRAMES[frame][0], np.broadcast_to(FRAMES[frame][1], 3)[:dim]
    nodes = np.concatenate(COMM.allgather(mesh.geometry.x[:, :dim]))
    loose = rng.uniform(-0.3, 1.3, (60, dim))
    unit = np.vstack(
        [nodes, (nodes[1:] + nodes[:-1]) / 2, loose, loose.clip(-1e-6, 1), loose.clip(0, 1)]
    )
    mesh.geometry.x[:, :dim] = scale * mesh.geometry.x[:, :dim] + shift

    located = locate(mesh, scale * unit + shift)
    expected = ((unit >= 0) & (unit <= 1)).all(1)
    assert (located.found == expected).all()
    assert (COMM.allreduce((located.cells >= 0).astype(int)) == expected).all()

    moved, maps = nearest(mesh, scale * unit + shift), CellMaps(mesh)
    assert np.abs((moved.points - shift) / scale - unit.clip(0, 1)).max() < 1e-9
    held = moved.cells >= 0
    assert (COMM.allreduce(held.astype(int)) == 1).all()
    miss = maps.push(maps.nodes(moved.cells[held], moved.points[held]), moved.reference[held])[0]
    assert np.abs(miss).max(initial=0) < 1e-9 * scale


def test_a_point_in_a_bounding_box_but_in_no_cell_is_outside():
    mesh = meshes.rectangle([[0, 0], [1, 1]], [1, 1])
    mesh.geometry.x[:, 0] += mesh.geometry.x[:, 1]
    assert inside(mesh, [[0.1, 0.9], [0.3, 0.3], [1, 0.5]]).tolist() == [False, True, True]
    assert np.allclose(nearest(mesh, [[0.1, 0.9]]).points, 0.5)


@pytest.mark.ranks
def test_sites_outside_are_named_or_snapped_even_with_empty_ranks():
    mesh, points = meshes.interval([0, 1], 1), [0.5, 1.25]
    with pytest.raises(InputError, match=r"1 sensor site.*Weir at \(1.25\) by 0.25.*snap"):
        locate_sites(mesh, points, ["Dock", "Weir"], snap=0.2)
    with recorded() as notes:
        assert np.allclose(locate_sites(mesh, points, snap=0.25).points, [[0.5], [1]])
    assert "#1 at (1.25) by 0.25" in notes[0]


@pytest.mark.parametrize("points", [[[0.5]], [[0.5, 0.5, 1]], [[0.5, np.nan]], [[0, 0], [0]]])
def test_malformed_points_are_refused(points):
    with pytest.raises(InputError, match="points"):
        inside(meshes.rectangle([[0, 0], [1, 1]], [1, 1]), points)


def test_a_tree_of_one_cell_is_not_searched(monkeypatch):
    # The search reads out of bounds there, and crashes only now and then.
    monkeypatch.delattr("dolfinx.geometry.compute_collisions_points")
    mesh = meshes.interval([0, 1], 10, MPI.COMM_SELF)
    assert inside(mesh, [[2.0], [0.75], [-1.0], [0.71]]).tolist() == [False, True, False, True]
