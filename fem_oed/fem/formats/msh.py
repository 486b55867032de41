"""Gmsh's formats 2.2 and 4.1, as text or binary.

meshio keeps only the first physical group of a 4.1 entity and fails if some entities have none,
so the four sections that matter are read here.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from fem_oed.fem.formats.contents import NODES, Block, Contents, unsupported
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import InputError

_CODES = {
    "point": (15,),
    "interval": (1, 8),
    "triangle": (2, 9),
    "quadrilateral": (3, 10),
    "tetrahedron": (4, 11),
    "hexahedron": (5, 12),
}
_KINDS = {c: (s, n) for s in _CODES for c, n in zip(_CODES[s], NODES[s], strict=True)}
_OTHERS = {6: "prism", 7: "pyramid", 16: "8-node quadrilateral", 17: "20-node hexahedron"}
_INT, _REAL = "<i4", "<f8"

# By element type: pieces whose rows are an element's number, its physical group and its nodes.
Elements = dict[int, list[Indices]]


class _Section:
    """The numbers of one section, to be taken in turn."""

    def __init__(self, raw: bytes, name: str, binary: bool, counted: bool = False) -> None:
        body = _body(raw, name)
        if body is None:
            raise InputError(f"it has no ${name} section. Mesh the geometry and save it again.")
        if counted:  # version 2 starts with a count that is text even in a binary file
            line, body = body.split(b"\n", 1)
            self.count = int(line)
        self.name, self.binary, self.at = name, binary, 0
        self.data = np.frombuffer(body, np.uint8) if binary else np.fromstring(body, sep=" ")

    def take(self, dtype: str, count: int) -> np.ndarray:
        start = self.at
        self.at += int(count) * (np.dtype(dtype).itemsize if self.binary else 1)
        if not start <= self.at <= len(self.data):
            raise InputError(f"${self.name} holds less than it announces. Save the mesh again.")
        taken = self.data[start : self.at]
        taken = taken.view(dtype) if self.binary else taken
        return taken if dtype == _REAL else taken.astype(np.int64)

    def finish(self) -> None:
        if self.data[self.at :].tobytes().strip() if self.binary else len(self.data) > self.at:
            raise InputError(f"${self.name} holds more than it announces. Save the mesh again.")


def read(path: Path) -> Contents:
    """Read a .msh file. Its physical groups become the cell data "physical", 0 for none."""
    raw = path.read_bytes()
    if mac := re.search(rb"\$MeshFormat[ \t]*\r\S+ (\d)", raw[:10_000]):
        if mac[1] != b"0":
            raise InputError(
                "it is binary, and its line endings were changed to CR. Save it again from Gmsh."
            )
        raw = raw.replace(b"\r", b"\n")
    if (header := _body(raw, "MeshFormat")) is None:
        raise InputError("it is not a Gmsh mesh: it has no $MeshFormat. Save it from Gmsh.")
    version, mode, width = (word.decode() for word in header.split()[:3])
    if _body(raw, "PartitionedEntities") is not None:
        raise InputError("it is partitioned. Save it from Gmsh without partitions.")
    if version.startswith("2"):
        tags, points, elements = _version2(raw, mode == "1")
    elif version == "4.1":
        tags, points, elements = _version4(raw, mode == "1", f"<i{width}")
    else:
        raise InputError(f"it has Gmsh format {version}. Save it as version 4.1 or 2.2.")

    order, blocks = np.argsort(tags), []
    if len(repeated := tags[order[1:]][np.diff(tags[order]) == 0]):
        raise InputError(f"node {repeated[0]} is defined twice. Save the mesh again.")
    for code, pieces in elements.items():
        rows = np.concatenate(pieces)
        nodes = order[np.searchsorted(tags[order], rows[:, 2:]).clip(max=len(tags) - 1)]
        if len(bad := rows[(tags[nodes] != rows[:, 2:]).any(1), 0]):
            raise InputError(f"cell {bad[0]} uses a node that is not defined. Save the mesh again.")
        data = {"physical": np.abs(rows[:, 1])}  # a negative tag only reverses the orientation
        blocks.append(Block.of(_KINDS[code][0], nodes, rows[:, 0], data, gmsh=True))
    return Contents(points, blocks, names=_names(_body(raw, "PhysicalNames") or b""))


def _version2(raw: bytes, binary: bool) -> tuple[Indices, Array, Elements]:
    nodes = _Section(raw, "Nodes", binary, counted=True)
    if binary:
        records = np.frombuffer(nodes.data, f"{_INT}, (3,){_REAL}", nodes.count)
        tags, points = records["f0"], records["f1"]
    else:
        table = nodes.take(_REAL, 4 * nodes.count).reshape(-1, 4)
        tags, points = table[:, 0].astype(np.int64), table[:, 1:]
        nodes.finish()

    cells, elements = _Section(raw, "Elements", binary, counted=True), defaultdict(list)
    left = cells.count
    while left > 0:
        start = cells.at
        a, b, labels = cells.take(_INT, 3)
        code, count = (a, b) if binary else (b, 1)
        size = _size(code)
        if binary and count != 1:
            rows = cells.take(_INT, count * (1 + labels + size)).reshape(count, 1 + labels + size)
        else:
            # Each element has its own header: take at once the run that share this one.
            cells.at, width = start, 3 + binary + labels + size
            room = (len(cells.data) - start) // (width * (4 if binary else 1))
            rows = cells.take(_INT, width * max(1, min(left, room, 2000))).reshape(-1, width)
            header = slice(0 if binary else 1, 3)
            alike = np.logical_and.accumulate((rows[:, header] == rows[0, header]).all(1))
            cells.at = start + (cells.at - start) // len(rows) * int(alike.sum())
            rows = np.delete(rows[alike], header, axis=1)
        group = rows[:, 1] if labels else np.zeros(len(rows), dtype=int)
        elements[code].append(np.column_stack([rows[:, 0], group, rows[:, -size:]]))
        left -= len(rows)
    cells.finish()
    return tags, points, elements


def _version4(raw: bytes, binary: bool, big: str) -> tuple[Indices, Array, Elements]:
    groups = {}
    if _body(raw, "Entities") is not None:
        entities = _Section(raw, "Entities", binary)
        for dim, count in enumerate(entities.take(big, 4)):
            for _ in range(count):
                (tag,) = entities.take(_INT, 1)
                entities.take(_REAL, 6 if dim else 3)  # its extent
                groups[dim, tag] = entities.take(_INT, *entities.take(big, 1)).tolist()
                if dim:
                    entities.take(_INT, *entities.take(big, 1))  # its boundary

    nodes, tags, points = _Section(raw, "Nodes", binary), [], []
    for _ in range(nodes.take(big, 4)[0]):
        (dim, _, parametric), (count,) = nodes.take(_INT, 3), nodes.take(big, 1)
        width = 3 + dim * parametric
        tags.append(nodes.take(big, count))
        points.append(nodes.take(_REAL, count * width).reshape(count, width)[:, :3])
    nodes.finish()

    cells, elements = _Section(raw, "Elements", binary), defaultdict(list)
    for _ in range(cells.take(big, 4)[0]):
        (dim, tag, code), (count,) = cells.take(_INT, 3), cells.take(big, 1)
        rows = cells.take(big, count * (1 + _size(code))).reshape(count, 1 + _size(code))
        for group in groups.get((dim, tag)) or [0]:
            elements[code].append(np.insert(rows, 1, group, axis=1))
    cells.finish()
    return np.concatenate(tags), np.concatenate(points), elements


def _size(code: int) -> int:
    if code not in _KINDS:
        raise unsupported(_OTHERS.get(code, f"Gmsh element type {code}"))
    return _KINDS[code][1]


def _body(raw: bytes, name: str) -> bytes | None:
    """What lies between $name and $Endname, if there is such a section."""
    if not (start := re.search(rb"\$%b[ \t\r]*\n" % name.encode(), raw)):
        return None
    if (end := raw.find(b"$End" + name.encode(), start.end())) < 0:
        raise InputError(f"it is truncated: ${name} never ends. Copy or save it again.")
    return raw[start.end() : end]


def _names(body: bytes) -> dict[tuple[int, int], str]:
    try:
        text = body.decode()
    except UnicodeDecodeError:
        text = body.decode("cp1252")
    return {(int(d), int(tag)): name for d, tag, name in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', text)}
