"""The steps by which `SubcarrierEstimator` gets from the windows to the tags, as kernels."""

import math

import numpy as np

from dsp.arrays import Complex, Flags, Integers, Real
from dsp.channel.rank_one import fit_each
from dsp.channel.tracking import is_jump
from dsp.jit import kernel, matrix_kernel, subroutine
from dsp.linear_algebra import dot, multiply, reject_strong, squared_norm

_FORGETTING = 0.95  # of a prediction, so that a part which is never measured cannot grow
_OWN_RESIDUE = 1e-4  # of a tag's power, that its clock error and its aliases put beside its bin
_STEADY = 0.3  # an ambient that is less like the last one says nothing of the receiver's phase
DELAY_STEP = 0.25  # samples
DELAY_SLACK = 2.0  # samples beyond the expected range, for the error of the frame's timing
_DELAY_MEMORY = 0.85  # per block, so that the votes span most of the subcarriers
_DELAY_VOTE = 2.0  # the most that one block counts, so that the beacon's jitter is averaged
_DELAY_STIFFNESS = 4.0  # 1 / the variance of twice a subcarrier's phase from block to block


@kernel
def follow_phase(
    windows: Complex, taper: Real, leakage: Complex, rotation: Complex, predicted: Complex,
    tapered: Real,
) -> float:  # fmt: skip
    """Update `leakage` and `rotation`, and fill `tapered`, (beams, 2N, T), turned back by it.

    Each receiver's phase is followed by its leakage, since I and Q's covariance turns with it.
    `predicted`, (M, N, N), is turned back by the last rotation. Returns the leakage's mean power
    in I or Q.
    """
    (beams, antennas, length), mean = windows.shape, 0.0
    for n in range(antennas):
        for k in range(len(predicted)):
            for m in range(antennas):
                predicted[k, n, m] *= rotation[n, 0].conjugate()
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
        back, mean = rotation[n, 0].conjugate(), mean + power / (2 * beams * antennas)
        for p in range(beams):
            row, i, q = windows[p, n], tapered[p, n], tapered[p, antennas + n]
            steady = leakage[p, n] * (1 / np.pi)  # without it, single precision is enough
            for t in range(length):
                value = (row[t] - steady) * back
                i[t], q[t] = taper[t] * value.real, taper[t] * value.imag
    return mean


@matrix_kernel
def find_jumps(
    matrices: Complex, pilots: Complex, weighted: Real, weights: Real, floor: float, jumped: Flags
) -> bool:
    """Mark the tags whose `weighted` bins are nothing like their `matrices`. Tell if any is."""
    tags, beams, size = weighted.shape
    antennas, model, found = size // 2, np.empty(size), False
    for k in range(tags):
        missed = due = trace = 0.0
        for p in range(beams):
            for n in range(antennas):
                entry = 0j
                for m in range(antennas):
                    entry += matrices[k, n, m] * pilots[m, p]
                model[n], model[antennas + n] = entry.real, entry.imag
            for i in range(size):
                predicted = dot(weights[k, p, i], model)
                error, trace = weighted[k, p, i] - predicted, trace + weights[k, p, i, i]
                missed, due = missed + error * error, due + predicted * predicted
        jumped[k] = is_jump(missed, due, floor / 2 * trace)
        found |= jumped[k]
    return found


@matrix_kernel
def weigh(
    spectra: Complex, cycles: Integers, used: Integers, frequencies: Real, starts: Real,
    delay: float, local: Complex, floor: float, edge: float, heard: Complex, weights: Real,
    kept: Real,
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
            turn = _phasor(np.pi / 2 - 2 * np.pi * frequencies[used[k]] * (starts[p] - delay))
            for i in range(size):
                bin_[i] = spectra[p, i, cycles[used[k]]] * turn
            least = max(floor, _OWN_RESIDUE * squared_norm(bin_))
            reject_strong(local[p, used[k]], least, edge, weight)
            multiply(weight, bin_, heard[k, p])
            for i in range(size):
                trace += weight[i, i].real
                for j in range(size):
                    weights[k, p, i, j] = weight[i, j].real
        kept[k] = max(trace / (beams * size), 1e-3)


@matrix_kernel
def undo_delays(
    heard: Complex, used: Integers, frequencies: Real, floor: float, usual: Real, votes: Real,
    out: Real,
) -> None:  # fmt: skip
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
        angle = 2 * np.pi * frequencies[used[k]]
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


@matrix_kernel
def fill_rank_one(
    weighted: Real, weights: Real, matrices: Complex, pilots: Complex, despread: Complex,
    reciprocal: bool, rounds: int, rotation: Complex, leakage: Complex, ambient: Complex,
    backward: Complex, forward: Complex,
) -> None:  # fmt: skip
    """Replace the predicted `matrices`, (M, N, N), with the tags', of rank one where unsure.

    It repeats: responses = weighted + (I - weights) @ (the rank-one fit's), in each beam. That is
    the EM iteration for a weighted fit of rank one. The result is turned by `rotation`. `ambient`
    is filled with what it leaves of the `leakage`, and the last two with its u and v.
    """
    tags, beams, size = weighted.shape
    antennas, model = size // 2, np.empty(size)
    for done in range(rounds):
        fit_each(matrices, reciprocal, backward, forward)
        for k in range(tags):
            for n in range(antennas):
                for m in range(antennas):
                    matrices[k, n, m] = 0
            for p in range(beams):
                lit = 0j
                for n in range(antennas):
                    lit += forward[k, n] * pilots[n, p]
                lit *= 1.0 if done else _FORGETTING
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
    for n in range(antennas):
        for m in range(antennas):
            entry = 0j
            for p in range(beams):
                entry += leakage[p, n] * despread[p, m] * (1 / np.pi)
            for k in range(tags):
                matrices[k, n, m] *= rotation[n, 0]
                entry -= 0.5 * matrices[k, n, m]  # a square wave is on for half of the time
            ambient[n, m] = entry
    fit_each(matrices, reciprocal, backward, forward)
