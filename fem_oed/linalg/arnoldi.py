"""Arnoldi approximations of several functions of one operator, a space for each column."""

from collections.abc import Callable

import numpy as np

from fem_oed.linalg.layout import Layout
from fem_oed.linalg.operator import Action
from fem_oed.runtime.arrays import Array


def arnoldi(
    layout: Layout,
    apply: Action,
    starts: Array,
    functions: Callable[[Array], Array],
    tolerances: Array,
    basis: Array,
    first_check: int = 6,
) -> Array | None:
    """Find coefficients c with f(T)z ≈ c·basis, for each f and each column z of `starts`.

    Args:
        layout: The rows.
        apply: T, on a block.
        starts: Shape (local rows, b).
        functions: From Hessenberg matrices, shape (b, m, m), to each f(H)e₁, shape (b, f, m).
        tolerances: For each column, on the change between checks over its largest f(T)z.
        basis: Room for the bases, shape (b or more, most iterations + 1, local rows).
        first_check: The iteration before which convergence is not expected.

    Returns:
        The coefficients, shape (b, f, m), or None if the room was used up first.
    """
    width, limit = starts.shape[1], basis.shape[1] - 1
    bases, H = basis[:width], np.zeros((width, limit + 1, limit))
    sizes = np.sqrt(layout.dots(starts, starts))
    bases[:, 0] = (starts / np.where(sizes > 0, sizes, 1)).T
    before, due = None, min(first_check, limit - 3)
    for m in range(1, limit + 1):
        block = np.asfortranarray(apply(bases[:, m - 1].T))
        # Most of the cancellation is against the last two vectors, so one full pass is enough.
        for span in (slice(max(0, m - 2), m), slice(0, m)):
            pairs = list(zip(bases[:, span], block.T, strict=True))
            overlaps = layout.sum(np.array([V @ w for V, w in pairs]))
            for (V, w), h in zip(pairs, overlaps, strict=True):
                w -= h @ V
            H[:, span, m - 1] += overlaps
        H[:, m, m - 1] = lengths = np.sqrt(layout.dots(block, block))
        np.divide(block.T, np.where(lengths > 0, lengths, 1)[:, None], out=bases[:, m])
        if m < due:
            continue
        now, due = functions(H[:, :m, :m]) * sizes[:, None, None], m + max(3, m // 20)
        if before is not None:
            change = now - np.pad(before, ((0, 0), (0, 0), (0, m - before.shape[2])))
            errors, scales = (np.linalg.norm(c, axis=2).max(axis=1) for c in (change, now))
            if (errors <= tolerances * scales).all() and np.isfinite(scales).all():
                return now
        before = now
    return None
