import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from dolfinx import mesh as dmesh
from mesh_samples import FORMATS, KINDS, cases, sample, write, write_with_gmsh
from mpi4py import MPI
from support import DATA

from fem_oed.fem.file_fields.field_files import read_field
from fem_oed.fem.location import inside, nearest
from fem_oed.fem.meshing import meshes
from fem_oed.fem.meshing.groups import Groups
from fem_oed.fem.meshing.mesh_files import read_mesh
from fem_oed.runtime.console import recorded
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import on_root

COMM = MPI.COMM_WORLD


def midpoints(mesh, dim, entities):
    """Of the whole mesh, each once."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    own = entities[entities < mesh.topology.index_map(dim).size_local]
    return np.concatenate(COMM.allgather(dmesh.compute_midpoints(mesh, dim, own)))


@pytest.mark.parametrize(
    ("kind", "form"), cases(KINDS, FORMATS, ranks=[("line", "vtu"), ("hexahedron", "gmsh41")])
)
def test_shuffled_mesh_keeps_its_cells_and_groups(kind, form, shared_path):
    source = sample(kind)
    mesh, groups = read_mesh(write(source, shared_path, form), scale=2)
    dim, (facets, cells) = mesh.topology.dim, source.cells
    assert mesh.geometry.dim == dim
    assert mesh.topology.index_map(dim).size_global == len(cells.data)
    left = midpoints(mesh, dim, groups.cells(1))
    assert len(left) == len(cells.data) / 2 and (left[:, 0] < 1).all()
    wall = midpoints(mesh, dim - 1, groups.facets("7"))
    assert len(wall) == len(facets.data) and np.allclose(wall[:, 0], 2)
    assert inside(mesh, [[2] * dim, [2.01] * dim]).tolist() == [True, False]


@pytest.mark.parametrize(
    "options",
    [
        {"MshFileVersion": 2.2},
        {"MshFileVersion": 2.2, "Binary": 1},
        {"SaveAll": 1, "SaveParametric": 1},
        pytest.param({"Binary": 1, "ElementOrder": 2, "MeshSizeMax": 0.1}, marks=pytest.mark.ranks),
    ],
)
def test_gmsh_groups_may_overlap_and_be_interior(options, shared_path):
    def halves(model):
        parts = [(2, model.occ.addRectangle(x, 0, 80, 1, 1)) for x in (0, 1)]
        model.occ.fragment(parts[:1], parts[1:])
        model.occ.synchronize()
        model.addPhysicalGroup(2, [1, 2], 1, "all of it")
        model.addPhysicalGroup(2, [2], 2, "béton")
        model.addPhysicalGroup(2, [2], 3)
        (joint,) = model.getEntitiesInBoundingBox(0.9, -1, 79, 1.1, 2, 81, 1)
        model.addPhysicalGroup(1, [joint[1]], 1, "joint")

    with recorded() as notes:
        mesh, groups = read_mesh(write_with_gmsh(halves, shared_path, 2, **options))
    assert mesh.geometry.dim == 2 and "z = 80" in notes[0]
    everything = midpoints(mesh, 2, groups.cells("all of it"))
    assert len(everything) == mesh.topology.index_map(2).size_global
    assert len(midpoints(mesh, 2, groups.cells("béton"))) == (everything[:, 0] > 1).sum()
    assert np.array_equal(groups.cells("béton"), groups.cells(3))
    assert np.allclose(midpoints(mesh, 1, groups.facets("joint"))[:, 0], 1)
    assert groups.has_facets("joint") and not groups.has_cells("joint")
    with pytest.raises(InputError, match=r"mean 'béton'.*all of it \(1\).*joint \(1\)"):
        groups.cells("beton")


def test_second_order_cells_follow_a_curved_boundary(tmp_path):
    def disk(model):
        model.occ.addDisk(0, 0, 0, 1, 1)
        model.occ.synchronize()

    mesh, groups = read_mesh(write_with_gmsh(disk, tmp_path, 2, ElementOrder=2))
    assert fem.assemble_scalar(fem.form(1 * ufl.dx(mesh))) == pytest.approx(np.pi, rel=1e-4)
    angles = np.linspace(0, 6, 100)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    assert inside(mesh, 0.999 * circle).all() and not inside(mesh, 1.001 * circle).any()
    assert np.abs(nearest(mesh, 1.1 * circle).points - circle).max() < 1e-3
    assert not groups.has_cells(0)


@pytest.mark.parametrize("encoding", [pytest.param("HDF5", marks=pytest.mark.ranks), "ASCII"])
def test_xdmf_of_dolfinx_with_its_tags(encoding, shared_path):
    written = meshes.rectangle([[0, 0], [1, 1]], [4, 4])
    written.topology.create_connectivity(1, 2)
    with io.XDMFFile(COMM, shared_path / "m.xdmf", "w", io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(written)
        for dim, name, limit in [(2, "zone", 0.5), (2, "strip", 0.25), (1, "wall", 0)]:
            found = dmesh.locate_entities(written, dim, lambda x, a=limit: x[0] <= a + 1e-9)
            tags = dmesh.meshtags(written, dim, found, 5)
            tags.name = name
            file.write_meshtags(tags, written.geometry)
    mesh, groups = read_mesh(shared_path / "m.xdmf")
    assert mesh.topology.index_map(2).size_global == 32
    assert len(midpoints(mesh, 2, groups.cells("zone:5"))) == 16
    assert midpoints(mesh, 1, groups.facets(5))[:, 0].tolist() == [0] * 4
    with pytest.raises(InputError, match='"zone:5" or "strip:5"'):
        groups.cells(5)


@pytest.mark.parametrize("form", FORMATS)
def test_truncated_files_are_refused_in_silence(form, tmp_path, capfd):
    path = write(sample("triangle"), tmp_path, form)
    whole = path.read_bytes()
    capfd.readouterr()
    for share in (0, 0.02, 0.3, 0.6, 0.95):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(InputError, match=path.name):
            read_mesh(path)
    assert capfd.readouterr() == ("", "")


SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
PAIR = [("triangle", [[0, 1, 2], [0, 2, 3]])]


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        ([*SQUARE[:3], [np.nan, 1, 0]], PAIR, "cell 1 .*NaN"),
        ([*SQUARE[:3], [0.5, 0.5, 0]], PAIR, "cell 1 is degenerate"),
        ([*SQUARE[:3], [0.8, 0.2, 0]], PAIR, "tangled: cell . overlaps"),
        ([*SQUARE[:3], [0, 1, 0.1]], PAIR, "constant z"),
        (SQUARE, [("triangle", [[0, 1, 9]])], "cell 0 uses a node"),
        (SQUARE, [("quad", [[0, 1, 3, 2]])], "cell 0 is tangled"),
        (SQUARE, [*PAIR, ("quad", [[0, 1, 2, 3]])], "mixes"),
        ([*SQUARE, [0, 0, 1]], [("pyramid", [[0, 1, 2, 3, 4]])], "pyramid"),
        (SQUARE, [("vertex", [[0]])], "no cells"),
    ],
)
def test_invalid_meshes_are_refused(points, cells, cause, shared_path):
    path = write(meshio.Mesh(np.array(points, dtype=float), cells), shared_path, "vtu")
    with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
        read_mesh(path)


@pytest.mark.ranks
def test_missing_files_and_groups_are_named(shared_path):
    with pytest.raises(InputError, match=r"lake\.msh: there is no such file"):
        read_mesh(shared_path / "lake.msh")
    path = write(sample("triangle"), shared_path, "xdmf")
    on_root(COMM, path.with_suffix(".h5").unlink)
    with pytest.raises(InputError, match=r"needs .*\.h5"):
        read_mesh(path)
    with pytest.raises(InputError, match=r"no facet group 'inlet'.*none"):
        Groups().facets("inlet")


def test_parts_that_only_touch_get_a_warning(shared_path):
    points = np.array([[0.0, 0, 0], [1, 0, 0], [1, 0, 0], [2, 0, 0]])
    with recorded() as notes:
        read_mesh(write(meshio.Mesh(points, [("line", [[0, 1], [2, 3]])]), shared_path, "vtu"))
    assert "1 node(s) coincide" in notes[0]


@pytest.mark.parametrize("ending", ["\r", "\r\n"])
def test_gmsh_line_endings(ending, tmp_path):
    text = "$MeshFormat|2.2 0 8|$EndMeshFormat|$Nodes|2|1 0 0 0|2 3 0 0|$EndNodes|"
    text += "$Elements|1|1 1 2 7 1 1 2|$EndElements|"
    path = tmp_path / "rod.msh"
    path.write_bytes(text.replace("|", ending).encode())
    mesh, groups = read_mesh(path)
    assert midpoints(mesh, 1, groups.cells(7))[:, 0].tolist() == [1.5]
    path.write_bytes(text.replace("2.2 0", "2.2 1").replace("|", "\r").encode())
    with pytest.raises(InputError, match="line endings"):
        read_mesh(path)


@pytest.mark.parametrize(("name", "cells"), [("repeated_sections", 2), ("parametric22", 4)])
def test_every_section_of_a_gmsh_file_counts(name, cells):
    mesh, _ = read_mesh(DATA / "faults" / f"{name}.msh")
    assert mesh.topology.index_map(2).size_global == cells


@pytest.mark.parametrize("binary", [0, 1])
def test_parametric_nodes_and_second_order_solids(binary, tmp_path):
    def cube(model):
        model.occ.addBox(0, 0, 0, 1, 1, 1)
        model.occ.synchronize()

    options = {"MshFileVersion": 2.2, "SaveParametric": 1, "ElementOrder": 2, "MeshSizeMax": 1}
    mesh, _ = read_mesh(write_with_gmsh(cube, tmp_path, 3, Binary=binary, **options))
    cells = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    assert np.allclose(cells[:, 4], (cells[:, 2] + cells[:, 3]) / 2)
    assert np.abs(np.linalg.det(cells[:, 1:4] - cells[:, :1])).sum() / 6 == pytest.approx(1)


def test_other_sections_of_a_gmsh_file(tmp_path):
    text = (
        "$MeshFormat|2 0 8|$EndMeshFormat|$Comments|$Nodes|$EndComments|"
        '$PhysicalNames|1|7 "left"|$EndPhysicalNames|'
        '$PhysicalNames|1|1 8 "right"|$EndPhysicalNames|'
        "$Nodes|2|1 0 0 0|2 1 0 0|$EndNodes|$Elements|1|1 1 2 7 0 1 2|$EndElements|"
        "$Nodes|2|2 1 0 0|3 3 0 0|$EndNodes|$Elements|1|2 1 2 8 0 2 3|$EndElements|"
        '$Periodic|1|0 1 2|1|1 3|$EndPeriodic|$NodeData|1|"u"|$EndNodeData|'
    )
    (path := tmp_path / "rod.msh").write_text(text.replace("|", "\n"), encoding="utf-16")
    with recorded() as notes:
        mesh, groups = read_mesh(path)
    assert [midpoints(mesh, 1, groups.cells(g))[0, 0] for g in ("left", "right")] == [0.5, 2]
    assert len(notes) == 1 and "$Periodic" in notes[0]
    with pytest.raises(InputError, match=r"'u' cannot be read.*\$NodeData"):
        read_field(path, "u", mesh, vector=False, end=1)
    path.write_text(text.replace("|2 1 0 0|3", "|2 2 0 0|3").replace("|", "\n"))
    with pytest.raises(InputError, match="node 2 is defined twice"):
        read_mesh(path)


def test_big_endian_gmsh_file(tmp_path):
    def integers(*values):
        return np.array(values, ">i4").tobytes()

    nodes = b"".join(integers(i) + np.array([i, 0, 0], ">f8").tobytes() for i in (1, 2))
    (path := tmp_path / "rod.msh").write_bytes(
        b"$MeshFormat\n2.2 1 8\n%b\n$EndMeshFormat\n$Nodes\n2\n%b\n$EndNodes\n"
        % (integers(1), nodes)
        + b"$Elements\n1\n%b\n$EndElements\n" % integers(1, 1, 2, 1, 7, 1, 1, 2)
    )
    mesh, groups = read_mesh(path)
    assert midpoints(mesh, 1, groups.cells(7))[:, 0].tolist() == [1.5]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.xml", '<?xml version="1.0"?><dolfin><mesh/></dolfin>', "legacy DOLFIN's XML"),
        ("a.bp", None, "ADIOS2"),
        ("a.vtu", None, "a folder"),
        ("a.msh", '(0 "grid")', "Fluent"),
        ("a.msh", "$NOD\n0\n$ENDNOD\n", "Gmsh format 1"),
        ("a.vtm", "", "several blocks"),
    ],
)
def test_other_formats_are_named(name, text, cause, tmp_path):
    if text is None:
        (tmp_path / name).mkdir()
    else:
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        read_mesh(tmp_path / name)
