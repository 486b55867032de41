"""Matrices saved beside the results, under a hash of all that they depend on."""

import hashlib
import json
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_oed.fem.compiler import form_compiler_options
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.files import replacing

_NUMERICAL = ("numpy", "scipy", "petsc4py", "dolfinx", "basix", "ufl", "ffcx")


def _source_digest(package: Path) -> str:
    """A hash of the package's code, which changes with the numerics when the version does not."""
    digest = hashlib.sha256()
    for path in sorted(package.rglob("[!.]*.py")):
        digest.update(f"{path.relative_to(package)}\0".encode() + path.read_bytes())
    return digest.hexdigest()


# Read now, so that a file edited during a run does not lend its hash to the old code's results.
_SOURCE = _source_digest(Path(__file__).parents[1])


def _libraries() -> list[Any]:
    """The versions of the libraries that compute, and the options that they are given."""
    versions = [import_module(name).__version__ for name in _NUMERICAL]
    options = sorted(pair for pair in PETSc.Options().getAll().items() if "fem_oed_" in pair[0])
    return [versions, options, form_compiler_options()]


class Saved:
    """One kind of saved work in a folder. Only the latest of a kind is kept. Serial."""

    def __init__(self, folder: Path, kind: str, *dependencies: Any) -> None:
        inputs = json.dumps([_SOURCE, _libraries(), kind, dependencies])
        self._key = hashlib.sha256(inputs.encode()).hexdigest()
        self._pattern = f"{kind}-{'[0-9a-f]' * 16}.npz"
        self.path = folder / f"{kind}-{self._key[:16]}.npz"

    def _digest(self, arrays: dict[str, Array]) -> str:
        digest = hashlib.sha256(self._key.encode())
        for name, array in sorted(arrays.items()):
            digest.update(f"{name}{array.shape}{array.dtype}".encode())
            digest.update(np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()

    def load(self) -> dict[str, Any] | None:
        """The arrays, or None if the file is missing, damaged or made for something else."""
        try:
            with self.path.open("rb") as file, np.load(file) as archive:
                arrays = dict(archive)
            return arrays if str(arrays.pop("digest")) == self._digest(arrays) else None
        except Exception:  # damage can surface as nearly any error of the zip and array readers
            return None

    def save(self, arrays: dict[str, Any]) -> None:
        """Write the arrays, and remove the stale files of this kind."""
        arrays = {name: np.asarray(array) for name, array in arrays.items()}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.path) as scratch:
            np.savez(scratch, digest=self._digest(arrays), **arrays)
        for other in self.path.parent.glob(self._pattern):
            if other != self.path:
                other.unlink(missing_ok=True)
