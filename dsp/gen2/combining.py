"""From several antennas to the one real stream that the demodulator reads.

A tag moves the samples back and forth along one direction in the space of all antennas' real and
imaginary parts. So does the leakage's phase noise, along another, and it may be the stronger.
"""

import numpy as np

from dsp.arrays import Complex, Real
from dsp.jit import kernel
from dsp.linecode.demodulator import Burst, render


def real_rows(samples: Complex | Real, step: int) -> Real:
    """Average `step` samples into one, and stack real and imaginary parts: (rows, samples).

    The first sample of each row is taken out before rounding to float32.
    """
    count = samples.shape[1] // step
    if step > 1:
        blocks = samples[:, : count * step].reshape(len(samples), count, step)
        samples = (blocks - blocks[:, :1, :1]) @ np.full(step, 1 / step, samples.dtype)
    samples = samples - samples[:, :1]
    parts = (samples.real, samples.imag) if samples.dtype.kind == "c" else (samples,)
    return np.concatenate(parts, dtype=np.float32)


def principal_directions(rows: Real, piece: int) -> Real:
    """Return unit directions (directions, rows), the one with the most movement first.

    The choice favours no waveform over another, so in white noise the demodulator's false-alarm
    rate holds for each of them. Movement slower than `piece` samples is left out.
    """
    if len(rows) == 1:
        return np.ones((1, 1), np.float32)
    moving = _without_drift(np.ascontiguousarray(rows), piece)
    return np.linalg.eigh(moving @ moving.T)[1].T[::-1].astype(np.float32)


class BurstFit:
    """The least-squares fit of a decided burst to every row."""

    def __init__(self, rows: Real, burst: Burst, piece: int) -> None:
        first = max(int(burst.edges[0]), 0)
        rows = rows[:, first : int(burst.edges[-1])]
        both = np.empty((len(rows) + 1, rows.shape[1]), np.float32)
        both[1:] = rows
        render(burst.chips, burst.edges - first, both[0])
        moving = _without_drift(both, piece)
        self._gram = moving @ moving.T

    @property
    def half_steps(self) -> Real:
        """Half of each row's step from chip 0 to chip 1."""
        return self._gram[0, 1:] / (2 * self._gram[0, 0])

    def best_direction(self) -> Real:
        """Return the combiner with the least squared error, which nulls what interferes."""
        covariance = self._gram[1:, 1:]
        loading = 1e-9 * np.trace(covariance) * np.eye(len(covariance))
        weights = np.linalg.solve(covariance + loading, self._gram[0, 1:])
        return (weights / np.linalg.norm(weights)).astype(np.float32)


@kernel
def _without_drift(rows: Real, piece: int) -> Real:
    """Take out each row's mean over every `piece` samples; the last piece takes what is left."""
    size = rows.shape[1]
    pieces = max(size // piece, 1)
    out = np.empty(rows.shape)
    for row in range(len(rows)):
        for k in range(pieces):
            part = rows[row, k * piece : (k + 1) * piece if k < pieces - 1 else size]
            target, total = out[row, k * piece :], 0.0
            for i in range(len(part)):
                total += part[i]
            for i in range(len(part)):
                target[i] = part[i] - total / len(part)
    return out
