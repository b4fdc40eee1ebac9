"""Take the leakage's phase noise out of the slots.

The leakage l(t) = H S(t) is some 60 dB above a tag, so the oscillators' phase noise adds
j phi(t) l(t), which can outweigh the thermal noise a hundredfold. But phi is one real number
among 2 N, so it can be solved for:

- Its harmonics within a slot move each pilot onto frequencies where nothing else is.
- Its mean over a slot adds a multiple of j H to the tags' matrices, which are of rank one.
"""

from typing import NamedTuple

import numpy as np

from dsp.arrays import Complex, Real
from dsp.channel.least_squares import Estimate, Estimator
from dsp.channel.rank_one import fit_rank_one
from dsp.jit import kernel

_SIGNIFICANT = 1.5  # the least ratio of the noise across the leakage to the noise along it
_LEAST_SPARE_SAMPLES = 100  # fewer cannot show that ratio reliably
_STANDS_OUT = 16.0  # times the phase noise's variance, which is itself only roughly known
_MOST_PAIRED_SAMPLES = 384  # of a slot, whose projector then takes 2.4 MB
_TINY = 1e-300


class Cleaned(NamedTuple):
    """The slots without the harmonics of the phase noise, and what was learnt of the noise."""

    received: Complex  # (slots, N, T)
    noise_variance: Real  # (N,), without the phase noise
    chip_variance: float  # of phi's mean over a chip, in rad^2
    slot_variance: float  # of phi's mean over a slot
    penalty: float  # the factor by which removing the harmonics raised the LS error


