"""K, the covariance of the readings without noise, from one adjoint sweep in any space.

With λ_ia the adjoint state at time i for the readings at time a, a value θ_i reaches those readings
through Z_ia = B_iᵀλ_ia. Its uncertainty's part of K is Σ_ij C_ij Z_iaᵀ Γ Z_jb, where C holds the
scales and the correlation in time. Parts are time-major and start at time 0 until they are wrapped.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fem_oed.criteria.matrices.blocks import BlockMatrix, DenseBlocks, FactoredBlocks
from fem_oed.operators.covariances.covariance import Covariance
from fem_oed.operators.prior import Prior
from fem_oed.operators.sensing.readings import Readout
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array
from fem_oed.sweeps.adjoint_states import Space, adjoint_states, from_lags, lagged_states
from fem_oed.sweeps.quadratic_forms import triangular_form


@dataclass(frozen=True)
class SweepResult:
    """What a sweep finds.

    Attributes:
        parts: K's parts, by the uncertainties' names.
        space: Where its adjoint states are held.
        lagged: If all windows are alike, W_j = (Mᵀ)ʲOᵀ for every lag j, side by side.
    """

    parts: dict[str, BlockMatrix]
    space: Space
    lagged: Array | None


def add_over_time(total: Array, form: Array, uncertainty: Uncertainty) -> None:
    """Add an uncertainty's part to `total`, given W_jᵀΓW_k for all lags j and k.

    The last two axes of `total` are times, and those of `form` are lags. The sum over pairs of
    correlated values is a recursion, from the last value back.
    """
    stop = total.shape[-1]
    # What the later values add, times their correlation with this one, on either side of the form.
    later_rows = later_columns = None
    for entry, time in reversed(list(uncertainty.entries(stop))):
        scale = uncertainty.scales[entry]
        lags = stop - time
        memory = uncertainty.correlation.memory[entry]
        own = form[..., :lags, :lags]
        total[..., time:, time:] += own if scale == 1 else scale**2 * own
        if later_rows is not None and later_columns is not None:
            total[..., time:, :] += scale * later_columns[..., :lags, :]
            total[..., :, time:] += scale * later_rows[..., :, :lags]
        if not memory:
            later_rows = later_columns = None
            continue
        if later_rows is None or later_columns is None:
            later_rows, later_columns = np.zeros_like(total), np.zeros_like(total)
        known = form.shape[-1]
        later_columns[..., :known, time:] += scale * form[..., :, :lags]
        later_rows[..., time:, :known] += scale * form[..., :lags, :]
        later_rows *= memory
        later_columns *= memory


class _Innovations:
    """Turns the responses to an uncertainty's values into those to its white innovations.

    Blocks come from the last time back, each with a column for every reading from its time on.
    """

    def __init__(self, uncertainty: Uncertainty, stop: int) -> None:
        self.uncertainty = uncertainty
        self.entries = {time: entry for entry, time in uncertainty.entries(stop)}
        self._later: Array | None = None

    def at(self, time: int, response: Array) -> Array | None:
        """The response to this time's innovation; None if its value only repeats the last."""
        entry = self.entries[time]
        correlation = self.uncertainty.correlation
        scale = self.uncertainty.scales[entry]
        if scale != 1 or self._later is not None:
            response = scale * response
        if self._later is not None:
            response[:, -self._later.shape[1] :] += self._later
        memory, fresh = correlation.memory[entry], correlation.fresh[entry]
        self._later = memory * response if memory else None
        if not fresh:
            return None
        return response if fresh == 1 else fresh * response


def _innovations(
    uncertainties: list[Uncertainty], space: Space, states: Iterator[tuple[int, Array]], stop: int
) -> Iterator[tuple[Uncertainty, int, Array]]:
    """Each innovation's uncertainty and entry, and the readings' response to it.

    That is in the space's coordinates for an error of the state, in this rank's rows for a field,
    and whole for a few numbers.
    """
    recursions = [_Innovations(each, stop) for each in uncertainties]
    for time, block in states if recursions else ():
        for recursion in (each for each in recursions if time in each.entries):
            uncertainty = recursion.uncertainty
            if uncertainty.response is None:
                response = block
            elif uncertainty.is_numbers:
                response = space.inner(uncertainty.tables[time - 1], block)
            else:
                response = uncertainty.feeds[time - 1].T @ space.lift(block)
            if (innovation := recursion.at(time, response)) is not None:
                yield uncertainty, recursion.entries[time], innovation


