"""One small space that holds X_t, the state's covariance with the readings, at every time.

Covariances smooth, so all images span few directions to any given accuracy. Block Arnoldi on
S = (N + τ𝒜)⁻¹N starts from those, and follows only the directions that the run reaches.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.blas import dsyrk

from fem_oed.linalg.basis import combined
from fem_oed.linalg.layout import chunks
from fem_oed.linalg.operator import Operator
from fem_oed.linalg.truncated_basis import TruncatedBasis
from fem_oed.operators.models.model import Model
from fem_oed.operators.models.reduced import Shift
from fem_oed.operators.sensing.readings import Readout
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.sweeps.quadratic_forms import narrow_parts
from fem_oed.sweeps.targets.cross_covariance import Contribution, run

_WIDTH = 600  # images whose directions are found together
_IMAGES = 10  # how many times coarser the images may be cut than what the steps make of them
_SPARE = 32  # random mixtures of the readings, beyond one for each direction that is judged


@dataclass(frozen=True)
class ForwardSpace:
    """The run in coordinates, which every rank holds.

    Attributes:
        contributions: With coordinates for their vectors.
        windows: The matrix of each window.
        weight_factor: An R for which |Rx|² is the target's mean square.
        smooth: The leading coordinates. A window's matrix has only their rows, few columns of X
            have any others, and R's later rows have no part in them.
    """

    contributions: list[Contribution]
    windows: list[Array]
    weight_factor: Array
    smooth: int

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.weight_factor.shape[1]

    def _product(self, matrix: Array, states: Array) -> tuple[Array, Indices]:
        """A product that skips the zeros of X, and the columns of X that are not smooth."""
        smooth = self.smooth
        sharp = np.flatnonzero(states[smooth:].any(axis=0))
        product = combined(matrix[:, :smooth], states[:smooth])
        product[:, sharp] += matrix[:, smooth:] @ states[smooth:, sharp]
        return product, sharp

    def step(self, window: int, states: Array) -> Array:
        """Coordinates across one window, in place."""
        states[: self.smooth] = self._product(self.windows[window], states)[0]
        states[self.smooth :] = 0
        return states

    def products(self, contributions: Sequence[Contribution], rows: int, times: list[int]) -> Array:
        """Σ X_tᵀTX_t over some times, for some of the contributions and so many readings."""
        upper = np.zeros((rows, rows), order="F")
        smooth = self.smooth
        for time, X in run(
            contributions, self.step, np.zeros((self.size, rows), order="F"), times[-1]
        ):
            if time in times:
                weighed, sharp = self._product(self.weight_factor[:smooth], X)
                dsyrk(1.0, weighed, 1.0, upper, trans=True, overwrite_c=True)
                rest = self.weight_factor[smooth:, smooth:] @ X[smooth:, sharp]
                upper[np.ix_(sharp, sharp)] += np.triu(rest.T @ rest)
        upper += np.triu(upper, 1).T
        return upper


def mixtures(
    contributions: Sequence[Contribution], readout: Readout, width: int, rng: np.random.Generator
) -> tuple[Array, Callable[[Contribution], Array]]:
    """The start and the probes of a run on coordinates that has the mean square of the whole.

    Each contribution has `width` columns of its own, since some may be left out of H.
    """
    weights = rng.normal(size=(readout.rows, width)) / np.sqrt(width)
    weights /= np.resize(readout.resolution, readout.rows)[:, None]
    start = np.zeros((len(contributions[0].vectors), width * len(contributions)), order="F")
    return start, lambda contribution: np.hstack(
        [weights * (other is contribution) for other in contributions]
    )


class ForwardArnoldi:
    """Grows a `ForwardSpace`. Vectors are held scaled, so that a norm is a root mean square.

    Args:
        model: A model with a pencil.
        shift: Its shifted solve.
        readout: What is read. Errors are judged in units of its resolution.
        last: The last time of the run.
        capacity: The most basis vectors.
    """

    def __init__(
        self, model: Model, shift: Shift, readout: Readout, last: int, capacity: int
    ) -> None:
        assert model.pencil is not None
        self._model, self._pencil, self._shift = model, model.pencil, shift
        self._readout, self._last = readout, last
        weights = model.pencil.weights
        self._scales = np.sqrt(weights / model.layout.comm.allreduce(weights.sum()))[:, None]
        self._basis = TruncatedBasis(model.layout, capacity)

    def _cover(self, contribution: Contribution, cut: float) -> Contribution:
        """Add the directions of its images; return it in the coordinates so far."""
        sizes = contribution.sizes(self._readout)
        pieces = []
        for part in chunks(contribution.vectors.shape[1], _WIDTH):
            if contribution.coordinates is None:
                importance = np.diag(sizes[part])
            else:
                importance = np.linalg.qr((contribution.coordinates[part] * sizes).T, mode="r").T
            block = np.multiply(self._scales, contribution.vectors[:, part], order="F")
            known = self._basis.take_out(block)
            pieces.append(np.vstack([known, self._basis.extend(block, importance, cut)]))
        vectors = np.hstack([self._padded(piece) for piece in pieces])
        if contribution.coordinates is not None:
            vectors = vectors @ contribution.coordinates
        return replace(contribution, vectors=np.asfortranarray(vectors), coordinates=None)

    def _padded(self, coordinates: Array) -> Array:
        padded = np.zeros((self._basis.size, coordinates.shape[1]), order="F")
        padded[: len(coordinates)] = coordinates
        return padded

    def _solve(self, block: Array) -> Array:
        solved = np.empty_like(block, order="F")
        for part in narrow_parts(self._model.layout, block.shape[1]):
            loads = self._pencil.mass @ (block[:, part] / self._scales)
            np.multiply(self._shift.inverse @ loads, self._scales, out=solved[:, part])
        solved[~self._pencil.free] = 0
        return solved

    def _windows(self, S: Array) -> list[Array]:
        """From the projection of S. A stage is (S + (γΔt/τ)(I − S))⁻¹S."""
        scheme, time = self._model.scheme, self._model.time
        ratio = scheme.fraction * time.dt / self._shift.tau
        stage = np.linalg.solve((1 - ratio) * S + ratio * np.eye(len(S)), S)
        step = scheme.finish(stage, stage)
        lengths = time.lengths[: self._last].tolist()
        powers = {length: np.linalg.matrix_power(step, length) for length in set(lengths)}
        return [powers[length] for length in lengths]

    def _importance(
        self, contributions: list[Contribution], windows: list[Array], newest: int
    ) -> Array:
        """A factor of the run's mean square in the newest directions, from mixed readings."""
        last, rng = self._last, np.random.default_rng(0)
        start, columns = mixtures(contributions, self._readout, newest // last + _SPARE, rng)
        steps = run(contributions, lambda window, x: windows[window] @ x, start, last, columns)
        samples = np.vstack([states[-newest:].T.copy() for _, states in steps])
        return np.linalg.qr(samples, mode="r").T / np.sqrt(last + 1)

    def _weight_factor(self, weight: Operator) -> Array:
        """The factor of the weight's projection, which is found from its upper triangle."""
        vectors = self._basis.vectors
        form = np.zeros((self._basis.size,) * 2)
        for part in narrow_parts(self._model.layout, self._basis.size):
            weighed = weight @ (vectors[:, part] / self._scales) / self._scales
            form[: part.stop, part] = self._model.layout.inner(vectors[:, : part.stop], weighed)
        values, directions = np.linalg.eigh(form, UPLO="U")
        return (directions[:, values > 0] * np.sqrt(values[values > 0])).T

    def space(
        self,
        contributions: Sequence[Contribution],
        weight: Operator,
        cut: float,
        affords: Callable[[int, int], bool],
    ) -> ForwardSpace | None:
        """The space that leaves out what is smaller than `cut`.

        Args:
            contributions: What each uncertainty adds to the run.
            weight: T.
            cut: In root mean square, for readings in units of their resolution.
            affords: From a block's width and the basis's size to whether to go on. None results
                if not.

        Raises:
            BasisFullError: It needs more vectors than there is room for.
        """
        basis = self._basis
        small = [self._cover(contribution, _IMAGES * cut) for contribution in contributions]
        S = np.zeros((basis.size, 0))
        while newest := basis.size - S.shape[1]:
            if not affords(newest, basis.size):
                return None
            remainder = self._solve(basis.vectors[:, -newest:])
            S = np.hstack([S, basis.take_out(remainder)])
            windows = self._windows(S)
            small = [replace(each, vectors=self._padded(each.vectors)) for each in small]
            importance = self._importance(small, windows, newest)
            if not np.isfinite(importance).all():
                return None
            added = basis.extend(remainder, importance, cut)
            S = np.vstack([S, np.pad(added, ((0, 0), (S.shape[1] - newest, 0)))])
        return (
            ForwardSpace(small, windows, self._weight_factor(weight), basis.size)
            if basis.size
            else None
        )
