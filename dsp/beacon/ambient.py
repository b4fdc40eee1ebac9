"""Subtract the ambient from a stretch of carrier."""

import math

import numpy as np

from dsp.arrays import Real
from dsp.jit import kernel, subroutine

_LEAST_WINDOW = 512
# The line codes have no DC, so a tag's mean over so many chips is steady. A longer window would
# not follow a fan.
_WINDOW_CHIPS = 24
_COHERENT = 0.99  # an ambient that is less steady shows noise, not a carrier offset
_IMPULSE = 16.0  # times the mean power. Real Gaussian noise passes it once in 16,000 samples.


def drift_windows(samples: int, slowest_chip_samples: float) -> int:
    """Count the windows in which the ambient of a turn is measured."""
    return max(1, int(samples // max(_LEAST_WINDOW, _WINDOW_CHIPS * slowest_chip_samples)))


@kernel
def subtract_ambient(parts: Real, windows: int) -> float:
    """Remove what is constant or slow from a `stacked` envelope, (2N, n) float32, in place.

    The slots give the ambient H_U f only to the accuracy of a weak tag's estimate, and it moves
    on after them. So it is measured again here, as a line through the means of `windows` equal
    parts. Returns how fast it turns, in cycles a sample, or 0 where that cannot be told.
    """
    antennas, i, q = len(parts) // 2, np.empty(windows), np.empty(windows)
    along = across = power = 0.0
    for n in range(antennas):
        remove_drift(parts[n], i)
        remove_drift(parts[antennas + n], q)
        # The first and last windows hold the guards, in which the tags are off.
        for w in range(1, windows - 2):
            along += i[w] * i[w + 1] + q[w] * q[w + 1]
            across += i[w] * q[w + 1] - q[w] * i[w + 1]
            power += i[w] * i[w] + q[w] * q[w]
    if not along * along + across * across > (_COHERENT * power) * (_COHERENT * power):
        return 0.0
    return math.atan2(across, along) / (2 * np.pi) * windows / parts.shape[1]


@kernel
def blank_impulses(parts: Real) -> None:
    """Zero the samples of `parts`, (2N, n) without the ambient, that stand far out of the rest.

    A spark is in every band and comes from a new direction each time, so no filter can reject it.
    """
    power, total = np.empty(parts.shape[1], np.float32), np.float32(0)
    for t in range(len(power)):
        power[t] = 0
    for n in range(0, len(parts), 2):
        first, second = parts[n], parts[n + 1]
        for t in range(len(power)):
            power[t] += first[t] * first[t] + second[t] * second[t]
    for t in range(len(power)):
        total += power[t]
    limit, count = np.float32(_IMPULSE * total / len(power)), np.int32(0)
    for t in range(len(power)):  # counting runs on vectors, and mostly finds none
        count = np.int32(count + (power[t] > limit))
    for t in range(len(power) if count else 0):
        if power[t] > limit:
            for n in range(len(parts)):
                parts[n, t] = 0


@subroutine
def remove_drift(signal: Real, means: Real) -> None:
    """Fill `means`, (windows,), and subtract the broken line through them from `signal`."""
    size, windows = len(signal), len(means)
    for w in range(windows):
        part = signal[w * size // windows : (w + 1) * size // windows]
        # About its first sample, a sum in single precision loses nothing to the leakage.
        origin, total = part[0] if len(part) else np.float32(0), np.float32(0)
        for t in range(len(part)):
            total += part[t] - origin
        means[w] = origin + total / max(len(part), 1)
    pitch = size / windows
    for w in range(max(1, windows - 1)):
        first = 0 if w == 0 else int((w + 0.5) * pitch)
        last = size if w >= windows - 2 else int((w + 1.5) * pitch)
        slope = (means[min(w + 1, windows - 1)] - means[w]) / pitch
        level = np.float32(means[w] + slope * (first + 0.5 - (w + 0.5) * pitch))
        part, rise = signal[first:last], np.float32(slope)
        for t in range(len(part)):
            part[t] -= level + rise * np.float32(np.int32(t))
