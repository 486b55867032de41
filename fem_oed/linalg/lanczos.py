"""Lanczos approximations of f(E)z, for several vectors z that share each product with E."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from fem_oed.linalg.basis import orthogonalise
from fem_oed.linalg.operator import Operator
from fem_oed.runtime.arrays import Array, Indices, Mask

_COARSEST = 1e-3  # the relative rounding error above which a result has not converged


@dataclass(frozen=True)
class Lanczos:
    """What a run gives, with an entry or a column for each starting vector z.

    Attributes:
        quadratures: zᵀf(E)z.
        images: f(E)z, if asked for.
        iterations: Products with E.
        converged: Whether the tolerance was met, or a small floor that rounding sets.
    """

    quadratures: Array
    images: Array | None
    iterations: Indices
    converged: Mask


class _Recurrence:
    """One starting vector's basis, a row a vector, and its tridiagonal matrix."""

    def __init__(self, start: Array) -> None:
        self._rows = np.empty((32, len(start)))
        self._rows[0] = start
        self.alpha: list[float] = []
        self.beta: list[float] = []
        self.coefficients = np.zeros(0)
        self.quiet_checks = 0
        self.precise = True

    @property
    def basis(self) -> Array:
        return self._rows[: len(self.beta) + 1]

    def extend(self, vector: Array, beta: float) -> None:
        self.beta.append(beta)
        if len(self.beta) == len(self._rows):
            full, self._rows = self._rows, np.empty((2 * len(self._rows), len(vector)))
            self._rows[: len(full)] = full
        self._rows[len(self.beta)] = vector / beta

    def check(self, function: Callable[[Array], Array], tolerance: float, whole: bool) -> None:
        """Update f(T)e₁, and count the checks in a row that it, or its first entry, stood still."""
        values, vectors = eigh_tridiagonal(np.array(self.alpha), np.array(self.beta))
        exact = function(values)
        new = vectors @ (exact * vectors[0])
        change = new - np.pad(self.coefficients, (0, len(new) - len(self.coefficients)))

        def size(spectrum: Array) -> float:
            if whole:
                return float(np.linalg.norm(spectrum * vectors[0]))
            return float(np.abs(spectrum) @ vectors[0] ** 2)

        # Rounding moves every eigenvalue by eps ‖E‖, which sets a floor that no iteration lowers.
        moved = function(values + np.finfo(float).eps * np.abs(values).max())
        floor, scale = size(moved - exact), size(exact)
        self.precise = floor <= max(_COARSEST * scale, 1e-12)
        still = np.linalg.norm(change if whole else change[0]) <= max(tolerance * scale, floor)
        self.quiet_checks = self.quiet_checks + 1 if still else 0
        self.coefficients = new


def lanczos(
    operator: Operator,
    starts: Array,
    function: Callable[[Array], Array],
    *,
    tolerance: float,
    max_iterations: int,
    images: bool = False,
    tick: Callable[[float], None] = lambda amount: None,
) -> Lanczos:
    """Run Lanczos with full reorthogonalisation from each column of `starts`.

    Args:
        operator: The symmetric E.
        starts: The vectors z, shape (local rows, m).
        function: f, applied to an array of eigenvalues.
        tolerance: The relative change between checks at which a column stops.
        max_iterations: The most products for one column.
        images: Whether to converge and return f(E)z, not only zᵀf(E)z.
        tick: Told of each column that stops.
    """
    layout = operator.rows
    norms = np.sqrt(layout.dots(starts, starts))
    runs = [_Recurrence(start) for start in (starts / norms).T]
    converged = np.zeros(len(runs), dtype=bool)
    active, due, scale = list(range(len(runs))), 1, 0.0
    for iteration in range(1, max_iterations + 1):
        block = operator @ np.array([runs[i].basis[-1] for i in active]).T
        alpha = np.zeros(len(active))
        # The three-term recurrence, then the whole basis.
        for span in (slice(-2, None), slice(None)):
            bases = [runs[i].basis[span].T for i in active]
            alpha += orthogonalise(layout, list(block.T), bases)[:, -1]
        beta = np.sqrt(layout.dots(block, block))
        scale = max(scale, np.abs(alpha).max(), beta.max())
        last = iteration == max_iterations
        for place, i in enumerate(active):
            run = runs[i]
            run.alpha.append(alpha[place])
            exhausted = beta[place] <= 1e-15 * scale or iteration == layout.size
            if iteration == due or exhausted or last:
                run.check(function, tolerance, images)
            converged[i] = exhausted or run.quiet_checks >= 2
            if converged[i] or last:
                tick(1)
            else:
                run.extend(block[:, place], beta[place])
        if iteration == due:
            due += 1 + iteration // 25
        active = [i for i in active if not converged[i]]
        if not active:
            break
    return Lanczos(
        norms**2 * np.array([run.coefficients[0] for run in runs]),
        norms * np.array([run.coefficients @ run.basis for run in runs]).T if images else None,
        np.array([len(run.alpha) for run in runs]),
        converged & np.array([run.precise for run in runs]),
    )
