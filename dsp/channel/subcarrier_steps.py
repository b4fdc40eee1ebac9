"""The steps of `SubcarrierEstimator`, as kernels."""

import math

import numpy as np

from dsp.arrays import Complex, Integers, Real
from dsp.channel.rank_one import fit_each
from dsp.jit import kernel, subroutine
from dsp.linear_algebra import multiply, reject_strong, squared_norm

_QUIET_SPREAD = 10.0  # eigenvalues within this factor of the lower quartile are thermal noise
_OWN_RESIDUE = 1e-4  # of a tag's power, that its clock error and its aliases put beside its bin
_STEADY = 0.3  # an ambient that is less like the last one says nothing of the receiver's phase
DELAY_STEP = 0.25  # samples
DELAY_SLACK = 2.0  # samples beyond the expected range, for the error of the frame's timing
_DELAY_MEMORY = 0.85  # per block, so that the votes span most of the subcarriers
_DELAY_VOTE = 2.0  # the most that one block counts, so that the beacon's jitter is averaged
_DELAY_STIFFNESS = 4.0  # 1 / the variance of twice a subcarrier's phase from block to block


@kernel
def follow_phase(
    windows: Complex, taper: Real, leakage: Complex, rotation: Complex, tapered: Real
) -> None:
    """Update `leakage` and `rotation`, and fill `tapered`, (beams, 2N, T), turned back by it.

    Each receiver's phase is followed by its leakage, since I and Q's covariance turns with it.
    """
    beams, antennas, length = windows.shape
    for n in range(antennas):
        beat, power = 0j, 0.0
        for p in range(beams):
            real = imag = 0.0
            for t in range(length):
                real += taper[t] * windows[p, n, t].real
                imag += taper[t] * windows[p, n, t].imag
            beat += complex(real, imag) * leakage[p, n].conjugate()
            leakage[p, n], power = complex(real, imag), power + real * real + imag * imag
        if abs(beat) > _STEADY * power:
            rotation[n, 0] *= beat * (1 / abs(beat))
        back = rotation[n, 0].conjugate()
        for p in range(beams):
            row, i, q = windows[p, n], tapered[p, n], tapered[p, antennas + n]
            for t in range(length):
                value = row[t] * back
                i[t], q[t] = taper[t] * value.real, taper[t] * value.imag


