import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

from fem_oed.fem.meshing import meshes
from fem_oed.fem.spaces import layout_of
from fem_oed.runtime.errors import InputError


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("make", "bounds", "cells", "count"),
    [
        (meshes.rectangle, [[0, 1], [2, 3]], [1, 1], 2),
        (meshes.box, [[0, 1, 2], [2, 3, 4]], [2, 3, 1], 36),
    ],
)
def test_cells_are_shared_evenly_with_no_ghosts(make, bounds, cells, count):
    mesh = make(bounds, cells)
    index_map = mesh.topology.index_map(mesh.topology.dim)
    assert (index_map.size_global, index_map.num_ghosts) == (count, 0)
    assert np.ptp(mesh.comm.allgather(index_map.size_local)) <= 1
    x = np.concatenate(mesh.comm.allgather(mesh.geometry.x[:, : mesh.geometry.dim]))
    assert np.allclose(np.ravel([x.min(0), x.max(0)]), np.ravel(bounds))


@pytest.mark.ranks
@pytest.mark.parametrize("cells", [1, 2, 5, 400])
def test_an_interval_has_two_ends(cells):
    mesh = meshes.interval([1, 3], cells)
    mesh.topology.create_connectivity(0, 1)
    ends = dmesh.compute_midpoints(mesh, 0, dmesh.exterior_facet_indices(mesh.topology))[:, 0]
    assert sorted(np.concatenate(mesh.comm.allgather(ends))) == [1, 3]
    assert layout_of(fem.functionspace(mesh, ("Lagrange", 1))).size == cells + 1


@pytest.mark.ranks
def test_a_shared_interval_with_no_ghosts_is_refused():
    mesh = dmesh.create_unit_interval(MPI.COMM_WORLD, 30, ghost_mode=dmesh.GhostMode.none)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    if mesh.comm.size == 1:
        assert layout_of(V).size == 31
    else:
        with pytest.raises(InputError, match="shared_facet"):
            layout_of(V)


@pytest.mark.parametrize(
    ("bounds", "cells", "key"),
    [
        ([[0, 0], [1, 0]], [2, 2], "rectangle"),
        ([0, 1], [2, 2], "rectangle"),
        ([[0, 0], [1, np.inf]], [2, 2], "rectangle"),
        ([[0, 0], [1, 1]], [2, 0], "cells"),
        ([[0, 0], [1, 1]], [2.5, 2], "cells"),
    ],
)
def test_bad_extents_are_refused(bounds, cells, key):
    with pytest.raises(InputError, match=f"^{key}"):
        meshes.rectangle(bounds, cells)
