"""Gaussian noise in single precision, several times as fast as NumPy's own.

The SFC64 generator gives 64 new bits for each complex sample, and the Box-Muller transform makes
them Gaussian. Its logarithm and sine are polynomials, because those run on vectors.
"""

import numpy as np

from dsp.arrays import Integers, Real
from dsp.jit import kernel, subroutine

_F = np.float32
_SQRT_HALF_BITS = 0x3F3504F3  # of a float32


class Noise:
    """An endless stream of standard normal numbers. It does not matter how it is cut."""

    def __init__(self, rng: np.random.Generator) -> None:
        seeded = np.random.SFC64(rng.integers(2**63, size=4))
        self._state = np.array(seeded.state["state"]["state"], np.uint64)
        self._spare: float | None = None  # the second number of a pair

    def take(self, count: int) -> Real:
        """Return the next numbers, (count,) float32."""
        held = int(self._spare is not None)
        pairs = (count - held + 1) // 2
        out = np.empty(held + 2 * pairs, np.float32)
        out[:held] = self._spare or 0.0
        box_muller(random_bits(self._state, pairs).view(np.int32), out[held:])
        self._spare = float(out[count]) if len(out) > count else None
        return out[:count]


@kernel
def random_bits(state: Integers, count: int) -> Integers:
    """Advance `state`, (4,) uint64, as NumPy's SFC64 does, without a call for each number."""
    out = np.empty(count, np.uint64)
    a, b, c, counter = state[0], state[1], state[2], state[3]
    for t in range(count):
        out[t] = total = a + b + counter
        a, b, counter = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), counter + np.uint64(1)
        c = ((c << np.uint64(24)) | (c >> np.uint64(40))) + total
    state[0], state[1], state[2], state[3] = a, b, c, counter
    return out


@kernel
def box_muller(words: Integers, out: Real) -> None:
    """Turn each pair of random int32 into a pair of independent standard normal numbers.

    The radius has 39 bits, and so reaches 7.4. The angle has the other 25.
    """
    for t in range(len(out) // 2):
        first, second = words[2 * t], words[2 * t + 1]
        fraction = (_F(np.int32(second & 0xFF)) + _F(0.5)) * _F(2.0**-8)
        uniform = (_F(np.int32(first & 0x7FFFFFFF)) + fraction) * _F(2.0**-31)
        radius = np.sqrt(np.abs(_F(-2) * _log(uniform)))
        cosine, sine = half_circle(_F(np.int32(second >> 8)) * _F(np.pi * 2.0**-24))
        radius = -radius if first < 0 else radius
        out[2 * t], out[2 * t + 1] = radius * cosine, radius * sine


@subroutine
def half_circle(angle: np.float32) -> tuple[np.float32, np.float32]:
    """Return the cosine and the sine of a float32 within pi / 2 of zero, by Taylor's series."""
    x = angle * angle
    even = _F(1 / 40320) + x * (_F(-1 / 3628800) + x * _F(1 / 479001600))
    odd = _F(-1 / 5040) + x * (_F(1 / 362880) + x * _F(-1 / 39916800))
    cosine = _F(1) + x * (_F(-1 / 2) + x * (_F(1 / 24) + x * (_F(-1 / 720) + x * even)))
    return cosine, angle * (_F(1) + x * (_F(-1 / 6) + x * (_F(1 / 120) + x * odd)))


@subroutine
def _log(value: np.float32) -> np.float32:
    """Split a float32 into 2^e m, with m near 1, and sum the series of 2 artanh for log m."""
    bits = _F(value).view(np.int32)
    exponent = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    s = (mantissa - _F(1)) / (mantissa + _F(1))
    x = s * s
    series = _F(2) + x * (_F(2 / 3) + x * (_F(2 / 5) + x * _F(2 / 7)))
    return _F(exponent) * _F(np.log(2)) + s * series
