"""The files that a case refers to."""

import copy
import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import on_root


class Folder:
    """Finds files relative to the case file, and remembers them for the fingerprint."""

    def __init__(self, case_file: Path, comm: MPI.Comm) -> None:
        self.comm, self._root = comm, case_file.parent
        self._used: list[tuple[Path, Callable[[Path], list[Path]]]] = []
        self._facts: tuple[Any, ...] = ()

    def copy(self) -> "Folder":
        """One that has found the same files so far."""
        other = copy.copy(self)
        other._used = list(self._used)
        return other

    def find(self, name: str, parts: Callable[[Path], list[Path]] = lambda path: []) -> Path:
        """The path of a file that exists; `parts` lists those that it refers to. Collective."""

        def look() -> Path:
            for spelling in (name, name.replace("\\", "/")):
                if os.path.exists(path := self._root / os.path.expanduser(spelling)):
                    return path
            raise InputError(f"there is no file {path}. Paths are relative to the case file.")

        self._used.append((on_root(self.comm, look), parts))
        return self._used[-1][0]

    def note(self, fact: Any) -> None:
        """Let the fingerprint also depend on a value that no table or file holds."""
        self._facts += (fact,)

    def fingerprint(self, tables: dict[str, Any]) -> str:
        """A hash of `tables` and the contents of every file found so far. Collective."""

        def digest() -> str:
            total = hashlib.sha256(json.dumps(tables).encode())
            for fact in self._facts:
                total.update(json.dumps(fact).encode())
            paths = [p for path, parts in self._used for p in (path, *parts(path))]
            for path in dict.fromkeys(paths):
                with path.open("rb") as file:
                    total.update(hashlib.file_digest(file, "sha256").digest())
            return total.hexdigest()

        return on_root(self.comm, digest)
