"""From a bound on the information rate to one on Φ for the record's true length.

Split what is uncertain into the start, which is all that enters by the first window's end, and the
errors that keep coming. From a known start the innovations grow toward their settled size, so the
errors give at most the rate for each reading time. The start gives at most what it would with no
later error, and that is at most the sum of what it would give each sensor alone.
"""

import numpy as np

from fem_oed.operators.sensing.noise import SiteNoise
from fem_oed.records.chain import Chain
from fem_oed.runtime.arrays import Array

_HEAD = 48  # times for which each sensor's share of the start is found apart


def _start_information(chain: Chain, noise: SiteNoise) -> tuple[Array, float]:
    """Twice the information about the start: each site's in the first times, and all's later."""
    count = len(noise.bias_std)
    stop = noise.time.observed.stop
    transition = chain[-1].transition
    outputs = chain[-1].outputs[:count] / noise.white[0][:, None]
    first, second = chain[0].factor(), chain[1].factor()
    state = np.hstack([transition @ first, second])
    seen = [np.pad(outputs @ first, ((0, 0), (0, second.shape[1])))]
    for _ in range(1, min(_HEAD, stop)):
        seen.append(outputs @ state)
        state = transition @ state
    by_site = np.stack(seen, axis=1)
    head = np.log1p(np.linalg.eigvalsh(by_site @ by_site.mT).clip(0)).sum(axis=1)

    gramian = outputs.T @ outputs
    power = transition
    reach = 1
    with np.errstate(over="ignore", invalid="ignore"):
        while reach < stop - _HEAD:
            gramian = gramian + power.T @ gramian @ power
            power = power @ power
            reach = 2 * reach
        later = state.T @ gramian @ state
    if not np.isfinite(later).all():
        return head, np.inf
    return head, float(np.log1p(np.abs(np.linalg.eigvalsh(later))).sum())


def _bias_shortfall(noise: SiteNoise, memory: Array) -> Array:
    """By how much each site's errors, from a known bias, fall short of their settled logdet."""
    white = noise.white[0] ** 2
    fresh = noise.bias_std**2 * (1 - memory**2)
    # The bias's settled prediction variance: p = memory²·p·white / (p + white) + fresh.
    half = (white * (1 - memory**2) - fresh) / 2
    settled = np.sqrt(half**2 + fresh * white) - half
    variance, shortfall = np.zeros_like(white), np.zeros_like(white)
    for _ in noise.time.observed:
        shortfall += np.log((white + settled) / (white + variance))
        variance = memory**2 * variance * white / (variance + white) + fresh
    return shortfall


def phi_bound(chain: Chain, noise: SiteNoise, memory: Array, rate: float, size: int) -> float:
    """No design of up to `size` sensors has a larger Φ, if none has a larger rate.

    Args:
        chain: Its links are alike from the third on, and its first outputs are the candidates.
        noise: Their errors, which are the same at every time and are not shared.
        memory: Each bias's correlation between successive readings.
        rate: The bound on the rate.
        size: The most sensors.
    """
    head, later = _start_information(chain, noise)
    own = np.sort(head + _bias_shortfall(noise, memory))[::-1][:size].sum()
    return len(noise.time.observed) * rate + float(own) + later
