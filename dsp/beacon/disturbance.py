"""What a turn holds besides its tags, in the form that the design of f and the rates needs."""

import math
from collections import deque
from functools import cache, cached_property
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from dsp.arrays import Complex, Real
from dsp.beacon.band_filters import unbiased_inverses
from dsp.beacon.bands import Bands
from dsp.jit import matrix_kernel, subroutine
from dsp.linear_algebra import diagonalise, dot, invert

_MEASUREMENTS = 3  # that the design averages
_THERMAL_BANDS = 6  # enough for a median
_ALIGNED = 0.9  # the least squared cosine at which a strong direction counts as the phase noise's
_LEAST_PATH = 0.01  # of the leakage's power; a weaker path is lost in the ambient's error
_EXACT = 1e-16  # a tolerance for `diagonalise`


class NoiseModel(NamedTuple):
    """The disturbance of one sample. The phases stand apart, because their effect follows f."""

    inverse: Complex  # of the covariance of all the rest, (N, N)
    phase: float  # the variance of a phase that multiplies all the leakage, in rad^2
    chip_phase: float  # that of each LO in `chip_phase_paths`


class Disturbance:
    """The covariance in each band of one turn, under one f.

    Args:
        bands: The turn without its ambient and its tags.
        covariances: Those of `bands`, (B, 2N, 2N).
        ambient: (N, N), with the leakage.
        precoder: f, (N,).
        span: The samples of the block that `bands` holds.
    """

    def __init__(
        self, bands: Bands, covariances: Complex, ambient: Complex, precoder: Complex, span: range
    ) -> None:
        self.bands, self.covariances, self.span = bands, covariances, span
        # Where the common phase and then each chip's phase put the leakage, (1 + L, N).
        self._paths = np.concatenate((1j * ambient[None], chip_phase_paths(ambient))) @ precoder
        self._models: dict[float, NoiseModel] = {}

    @cached_property
    def inverses(self) -> Complex:
        """An unbiased estimate of each band's inverse covariance, (B, 2N, 2N)."""
        inverses = np.empty_like(self.covariances)
        unbiased_inverses(self.covariances, self.bands.edges, inverses)
        return inverses

    @cached_property
    def thermal_variance(self) -> float:
        """The noise of one complex sample in the quietest directions of a usual band."""
        size = len(self.bands.bins)
        levels = np.linalg.eigvalsh(self.inverses[:: max(1, len(self.inverses) // _THERMAL_BANDS)])
        return 2 / median(levels[:, size - 1 - size // 4].tolist())

    def model(self, chip_samples: float, cycles: int) -> NoiseModel:
        """Return the white noise that would cost a tag with this chip as much."""
        if chip_samples not in self._models:
            share = self.bands.equaliser(chip_samples, cycles).share
            inverse = np.empty((self._paths.shape[1],) * 2, np.complex128)
            phases = _split(self.inverses, share, self._paths, self.thermal_variance / 2, inverse)
            self._models[chip_samples] = NoiseModel(inverse, *phases)
        return self._models[chip_samples]


class RecentDisturbances:
    """The last few measurements, and their mean for each length of chip."""

    def __init__(self) -> None:
        self._kept: deque[Disturbance] = deque(maxlen=_MEASUREMENTS)
        self._means: dict[float, tuple[Complex, float, float]] = {}

    def add(self, disturbance: Disturbance) -> None:
        """Take in a measurement."""
        self._kept.append(disturbance)
        self._means.clear()

    def mean(self, chip_samples: float, cycles: int) -> tuple[Complex, float, float] | None:
        """Return the covariance, (N, N), and `NoiseModel`'s phases. None without a measurement."""
        if self._kept and chip_samples not in self._means:
            models = [one.model(chip_samples, cycles) for one in self._kept]
            inverses, phases, chip_phases = zip(*models, strict=True)
            covariance = sum(inverses[1:], inverses[0]) / len(models)
            invert(covariance, 0.0)
            self._means[chip_samples] = covariance, fmean(phases), fmean(chip_phases)
        return self._means.get(chip_samples)


def chip_phase_paths(ambient: Complex) -> Complex:
    """Return how each LO's phase acts on f, (L, N, N), if each pair of channels has its own LOs.

    That is how AD9361 boards with more than two channels are built. With two or fewer, L is 0.
    """
    return _chip_masks(len(ambient)) * ambient


@cache
def _chip_masks(antennas: int) -> Complex:
    chips = np.arange(antennas) // 2
    masks = chips == np.arange(chips[-1] + 1 if chips[-1] else 0)[:, None]
    ones = np.ones((antennas, antennas))
    return 1j * np.concatenate((masks[:, :, None] * ones, masks[:, None, :] * ones))


@matrix_kernel
def _split(
    inverses: Complex, share: Real, paths: Complex, thermal: float, out: Complex
) -> tuple[float, float]:
    """Take the phase noise out of the bands' mean inverse covariance, and make the rest circular.

    Fills `out`, (N, N), with `NoiseModel.inverse`, and returns the model's two phases.
    """
    count, half = paths.shape
    size, weight = 2 * half, 0.0
    inverse, covariance = np.empty((size, size)), np.empty((size, size), np.complex128)
    for b in range(len(share)):
        weight += share[b]
    for i in range(size):
        for j in range(size):
            mean = 0.0
            for b in range(len(share)):
                mean += share[b] * inverses[b, i, j].real
            covariance[i, j] = inverse[i, j] = mean / weight
    invert(covariance, 0.0)
    # Each row's last entry tracks how much of it lies along the common phase's direction.
    basis, small = np.empty((count, size + 1)), np.empty((count, count))
    rank, power, along, across = _phase_basis(covariance, paths, basis, small)
    # Only what lies wholly within these directions counts, and so not an interferer near them.
    for a in range(rank):
        for b in range(rank):
            small[a, b] = 0
            for i in range(size):
                small[a, b] += basis[a, i] * dot(inverse[i], basis[b])
    diagonalise(small, basis, rank, _EXACT)
    common = others = 0.0
    for a in range(rank):
        level = 1 / small[a, a] - thermal
        if level > thermal:
            common += level * basis[a, size] * basis[a, size]
            others += level * (1 - basis[a, size] * basis[a, size])
            for i in range(size):
                for j in range(size):
                    covariance[i, j] -= level * basis[a, i] * basis[a, j]
    invert(covariance, 0.0)
    # The mean of the inverse over all phases is the mean of the SINR over a tag's phase.
    for i in range(half):
        for j in range(half):
            real = covariance[i, j].real + covariance[half + i, half + j].real
            imag = covariance[half + i, j].real - covariance[i, half + j].real
            out[i, j] = complex(real / 4, imag / 4)
    chip_phase = others / across if rank > 1 else 0.0
    return max(common - chip_phase * along, 0.0) / power if rank else 0.0, chip_phase


@subroutine
def _phase_basis(
    covariance: Complex, paths: Complex, basis: Real, gram: Real
) -> tuple[int, float, float, float]:
    """Fill `basis` with orthonormal rows that span the `paths`, the common phase's first.

    Returns their number, the power of the common path, and that of the chips' paths along its
    direction and across it.
    """
    (count, half), size = paths.shape, len(covariance)
    for a in range(count):
        for n in range(half):
            basis[a, n], basis[a, half + n] = paths[a, n].real, paths[a, n].imag
        basis[a, size] = 0
    first, shown = basis[0], np.empty(size)
    power = dot(first, first)
    if not power > 0:
        return 0, 0.0, 0.0, 0.0
    # The ambient's estimate is a little off the true direction, which the covariance shows.
    for i in range(size):
        shown[i] = 0
        for j in range(size):
            shown[i] += covariance[i, j].real * first[j]
    overlap, length = dot(shown, first), dot(shown, shown)
    aligned = overlap * overlap > _ALIGNED * power * length
    for i in range(size):
        first[i] = shown[i] / math.sqrt(length) if aligned else first[i] / math.sqrt(power)
    along = across = 0.0
    for a in range(1, count):
        overlap = dot(basis[a], first)
        for i in range(size):
            basis[a, i] -= overlap * first[i]
        for b in range(1, a + 1):
            gram[a - 1, b - 1] = gram[b - 1, a - 1] = dot(basis[a], basis[b])
        along, across = along + overlap * overlap, across + gram[a - 1, a - 1]
    diagonalise(gram, basis[1:], count - 1, _EXACT)
    first[size], rank = 1, 1
    for a in range(1, count):
        if gram[a - 1, a - 1] > _LEAST_PATH * power:
            for i in range(size):
                basis[rank, i] = basis[a, i] / math.sqrt(gram[a - 1, a - 1])
            rank += 1
    return rank, power, along, across
