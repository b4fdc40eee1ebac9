"""How `SubcarrierEstimator` measures the disturbance between the tags' subcarriers, as kernels."""

import numpy as np

from dsp.arrays import Complex, Integers, Real
from dsp.jit import kernel, matrix_kernel
from dsp.linear_algebra import diagonalise, dot, squared_norm

_QUIET_SPREAD = 10.0  # eigenvalues within this factor of the lower quartile are thermal noise
_ROUGHLY = 1e-3  # for `diagonalise`: directions matter only as far as their levels differ widely


@kernel
def update_covariances(
    spectra: Complex, cycles: Integers, used: Integers, bins: Integers, nearness: Real,
    weight: float, local: Complex, wide: Real,
) -> None:  # fmt: skip
    """Move `local`, (beams, K, 2N, 2N), by `weight` toward the covariance beside each subcarrier.

    `nearness`, (K, bins), weights the `bins` of `spectra`. The tags on the subcarriers `used` are
    taken out first. The real covariance over all those bins is added to `wide`, (beams, 2N, 2N).
    """
    beams, size, length = spectra.shape
    occupied, totals = np.empty(length + 1), np.empty(len(nearness))
    for at in range(length + 1):
        occupied[at] = 0
    for k in range(len(used)):
        occupied[cycles[used[k]]] = 1
        occupied[min(3 * cycles[used[k]], length)] = 1  # a square wave's third harmonic
    free = 0.0
    for b in range(len(bins)):
        free += 1 - occupied[bins[b]]
    for k in range(len(totals)):
        totals[k] = 0.0
        for b in range(len(bins)):
            totals[k] += nearness[k, b] * (1 - occupied[bins[b]])
    rest, outer = np.empty(size, np.complex128), np.empty(size * size, np.complex128)
    flat = local.reshape(beams, len(totals), size * size)
    for p in range(beams):
        for k in range(len(totals)):
            for i in range(len(outer)):
                flat[p, k, i] = complex(
                    (1 - weight) * flat[p, k, i].real, (1 - weight) * flat[p, k, i].imag
                )
        for b in range(len(bins)):
            at = bins[b]
            if occupied[at]:
                continue
            # Under a Hann window a tone has -1/2 of its size in the bin to each side. Taking that
            # out also takes out a part of the noise.
            below, above = occupied[at - 1] / 2, occupied[at + 1] / 2
            scale = 4.0 if below and above else 12 / 7 if below or above else 1.0
            for i in range(size):
                beside = below * spectra[p, i, at - 1] + above * spectra[p, i, at + 1]
                rest[i] = spectra[p, i, at] + beside
            for i in range(size):
                for j in range(size):
                    outer[i * size + j] = rest[i] * rest[j].conjugate()
                    wide[p, i, j] += scale / free * outer[i * size + j].real
            for k in range(len(totals)):
                share = weight * scale * nearness[k, b] / totals[k]
                if share > 0:
                    for i in range(len(outer)):
                        flat[p, k, i] += complex(share * outer[i].real, share * outer[i].imag)


@matrix_kernel
def quiet_variance(mean: Real, latest: Real, weight: float, least: float) -> tuple[float, float]:
    """Move the running `mean`, (beams, 2N, 2N), toward `latest`, and compare the two.

    Returns the latter's mean along the directions of thermal noise, and by how much it is below the
    running mean, as the mean ratio over all directions.
    """
    beams, size, _ = mean.shape
    levels, directions = np.empty((size, size)), np.empty((size, size))
    total = fall = quiet = live = 0.0
    for p in range(beams):
        for i in range(size):
            for j in range(size):
                mean[p, i, j] += weight * (latest[p, i, j] - mean[p, i, j])
                levels[i, j], directions[i, j] = mean[p, i, j], i == j
        diagonalise(levels, directions, size, _ROUGHLY)
        largest, dead, quartile = 0.0, 0, 0.0
        for k in range(size):
            largest = max(largest, levels[k, k])
        for k in range(size):
            dead += not levels[k, k] > 1e-12 * largest  # such a channel has no noise either
        for k in range(size):
            below = 0
            for other in range(size):
                below += levels[other, other] < levels[k, k]
            if below <= dead + (size - dead - 1) // 4:
                quartile = max(quartile, levels[k, k])
        for k in range(size):
            if levels[k, k] > 1e-12 * largest:
                shown = 0.0
                for i in range(size):
                    shown += directions[k, i] * dot(latest[p, i], directions[k])
                fall, live = fall + levels[k, k] / (shown + least), live + 1
                if levels[k, k] <= _QUIET_SPREAD * quartile:
                    total, quiet = total + shown, quiet + 1
    return total / max(quiet, 1.0), fall / max(live, 1.0)


@matrix_kernel
def phase_variance(leakage: Complex, rotation: Complex, wide: Real, quiet: float) -> float:
    """Return the variance of one bin across the leakage, less the `quiet`, over its power."""
    beams, antennas = leakage.shape
    along, shown, total = np.empty(2 * antennas), 0.0, 0.0
    for p in range(beams):
        power = squared_norm(leakage[p]) / np.pi**2 + 1e-300
        for n in range(antennas):
            value = leakage[p, n] * rotation[n, 0].conjugate()
            along[n], along[antennas + n] = -value.imag / np.pi, value.real / np.pi
        for i in range(len(along)):
            for j in range(len(along)):
                shown += along[i] * wide[p, i, j] * along[j] / power
        total += power
    return max((shown - beams * quiet) / total, 0.0)
