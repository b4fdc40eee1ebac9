"""FIR filters that run on a stream, and the taps of a radio's filters and of a path's delay."""

from functools import cache

import numpy as np

from dsp.arrays import Complex, Real
from dsp.jit import kernel, subroutine
from dsp.lanes import WIDTH, Lanes, load, store

_STRIDE = 6 * WIDTH  # numbers whose sums are kept in registers
_CHUNK = 32 * _STRIDE  # numbers, so that the passes stay in the nearest cache

_RECEIVE_TAPS = 16
_RECEIVE_CUTOFF = 0.45  # cycles a sample

# The FIR that pyadi-iio loads up to 20 MS/s has 128 taps at four times the rate. It is flat to
# 0.45 cycles a sample, 6.6 dB down at 0.5 and 52 dB down at 0.55. This Kaiser window matches it.
_BOARD_TAPS, _BOARD_FACTOR, _BOARD_CUTOFF, _BOARD_BETA = 128, 4, 0.498, 5.0
# An AD9361's third-order Butterworth filter has its corner at 1.6 times half the RF bandwidth,
# which the driver sets to the sample rate.
_ANALOGUE_CORNER = 0.8
# Tags get the envelope once a sample, so a marginal beacon's fate depends on where in the sample.
# This instant loses it in the same places as a detector that runs on the waveform in between too.
_SAMPLING_INSTANT = 1.04

_DELAY_BAND = 0.4  # cycles a sample within which a fractional delay is fitted
_DELAY_LOADING = 1e-5  # keeps the fit's gain small outside that band


class Fir:
    """Filters complex rows, (N, n), and keeps their past from call to call.

    Real `taps`, (L,), act on each row. Complex ones, (outputs, N, L), mix the rows.
    """

    def __init__(self, taps: Real | Complex, rows: int) -> None:
        backwards = taps[..., ::-1]
        if taps.ndim > 1:  # (a + jb) x is a x + b (jx)
            backwards = np.concatenate((backwards.real, backwards.imag), axis=1)
        self._taps = np.ascontiguousarray(backwards.real, np.float32)
        self._past = np.zeros((rows, 2 * (backwards.shape[-1] - 1)), np.float32)

    def __call__(self, samples: Complex, out: Complex) -> None:
        """Write the output for the next samples. Both are contiguous complex64, and may be one."""
        parts, result = samples.view(np.float32), out.view(np.float32)
        (_mix if self._taps.ndim > 1 else _filter)(parts, self._taps, self._past, result)


