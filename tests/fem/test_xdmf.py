"""Whatever changes the meaning of an XDMF file is honoured, or refused by name."""

import h5py
import numpy as np
import pytest
from support import DATA

from fem_oed.fem.file_fields.field_files import read_field
from fem_oed.fem.formats.files import referenced_files
from fem_oed.fem.meshing import meshes
from fem_oed.fem.meshing.mesh_files import read_mesh
from fem_oed.runtime.console import recorded
from fem_oed.runtime.errors import InputError

U = np.array([1.0, 2, 4, 3])  # 1 + x + 2y at the corners


def item(text, dimensions, more=""):
    return f'<DataItem Dimensions="{dimensions}" {more}>{text}</DataItem>'


def topology(text="0 1 2 0 2 3", dimensions="2 3", more='TopologyType="Triangle"'):
    return f"<Topology {more}>{item(text, dimensions)}</Topology>"


def geometry(text="0 0 1 0 1 1 0 1", dimensions="4 2", more='GeometryType="XY"'):
    return f"<Geometry {more}>{item(text, dimensions)}</Geometry>"


def attribute(content=None, more="", factor=1):
    content = content or item(" ".join(map(str, factor * U)), 4)
    return f'<Attribute Name="u" {more}>{content}</Attribute>'


def grid(*parts, cells=None, points=None):
    cells, points = topology() if cells is None else cells, geometry() if points is None else points
    return f"<Grid>{cells}{points}{''.join(parts)}</Grid>"


def collection(kind, *parts):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(parts)}</Grid>'


def included(*parts, how):
    return grid(f"<xi:include {how}/>", *parts, cells="", points="")


@pytest.fixture(scope="module")
def mesh():
    return meshes.rectangle([[0, 0], [1, 1]], [2, 2])


