"""A stretch of carrier as 2N real channels in the frequency domain, cut into bands.

Stacking I and Q makes a tag's signal a real vector times a real waveform. A disturbance that is
real too, or that lies to one side of the carrier, then takes one of 2N dimensions, and only in its
own bands.

The subroutines take `bins` of the channels, and the `wave` of one tag, as `transform` gives them.
"""

from functools import lru_cache

import numpy as np

from dsp.arrays import Complex, Integers, Real
from dsp.beacon.air2.pulses import ramp
from dsp.fourier import fast_length, store_hartley, transform, twiddles
from dsp.jit import kernel, subroutine
from dsp.lanes import WIDTH, Lanes, conjugate, load, spread, store, total
from dsp.linecode.equaliser import Equaliser

# A covariance from B bins loses about 2N / B of the SINR. The first bands are narrower all the
# same, since slow tags have few bins.
_NARROWEST, _WIDEST = 12, 32  # bins for each of the 2N channels
_LEAST_BINS = 48
_GROWTH = 1.25  # of the width from band to band, on the way to the widest
_MOST_BANDS = 24  # a long turn gets wider bands, not more
_NO_TAPER = ramp(0)


class Bands:
    """The spectra of `parts`, (2N, n) float32, from 0 up to `highest` cycles a sample.

    They are scaled so that a bin of white noise has the variance of one real sample. The first
    and last `taper` samples are faded, so that a strong tone stays near its own frequency.

    Attributes:
        bins: From which `subtract` takes tags away.
        edges: (B + 1,), each band's first bin. They are multiples of 8.
    """

    def __init__(self, parts: Real, highest: float, taper: int) -> None:
        channels, self.samples = parts.shape
        self.length = fast_length(self.samples)
        self._twiddles = twiddles(self.length)
        self._forward = self.samples**-0.5, ramp(taper), *self._twiddles, False
        self.bins = transform(parts, *self._forward)
        self._shape = int(highest * self.length), channels
        self.edges = _band_edges(*self._shape)

    def equaliser(self, chip_samples: float, cycles: int) -> Equaliser:
        """Return the shared equaliser of a line code for these bands."""
        return _equaliser(chip_samples, cycles, self.length, self._shape)

    @property
    def spectra(self) -> Complex:
        """The bins as complex numbers, (2N, length / 2 + 1)."""
        halves = self.bins.reshape(len(self.bins), 2, -1)[:, :, : self.length // 2 + 1]
        spectra = np.empty((len(halves), halves.shape[2]), np.complex64)
        spectra.real, spectra.imag = halves[:, 0], halves[:, 1]
        return spectra

    def transform(self, wave: Real) -> Real:
        """Return the bins of one waveform, (1, n) float32, on the same scale."""
        return transform(wave, *self._forward)

    def waveform(self, hartley: Real) -> Real:
        """Undo `transform`, for bins in the form that `combine` gives. Returns (n,)."""
        scale = self.samples**0.5 / self.length
        wave = transform(hartley[:, :-1], scale, _NO_TAPER, *self._twiddles, True)
        return wave[0, : self.samples]

    def covariances(self) -> Complex:
        """Return the mean of z z^H over each band, (B, 2N, 2N)."""
        size = len(self.bins)
        out = np.empty((len(self.edges) - 1, size, size), np.complex128)
        _covariances(self.bins, self.edges, out)
        return out


@lru_cache(maxsize=1024)
def _equaliser(chip_samples: float, cycles: int, length: int, shape: tuple[int, int]) -> Equaliser:
    return Equaliser(chip_samples, cycles, length, _band_edges(*shape))


@lru_cache(maxsize=256)
def _band_edges(bins: int, channels: int) -> Integers:
    width = max(_LEAST_BINS, _NARROWEST * channels)
    widest = max(2 * _LEAST_BINS, _WIDEST * channels, bins // _MOST_BANDS)
    edges = [0]
    while bins - edges[-1] >= 1.5 * width:
        edges.append(edges[-1] + width)
        width = min(widest, int(width * _GROWTH))
    return np.array([*edges, bins]) // WIDTH * WIDTH


@kernel
def _covariances(bins: Real, edges: Integers, out: Complex) -> None:
    """Fill `out`, (B, 2N, 2N), with the mean of z z^H over each band."""
    for b in range(len(out)):
        share = 1 / (edges[b + 1] - edges[b])
        # Two rows against two need half the reads, and have sums that do not wait for each other.
        for i in range(0, len(bins), 2):
            for j in range(0, i + 2, 2):
                upper_left = upper_right = lower_left = lower_right = spread(0)
                for k in range(edges[b], edges[b + 1], WIDTH):
                    upper, lower = _at(bins, i, k), _at(bins, i + 1, k)
                    left, right = conjugate(_at(bins, j, k)), conjugate(_at(bins, j + 1, k))
                    upper_left += upper * left
                    upper_right += upper * right
                    lower_left += lower * left
                    lower_right += lower * right
                sums = total(upper_left), total(upper_right), total(lower_left), total(lower_right)
                for at in range(4):
                    entry = complex(share * sums[at].real, share * sums[at].imag)
                    out[b, i + at // 2, j + at % 2] = entry
                    out[b, j + at % 2, i + at // 2] = entry.conjugate()


@subroutine
def regress(bins: Real, wave: Real, edges: Integers, sums: Complex, energy: Real) -> None:
    """Fill in each band's sums of z conj(wave), (B, 2N), and of |wave|^2, (B,)."""
    for b in range(len(sums)):
        power = spread(0)
        for i in range(0, len(bins), 2):
            power = upper = lower = spread(0)
            for k in range(edges[b], edges[b + 1], WIDTH):
                own = conjugate(_at(wave, 0, k))
                power += conjugate(own) * own
                upper += _at(bins, i, k) * own
                lower += _at(bins, i + 1, k) * own
            sums[b, i], sums[b, i + 1] = total(upper), total(lower)
        energy[b] = total(power).real


@subroutine
def subtract(bins: Real, responses: Complex, sign: float, wave: Real, edges: Integers) -> None:
    """Take `wave` times `sign` times one response for each band, (B, 2N), out of the bins."""
    size = bins.shape[1]
    for b in range(len(responses)):
        for i in range(len(bins)):
            gain = spread(responses[b, i]) * sign
            for k in range(edges[b], edges[b + 1], WIDTH):
                rest = _at(bins, i, k) - _at(wave, 0, k) * gain
                store(bins, i * size + k, i * size + size // 2 + k, rest)


@subroutine
def combine(bins: Real, filters: Complex, edges: Integers, gains: Real, out: Real) -> None:
    """Fill `out`, (length + 1,), with the Hartley transform of gain * filter^H z.

    There is a filter for each band, (B, 2N), and a gain for each of the first bins.
    """
    weights = np.empty(len(bins), np.complex64)
    used = min(len(gains), edges[-1]) // WIDTH * WIDTH
    unused = out[used : len(out) - used]
    for k in range(len(unused)):
        unused[k] = 0
    for b in range(len(filters)):
        for i in range(len(bins)):
            weights[i] = filters[b, i].conjugate()
        for k in range(edges[b], min(edges[b + 1], used), WIDTH):
            upper = lower = spread(0)
            for i in range(0, len(bins), 2):
                upper += _at(bins, i, k) * weights[np.uint64(i)]
                lower += _at(bins, i + 1, k) * weights[np.uint64(i + 1)]
            gain = load(gains, k, k)  # in both parts
            store_hartley(out, len(out) - 1, k, (upper + lower) * (gain + conjugate(gain)) * 0.5)


@subroutine
def _at(bins: Real, row: int, first: int) -> Lanes:
    size = bins.shape[1]
    return load(bins, row * size + first, row * size + (size >> 1) + first)