def receive_taps(fraction: float) -> Real:
    """Return a low-pass filter that delays by `fraction` of a sample, and seven whole ones."""
    times = np.arange(_RECEIVE_TAPS) - (_RECEIVE_TAPS // 2 - 1) - fraction
    window = np.i0(6 * np.sqrt(1 - (2 * times / _RECEIVE_TAPS) ** 2))
    taps = np.sinc(2 * _RECEIVE_CUTOFF * times) * window
    return taps / taps.sum()


@cache
def transmit_taps() -> Real:
    """Return the pulse that a board radiates for one sample, at the sample rate, (32,).

    It passes the interpolating FIR and then the analogue filter, and peaks after 15.2 samples.
    """
    size = 8 * _BOARD_TAPS
    frequencies = np.fft.rfftfreq(size, 1 / _BOARD_FACTOR)
    s = 1j * frequencies / _ANALOGUE_CORNER
    gains = np.fft.rfft(_board_fir(), size) / ((s + 1) * (s**2 + s + 1))
    pulse = np.fft.irfft(gains * np.exp(2j * np.pi * frequencies * _SAMPLING_INSTANT))
    taps = pulse[:_BOARD_TAPS:_BOARD_FACTOR]
    return taps / taps.sum()


def channel_taps(centre: float) -> Complex:
    """Return what a board's decimating FIR does to a signal at `centre` cycles a sample, (L,).

    The taps act on the signal's complex envelope, so a signal outside the band does not alias.
    """
    size = 2 * _BOARD_TAPS // _BOARD_FACTOR
    frequencies = centre + np.fft.fftfreq(size)
    times = (np.arange(_BOARD_TAPS) - (_BOARD_TAPS - 1) / 2) / _BOARD_FACTOR
    gains = np.cos(2 * np.pi * np.outer(frequencies, times)) @ _board_fir()
    gains[np.abs(frequencies) > _BOARD_FACTOR / 2] = 0  # the earlier stages remove the repeats
    return np.fft.fftshift(np.fft.ifft(gains))


def delay_taps(whole: int, extra: float, length: int) -> Real:
    """Return the least-squares filter, (length,), for a delay of `whole` + `extra` samples.

    It is exact for no `extra`. It is better the more taps lie before the delay.
    """
    times = np.arange(length) - whole
    gram = np.sinc(2 * _DELAY_BAND * np.subtract.outer(times, times))
    change = np.sinc(2 * _DELAY_BAND * (times - extra)) - np.sinc(2 * _DELAY_BAND * times)
    return (times == 0) + np.linalg.solve(gram + _DELAY_LOADING * np.eye(length), change)


def _board_fir() -> Real:
    times = (np.arange(_BOARD_TAPS) - (_BOARD_TAPS - 1) / 2) / _BOARD_FACTOR
    taps = np.sinc(2 * _BOARD_CUTOFF * times) * np.kaiser(_BOARD_TAPS, _BOARD_BETA)
    return taps / taps.sum()


@subroutine
def _accumulate(parts: Real, taps: Real, count: int, out: Real) -> None:
    """Add one filtered row of interleaved I and Q to `out`. The oldest tap comes first.

    Both must have room up to a multiple of _STRIDE beyond the `count` numbers that are wanted.
    """
    for t in range(0, count, _STRIDE):
        a, b, c = _at(out, t), _at(out, t + WIDTH), _at(out, t + 2 * WIDTH)
        # Taps that are one vector apart use the same numbers, so each needs only one more read.
        for first in range(min(len(taps), WIDTH // 2)):
            at = t + 2 * first
            x, y = _at(parts, at), _at(parts, at + WIDTH)
            for i in range(first, len(taps), WIDTH // 2):
                z, tap = _at(parts, t + 2 * i + 2 * WIDTH), taps[np.uint64(i)]
                a, b, c = a + x * tap, b + y * tap, c + z * tap
                x, y = y, z
        store(out, t, t + _STRIDE // 2, a)
        store(out, t + WIDTH, t + WIDTH + _STRIDE // 2, b)
        store(out, t + 2 * WIDTH, t + 2 * WIDTH + _STRIDE // 2, c)


@subroutine
def _at(row: Real, first: int) -> Lanes:
    """Return eight numbers, and the eight that lie half a _STRIDE further on."""
    return load(row, first, first + _STRIDE // 2)


@subroutine
def _copy(source: Real, target: Real, count: int) -> None:
    for t in range(count):  # Numba's slice assignment is several times slower
        target[t] = source[t]


@subroutine
def _advance(line: Real, past: Real, new: Real) -> None:
    """Put `past` and `new` into `line`, and keep its end as the past."""
    _copy(past, line, len(past))
    _copy(new, line[len(past) :], len(new))
    _copy(line[len(new) :], past, len(past))


@subroutine
def _deliver(sums: Real, out: Real) -> None:
    """Copy the first `sums` to `out`, and clear them all."""
    _copy(sums, out, len(out))
    for t in range(len(sums)):
        sums[t] = 0


@kernel
def _filter(parts: Real, taps: Real, past: Real, out: Real) -> None:
    line, sums = np.zeros(past.shape[1] + _CHUNK, np.float32), np.zeros(_CHUNK, np.float32)
    for n in range(len(out)):
        for start in range(0, parts.shape[1], _CHUNK):
            new = parts[n, start : start + _CHUNK]
            _advance(line, past[n], new)
            _accumulate(line, taps, len(new), sums)
            _deliver(sums, out[n, start : start + _CHUNK])


@kernel
def _mix(parts: Real, taps: Real, past: Real, out: Real) -> None:
    rows, sums = len(parts), np.zeros(_CHUNK, np.float32)
    lines = np.zeros((2 * rows, past.shape[1] + _CHUNK), np.float32)  # x, and then j x
    for start in range(0, parts.shape[1], _CHUNK):
        for n in range(rows):
            line, turned = lines[n], lines[rows + n]
            _advance(line, past[n], parts[n, start : start + _CHUNK])
            for t in range(len(line) // 2):
                turned[2 * t], turned[2 * t + 1] = -line[2 * t + 1], line[2 * t]
        for m in range(len(out)):
            for n in range(2 * rows):
                _accumulate(lines[n], taps[m, n], min(_CHUNK, parts.shape[1] - start), sums)
            _deliver(sums, out[m, start : start + _CHUNK])
