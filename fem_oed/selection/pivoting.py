"""Choosing columns by pivoted QR, and by strong rank-revealing QR."""

import numpy as np

from fem_oed.runtime.arrays import Array
from fem_oed.selection.ties import first_best


def column_pivots(matrix: Array) -> list[int]:
    """The first k pivots of column-pivoted QR on a (k, n) matrix.

    LAPACK would let rounding decide between columns of equal norm; here the lowest index wins.
    """
    rest = np.array(matrix, dtype=float)
    floor = (1e-12 * np.linalg.norm(rest)) ** 2
    pivots: list[int] = []
    for _ in range(len(rest)):
        norms = np.maximum(np.sum(rest**2, axis=0), floor)
        norms[pivots] = -1
        pivots.append(first_best(norms))
        if norms[pivots[-1]] > floor:
            direction = rest[:, pivots[-1]] / np.sqrt(norms[pivots[-1]])
            rest -= np.outer(direction, direction @ rest)
    return pivots


def strong_pivots(matrix: Array, growth: float = 2.0) -> list[int]:
    """The pivots of Gu and Eisenstat's strong rank-revealing QR on a (k, n) matrix of rank k.

    Every column is a combination of the chosen ones with no coefficient above `growth` > 1. For
    orthonormal rows, their inverse then has norm at most √(1 + growth² k (n − k)).
    """
    pivots = column_pivots(matrix)
    while True:
        # A swap multiplies the determinant by its coefficient, so this ends.
        coefficients = np.abs(np.linalg.lstsq(matrix[:, pivots], matrix)[0]).T
        column, place = divmod(first_best(coefficients.ravel()), len(pivots))
        if coefficients[column, place] <= growth:
            return pivots
        pivots[place] = column


PIVOTING = {"column": column_pivots, "strong": strong_pivots}
