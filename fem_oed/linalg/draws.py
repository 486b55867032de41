"""Random numbers that depend on a seed, a stream, a column and a row id, and on nothing else."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from fem_oed.linalg.layout import Layout
from fem_oed.runtime.arrays import Array, Indices

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mix(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def uniform(ids: Indices, columns: int | slice, seed: int, stream: str) -> Array:
    """Draws in (0, 1), shape (rows, columns). A slice picks columns of one endless block."""
    wanted = range(columns) if isinstance(columns, int) else range(columns.start, columns.stop)
    rows = _mix((ids.astype(np.uint64) + np.uint64(1)) * _GOLDEN)
    block = np.empty((len(ids), len(wanted)), order="F")
    for place, column in enumerate(wanted):
        key = hashlib.blake2b(f"{seed}/{stream}/{column}".encode(), digest_size=8).digest()
        bits = _mix(rows + np.uint64(int.from_bytes(key)))
        block[:, place] = ((bits >> np.uint64(12)) + 0.5) * 2.0**-52
    return block


def normal(layout: Layout, columns: int | slice, seed: int, stream: str) -> Array:
    """A block of standard normal vectors."""
    from scipy.special import ndtri

    return ndtri(uniform(layout.ids, columns, seed, stream))


def signs(layout: Layout, columns: int | slice, seed: int, stream: str) -> Array:
    """A block of Rademacher vectors."""
    return np.sign(uniform(layout.ids, columns, seed, stream) - 0.5)


def worst_std_error(nodes: int, samples: int) -> float:
    """About the largest relative error among so many standard deviations from samples."""
    return float(np.sqrt(np.log(10 * nodes) / samples))


def standard_error(terms: Array) -> float:
    """That of the mean of some independent samples."""
    return float(terms.std(ddof=1) / np.sqrt(len(terms)))
