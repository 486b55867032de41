"""XDMF as DOLFINx and meshio write it.

meshio reads only files of one grid, and DOLFINx adds one for each set of tags and each function.
"""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, parse

import numpy as np

from fem_oed.fem.formats.contents import NODES, Block, Contents, unsupported
from fem_oed.runtime.arrays import Indices
from fem_oed.runtime.errors import InputError

_SHAPES = {
    "polyv": "point",
    "polyl": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
}
# Numbers of the cells of degree 1 and 2 in a mixed topology.
_CODES = {
    "point": (1,),
    "interval": (2, 34),
    "triangle": (4, 36),
    "quadrilateral": (5, 35),
    "tetrahedron": (6, 38),
    "hexahedron": (9, 50),
}
_KINDS = {c: (s, n) for s in _CODES for c, n in zip(_CODES[s], NODES[s], strict=True)}
_INCLUDE = "{*}include"


def read(path: Path, time: float | None = None) -> Contents:
    """Read the mesh and its data, of one time if there are several (by default the first)."""
    root = parse(path).getroot()
    grids = [g for g in root.iter("Grid") if g.get("GridType", "Uniform") == "Uniform"]
    if time is None:
        time = min((t for t in map(_time, grids) if t is not None), default=0)
    grids = [grid for grid in grids if _time(grid) in (None, time)]
    geometries = list(dict.fromkeys(_part(root, grid, "Geometry") for grid in grids))
    if not geometries:
        raise InputError("it holds no mesh. Write the mesh to the file before its data.")
    points = _array(path, geometries[0])
    if any(not np.array_equal(_array(path, other), points) for other in geometries[1:]):
        raise InputError("it holds several meshes. Write each to a file of its own.")
    points = points.reshape(-1, len(geometries[0].get("GeometryType", "XYZ")))

    point_data: dict[str, np.ndarray] = {}
    cell_data: dict[Element, dict[str, np.ndarray]] = {}
    for grid in grids:
        data = cell_data.setdefault(_part(root, grid, "Topology"), {})
        for attribute in grid.findall("Attribute"):
            into = data if attribute.get("Center") == "Cell" else point_data
            into[attribute.attrib["Name"]] = _array(path, attribute)
    blocks = [
        Block.of(shape, nodes, cells, {name: values[cells] for name, values in data.items()})
        for topology, data in cell_data.items()
        for shape, nodes, cells in _cells(topology, _array(path, topology))
    ]
    return Contents(
        points if points.dtype.kind == "f" else points.astype(float), blocks, point_data
    )


def times(path: Path, name: str) -> list[float]:
    """The times at which the file has data of this name."""
    grids = [g for g in parse(path).iter("Grid") if name in (a.get("Name") for a in g)]
    return [time for time in map(_time, grids) if time is not None]


def heavy_files(path: Path) -> list[Path]:
    """The HDF5 and binary files that hold the arrays."""
    items = [i for i in parse(path).iter("DataItem") if i.get("Format", "XML") != "XML"]
    return [path.parent / (item.text or "").strip().rsplit(":", 1)[0] for item in items]


def _time(grid: Element) -> float | None:
    time = grid.find("Time")
    return None if time is None else float(time.attrib["Value"])


def _part(root: Element, grid: Element, tag: str) -> Element:
    """A grid's own geometry or topology, or that of the grid which it includes."""
    if (own := grid.find(tag)) is not None:
        return own
    pointers = " ".join(include.get("xpointer", "") for include in grid.findall(_INCLUDE))
    names = re.findall(r"""@Name=["'](.*?)["']""", pointers)
    for other in root.iter("Grid"):
        if (not names or other.get("Name") in names) and (part := other.find(tag)) is not None:
            return part
    raise InputError(f"grid {grid.get('Name')!r} has no {tag}. Write the mesh to the same file.")


def _array(path: Path, parent: Element) -> np.ndarray:
    (item,) = parent.findall("DataItem")
    text, form = (item.text or "").strip(), item.get("Format", "XML")
    shape = [int(n) for n in item.attrib["Dimensions"].split()]
    if form == "HDF":
        import h5py

        file, dataset = text.rsplit(":", 1)
        with h5py.File(path.parent / file, "r", locking=False) as heavy:
            return heavy[dataset][()].reshape(shape)
    # DOLFINx does not say that its tags are integers.
    whole = form == "XML" and not re.search(r"[^-\d\s]", text)
    kind = item.get("NumberType") or item.get("DataType") or ("Int" if whole else "Float")
    letter = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}[kind]
    if form == "Binary":
        width = 1 if "Char" in kind else item.get("Precision", 4)
        return np.fromfile(path.parent / text, f"{letter}{width}").reshape(shape)
    return np.fromstring(text, float if letter == "f" else np.int64, sep=" ").reshape(shape)


def _cells(topology: Element, data: Indices) -> list[tuple[str, Indices, Indices]]:
    """The shape, nodes and numbers of each kind of cell."""
    kind = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
    if kind != "mixed":
        shape = next((s for start, s in _SHAPES.items() if kind.startswith(start)), kind)
        count = int(topology.get("NumberOfElements", len(data)))
        return [(shape, data.reshape(count, -1), np.arange(count))] if count else []
    flat, at, codes, starts = data.ravel().tolist(), 0, [], []
    while at < len(flat):
        if (code := flat[at]) not in _KINDS:
            raise unsupported(f"XDMF cell type {code}")
        at += 2 if code <= 2 else 1  # points and lines also give their number of nodes
        codes.append(code)
        starts.append(at)
        at += _KINDS[code][1]
    found: list[tuple[str, Indices, Indices]] = []
    for code in dict.fromkeys(codes):
        (shape, size), cells = _KINDS[code], np.flatnonzero(np.equal(codes, code))
        found.append((shape, data.ravel()[np.array(starts)[cells, None] + np.arange(size)], cells))
    return found
