"""Information summed over frequencies: Σ_f w_f logdet(I + Σ_f[S, S]), for Hermitian Σ_f ⪰ 0.

It is a weighted sum of `Information` criteria, with all the terms held in one array for speed.
"""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import ztrtri

from fem_oed.criteria.criterion import Criterion, State
from fem_oed.criteria.matrices.blocks import DenseBlocks
from fem_oed.criteria.matrices.triangular import EPS, cholesky, logdet
from fem_oed.criteria.relaxations import (
    MOST_ROWS,
    Cut,
    Relaxation,
    information_relaxation,
    sound_cut,
)
from fem_oed.criteria.weighted_sum import SummedRelaxation
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array, Indices

_MOST_ENTRIES = 4 * MOST_ROWS**2  # of all the frequencies' matrices in a relaxation


class SpectralInformation(Criterion):
    """It is monotone and submodular.

    Args:
        spectra: The Σ_f, complex, shape (frequencies, n_s, n_s).
        weights: The w_f, positive.
        accuracy: The relative error of an entry of the spectra.
    """

    monotone = submodular = True
    readings_each = 1

    def __init__(self, spectra: Array, weights: Array, accuracy: float = EPS) -> None:
        self.spectra, self.weights, self.accuracy = spectra, weights, accuracy
        self.sites = spectra.shape[1]
        self._powers = np.einsum("fii->fi", spectra).real

    def submatrices(self, indices: Sites) -> Array:
        """Each Σ_f on some sites."""
        sites = np.asarray(indices, dtype=int)
        return self.spectra[:, sites[:, None], sites]

    def score(self, indices: Sites) -> float:
        """The sum for a design."""
        factors = cholesky(self.submatrices(indices) + np.eye(len(indices)))
        return float(self.weights @ logdet(factors))

    def start(self) -> State:
        """The empty design."""
        no_panels = np.empty((*self._powers.shape, 0), dtype=complex)
        return _SpectralState(self, (), 0.0, np.arange(self.sites), self._powers, no_panels)

    def restricted(self, indices: Sites) -> "SpectralInformation":
        """The sum on some sites."""
        return SpectralInformation(self.submatrices(indices), self.weights, self.accuracy)

    def losses(self, indices: Sites) -> Array:
        """From the diagonals of the inverses, which are the sites' precisions given the rest."""
        inverses = np.linalg.inv(cholesky(self.submatrices(indices) + np.eye(len(indices))))
        return -self.weights @ np.log(np.sum(np.abs(inverses) ** 2, axis=1))

    def rounding(self, size: int, value: float) -> float:
        """An error in a site's power acts as so much more noise on it."""
        by_site = self.weights @ np.log1p(self.accuracy * self._powers)
        return float(np.sort(by_site)[::-1][:size].sum()) + 4 * EPS * size * bool(by_site.any())


class _SpectralState(State):
    """Every I + Σ_f with the chosen sites eliminated.

    Args:
        powers: The diagonals of the Σ_f that are left, shape (frequencies, m).
        panels: The candidates' rows of the triangular factors, shape (frequencies, m, k).
    """

    criterion: SpectralInformation

    def __init__(
        self,
        criterion: SpectralInformation,
        chosen: tuple[int, ...],
        value: float,
        candidates: Indices,
        powers: Array,
        panels: Array,
    ) -> None:
        super().__init__(criterion, chosen, value, candidates)
        self._powers, self._panels = powers, panels

    @cached_property
    def gains(self) -> Array:
        return self.criterion.weights @ np.log1p(self._powers)

    @property
    def ceilings(self) -> Array:
        return self.gains

    def relaxation(self, places: Indices) -> Relaxation | None:
        weights = self.criterion.weights
        if len(weights) * (2 * len(places)) ** 2 > _MOST_ENTRIES:
            return None
        panels = self._panels[:, places]
        left = self.criterion.submatrices(self.candidates[places]) - panels @ panels.conj().mT
        parts = [_AtFrequency(matrix) for matrix in left]
        return SummedRelaxation(parts, weights, np.log1p(self._powers[:, places]))

    def extended(self, place: int, rest: Indices) -> State:
        site = int(self.candidates[place])
        candidates = self.candidates[rest]
        earlier, power = self._panels[:, rest], self._powers[:, place]
        column = self.criterion.spectra[:, candidates, site, None]
        column = column - earlier @ self._panels[:, place, :, None].conj()
        panel = column / np.sqrt(1 + power)[:, None, None]
        explained = panel[..., 0].real ** 2 + panel[..., 0].imag ** 2
        return _SpectralState(
            self.criterion,
            (*self.chosen, site),
            self.value + float(self.criterion.weights @ np.log1p(power)),
            candidates,
            np.maximum(self._powers[:, rest] - explained, 0),
            np.concatenate([earlier, panel], axis=2),
        )


class _AtFrequency(Relaxation):
    """The lower of two cuts on logdet(I + Σ[S, S]).

    The usual relaxation of Φ is close where each sensor has a signal of its own. Where they all
    read the same few modes, as at many frequencies, a tangent of logdet(I + XΣ) is far closer.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.usual = information_relaxation(_as_real(matrix))
        self.scaling_axes = self.usual.scaling_axes

    def cut(self, x: Array) -> Cut:
        tangent = self._tangent(x)
        self.usual.scalings = self.scalings
        doubled = sound_cut(self.usual, x)
        self.scalings = self.usual.scalings
        if doubled is None:
            return tangent
        # A matrix's real form has each eigenvalue twice, and so twice the log-determinant.
        usual = Cut(doubled.constant / 2, doubled.weights / 2)
        return min(usual, tangent, key=lambda cut: cut.constant + cut.weights @ x)

    def ascent(self, cut: Cut) -> Array:
        return 4 * cut.weights

    def _tangent(self, x: Array) -> Cut:
        weighted = self.matrix * np.outer(np.sqrt(x), np.sqrt(x))
        factor = cholesky(weighted + np.eye(len(x)))
        inverse = ztrtri(factor, lower=True)[0]
        shares = 1 - np.sum(inverse.real**2 + inverse.imag**2, axis=0)  # derivatives in log x
        return Cut(float(logdet(factor) - shares.sum()), shares / x)


def _as_real(matrix: Array) -> DenseBlocks:
    """A Hermitian matrix as a real one, in which a site reads a cosine and a sine."""
    blocks = np.empty((len(matrix), 2) * 2)
    blocks[:, 0, :, 0] = blocks[:, 1, :, 1] = matrix.real
    blocks[:, 1, :, 0], blocks[:, 0, :, 1] = matrix.imag, -matrix.imag
    return DenseBlocks(blocks)
