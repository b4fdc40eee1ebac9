"""The FFT of a real waveform in single precision, on vectors.

The band-by-band detector needs two transforms of one waveform for each reading of a tag. SciPy's
take five times as long, since they use vectors only across several waveforms.

A waveform of 16 M samples is read as M `Lanes`, so each lane holds two of its 16 polyphase parts.
Stockham's passes transform all lanes at once, and a last pass joins the parts.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from dsp.arrays import Complex, Real
from dsp.jit import kernel, subroutine
from dsp.lanes import (
    WIDTH,
    Lanes,
    backwards,
    conjugate,
    imag_backwards,
    load,
    store,
    times_i,
    transpose,
)

_PARTS = 2 * WIDTH
_SIN_60 = math.sin(math.pi / 3)
_COS_72, _SIN_72 = math.cos(0.4 * math.pi), math.sin(0.4 * math.pi)
_COS_144, _SIN_144 = math.cos(0.8 * math.pi), math.sin(0.8 * math.pi)
_EIGHTH = complex(math.sqrt(0.5), -math.sqrt(0.5))  # of a turn, backwards


class Twiddles(NamedTuple):
    """What `transform` needs for a length of 16 M."""

    coarse: Complex  # (2 M,), the roots of unity of that order
    fine: Real  # (2, M + 1), the real and imaginary parts of the first of the order 16 M


def fast_length(samples: int) -> int:
    """Return the least length that `transform` has for so many samples."""
    return _PARTS * int(next_fast_len(max(-(-samples // _PARTS), WIDTH), real=True))


@lru_cache(maxsize=128)
def twiddles(length: int) -> Twiddles:
    """Return the tables for a `fast_length`."""
    count = length // _PARTS
    fine = np.exp(-2j * np.pi / length * np.arange(count + 1))
    coarse = np.exp(-1j * np.pi / count * np.arange(2 * count))
    return Twiddles(coarse.astype(np.complex64), np.array([fine.real, fine.imag], np.float32))


@kernel
def transform(
    rows: Real, scale: float, taper: Real, coarse: Complex, fine: Real, hartley: bool
) -> Real:
    """Return the DFT of each of `rows`, (R, n) float32, times `scale` and padded with zeros.

    Both ends of a row are first faded with `taper`. For a length L, the result is (R, L + 16). Its
    first half has the real parts of the bins 0 to L / 2, and its second half the imaginary parts.

    With `hartley`, the first L entries are instead the Hartley transform, Re - Im of each bin. That
    is its own inverse, but for the factor L.
    """
    count = len(coarse) // 2
    length, half = _PARTS * count, WIDTH * (count + 1)
    out = np.empty((len(rows), 2 * half), np.float32)
    # Passes go to and fro between two places in one array. The rest is for `_join`.
    work, size = np.empty(4 * half + _PARTS * WIDTH, np.float32), rows.shape[1]
    for r in range(len(rows)):
        row, gain = rows[r], np.float32(scale)
        for t in range(size):
            work[t] = gain * row[t]
        for t in range(size, length):
            work[np.uint64(t)] = 0
        for t in range(len(taper)):
            work[t] *= taper[t]
            work[np.uint64(size - 1 - t)] *= taper[t]
        source, stride = int(np.int64(0)), int(np.int64(1))  # a literal would be compiled for too
        while stride < count:
            stride *= _pass(work, source, 2 * half - source, count, stride, coarse)
            source = 2 * half - source
        _join(work, source, count, coarse, fine, hartley, out[r])
    return out


@subroutine
def store_hartley(out: Real, length: int, first: int, bins: Lanes) -> None:
    """Put eight bins of a DFT, from `first` on, into a Hartley transform, (length + 1,) or more."""
    store(out, first, length - first - (WIDTH - 1), imag_backwards(bins + times_i(bins)))


@subroutine
def _pass(work: Real, source: int, target: int, count: int, stride: int, roots: Complex) -> int:
    """Make one pass of the complex FFT of `count` lanes, and return its radix."""
    left = count // stride
    radix = 4 if left % 4 == 0 else 2 if left % 2 == 0 else 3 if left % 3 == 0 else 5
    far, near = _PARTS * (count // radix), _PARTS * stride
    for p in range(left // radix):
        k = np.uint64(2 * p * stride)
        w1, w2, at, to = roots[k], roots[k + k], source + p * near, target + radix * p * near
        for _ in range(stride):
            a, b = _get(work, at), _get(work, at + far)
            if radix == 4:
                a, b, c, d = _dft4(a, b, _get(work, at + 2 * far), _get(work, at + 3 * far))
                _put(work, to + 2 * near, c * w2)
                _put(work, to + 3 * near, d * roots[k + k + k])
            elif radix == 2:
                a, b = a + b, a - b
            elif radix == 3:
                c = _get(work, at + 2 * far)
                even, odd = a - (b + c) * 0.5, times_i(b - c) * _SIN_60
                a, b = a + (b + c), even - odd
                _put(work, to + 2 * near, (even + odd) * w2)
            else:
                c, d = _get(work, at + 2 * far), _get(work, at + 3 * far)
                e = _get(work, at + 4 * far)
                outer, inner, wide, narrow = b + e, c + d, times_i(b - e), times_i(c - d)
                even = a + outer * _COS_144 + inner * _COS_72
                odd = wide * _SIN_144 - narrow * _SIN_72
                _put(work, to + 2 * near, (even - odd) * w2)
                _put(work, to + 3 * near, (even + odd) * roots[k + k + k])
                even = a + outer * _COS_72 + inner * _COS_144
                odd = wide * _SIN_72 + narrow * _SIN_144
                _put(work, to + 4 * near, (even + odd) * roots[k + k + k + k])
                a, b = a + outer + inner, even - odd
            _put(work, to, a)
            _put(work, to + near, b * w1)
            at, to = at + _PARTS, to + _PARTS
    return radix


@subroutine
def _join(
    work: Real, source: int, count: int, coarse: Complex, fine: Real, hartley: bool, out: Real
) -> None:
    """Fill `out` with X[k] = sum_r w^(r k) X_r[k], from the transforms of the polyphase parts."""
    # Eight bins at a time go through an 8 x 8 square at the end of `work`, with I before Q.
    square, area = len(work) - _PARTS * WIDTH, WIDTH * WIDTH
    _put(work, source + _PARTS * count, _get(work, source))
    for block in range(0, count + 1, WIDTH):
        first = min(block, count + 1 - WIDTH)
        # Part each lane's two real waveforms, and make one of twice the length from them.
        for i in range(WIDTH):
            up = _get(work, source + _PARTS * (first + i))
            down = conjugate(_get(work, source + _PARTS * (count - first - i)))
            both = up + down + times_i(down - up) * coarse[np.uint64(first + i)]
            store(work, square + WIDTH * i, square + area + WIDTH * i, both * 0.5)
        transpose(work, square, square + area)
        power = step = load(fine, first, count + 1 + first)
        for at in range(square + WIDTH, square + area, WIDTH):
            store(work, at, at + area, load(work, at, at + area) * power)
            power *= step
        for at in (square, square + WIDTH):  # a DFT of 8 over the rows: the even ones, and the odd
            rows = _dft4(
                load(work, at, at + 64), load(work, at + 16, at + 80),
                load(work, at + 32, at + 96), load(work, at + 48, at + 112),
            )  # fmt: skip
            for j in range(4):
                store(work, at + 16 * j, at + 16 * j + area, rows[j])
        for j in range(4):
            at = square + 16 * j
            even, odd = load(work, at, at + area), load(work, at + WIDTH, at + WIDTH + area)
            odd *= coarse[0] if j == 0 else _EIGHTH if j == 1 else -1j if j == 2 else -1j * _EIGHTH
            # The upper half of the DFT of 8 is the mirror image of other bins.
            rising, falling = first + 2 * count * j, 2 * count * (4 - j) - first - (WIDTH - 1)
            mirrored = backwards(conjugate(even - odd))
            if hartley:
                store_hartley(out, _PARTS * count, rising, even + odd)
                store_hartley(out, _PARTS * count, falling, mirrored)
            else:
                store(out, rising, len(out) // 2 + rising, even + odd)
                store(out, falling, len(out) // 2 + falling, mirrored)


@subroutine
def _dft4(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    outer, inner, even, odd = a + c, b + d, a - c, times_i(b - d)
    return outer + inner, even - odd, outer - inner, even + odd


@subroutine
def _get(work: Real, at: int) -> Lanes:
    return load(work, at, at + WIDTH)


@subroutine
def _put(work: Real, at: int, lanes: Lanes) -> None:
    store(work, at, at + WIDTH, lanes)
