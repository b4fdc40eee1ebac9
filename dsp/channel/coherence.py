"""How long a channel stays as it was."""

import numpy as np

from dsp.arrays import Complex, Integers, Real

_LEAST_PAIRS = 4


def coherence_time(
    matrices: Complex,
    error_variance: Real,
    times_s: Real,
    stretches: Integers,
    step_s: float,
    level: float = 0.9,
) -> tuple[float, bool]:
    """Return the lag at which a tag's correlation falls to `level`, and whether it ever did.

    If it did not, the lag is the longest that was seen. `matrices`, (T, N, N), were measured at
    `times_s`, with errors of `error_variance` in each entry, and share one phase reference within
    each of the `stretches`. Lags are gathered in steps of `step_s`.
    """
    flat = matrices.reshape(len(matrices), -1)
    products = (flat @ flat.conj().T).real
    powers = np.diag(products) - flat.shape[1] * error_variance  # noise is not motion
    first, second = np.triu_indices(len(flat), 1)
    together = stretches[first] == stretches[second]
    first, second = first[together], second[together]
    lags = np.rint((times_s[second] - times_s[first]) / step_s).astype(int)
    shared = np.bincount(lags, products[first, second])
    own = np.bincount(lags, (powers[first] + powers[second]) / 2)
    last_lag, last = 0, 1.0
    for lag in np.flatnonzero((np.bincount(lags) >= _LEAST_PAIRS) & (own > 0)).tolist():
        correlation = shared[lag] / own[lag]
        if correlation < level:
            # A smooth channel's correlation falls with the square of the lag.
            part = (last - level) / (last - correlation)
            return step_s * float(np.sqrt(last_lag**2 + part * (lag**2 - last_lag**2))), True
        last_lag, last = lag, correlation
    return step_s * last_lag, False
