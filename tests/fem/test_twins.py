"""The same problem in another file format, node order, place or unit gives the same Φ."""

import numpy as np
import pytest
from mesh_samples import FORMATS, sample, write
from mpi4py import MPI

import fem_oed as oed
from fem_oed.runtime.ranks import on_root

SITES = np.array([[0, 0], [0.5, 0.5], [1, 0.3], [0.25, 0.6], [0.81, 0.13]])
CASE = """
[mesh]
{mesh}

[model]
diffusivity = {diffusivity}
velocity = [{speed}, 0]
boundary = [{{ where = {wall}, dirichlet = 0 }}]

[time]
end = 1.0
steps = 4
windows = 2

[background]
std = 1.0
correlation_length = {length}

[sensors]
points = {sites}
radius = {radius}
noise_std = 0.05
"""


def phi(folder, mesh, wall, size=1.0, corner=(0, 0), radius=0):
    path = folder / "case.toml"
    text = CASE.format(
        mesh=mesh,
        wall=wall,
        diffusivity=0.1 * size**2,
        speed=0.3 * size,
        length=0.6 * size,
        sites=(corner + size * SITES).tolist(),
        radius=radius * size,
    )
    on_root(MPI.COMM_WORLD, lambda: path.write_text(text))
    return oed.evaluate(oed.load_case(path), range(len(SITES))).phi


def built_in(folder, size=1.0, corner=(0, 0), radius=0):
    mesh = f"rectangle = {np.add(corner, [[0], [size]]).tolist()}\ncells = [6, 6]"
    return phi(folder, mesh, f'"x > {corner[0] + 0.99 * size}"', size, corner, radius)


@pytest.mark.parametrize("form", FORMATS)
def test_shuffled_file_agrees_with_the_built_in_mesh(form, shared_path):
    path = write(sample("triangle", 6, seed=list(FORMATS).index(form)), shared_path, form)
    expected = built_in(shared_path)
    assert phi(shared_path, f'file = "{path.name}"', 7) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("radius", [0, 0.13])
@pytest.mark.parametrize(("size", "corner"), [(300.0, (500_000.1, 5_000_000.3)), (1e-6, (0, 0))])
def test_map_coordinates_and_micrometres_agree_with_the_unit_square(
    size, corner, radius, shared_path
):
    expected = pytest.approx(built_in(shared_path, radius=radius), rel=1e-8)
    assert built_in(shared_path, size, corner, radius) == expected
    source = sample("triangle", 6)
    source.points[:, :2] += np.divide(corner, size)
    mesh = f'file = "{write(source, shared_path, "gmsh41").name}"\nscale = {size}'
    assert phi(shared_path, mesh, 7, size, corner, radius) == expected
