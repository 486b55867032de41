"""The sections of a Gmsh file, and the numbers in them, as text or binary."""

import re
from collections import defaultdict

import numpy as np

from fem_oed.runtime.errors import InputError

INT, SIZE, REAL = "int", "size", "real"
_START = re.compile(rb"\$(?!End)(\w+)[ \t\r]*\n")


class Sections:
    """A file's sections. Any of them may be repeated.

    Attributes:
        version: The format's version.
        binary: Whether numbers are stored as bytes.
        types: NumPy's type for each kind of number in a binary file.
    """

    def __init__(self, raw: bytes) -> None:
        self._bodies = _split(_with_unix_line_ends(raw))
        if not self["MeshFormat"]:
            raise InputError(_not_gmsh(raw))
        headers = [body.lstrip().partition(b"\n") for body in self["MeshFormat"]]
        if len({tuple(line.split()) for line, _, _ in headers}) > 1:
            raise InputError("it joins files of different formats. Merge them in Gmsh.")
        line, _, one = headers[0]  # a binary file has the integer 1, to show its byte order
        self.version, mode, width = line.decode().split()[:3]
        self.binary = mode == "1"
        order = ">" if one.startswith(b"\0\0\0\1") else "<"
        if self.binary and width not in ("8", "8" if self.version < "4" else "4"):
            raise InputError(f"its numbers have a data-size of {width}. Save it as text.")
        self.types = {INT: f"{order}i4", SIZE: f"{order}i{width}", REAL: f"{order}f8"}

    def __getitem__(self, name: str) -> list[bytes]:
        return self._bodies.get(name, [])

    def numbers(self, name: str, counted: bool = False) -> list["Numbers"]:
        """The numbers of each section of this name."""
        return [Numbers(self, name, body, counted) for body in self[name]]


class Numbers:
    """The numbers of one section, to be taken in turn."""

    def __init__(self, file: Sections, name: str, body: bytes, counted: bool) -> None:
        if counted:  # version 2 starts with a count that is text even in a binary file
            line, body = body.lstrip().split(b"\n", 1)
            self.count = int(line)
        self.name, self.binary, self.types, self.at = name, file.binary, file.types, 0
        self.data = np.frombuffer(body, np.uint8) if self.binary else np.fromstring(body, sep=" ")

    def take(self, kind: str, count: int) -> np.ndarray:
        """The next `count` numbers."""
        start, dtype = self.at, np.dtype(self.types[kind])
        self.at += int(count) * (dtype.itemsize if self.binary else 1)
        if not start <= self.at <= len(self.data):
            raise InputError(f"${self.name} holds less than it announces. Save the mesh again.")
        taken = self.data[start : self.at]
        taken = taken.view(dtype) if self.binary else taken
        return taken.astype(float, copy=False) if kind == REAL else self.whole(taken)

    def whole(self, values: np.ndarray) -> np.ndarray:
        """Numbers that must be integers, as such."""
        is_real = values.dtype.kind == "f"
        if is_real and not (np.isfinite(values) & (values == values.round())).all():
            raise InputError(f"${self.name} has a fraction for a tag. Save the mesh again.")
        return values.astype(np.int64)

    def finish(self) -> None:
        """Refuse a section that has numbers left."""
        if self.data[self.at :].tobytes().strip() if self.binary else len(self.data) > self.at:
            raise InputError(f"${self.name} holds more than it announces. Save the mesh again.")


def _with_unix_line_ends(raw: bytes) -> bytes:
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):  # as Windows' editors and shells may save text
        raw = raw.decode("utf-16").encode()
    if not (mac := re.search(rb"\$MeshFormat[ \t]*\r+(?![\r\n])\s*\S+ (\d)", raw[:10_000])):
        return raw
    if mac[1] != b"0":
        raise InputError(
            "it is binary, and its line endings were changed to CR. Save it again from Gmsh."
        )
    return raw.replace(b"\r", b"\n")


def _split(raw: bytes) -> dict[str, list[bytes]]:
    """Take the sections in turn, since one, such as $Comments, may hold the name of another."""
    bodies, at = defaultdict(list), 0
    if b"$MeshFormat" not in raw:
        return {}
    while start := _START.search(raw, at):
        name = start[1].decode()
        if (at := raw.find(b"$End" + start[1], start.end())) < 0:
            raise InputError(f"it is truncated: ${name} never ends. Copy or save it again.")
        bodies[name].append(raw[start.end() : at])
    return bodies


def _not_gmsh(raw: bytes) -> str:
    if raw.lstrip().startswith(b"$NOD"):
        return "it has Gmsh format 1. Save it as version 4.1 or 2.2."
    if raw.lstrip().startswith(b"("):
        return "it is a Fluent mesh, not a Gmsh one. Convert it to .xdmf or .vtu."
    return "it is not a Gmsh mesh: it has no $MeshFormat. Save it from Gmsh."
