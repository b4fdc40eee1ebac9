"""Take the leakage's phase noise out of the slots.

The leakage l(t) = H S(t) is some 60 dB above a tag, so the oscillators' phase noise adds
j phi(t) l(t), which can outweigh the thermal noise a hundredfold. But phi is one real number
among 2 N, so it can be solved for:

- Its harmonics within a slot move each pilot onto frequencies where nothing else is.
- Its mean over a slot adds a multiple of j H to the tags' matrices, which are of rank one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsp.arrays import Complex, Real
from dsp.channel.estimator import Estimate, Estimator
from dsp.channel.rank_one import fit_rank_one

_SIGNIFICANT = 1.5  # the least ratio of the noise across the leakage to the noise along it
_LEAST_SPARE_SAMPLES = 100  # fewer cannot show that ratio reliably
_TINY = 1e-300


class Cleaned(NamedTuple):
    """The slots without the harmonics of the phase noise, and what was learnt of the noise."""

    received: Complex  # (slots, N, T)
    noise_variance: Real  # (N,), without the phase noise
    chip_variance: float  # of phi's mean over a chip, in rad^2
    slot_variance: float  # of phi's mean over a slot


class PhaseNoiseFilter:
    """Estimates channels as `estimator` does, from slots with phase noise on the leakage."""

    def __init__(self, estimator: Estimator, chip_samples: int) -> None:
        self._estimator = estimator
        slots, antennas, length = estimator.shape
        self._chip = max(1, min(chip_samples, length // 2))
        self._spare = 1 - antennas / length
        self._usable = slots * (length - antennas) >= _LEAST_SPARE_SAMPLES
        # Harmonics below N land on other pilots; a few more keep the rest from biasing those.
        harmonics = np.arange(1, min(antennas + 4, (length - antennas) // 2 + 1))
        angles = 2 * np.pi * np.outer(harmonics, np.arange(length)) / length
        self._basis = np.sqrt(2) * np.vstack([np.cos(angles), np.sin(angles)])

    def clean(self, received: Complex) -> Cleaned | None:
        """Remove the harmonics from `received`, (slots, N, T). None means that there are none."""
        if not self._usable or not len(self._basis):
            return None
        pilots, despread = self._estimator.pilots, self._estimator.despread
        per_slot = received @ despread
        leakage = per_slot.mean(axis=0) @ pilots
        residual = received - per_slot @ pilots
        beat = leakage.conj() * residual
        power = leakage.real**2 + leakage.imag**2
        across, along = beat.imag.sum(axis=1), beat.real.sum(axis=1)
        if not (across**2).sum() > _SIGNIFICANT * (along**2).sum():
            return None

        noise = 2 * (beat.real**2).mean(axis=(0, 2)) / np.maximum(power.mean(axis=1), _TINY)
        noise /= self._spare
        total_power = power.sum(axis=0).mean()
        chip_excess = self._chip_power(across) - self._chip_power(along)
        chip_variance = max(chip_excess / total_power**2, _TINY)

        shapes = 1j * self._basis[:, None, :] * leakage
        visible = (shapes - (shapes @ despread) @ pilots).reshape(len(shapes), -1).view(float)
        projections = self._basis @ across.T
        gram = visible @ visible.T
        slot_variance = max(float(np.mean((projections / np.diag(gram)[:, None]) ** 2)), _TINY)
        prior = noise.mean() / (2 * slot_variance) * np.eye(len(gram))
        phi = np.linalg.solve(gram + prior, projections).T @ self._basis
        cleaned = received - 1j * phi[:, None, :] * leakage
        return Cleaned(cleaned, noise, chip_variance + slot_variance, slot_variance)

    def estimate(self, cleaned: Cleaned) -> Estimate:
        """Estimate from cleaned slots, taking out phi's mean in each."""
        estimator = self._estimator
        ambient, matrices = estimator.solve(cleaned.received)
        first = estimator.finish(ambient, matrices, cleaned.noise_variance)
        error = np.maximum(first.error_variance, _TINY)
        prior = error / (2 * cleaned.slot_variance * estimator.slot_gains)
        turn = np.zeros(len(matrices))
        backward, forward = first.channels, first.forward
        for _ in range(3):
            outside = _outside_rank_one(ambient, backward, forward)
            weight = (outside.real**2 + outside.imag**2).sum(axis=(1, 2)) + prior
            step = ((outside.conj() * matrices).imag.sum(axis=(1, 2)) - prior * turn) / weight
            turn += step
            matrices = matrices - 1j * step[:, None, None] * ambient
            backward, forward = fit_rank_one(matrices, reciprocal=estimator.reciprocal)
        # What stays unknown of each turn is an error too. With one antenna, all of it does.
        growth = 1 + np.mean(np.abs(ambient) ** 2) / (2 * weight)
        return replace(
            first,
            channels=backward,
            forward=forward,
            matrices=matrices,
            error_variance=first.error_variance * growth,
            fit_error_variance=first.fit_error_variance * growth,
        )

    def _chip_power(self, series: Real) -> float:
        chips = series[:, : series.shape[1] // self._chip * self._chip].reshape(-1, self._chip)
        return float(np.mean(chips.mean(axis=1) ** 2))


def _outside_rank_one(matrix: Complex, backward: Complex, forward: Complex) -> Complex:
    """Return the part of `matrix` that no small change of each u v^T can mimic, (M, N, N)."""
    u, v = (x / np.maximum(np.linalg.norm(x, axis=1), _TINY)[:, None] for x in (backward, forward))
    rest = matrix - u[:, :, None] * (u.conj() @ matrix)[:, None, :]
    return rest - (rest @ v.conj()[:, :, None]) * v[:, None, :]
