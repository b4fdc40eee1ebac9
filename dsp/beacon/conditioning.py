"""Undo the receiver's DC offset, IQ image and carrier offset, and bring the carrier to 0 Hz."""

import math
from functools import cache

import numpy as np

from dsp.arrays import Complex, Integers, Real, unstacked
from dsp.beacon.layout import Layout
from dsp.jit import kernel

_TABLE = 512  # samples of the mixer that are made at a time, and so stay in the nearest cache


class Conditioner:
    """Turns captured samples into the complex envelope about the reader's own carrier.

    With the carrier off DC, the pilots have no mean and E[y^2] = 0. What the samples show of
    these two is therefore the DC offset, and the image in y = x + image * conj(x). The image of
    the leakage is about as strong as a tag. With the carrier on DC neither can be measured.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._dc = np.zeros(layout.antennas, np.complex64)
        self._image = np.zeros(layout.antennas, np.complex64)
        self._carrier = layout.carrier_cycles / layout.block_samples
        self.carrier_offset = 0.0  # cycles a sample by which the leakage was seen to turn

    def measure(self, pilots: Complex) -> None:
        """Learn the DC offset and the image from stretches of steady pilots, (parts, N, n)."""
        if self._layout.carrier_cycles:
            pilots = np.ascontiguousarray(pilots, np.complex64)
            _measure(pilots, _taper(pilots.shape[2]), self._dc, self._image)

    def correct_offset(self, remaining: float) -> None:
        """Take in a turn of the leakage, in cycles a sample, that the last block still showed."""
        self.carrier_offset += remaining

    def __call__(self, samples: Complex, start: int) -> Complex:
        """Return the envelope of `samples`, (N, n), which begin at sample `start` of a block."""
        return unstacked(self._stacked(np.ascontiguousarray(samples), 0, samples.shape[1], start))

    def part(self, block: Complex, start: int, stop: int) -> Complex:
        """Return the envelope of a part of `block`, (N, n), which must be contiguous."""
        out = np.empty((len(block), stop - start), np.complex64)
        _interleave(self._stacked(block, start, stop, start), out)
        return out

    def stacked(self, block: Complex, start: int, stop: int) -> Real:
        """Return `part` with I above Q, (2N, n) float32."""
        return self._stacked(block, start, stop, start)

    def _stacked(self, samples: Complex, start: int, stop: int, place: int) -> Real:
        out = np.empty((2 * len(samples), stop - start), np.float32)
        frequency = self._carrier + self.carrier_offset
        _condition(samples, start, self._dc, self._image, frequency, place, out)
        return out


def peak(block: Complex, start: int, stop: int) -> float:
    """Return the largest |I| or |Q| in a part of `block`, (N, n), or inf if one is not finite."""
    return _peak(block.view(np.int32), 2 * start, 2 * stop)


@cache
def _taper(length: int) -> Real:
    """A window of unit sum, whose side lobes keep the leakage out of the means."""
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 4
    return (window / window.sum()).astype(np.float32)


@kernel
def _measure(pilots: Complex, taper: Real, dc: Complex, image: Complex) -> None:
    """Fill `dc` with each channel's mean, and `image` with E[y^2] / 2 E[|y|^2] about it."""
    for n in range(len(dc)):
        real = imag = np.float32(0)
        for p in range(len(pilots)):
            row = pilots[p, n]
            for t in range(len(taper)):
                real += taper[t] * row[t].real
                imag += taper[t] * row[t].imag
        real, imag = np.float32(real / len(pilots)), np.float32(imag / len(pilots))
        ii = qq = iq = np.float32(0)
        for p in range(len(pilots)):
            row = pilots[p, n]
            for t in range(len(taper)):
                i, q = row[t].real - real, row[t].imag - imag
                ii += taper[t] * i * i
                qq += taper[t] * q * q
                iq += taper[t] * i * q
        power = ii + qq + 1e-30
        dc[n], image[n] = complex(real, imag), complex((ii - qq) / (2 * power), iq / power)


@kernel
def _condition(
    samples: Complex, start: int, dc: Complex, image: Complex, frequency: float, place: int,
    out: Real,
) -> None:  # fmt: skip
    size, angle = out.shape[1], -2 * np.pi * frequency
    table, mixer = np.empty(min(size, _TABLE), np.complex64), np.empty(_TABLE, np.complex64)
    step, stride = complex(math.cos(angle), math.sin(angle)), 1 + 0j
    turn = complex(math.cos(angle * place), math.sin(angle * place))
    for t in range(len(table)):
        table[t] = stride
        stride *= step
    for first in range(0, size, _TABLE):
        count, phase = min(size - first, _TABLE), np.complex64(turn)
        for t in range(count):
            mixer[t] = table[t] * phase
        for n in range(len(samples)):
            row, offset, mirror = samples[n, start + first :], dc[n], image[n]
            i, q = out[n, first:], out[len(samples) + n, first:]
            for t in range(count):
                centred = row[t] - offset
                value = (centred - mirror * centred.conjugate()) * mixer[t]
                i[t], q[t] = value.real, value.imag
        turn *= stride


@kernel
def _interleave(parts: Real, out: Complex) -> None:
    for n in range(len(out)):
        row, i, q = out[n], parts[n], parts[len(out) + n]
        for t in range(len(row)):
            row[t] = complex(i[t], q[t])


@kernel
def _peak(words: Integers, start: int, stop: int) -> float:
    # As integers, floats without their signs keep their order, and NaN comes last.
    largest = np.int32(0)
    for n in range(len(words)):
        row = words[n, start:stop]
        for t in range(len(row)):
            largest = max(largest, np.int32(row[t] & 0x7FFFFFFF))
    return float(np.int32(min(int(largest), 0x7F800000)).view(np.float32))