@kernel
def quiet_variance(
    levels: Real, directions: Real, latest: Real, least: float
) -> tuple[float, float]:
    """Compare `latest`, (beams, 2N, 2N), with the eigendecomposition of its running mean.

    Returns its mean along the directions of thermal noise, and by how much it is below the running
    mean, as the mean ratio over all directions.
    """
    beams, size = levels.shape
    total = fall = quiet = live = 0.0
    for p in range(beams):
        dead = 0  # such a channel has no noise either
        for k in range(size):
            dead += not levels[p, k] > 1e-12 * levels[p, size - 1]
        for k in range(dead, size):
            shown = 0.0
            for i in range(size):
                for j in range(size):
                    shown += directions[p, i, k] * latest[p, i, j] * directions[p, j, k]
            fall, live = fall + levels[p, k] / (shown + least), live + 1
            if levels[p, k] <= _QUIET_SPREAD * levels[p, dead + (size - dead - 1) // 4]:
                total, quiet = total + shown, quiet + 1
    return total / max(quiet, 1.0), fall / max(live, 1.0)


@kernel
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


@kernel
def predict(matrices: Complex, pilots: Complex, weights: Real, out: Real, traces: Real) -> None:
    """Fill in the weighted bins that `matrices` would give, and the sum of each tag's weights."""
    tags, beams, size = out.shape
    antennas, model = size // 2, np.empty(size)
    for k in range(tags):
        traces[k] = 0
        for p in range(beams):
            for n in range(antennas):
                entry = 0j
                for m in range(antennas):
                    entry += matrices[k, n, m] * pilots[m, p]
                model[n], model[antennas + n] = entry.real, entry.imag
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += weights[k, p, i, j] * model[j]
                out[k, p, i] = total
                traces[k] += weights[k, p, i, i]


@kernel
def weigh(
    spectra: Complex, cycles: Integers, turns: Complex, local: Complex, used: Integers,
    floor: float, edge: float, heard: Complex, weights: Real, kept: Real,
) -> None:  # fmt: skip
    """Weight each tag's bin under each beam with floor * R^-1, whose eigenvalues are 0 to 1.

    Fills in the result `heard`, (M, N, 2N), the real part of the `weights`, (M, N, 2N, 2N), and
    their mean eigenvalue `kept`, (M,).
    """
    tags, beams, size = heard.shape
    bin_, weight = np.empty(size, np.complex128), np.empty((size, size), np.complex128)
    for k in range(tags):
        trace = 0.0
        for p in range(beams):
            for i in range(size):
                bin_[i] = spectra[p, i, cycles[k]] * (1j * turns[k, p])
            least = max(floor, _OWN_RESIDUE * squared_norm(bin_))
            reject_strong(local[p, used[k]], least, edge, weight)
            multiply(weight, bin_, heard[k, p])
            for i in range(size):
                trace += weight[i, i].real
                for j in range(size):
                    weights[k, p, i, j] = weight[i, j].real
        kept[k] = max(trace / (beams * size), 1e-3)


@kernel
def undo_delays(
    heard: Complex, frequencies: Real, floor: float, usual: Real, votes: Real, out: Real
) -> None:
    """Fill `out` with each tag's bins, turned so that they are real, and update the `votes`.

    One block gives the phase only up to a half turn. The subcarrier changes from frame to frame
    while the delay stays, which settles that.
    """
    tags, beams, size = heard.shape
    for k in range(tags):
        evidence = 0j
        for p in range(beams):
            for i in range(size):
                evidence += heard[k, p, i] * heard[k, p, i] * (0.5 / floor)
        vote = evidence * (1 / max(abs(evidence) / _DELAY_VOTE, 1.0))
        angle = 2 * np.pi * frequencies[k]
        turn, step = _phasor(-angle * DELAY_SLACK), _phasor(angle * DELAY_STEP)
        best, most = turn, -np.inf
        for d in range(len(usual)):
            votes[k, d] = _DELAY_MEMORY * votes[k, d] + (vote * turn * turn).real
            if votes[k, d] + usual[d] > most:
                best, most = turn, votes[k, d] + usual[d]
            turn *= step
        rest = evidence * best * best + _DELAY_STIFFNESS
        best *= _phasor(-0.5 * math.atan2(rest.imag, rest.real))
        for p in range(beams):
            for i in range(size):
                out[k, p, i] = (heard[k, p, i] * best).real


@subroutine
def _phasor(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


@kernel
def update_covariances(
    spectra: Complex, cycles: Integers, bins: Integers, nearness: Real, weight: float,
    local: Complex, wide: Real,
) -> None:  # fmt: skip
    """Move `local`, (beams, K, 2N, 2N), by `weight` toward the covariance beside each subcarrier.

    `nearness`, (K, bins), weights the `bins` of `spectra`. The tags at the bins `cycles` are taken
    out first. The real covariance over all those bins is added to `wide`, (beams, 2N, 2N).
    """
    beams, size, length = spectra.shape
    occupied, totals = np.empty(length + 1), np.empty(len(nearness))
    for at in range(length + 1):
        occupied[at] = 0
    for k in range(len(cycles)):
        occupied[cycles[k]] = 1
        occupied[min(3 * cycles[k], length)] = 1  # a square wave's third harmonic
    free = 0.0
    for k in range(len(totals)):
        free = totals[k] = 0.0
        for b in range(len(bins)):
            free += 1 - occupied[bins[b]]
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


@kernel
def fill_rank_one(
    weighted: Real, weights: Real, matrices: Complex, pilots: Complex, despread: Complex,
    reciprocal: bool, rounds: int,
) -> Complex:  # fmt: skip
    """Repeat: responses = weighted + (I - weights) @ (the rank-one fit's), in each beam."""
    tags, beams, size = weighted.shape
    antennas, model = size // 2, np.empty(size)
    for _ in range(rounds):
        backward, forward = fit_each(matrices, reciprocal)
        matrices = np.zeros(matrices.shape, np.complex128)
        for k in range(tags):
            for p in range(beams):
                lit = 0j
                for n in range(antennas):
                    lit += forward[k, n] * pilots[n, p]
                for n in range(antennas):
                    entry = lit * backward[k, n]
                    model[n], model[antennas + n] = entry.real, entry.imag
                for n in range(antennas):
                    real, imag = weighted[k, p, n], weighted[k, p, antennas + n]
                    real, imag = real + model[n], imag + model[antennas + n]
                    for i in range(size):
                        real -= weights[k, p, n, i] * model[i]
                        imag -= weights[k, p, antennas + n, i] * model[i]
                    for m in range(antennas):
                        matrices[k, n, m] += complex(real, imag) * despread[p, m]
    return matrices
