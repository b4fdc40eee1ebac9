"""What one block's estimate says of the noise, the antennas and the tags' presence."""

import math
from typing import NamedTuple

import numpy as np

from dsp.arrays import Complex, Flags, Integers, Real
from dsp.channel.least_squares import Estimate
from dsp.jit import matrix_kernel
from dsp.linear_algebra import squared_norm

_NOISE_SMOOTHING = 0.2  # per block, since one block measures the noise only roughly
_NOISE_JUMP = 2.0  # a change by more than this factor is believed at once
_DEAD = 1e-4  # a channel that hears this much less of the pilots than the mean is dead
_ALIKE = 0.95  # the overlap of two tags' matrices beyond which no beam tells them apart
_TWINS = 0.9  # the same for the part of it that is in phase, which real symbols cannot part either
_THRESHOLD_DECAY = 0.9  # the part of a tag's `least_strength` that is left after a block


class Levels(NamedTuple):
    """The tags' gains, the leakage and the noise in one block, and what they decide."""

    strength: Real  # (M,), |u|^2 |v|^2
    present: Flags  # (M,)
    weakest: float  # the least strength of a tag that is present, or of any if none is
    loudest_ambient: float  # the largest squared norm of a row of the ambient
    mean_noise: float
    noise_rise: float  # the factor by which the noise changed in this block
    dead_antenna: bool
    same_channel: bool  # two tags look alike both ways
    twins: Integers | None  # (M,), the first tag that each one also matches in phase, if any does


class PresenceDetector:
    """Smooths the noise over blocks, and tests each tag against it."""

    def __init__(self, antennas: int, tags: int, *, reciprocal: bool) -> None:
        self.noise = np.zeros(antennas)  # the variance of one sample, (N,); zero to start afresh
        self.covariance = np.zeros((antennas, antennas), np.complex128)  # the same, as a matrix
        self.least_strength = np.zeros(tags)  # that a tag must pass to count as present
        # Noise alone passes this |u v^T|^2, in units of an entry's error variance, about once
        # in 10^4 blocks. The largest singular value of an N x N noise matrix is near 2 sqrt(N).
        root = math.sqrt(antennas)
        self._threshold = (math.sqrt(2) * root + 1.9 if reciprocal else 2 * root + 1.3) ** 2

    def __call__(self, estimate: Estimate, error_variance: Real) -> Levels:
        """Take in an estimate. Presence is tested against `error_variance`, (M,)."""
        noise = _update_noise(
            estimate.ambient, estimate.noise_variance, self.noise, self.covariance
        )
        strength, present = np.empty(len(error_variance)), np.empty(len(error_variance), bool)
        twins = np.empty(len(error_variance), np.int64)
        weakest, same_channel, paired = _test_tags(
            estimate.channels, estimate.forward, error_variance, self._threshold,
            self.least_strength, strength, present, twins,
        )  # fmt: skip
        return Levels(strength, present, weakest, *noise, same_channel, twins if paired else None)


@matrix_kernel
def _update_noise(
    ambient: Complex, measured: Real, noise: Real, covariance: Complex
) -> tuple[float, float, float, bool]:
    antennas = len(noise)
    heard = loudest = noisiest = before = 0.0
    for n in range(antennas):
        heard += squared_norm(ambient[n]) / antennas
        loudest = max(loudest, squared_norm(ambient[n]))
        noisiest = measured[n] if measured[n] > noisiest else noisiest
        before += noise[n]
    # Without any noise, what is left is the rounding of single-precision samples.
    least = 1e-15 * heard + 1e-30
    fresh, total, dead = np.empty(antennas), 0.0, False
    for n in range(antennas):
        level = measured[n]
        if squared_norm(ambient[n]) < _DEAD * heard:
            level, dead = noisiest, True
        fresh[n] = level if level > least else least
        total += fresh[n]
    rise = total / before if before else 1.0
    weight = _NOISE_SMOOTHING if before and 1 / _NOISE_JUMP < rise < _NOISE_JUMP else 1.0
    for n in range(antennas):
        noise[n] = (1 - weight) * noise[n] + weight * fresh[n]
        covariance[n, n] = noise[n]
    return loudest, ((1 - weight) * before + weight * total) / antennas, rise, dead


@matrix_kernel
def _test_tags(
    backward: Complex, forward: Complex, error_variance: Real, threshold: float,
    least_strength: Real, strength: Real, present: Flags, twins: Integers,
) -> tuple[float, bool, bool]:  # fmt: skip
    """Fill the last three. Return `Levels.weakest` and `same_channel`, and if any are twins."""
    tags, antennas = backward.shape
    weakest = faintest = np.inf
    same_channel = paired = False
    for k in range(tags):
        strength[k] = squared_norm(backward[k]) * squared_norm(forward[k])
        least_strength[k] *= _THRESHOLD_DECAY
        present[k] = (
            strength[k] > least_strength[k] and not strength[k] <= threshold * error_variance[k]
        )
        faintest, twins[k] = min(faintest, strength[k]), k
        if not present[k]:
            continue
        weakest = min(weakest, strength[k])
        for other in range(k if antennas > 1 else 0):
            back = forth = 0j
            for n in range(antennas):
                back += backward[k, n] * backward[other, n].conjugate()
                forth += forward[k, n] * forward[other, n].conjugate()
            overlap, most = back * forth, strength[k] * strength[other]
            along, across = overlap.real * overlap.real, overlap.imag * overlap.imag
            # With two antennas, tags that look alike are the rule and no fault.
            same_channel |= present[other] and antennas > 2 and along + across > _ALIKE * most
            if present[other] and twins[k] == k and along > _TWINS * most:
                twins[k], paired = twins[other], True
    return weakest if weakest < np.inf else faintest, same_channel, paired
