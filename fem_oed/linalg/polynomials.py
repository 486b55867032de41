"""Several functions of one operator as polynomials, fitted on one vector and applied to blocks.

Arnoldi on a vector that mixes the block's columns finds where the spectrum matters. Interpolating
at its Ritz values, in Newton's form and Leja's order, gives a stable short recurrence: a block then
needs no basis and no orthogonalisation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import daxpy, dgemm

from fem_oed.linalg.basis import orthogonalise
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.operator import Action
from fem_oed.runtime.arrays import Array

_BATCH = 6  # terms that join the sums in one pass over memory
_ROUNDING = 1e-15
_TAIL = 4  # terms whose size stands for that of all the rest


def _leja(points: Array) -> list[complex]:
    """The points, each as far as can be from those before it; conjugates stay side by side."""
    rest, distances = points[points.imag >= 0], None
    order: list[complex] = []
    while len(rest):
        best = int(np.argmax(np.abs(rest) if distances is None else distances))
        taken = [rest[best], rest[best].conjugate()] if rest[best].imag else [rest[best]]
        logs = np.log(np.abs(rest[:, None] - taken) + 1e-300).sum(axis=1)
        distances = np.delete(logs if distances is None else distances + logs, best)
        rest, order = np.delete(rest, best), order + taken
    return [complex(point) for point in order]


@dataclass(frozen=True)
class Polynomials:
    """Σₖ coefficients[k] vₖ, where vₖ₊₁ = a(T − b)vₖ + c vₖ₋₁ with (a, b, c) = recurrence[k]."""

    recurrence: Array
    coefficients: Array

    @staticmethod
    def interpolating(H: Array, images: Array) -> "Polynomials":
        """Those that take e₁ to the columns of `images`, for a Hessenberg H."""
        basis, recurrence = [np.zeros(len(H)), np.eye(len(H))[0]], [(1.0, 0.0, 0.0)]
        for node in _leja(np.linalg.eigvals(H).astype(complex))[:-1]:
            # The second of a conjugate pair completes (T − Re θ)² + (Im θ)².
            back = node.imag**2 * recurrence[-1][0] if node.imag < 0 else 0.0
            vector = H @ basis[-1] - node.real * basis[-1] + back * basis[-2]
            scale = float(1 / np.linalg.norm(vector))
            basis.append(scale * vector)
            recurrence.append((scale, node.real, scale * back))
        coefficients = solve_triangular(np.array(basis[1:]).T, images)
        return Polynomials(np.array(recurrence[1:]), coefficients)

    def apply(
        self, layout: Layout, T: Action, block: Array, tolerances: Array, sums: Array
    ) -> bool:
        """Add the polynomials of T times a block to `sums`, shape (local rows, columns, functions).

        Returns whether the series' tail fell below each column's tolerance, relative to its norm.
        """
        # On the fitted vector each vₖ has norm 1, so these bound all that is left after a term.
        largest = np.abs(self.coefficients).max(axis=1)
        left = np.cumsum(largest[::-1])[::-1]
        if left[-2] + _ROUNDING * left[0] > tolerances.min():
            return False  # rounding has spoilt the series, as an isolated eigenvalue can
        terms = np.empty((*block.shape, _BATCH), order="F")  # vₖ is at k modulo _BATCH
        terms[..., 0] = block
        flat_sums = sums.reshape(block.size, sums.shape[2], order="F")
        norms, sizes = np.sqrt(layout.dots(block, block)), []
        for k in range(len(largest)):
            place = k % _BATCH
            term = terms[..., place]
            sizes.append(np.sqrt(layout.dots(term, term)) * largest[k])
            error = np.max(sizes[-_TAIL:], axis=0) + _ROUNDING * np.sum(sizes, axis=0)
            done = bool((np.maximum(error, 10 * left[k] * norms) <= tolerances * norms).all())
            if (done or place == _BATCH - 1) and block.size:
                batch = terms.reshape(block.size, _BATCH, order="F")[:, : place + 1]
                coefficients = self.coefficients[k - place : k + 1]
                dgemm(1.0, batch, coefficients, 1.0, flat_sums, overwrite_c=True)
            if done or k == len(self.recurrence):
                return done
            # The recurrence for the next term, in place.
            scale, shift, back = self.recurrence[k]
            image = np.asfortranarray(T(term))
            for other, factor in ((term, -shift), (terms[..., (k - 1) % _BATCH], back / scale)):
                if factor and block.size:
                    daxpy(other.ravel("F"), image.ravel("F"), a=factor)
            np.multiply(image, scale, out=terms[..., (k + 1) % _BATCH])
        return False


def fit(
    layout: Layout,
    T: Action,
    start: Array,
    weights: Array,
    functions: Callable[[Array], Array],
    tolerance: float,
    limit: int,
) -> Polynomials | None:
    """Polynomials that match the functions on one vector, or None if `limit` terms do not.

    Args:
        layout: The rows.
        T: The operator, on a block.
        start: The vector.
        weights: Of the inner product.
        functions: From a Hessenberg matrix, shape (m, m), to each f(H)e₁, shape (m, functions).
        tolerance: On the change between checks, relative to the vector's norm.
        limit: The most products with T.
    """
    basis, H = np.empty((limit + 1, layout.local)), np.zeros((limit + 1, limit))

    def norm(vector: Array) -> float:
        return float(np.sqrt(layout.sum(np.atleast_1d(vector @ (weights * vector)))[0]))

    if not (length := norm(start)) > 0:
        return None
    basis[0], before, due = start / length, None, 6
    for m in range(1, limit + 1):
        vector = T(basis[m - 1, :, None])[:, 0]
        for _ in range(2):
            H[:m, m - 1] += orthogonalise(layout, [vector], [basis[:m].T], weights)[0]
        H[m, m - 1] = length = norm(vector)
        if not length > 0:
            return None
        basis[m] = vector / length
        if m == due:
            now, due = functions(H[:m, :m]), m + max(3, m // 20)
            if before is not None:
                change = now - np.pad(before, ((0, m - len(before)), (0, 0)))
                if np.linalg.norm(change, axis=0).max() <= tolerance:
                    return Polynomials.interpolating(H[:m, :m], now)
            before = now
    return None
