"""Undo the receiver's DC offset, IQ image and carrier offset, and bring the carrier to 0 Hz."""

from functools import cache

import numpy as np

from dsp.arrays import Complex, Real
from dsp.jit import kernel
from dsp.link.layout import Layout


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
        self._mixer = layout.carrier.conj()
        self.carrier_offset = 0.0  # cycles a sample by which the leakage was seen to turn

    def measure(self, pilots: Complex) -> None:
        """Learn the DC offset and the image from the samples that hold the pilots, (N, n)."""
        if self._layout.carrier_cycles:
            taper = _taper(pilots.shape[1])
            dc = pilots @ taper
            centred = pilots - dc[:, None]
            power = np.maximum((centred.real**2 + centred.imag**2) @ taper, 1e-30)
            self._dc = dc.astype(np.complex64)
            self._image = ((centred * centred) @ taper / (2 * power)).astype(np.complex64)

    def correct_offset(self, remaining: float) -> None:
        """Take in a turn of the leakage, in cycles a sample, that the last block still showed."""
        self.carrier_offset += remaining
        _turn_mixer(self._layout.carrier, self.carrier_offset, self._mixer)

    def __call__(self, samples: Complex, start: int) -> Complex:
        """Return the envelope of `samples`, (N, n), which begin at sample `start` of a block."""
        out = np.empty(samples.shape, np.complex64)
        _condition(np.ascontiguousarray(samples), self._dc, self._image, self._mixer[start:], out)
        return out


@cache
def _taper(length: int) -> Real:
    """A window of unit sum, whose side lobes keep the leakage out of the means."""
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 4
    return (window / window.sum()).astype(np.float32)


@kernel
def _turn_mixer(carrier: Complex, offset: float, mixer: Complex) -> None:
    step, turn = np.exp(2j * np.pi * offset), 1 + 0j
    for t in range(len(carrier)):
        mixer[t] = np.conj(carrier[t] * turn)
        turn *= step


@kernel
def _condition(samples: Complex, dc: Complex, image: Complex, mixer: Complex, out: Complex) -> None:
    for n in range(samples.shape[0]):
        row, result, offset, mirror = samples[n], out[n], dc[n], image[n]
        for t in range(len(row)):
            centred = row[t] - offset
            result[t] = (centred - mirror * np.conj(centred)) * mixer[t]