class PhaseNoiseFilter:
    """Estimates channels as `estimator` does, from slots with phase noise on the leakage."""

    def __init__(self, estimator: Estimator, chip_samples: int) -> None:
        self._estimator = estimator
        slots, antennas, length = estimator.shape
        self._chip = max(1, min(chip_samples, length // (4 * antennas)))
        self._spare = 1 - antennas * self._chip / length
        self._usable = slots * (length - antennas) >= _LEAST_SPARE_SAMPLES
        # Harmonics below N land on other pilots; a few more keep the rest from biasing those.
        harmonics = np.arange(1, min(antennas + 4, (length - antennas) // 2 + 1))
        angles = 2 * np.pi * np.outer(harmonics, np.arange(length)) / length
        self._basis = np.sqrt(2) * np.vstack([np.cos(angles), np.sin(angles)])
        _, sizes, rows = np.linalg.svd(estimator.pilots, full_matrices=False)
        self._span = rows[sizes > 1e-9 * sizes[0]].conj().T  # orthonormal, (T, rank)
        # With many antennas, a sum over pairs of samples is shorter than one over their pairs.
        paired = length < min(antennas**2, _MOST_PAIRED_SAMPLES)
        self._projector = self._span @ self._span.conj().T if paired else None
        self._averager = np.full(self._chip, 1 / self._chip)

    def clean(self, received: Complex) -> Cleaned | None:
        """Remove the harmonics from `received`, (slots, N, T). None means that there are none."""
        if not self._usable or not len(self._basis):
            return None
        pilots, despread = self._estimator.pilots, self._estimator.despread
        per_slot = received @ despread
        leakage = (per_slot.sum(axis=0) / len(per_slot)) @ pilots
        # Against the leakage, phase noise is imaginary and thermal noise is circular.
        beat = leakage.conj() * (received - per_slot @ pilots)
        across, along = beat.imag.sum(axis=1), beat.real.sum(axis=1)
        if not np.vdot(across, across) > _SIGNIFICANT * np.vdot(along, along):
            return None

        power = leakage.real**2 + leakage.imag**2
        mean_power = power.sum() / power.shape[1]
        unseen = self._unseen(leakage)
        gram = (self._basis * power.sum(axis=0)) @ self._basis.T - unseen
        projections = self._basis @ across.T
        slot_variance = max(_mean_square(projections / gram.diagonal()[:, None]), _TINY)
        rough_noise = np.vdot(along, along) / along.size / mean_power
        prior = rough_noise / slot_variance * np.eye(len(gram))
        doubt = np.linalg.inv(gram + prior)
        harmonics = (doubt @ projections).T
        # The harmonics' own error falls partly on the pilots, beside N^2 parts of thermal noise.
        penalty = 1 + float(np.vdot(doubt, unseen)) / (2 * len(power) ** 2)
        phi = harmonics @ self._basis

        # Only now is the real part free of phase noise: the pilots' LS fit had mixed the two.
        added = 1j * phi[:, None, :] * leakage
        beat -= leakage.conj() * (added - added @ despread @ pilots)
        # Noise is measured over chips. Far from the carrier, where no tag is, a filter's edge
        # turns phase noise into amplitude noise.
        chips = self._chip_means(beat)
        weights = self._chip_means(power)
        rest = chips.sum(axis=1) / mean_power
        own = chips.real
        if len(power) > 1:
            # What all channels share lies along the leakage, and is no noise of theirs.
            shares = weights / np.maximum(weights.sum(axis=0), _TINY)
            own, weights = own - shares * own.sum(axis=1, keepdims=True), weights * (1 - shares)
        along_each = (own**2).sum(axis=(0, 2)) / np.maximum(len(own) * weights.sum(axis=1), _TINY)
        noise = 2 * self._chip * along_each / self._spare
        chip_variance = _mean_square(self._chip_means(phi) + rest.imag) - _mean_square(rest.real)
        cleaned = received - added
        return Cleaned(
            cleaned, noise, max(chip_variance, 0.0) + slot_variance, slot_variance, penalty
        )

    def _unseen(self, leakage: Complex) -> Real:
        """Return the Gram matrix of what the harmonics add within the pilots' span, (H, H).

        Harmonic h adds j basis[h] leakage.
        """
        if self._projector is not None:
            overlaps = (leakage.T @ leakage.conj() * self._projector).real
            return np.asarray(self._basis @ np.ascontiguousarray(overlaps) @ self._basis.T)
        spread = np.multiply(leakage.T[:, :, None], self._span[:, None, :], order="C")
        hidden = self._basis @ spread.reshape(len(spread), -1).view(float)
        return np.asarray(hidden @ hidden.T)

    def estimate(self, cleaned: Cleaned) -> Estimate:
        """Estimate from cleaned slots, taking out phi's mean in each."""
        estimator = self._estimator
        ambient, matrices = estimator.solve(cleaned.received)
        first = estimator.finish(ambient, matrices, cleaned.noise_variance)
        if len(ambient) == 1:
            return self._one_antenna(first, cleaned)
        error = np.maximum(first.error_variance, _TINY)
        prior = error / (2 * cleaned.slot_variance * estimator.slot_gains)
        turn = np.zeros(len(matrices))
        backward, forward, matrices = first.channels, first.forward, matrices.copy()
        for _ in range(3):
            weight = _remove_turns(ambient, backward, forward, prior, turn, matrices)
            backward, forward = fit_rank_one(matrices, reciprocal=estimator.reciprocal)
        # What stays unknown of each turn is an error too.
        growth = cleaned.penalty + np.vdot(ambient, ambient).real / (2 * ambient.size * weight)
        errors = first.error_variance * growth, first.fit_error_variance * growth
        return Estimate(backward, forward, ambient, matrices, first.noise_variance, *errors)

    def _one_antenna(self, first: Estimate, cleaned: Cleaned) -> Estimate:
        """Keep a tag's part in quadrature to the leakage only where it stands out of the noise.

        Rank one says nothing here. The error that is reported is that of the part in phase: the
        other lies along the phase noise, which the detector rejects anyway.
        """
        estimator, leakage = self._estimator, first.ambient[0, 0]
        turns = (first.matrices[:, 0, 0] / leakage).imag
        hidden = turns**2 < _STANDS_OUT * cleaned.slot_variance * estimator.slot_gains
        matrices = first.matrices - (1j * leakage * turns * hidden)[:, None, None]
        return estimator.finish(first.ambient, matrices, cleaned.noise_variance)

    def _chip_means(self, series: Complex) -> Complex:
        whole = series.shape[-1] // self._chip * self._chip
        chips = series[..., :whole].reshape(*series.shape[:-1], -1, self._chip)
        return (chips.reshape(-1, self._chip) @ self._averager).reshape(chips.shape[:-1])


def _mean_square(values: Real) -> float:
    return float(np.vdot(values, values)) / values.size


@kernel
def _remove_turns(
    ambient: Complex, backward: Complex, forward: Complex, prior: Real, turns: Real,
    matrices: Complex,
) -> Real:  # fmt: skip
    """Take j turn * ambient out of each tag's matrix, and add it to `turns`. Return its weight.

    A turn shows only in the part of the ambient that no small change of u v^T can mimic.
    """
    size = len(ambient)
    weights, outside = prior.copy(), np.empty((size, size), np.complex128)
    for k in range(len(matrices)):
        u, v = backward[k], forward[k]
        u_power = v_power = _TINY
        for i in range(size):
            u_power += u[i].real ** 2 + u[i].imag ** 2
            v_power += v[i].real ** 2 + v[i].imag ** 2
        for j in range(size):
            along = 0j
            for i in range(size):
                along += np.conj(u[i]) * ambient[i, j]
            for i in range(size):
                outside[i, j] = ambient[i, j] - u[i] * along * (1 / u_power)
        shown = -prior[k] * turns[k]
        for i in range(size):
            along = 0j
            for j in range(size):
                along += outside[i, j] * np.conj(v[j])
            for j in range(size):
                entry = outside[i, j] - v[j] * along * (1 / v_power)
                weights[k] += entry.real**2 + entry.imag**2
                shown += (np.conj(entry) * matrices[k, i, j]).imag
        turns[k] += shown / weights[k]
        for i in range(size):
            for j in range(size):
                matrices[k, i, j] -= 1j * (shown / weights[k]) * ambient[i, j]
    return weights
