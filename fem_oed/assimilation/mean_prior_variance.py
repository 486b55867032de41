"""The prior variance of an unknown field, averaged over its domain."""

from fem_oed.criteria.estimators import leave_one_out
from fem_oed.linalg.draws import normal, standard_error
from fem_oed.linalg.sizing import DENSE_LIMIT
from fem_oed.operators.uncertainty import Uncertainty

_PROBES = 64


def mean_prior_variance(unknown: Uncertainty, seed: int) -> tuple[float, float]:
    """tr(TΓ) with its standard error: exact on a small mesh, and else by XNysTrace.

    That estimate is closest for the smooth fields of which readings leave least.
    """
    assert unknown.response is not None and unknown.response.domain is not None
    average = unknown.response.domain.average()
    covariance = unknown.covariance
    layout = covariance.layout
    scale = unknown.scales[0] ** 2
    if layout.size <= DENSE_LIMIT:
        weighted = average @ (covariance.operator @ layout.identity())
        return scale * layout.comm.allreduce(weighted.trace(layout.owned.start)), 0.0
    factor = covariance.factor
    if factor.cols.size <= 2 * _PROBES:
        columns = factor @ factor.cols.identity()
        return scale * float(layout.dots(columns, average @ columns).sum()), 0.0
    probes = normal(factor.cols, _PROBES, seed, "field variance")
    estimates = leave_one_out(factor.cols, probes, factor.T @ (average @ (factor @ probes)))
    return scale * estimates.mean(), scale * standard_error(estimates)
