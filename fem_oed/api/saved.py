"""Matrices saved beside the results, under a hash of all that they depend on."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from fem_oed.runtime.arrays import Array
from fem_oed.runtime.files import replacing
from fem_oed.runtime.version import VERSION


class Saved:
    """One kind of saved work in a folder. Only the latest of a kind is kept. Serial."""

    def __init__(self, folder: Path, kind: str, *dependencies: Any) -> None:
        self._key = hashlib.sha256(json.dumps([VERSION, kind, dependencies]).encode()).hexdigest()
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