class _Parts:
    """K's parts while they are summed. A few numbers' part is held as its exact factor."""

    def __init__(self, prior: Prior, readout: Readout) -> None:
        self._names, self._readout = prior.names, readout
        self._size = readout.count * readout.times.stop
        self._matrices: dict[str, Array] = {}
        self._factors: dict[str, Array] = {}
        for each in prior.numbers:
            shape = len(each.correlation.distinct.gaps), each.numbers_factor.shape[1], self._size
            self._factors[each.name] = np.zeros(shape).reshape(-1, self._size)

    def matrix(self, name: str) -> Array:
        """A part entry by entry."""
        if name not in self._matrices:
            self._matrices[name] = np.zeros((self._size, self._size))
        return self._matrices[name]

    def add_numbers(self, unknown: Uncertainty, entry: int, response: Array) -> None:
        """Fill in the factor's rows for one innovation of a few numbers."""
        rows = unknown.numbers_factor.T @ response
        first = unknown.correlation.distinct_index[entry] * len(rows)
        self._factors[unknown.name][first : first + len(rows), -rows.shape[1] :] = rows

    def add_factor(self, name: str, rows: Array) -> None:
        """Add RᵀR to a part that is held as a factor; R has a column for each of the last rows."""
        padded = np.pad(rows, ((0, 0), (self._size - rows.shape[1], 0)))
        if name in self._factors:
            padded = np.linalg.qr(np.vstack([padded, self._factors[name]]), mode="r")
        self._factors[name] = padded

    def wrapped(self) -> dict[str, BlockMatrix]:
        """The parts, on the times that are read. One that reaches no reading is zero."""
        count = self._readout.count
        read = slice(self._readout.times.start * count, None)
        parts: dict[str, BlockMatrix] = {}
        for name in self._names:
            if name in self._matrices:
                matrix = self._matrices.pop(name)[read, read]
                parts[name] = DenseBlocks.from_time_major((matrix + matrix.T) / 2, count)
            else:
                factor = self._factors.get(name, np.zeros((1, self._size)))
                parts[name] = FactoredBlocks.from_time_major(factor[:, read], count)
        return parts


def _by_lags(prior: Prior, stop: int) -> dict[Covariance, list[Uncertainty]]:
    """The uncertainties whose part needs one form on the lagged states, by that form's Γ."""
    groups: dict[Covariance, list[Uncertainty]] = {}
    for each in prior.fields if prior.model.uniform else ():
        if each.on_state is not None and each.times[0] < stop:
            groups.setdefault(each.on_state, []).append(each)
    return groups


def _time_axes_last(matrix: Array, count: int) -> Array:
    """A view of a time-major matrix, with axes (site, site, time, time)."""
    return matrix.reshape((len(matrix) // count, count) * 2).transpose(1, 3, 0, 2)


def sweep(prior: Prior, readout: Readout, space: Space, factored: bool = False) -> SweepResult:
    """K by parts.

    Args:
        prior: The model and its uncertainties.
        readout: What is read.
        space: The adjoint states of its functionals.
        factored: Whether to keep each part as a factor from QR, which does not square the
            condition number. The space must then hold full states.
    """
    count = readout.count
    stop = readout.times.stop
    parts = _Parts(prior, readout)
    lagged = lagged_states(space, stop) if prior.model.uniform else None
    # Where nothing changes in time, one form on the lagged states gives an uncertainty's part.
    by_lags = _by_lags(prior, stop)
    for covariance, sharing in by_lags.items():
        assert lagged is not None
        needed = lagged[:, : (stop - min(each.times[0] for each in sharing)) * count]
        form = (triangular_form if factored else space.quadratic)(covariance, needed)
        for each in sharing:
            if factored:
                _add_factors_over_time(parts, form, each, readout)
            else:
                total = _time_axes_last(parts.matrix(each.name), count)
                add_over_time(total, _time_axes_last(form, count), each)

    # Each of the others adds to its part at every time at which it has an innovation.
    done = {each for sharing in by_lags.values() for each in sharing}
    others = [each for each in prior.uncertainties if each not in done]
    states = adjoint_states(space, stop) if lagged is None else from_lags(lagged, count, stop)
    for each, entry, response in _innovations(others, space, states, stop):
        if each.is_numbers:
            parts.add_numbers(each, entry, response)
        elif factored:
            parts.add_factor(each.name, triangular_form(each.covariance, response))
        else:
            form = space.quadratic(each.covariance, response)
            parts.matrix(each.name)[-len(form) :, -len(form) :] += form
    return SweepResult(parts.wrapped(), space, lagged)


def _add_factors_over_time(
    parts: _Parts, triangle: Array, uncertainty: Uncertainty, readout: Readout
) -> None:
    """As `add_over_time`, given the triangular factor of the form."""
    stop = readout.times.stop
    recursion = _Innovations(uncertainty, stop)
    for time, block in from_lags(triangle, readout.count, stop):
        if time in recursion.entries and (rows := recursion.at(time, block)) is not None:
            parts.add_factor(uncertainty.name, rows[: rows.shape[1]])
