"""Shell matrices over readings, applied a few columns at a time."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from fem_oed.criteria.matrices.blocks import BlockMatrix, LazyBlocks
from fem_oed.linalg.layout import Layout, chunks
from fem_oed.linalg.operator import Operator
from fem_oed.operators.sensing.readings import Readout, Sites
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.runtime.memory import Share, rank_memory
from fem_oed.sweeps.route import site_groups

_MOST_BYTES = 5e8  # of one block of trajectories; more gains no speed


def vectors_that_fit(layout: Layout) -> float:
    """How many vectors of this layout, such as trajectories, one product may take. Collective."""
    room = min(Share.TRAJECTORIES * rank_memory(layout.comm), _MOST_BYTES)
    return room / (8.0 * layout.counts.max())


def applied(operator: Operator, columns: Array, width: float) -> Array:
    """A shell matrix on readings times some columns, given and returned whole on every rank."""
    parts = chunks(columns.shape[1], width)
    results = []
    with progress(f"Applying {operator.name}", len(parts)) as tick:
        for part in parts:
            results.append(operator.rows.gather(operator @ columns[operator.cols.owned, part]))
            tick()
    return np.hstack(results)


def block_column(operator: Operator, readout: Readout, site: int, width: float) -> Array:
    """One site's block column of a time-major shell matrix, shape (sites, T, T)."""
    times = len(readout.times)
    units = np.kron(np.eye(times), (np.arange(readout.count) == site)[:, None])
    return applied(operator, units, width).reshape(times, -1, times).transpose(1, 0, 2)


def applied_by_site(operator: Operator, vectors: Array, width: float) -> Array:
    """A time-major shell matrix times some vectors, of shape (sites, T, any)."""
    by_time = vectors.transpose(1, 0, 2)
    products = applied(operator, by_time.reshape(-1, vectors.shape[2]), width)
    return products.reshape(by_time.shape).transpose(1, 0, 2)


def shell_blocks(
    operator: Operator, readout: Readout, own: Callable[[Sites], BlockMatrix], width: float
) -> LazyBlocks:
    """A shell matrix over all readings, with a faster way to its principal submatrices.

    Args:
        operator: The matrix, time-major.
        readout: Its readings.
        own: From some sites to their own matrix.
        width: How many columns one product may take.
    """
    times = len(readout.times)

    def diagonal() -> Array:
        blocks = np.empty((readout.count, times, times))
        with progress("Diagonal blocks", readout.count) as tick:
            for group in site_groups(readout):
                blocks[group] = own(group).diagonal()
                tick(len(group))
        return blocks

    remembered = last_remembered(own)
    return LazyBlocks(
        (readout.count, times),
        diagonal,
        lambda site: block_column(operator, readout, site, width),
        lambda sites: remembered(sites).submatrix(range(len(sites))),
        lambda vectors: applied_by_site(operator, vectors, width),
    )


def last_remembered[T](function: Callable[[Sites], T]) -> Callable[[Sites], T]:
    """A function of sites that keeps its last result, as one design is asked for often."""
    cached = lru_cache(maxsize=1)(function)
    return lambda sites: cached(tuple(int(site) for site in sites))
