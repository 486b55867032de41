"""Compute a west wind around the buildings of site.msh, and write it to site_wind.vtu.

The model is 2D potential flow: no viscosity, no wakes, and no circulation round a building.
The stream function ψ is harmonic, equals that of a uniform wind on the outer boundary, and is
constant on each building. The curl of a piecewise linear ψ has no divergence in a cell, the same
flux on both sides of an edge, and no flux through a wall, all to rounding.

Run it on one rank: python meshes/site_wind.py
"""

from pathlib import Path

import meshio
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

import fem_oed as oed

HERE = Path(__file__).parent
SPEED = 2.0  # m/s, far from the buildings


def wind(mesh, walls):
    """The velocity in each cell, shape (cells, 2), given the facets of the buildings."""
    V = fem.functionspace(mesh, ("P", 1))
    form = ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    K = fem.assemble_matrix(fem.form(form)).to_scipy()
    size = K.shape[0]

    # The nodes of a building share one unknown; its equation says that the circulation is zero.
    mesh.topology.create_connectivity(1, 2)
    ends = np.array([fem.locate_dofs_topological(V, 1, walls[[i]]) for i in range(len(walls))])
    links = sparse.coo_array((np.ones(len(ends)), ends.T), (size, size))
    unknown = connected_components(links, directed=False)[1]
    outer = np.setdiff1d(meshes.exterior_facet_indices(mesh.topology), walls)
    known = fem.locate_dofs_topological(V, 1, outer)
    spread = sparse.csc_array((np.ones(size), (np.arange(size), unknown)))
    spread = spread[:, np.setdiff1d(unknown, unknown[known])]

    psi = fem.Function(V)
    values = psi.x.array
    values[known] = SPEED * V.tabulate_dof_coordinates()[known, 1]
    values -= spread @ spsolve(spread.T @ K @ spread, spread.T @ (K @ values))
    curl = fem.Expression(ufl.as_vector([psi.dx(1), -psi.dx(0)]), np.array([[1 / 3, 1 / 3]]))
    return curl.eval(mesh, np.arange(len(V.dofmap.list), dtype=np.int32)).reshape(-1, 2)


if __name__ == "__main__":
    mesh, groups = oed.read_mesh(HERE / "site.msh", comm=MPI.COMM_SELF)
    velocity = np.pad(wind(mesh, groups.facets("buildings")), [(0, 0), (0, 1)])
    cells = [("triangle", mesh.geometry.dofmaps[0])]
    meshio.Mesh(mesh.geometry.x, cells, cell_data={"U": [velocity]}).write(HERE / "site_wind.vtu")
    print(f"The highest speed is {np.linalg.norm(velocity, axis=1).max():.2f} m/s.")
