"""A short cyclic frame that measures the leakage from every port, whenever it is captured.

Each antenna sends two neighbouring tones. A late start turns every tone in proportion to its
frequency, so the phase between neighbours gives the start, and no beacon is needed.
"""

import numpy as np

from dsp.arrays import Complex, Integers, Real

PROBE_SAMPLES = 1024


def probe_frame(antennas: int, power: float, carrier_offset: float) -> Complex:
    """Return the frame, (N, PROBE_SAMPLES), whose peak total power is at most `power`.

    One antenna's full scale is 1, and `carrier_offset` is in cycles a sample.
    """
    turns = _bins(antennas, carrier_offset)[..., None] * np.arange(PROBE_SAMPLES) / PROBE_SAMPLES
    tones = _amplitude(antennas, power) * np.exp(2j * np.pi * turns)
    return tones.sum(axis=1).astype(np.complex64)


def measure_leakage(samples: Complex, power: float, carrier_offset: float) -> Complex:
    """Return A, (N, N), in y = A x, up to one common phase.

    `samples`, (N, n), hold a whole number of probe frames and may start anywhere in one.
    """
    antennas = len(samples)
    period = samples.reshape(antennas, -1, PROBE_SAMPLES).mean(axis=1, dtype=np.complex128)
    tones = np.fft.fft(period)[:, _bins(antennas, carrier_offset) % PROBE_SAMPLES]
    step = np.angle(np.vdot(tones[..., 0], tones[..., 1]))
    aligned = tones * np.exp(-1j * step * np.arange(2 * antennas).reshape(antennas, 2))
    return aligned.mean(axis=2) / (PROBE_SAMPLES * _amplitude(antennas, power))


def strongest_beam(leakage: Complex, power: float) -> Real:
    """Return a bound on each |(A f)_n|, (N,), over |f|^2 <= power and every |f_k| <= 1."""
    sizes = np.abs(leakage)
    return np.minimum(sizes.sum(axis=1), np.sqrt(power) * np.linalg.norm(sizes, axis=1))


def _bins(antennas: int, carrier_offset: float) -> Integers:
    centre = round((carrier_offset or 0.25) * PROBE_SAMPLES)
    return centre - antennas + np.arange(2 * antennas).reshape(antennas, 2)


def _amplitude(antennas: int, power: float) -> float:
    return 0.5 * min(1.0, power / antennas) ** 0.5