@pytest.fixture
def saved(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["rows"], file["a:b"] = np.array([0 * U, U, 0 * U]), U.astype(">f4")
    (tmp_path / "a.bin").write_bytes(b"head" + U.astype(">f4").tobytes() + b"tail")
    (tmp_path / "wide.bin").write_bytes(U.tobytes())
    (tmp_path / "u.txt").write_text("1 2 4 3")
    (tmp_path / "mesh.xml").write_text(grid())

    def save(domain):
        namespace = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
        (tmp_path / "a.xdmf").write_text(f"<Xdmf {namespace}><Domain>{domain}</Domain></Xdmf>")
        return tmp_path / "a.xdmf"

    return save


def assert_linear(function, factor=1):
    x, y, _ = function.function_space.tabulate_dof_coordinates().T
    np.testing.assert_allclose(function.x.array, factor * (1 + x + 2 * y), rtol=1e-12)


@pytest.mark.parametrize(
    "name", ["big_endian", "flat_topology", "hdf_selection", "reference", "type_xy"]
)
def test_steady_files_of_other_programs(name, mesh):
    path = DATA / "faults" / f"xdmf_{name}.xdmf"
    np.testing.assert_allclose(read_field(path, "u", mesh, vector=False, end=1).x.array, 1)
    assert read_mesh(path)[0].topology.index_map(2).size_global == 2


@pytest.mark.parametrize("name", ["time_list", "legacy_fenics"])
def test_series_of_other_programs(name, mesh):
    field = read_field(DATA / "faults" / f"xdmf_{name}.xdmf", "u", mesh, vector=False, end=1)
    for t, value in [(0, 1), (0.5, 3), (1, 5)]:
        field.update(t)
        np.testing.assert_allclose(field.expression.x.array, value)


ROWS = item("a.h5:/rows", "3 4", 'Format="HDF"')
SLAB = 'ItemType="HyperSlab"'
STEADY = {
    "seek": grid(attribute(item("a.bin", 4, 'Format="Binary" Endian="Big" Seek="4"'))),
    "colon": grid(attribute(item("a.h5:/a:b", 4, 'Format="HDF"'))),
    "selection": grid(attribute(item("a.h5:/rows|1 0:1 1:1 4:3 4", 4, 'Format="HDF"'))),
    "grown": grid(attribute(item("a.h5:/rows|1 0:1 1:1 4:2 4", 4, 'Format="HDF"'))),
    "flat": grid(attribute(), cells=topology(dimensions=6, more='Type="Triangle" Dimensions="6"')),
    "slab": grid(attribute(item(item("1 0 1 1 1 4", "3 2") + ROWS, "1 4", SLAB))),
    "stride": grid(attribute(item(item("1 2 4", 3) + item("0 1 0 2 0 4 0 3", 8), 4, SLAB))),
    "coordinates": grid(
        attribute(item(item("3 2 0 1", "4 1") + item("4 3 2 1", 4), 4, 'ItemType="Coordinates"'))
    ),
    "join": grid(
        attribute(
            item(item("4 3", 2) + item("1 2", 2), 4, 'ItemType="Function" Function="JOIN($1; $0)"')
        )
    ),
    "reference": item("1 2 4 3", 4, 'Name="a/b"')
    + grid(attribute('<DataItem Reference="XML">//DataItem[@Name="a/b"]</DataItem>')),
    "text": grid(attribute(item('<xi:include href="u.txt" parse="text"/>', 4))),
    "other file": included(attribute(), how='href="mesh.xml" xpointer="xpointer(/Grid/*)"'),
    "second mesh": grid(points=geometry("0 0 2 0 2 2 0 2"))
    + grid()
    + included(attribute(), how='xpointer="xpointer(/Xdmf/Domain/Grid[2]/*)"'),
    "tags of another mesh": grid(attribute())
    + grid(points=geometry("0 0 2 0 2 2 0 2"))
    + included(topology("0 1 3", "1 3"), how='xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"'),
    "element": grid()
    + included(
        '<xi:include xpointer="element(/1/1/1/2)"/>',
        attribute(),
        how='xpointer="element(/1/1/1/1)"',
    ),
    "base": grid(attribute(), cells=topology("1 2 3 1 3 4", 6, 'Type="TRIANGLE" BaseOffset="1"')),
    "polygon": grid(attribute(), cells=topology("3 4 0 1 2 3", 6, 'Type="Mixed"')),
    "axes": grid(
        attribute(),
        points=f'<Geometry Type="X_Y">{item("0 1 1 0", 4)}{item("0 0 1 1", 4)}</Geometry>',
    ),
    "unrelated": grid(attribute(), attribute(more='Center="Edge"').replace('"u"', '"v"')),
}


@pytest.mark.parametrize("name", STEADY)
def test_ways_to_write_one_field(name, saved, mesh):
    with recorded() as notes:
        assert_linear(read_field(saved(STEADY[name]), "u", mesh, vector=False, end=1))
    assert not notes


def test_vectors_and_constants(saved, mesh):
    joined = item(item("1 1 1 1", 4) + item("2 2 2 2", 4), "4 2", 'Type="Function" Function="F"')
    for given in (
        attribute(joined.replace('"F"', '"JOIN($0, $1)"')),
        attribute(item("1 2 " * 4, 8)),
        attribute(item("1 2", 2), 'Center="Grid"'),
        attribute(item("1 2 1 2", "2 2"), 'Center="CELL"'),
    ):
        flow = read_field(saved(grid(given)), "u", mesh, vector=True, end=1)
        np.testing.assert_allclose(flow.x.array.reshape(-1, 2) - [1, 2], 0, atol=1e-14)


def halves(factor):
    """The square as two pieces, each with its own points."""
    one = topology("0 1 2", "1 3")
    return [
        grid(attribute(item(values, 3)), cells=one, points=geometry(corners, "3 2"))
        for corners, values in [
            ("0 0 1 0 1 1", f"{factor} {2 * factor} {4 * factor}"),
            ("0 0 1 1 0 1", f"{factor} {4 * factor} {3 * factor}"),
        ]
    ]


FRAMES = [grid(attribute()), grid(attribute(factor=5))]


@pytest.mark.parametrize(
    "parts",
    [
        [f'<Time TimeType="HyperSlab">{item("0 2 2", 3)}</Time>', *FRAMES],
        [f'<Time Type="List">{item("2 0", 2)}</Time>', *FRAMES[::-1]],
        [collection("Spatial", f'<Time Value="{t}"/>', *halves(1 + 2 * t)) for t in (0, 2)],
    ],
    ids=["slab", "list", "pieces"],
)
def test_ways_to_give_times(parts, saved, mesh):
    path = saved(collection("Temporal", *parts))
    with recorded() as notes:
        field = read_field(path, "u", mesh, vector=False, end=2)
        whole, _ = read_mesh(path)
    field.update(1)
    assert_linear(field.expression, 3)
    assert whole.geometry.index_map().size_global == 4 and not notes


RANGE = f'<Time TimeType="Range">{item("0 1", 2)}</Time>'
REFUSED = {
    "has no Time": collection("Temporal", *FRAMES),
    "type 'range'": collection("Temporal", *[grid(RANGE, attribute())] * 2),
    "1 time.* for 2 grids": collection(
        "Temporal", f'<Time Type="List">{item(0, 1)}</Time>', *FRAMES
    ),
    "given twice": "".join(FRAMES),
    "several meshes": "".join(halves(1)),
    "holds 2 values": grid(attribute(item("1 1", 4))),
    "holds 8 values": grid(attribute(item("wide.bin", 4, 'Format="Binary"'))),
    "there are 4 nodes": grid(attribute(item("1 2 3 4 5", 5))),
    "Compression": grid(attribute(item("a.bin", 4, 'Format="Binary" Compression="Zlib"'))),
    "Format 'TIFF'": grid(attribute(item("a.tif", 4, 'Format="TIFF"'))),
    "no dataset '/gone'": grid(attribute(item("a.h5:/gone", 4, 'Format="HDF"'))),
    "outside its array": grid(attribute(item(item("3 0 1 1 1 4", "3 2") + ROWS, 4, SLAB))),
    "Function '2": grid(attribute(item(ROWS, 12, 'ItemType="Function" Function="2*$0"'))),
    "Center='Face'": grid(attribute(more='Center="Face"')),
    "write_checkpoint": grid(attribute(more='ItemType="FiniteElementFunction" Center="Other"')),
    "Set is not": grid(f'<Set Name="wall">{item(0, 1)}{attribute()}</Set>'),
    "node Order": grid(attribute(), cells=topology(more='Type="Triangle" Order="2 0 1"')),
    "not 1 cells": grid(attribute(), cells=topology(more='Type="Triangle" NumberOfElements="1"')),
    "structured": grid(attribute(), cells='<Topology Type="2DSMesh" Dimensions="2 2"/>'),
    "type XYZ": grid(attribute(), points=geometry("0 0 1 0 1 1 0 1 2 2 3 3", "6 2", "")),
    "Origin": grid(attribute(), points=geometry(more='Type="XY" Origin="1 1"')),
    "circle": included(attribute(), how='xpointer="xpointer(//Grid)"'),
    "points to nothing": grid(attribute('<DataItem Reference="/Xdmf/Gone"/>')),
    "XPath": grid() + included(attribute(), how='xpointer="xpointer(//Grid[position()=1]/*)"'),
    "needs .*gone.xml": included(attribute(), how='href="gone.xml"'),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_not_read_is_named(cause, saved, mesh):
    with pytest.raises(InputError, match=f"a.xdmf: .*{cause}"):
        read_field(saved(REFUSED[cause]), "u", mesh, vector=False, end=1)


def test_a_set_is_named_when_its_group_is_wanted(saved):
    _, groups = read_mesh(saved(REFUSED["Set is not"]))
    with pytest.raises(InputError, match="'wall' was not read: an XDMF Set"):
        groups.facets("wall")


def test_included_files_count_as_input(saved):
    for name, part in [("other file", "mesh.xml"), ("text", "u.txt"), ("selection", "a.h5")]:
        assert [path.name for path in referenced_files(saved(STEADY[name]))] == ["a.xdmf", part]
