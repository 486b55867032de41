"""How much rounding in K's entries changes Φ."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from fem_oed.criteria.matrices.blocks import BlockMatrix
from fem_oed.criteria.matrices.triangular import EPS
from fem_oed.operators.sensing.readings import Readout
from fem_oed.operators.uncertainty import MODEL_ERROR
from fem_oed.runtime.errors import ComputationError
from fem_oed.sweeps.parts import ReadingCovariance

_SQUARING = 1e-8  # the relative error in Φ above which K is kept as a factor
_LOST = 1e-6  # and above which a result says that precision is lost


def resolved(matrix: BlockMatrix, readout: Readout) -> BlockMatrix:
    """A part of K in units of the readout's resolution: G, if no reading has more noise."""
    with np.errstate(over="ignore", invalid="ignore"):  # an overflow is reported later
        return matrix.whitened(np.outer(1 / readout.resolution, np.ones(matrix.times)))


def _rounding(gram: BlockMatrix, harmless: float) -> float:
    """The largest relative error in Φ that rounding causes, for one site or for all.

    If that is under `harmless`, the result may be larger, but is under it too.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        blocks = gram.diagonal()
    traces = np.einsum("iaa->i", blocks)
    if not np.isfinite(traces).all():
        raise ComputationError("G overflows: the model blows up, or the noise is far too small.")
    values = np.log1p(np.maximum(np.linalg.eigvalsh(blocks), 0)).sum(axis=1)
    if not gram.lazy and gram.factor is None:
        # All sites tell at least as much as the best one, which often spares their determinant.
        rows = gram.sites * gram.times
        whole = values.max()
        if EPS * gram.rounding_growth(traces.sum(), gram.times) > harmless * max(whole, 1):
            whole = np.linalg.slogdet(gram.dense().array.reshape(rows, rows) + np.eye(rows))[1]
        traces, values = np.append(traces, traces.sum()), np.append(values, whole)
    return float(EPS * np.max(gram.rounding_growth(traces, gram.times) / np.maximum(values, 1)))


def _worst_rounding(
    covariance: ReadingCovariance, without: Collection[str], harmless: float
) -> float:
    """With model error and without it."""
    omissions = [list(without)]
    if MODEL_ERROR in covariance.prior.names:
        omissions.append([*without, MODEL_ERROR])
    totals = (covariance.total(names) for names in omissions)
    return max(_rounding(resolved(total, covariance.readout), harmless) for total in totals)


def is_precise(covariance: ReadingCovariance, without: Collection[str] = ()) -> bool:
    """Whether scores from K, less some parts, are as good as the routes promise."""
    return _worst_rounding(covariance, without, _SQUARING) <= _SQUARING


def with_caveat[K: ReadingCovariance](covariance: K, cause: str = "") -> K:
    """The same K, saying so if precision is lost."""
    error = _worst_rounding(covariance, (), _LOST)
    if error <= _LOST:
        return covariance
    return replace(
        covariance,
        caveat=f"Precision is lost: the noise is so small beside the signal that rounding may "
        f"change Φ by {min(error, 1):.0e} of itself. {cause}".strip(),
    )
