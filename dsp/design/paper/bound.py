"""An upper bound on the max-min SINR of any precoder with any linear detector."""

import numpy as np

from dsp.arrays import Complex, Real
from dsp.design.paper.links import Links, mmse_sinr
from dsp.design.paper.relaxation import relax_multicast

_PRICE_ROUNDS = 12
_BALANCING_STEPS = 200
_PRECISION = 1e-5
_MARGIN = 1 + 1e-6  # rounding must not put the bound below a design that attains it


def sinr_upper_bound(
    channels: Complex, power_w: float, noise_w: float, forward: Complex | None = None
) -> float:
    """Return a linear SINR that no design can give to all the tags at once.

    `channels` (M, N) are the backward channels, and the forward ones unless `forward` is given.
    For unit vectors, the shares s_k = |v_k^T f|^2 of every precoder obey, for any prices p >= 0,

        sum_k p_k s_k <= largest eigenvalue of sum_k p_k v_k^* v_k^T.

    Power control under that one budget bounds the SINR. The prices come from the dual of the
    multicast relaxation, but any would do, so the bound does not rest on a solver's accuracy.
    It is tight at high SNR with M <= N, and loose where a near tag cannot be nulled.
    """
    links = Links.of(channels, channels if forward is None else forward, power_w, noise_w)
    bound = float(links.snr.min())
    if bound == 0:
        return 0.0
    if links.forward.shape[1] == 1:  # one antenna leaves nothing to choose
        return float(mmse_sinr(links.backward, links.snr).min()) * _MARGIN
    shares = bound / links.snr
    previous = np.inf
    for _ in range(_PRICE_ROUNDS):
        prices = relax_multicast(links.forward, shares).prices
        budget = np.linalg.eigvalsh((links.forward.conj().T * prices) @ links.forward)[-1]
        shares, ceiling = _balance(links, shares, prices / budget)
        bound = min(bound, ceiling)
        if ceiling > previous * (1 - _PRECISION):
            break
        previous = ceiling
    return bound * _MARGIN


def _balance(links: Links, shares: Real, prices: Real) -> tuple[Real, float]:
    """Even out the SINRs under prices @ shares = 1; return the shares and the highest SINR.

    To beat the highest SINR with every tag, each share would have to grow, which the budget
    forbids. So the result is a bound even if the iteration has not settled.
    """
    ceiling = np.inf
    for _ in range(_BALANCING_STEPS):
        shares = shares / (prices @ shares)
        sinr = mmse_sinr(links.backward, links.snr * shares)
        ceiling = min(ceiling, float(sinr.max()))
        if sinr.max() <= sinr.min() * (1 + _PRECISION):
            break
        # A full step would swing for ever between two tags that drown each other.
        shares = shares * (sinr.min() / sinr) ** 0.7
    return shares, ceiling
