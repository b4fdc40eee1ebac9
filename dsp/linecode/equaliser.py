"""The linear MMSE equaliser for a line code in coloured noise.

FM0 and Miller are rows of *cells*, +-+- or its negative, at one cell in T samples. A cell's
spectrum is much wider than 1 / T. So frequencies that are 1 / T apart carry the same information,
and a noisy one can be given up with no intersymbol interference. With the code's spectrum P(nu),
and a signal to noise density gamma(nu) for a waveform of amplitude 1:

    folded(nu) = sum_m P(nu + m / T) gamma(nu + m / T)
    filter(nu) = gamma(nu) T / (1 + folded(nu)),     before the demodulator's own matched filter
    1 + SINR of a cell = 1 / mean(1 / (1 + folded))
"""

import math
from functools import lru_cache

import numpy as np

from dsp.arrays import Integers, Real
from dsp.jit import subroutine

_GRID = 64  # frequencies in each 1 / T; a power of 2
_LOBES = 4  # of a chip's spectrum, which hold 96 % of the power


class Equaliser:
    """For one chip length, and a DFT of `length` whose bands start at the bins `edges`, (B + 1,).

    Attributes:
        power: (B,), the mean of P in each band.
        share: (B,), the part of the code's power that lies in each band.
        bins: How many of the DFT's bins the code needs.
        grid: P on a grid of frequencies, and the band of each, for `fill_gains` and `chip_sinr`.
        step: Of that grid, from one bin to the next.
        chips: In a cell, which lasts `cell` samples.
    """

    def __init__(self, chip_samples: float, cycles: int, length: int, edges: Integers) -> None:
        self.chips = max(cycles, 2)
        self.cell = self.chips * chip_samples
        highest = min(edges.item(-1) / length, _LOBES / chip_samples)
        frequencies, spectrum = _on_grid(chip_samples, self.chips, math.ceil(highest * self.cell))
        spectrum = spectrum * (frequencies <= highest)
        self.grid = spectrum, edges[1:-1].searchsorted(frequencies * length)
        self.step = _GRID * self.cell / length
        sums = np.concatenate(([0], spectrum.cumsum())) / (_GRID * self.cell)
        below = np.interp(edges * self.step, np.arange(len(sums)), sums)
        self.share = 2 * (below[1:] - below[:-1])
        self.power = self.share / (edges[1:] - edges[:-1]) * (length / 2)
        self.peak_power = float(self.power.max())
        self.bins = min(int(highest * length), edges.item(-1))


@subroutine
def chip_sinr(spectrum: Real, band: Integers, chips: int, density: Real) -> float:
    """Return the SINR over one chip, for gamma in each band, (B,)."""
    cell = 1 / _errors(spectrum, band, density, np.empty(_GRID)) - 1
    # A chip's SINR counts the noise of both I and Q, as that of a complex symbol would.
    return cell / (2 * chips)


@subroutine
def fill_gains(
    spectrum: Real, band: Integers, cell: float, step: float, density: Real, gains: Real
) -> None:
    """Fill `gains` with T / (1 + folded) for the first bins of the DFT."""
    errors = np.empty(_GRID)
    _errors(spectrum, band, density, errors)
    for k in range(len(gains)):
        gains[k] = cell * errors[np.int32(k * step) & (_GRID - 1)]


@subroutine
def _errors(spectrum: Real, band: Integers, density: Real, out: Real) -> float:
    """Fill `out`, (_GRID,), with 1 / (1 + folded), and return its mean."""
    total = 0.0
    for i in range(_GRID):
        folded = 0.0
        for lobe in range(0, len(spectrum), _GRID):
            up, down = lobe + i, lobe + _GRID - 1 - i
            folded += spectrum[up] * density[band[up]] + spectrum[down] * density[band[down]]
        out[i] = 1 / (1 + folded)
        total += out[i]
    return total / _GRID


@lru_cache(maxsize=64)
def _on_grid(chip_samples: float, chips: int, lobes: int) -> tuple[Real, Real]:
    frequencies = (np.arange(_GRID * lobes) + 0.5) / (_GRID * chips * chip_samples)
    return frequencies, cell_spectrum(frequencies, chip_samples, chips)


def cell_spectrum(frequencies: Real, chip_samples: float, chips: int) -> Real:
    """Return P, whose integral over both sides is 1, for cells of independent signs."""
    turns = np.outer(frequencies * chip_samples + 0.5, np.arange(chips))
    comb = np.abs(np.exp(2j * np.pi * turns).sum(axis=1)) ** 2
    return chip_samples / chips * np.sinc(frequencies * chip_samples) ** 2 * comb
