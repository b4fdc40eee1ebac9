"""Gaussian noise in single precision, several times as fast as NumPy's own.

SFC64 generators that run side by side give 64 new bits for each complex sample, and the Box-Muller
transform makes them Gaussian. Its logarithm and sine are polynomials, which run on vectors too.
"""

import numpy as np

from dsp.arrays import Integers, Real
from dsp.jit import kernel, subroutine

GENERATORS = 64
_CHUNK = 16 * GENERATORS  # pairs of numbers, whose bits stay in the nearest cache
_F = np.float32
_SQRT_HALF_BITS = 0x3F3504F3  # of a float32


class Noise:
    """An endless stream of standard normal numbers. It does not matter how it is cut."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._states = rng.integers(2**64, size=4 * GENERATORS, dtype=np.uint64)
        self._spare = np.empty(0, np.float32)  # what was drawn beyond the last call's end

    def take(self, count: int) -> Real:
        """Return the next numbers, (count,) float32."""
        held = len(self._spare)
        out = np.empty(max(count + (held - count) % (2 * GENERATORS), held), np.float32)
        out[:held] = self._spare
        _draw(self._states, out[held:])
        self._spare = out[count:].copy()
        return out[:count]


@kernel
def _draw(states: Integers, out: Real) -> None:
    words = np.empty(_CHUNK, np.uint64)
    for first in range(0, len(out), 2 * _CHUNK):
        part = out[first : first + 2 * _CHUNK]
        random_bits(states, words[: len(part) >> 1])
        box_muller(words.view(np.int32), part)


@subroutine
def random_bits(states: Integers, out: Integers) -> None:
    """Fill `out` with one number of each generator in turn, as NumPy's SFC64 makes them.

    `states` holds each generator's first word, then each one's second, and so on to the fourth.
    """
    for first in range(0, len(out), GENERATORS):
        row = out[first:]
        for g in range(GENERATORS):
            b, c = states[GENERATORS + g], states[2 * GENERATORS + g]
            counter = states[3 * GENERATORS + g]
            row[g] = total = states[g] + b + counter
            states[g], states[GENERATORS + g] = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3))
            states[2 * GENERATORS + g] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + total
            states[3 * GENERATORS + g] = counter + np.uint64(1)


@subroutine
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
