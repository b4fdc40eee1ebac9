"""Generalised least squares for tags that switch from slot to slot, on a disturbed bench.

Slots lie at the carrier, where the leakage's every fault is. In slot s, under the pilots S(t),

    y(t) = (ambient + sum_k preamble[s, k] X_k + sum_l m_l(t) D_l) S(t) + d(t)

1. A tapered window keeps out what is far from the carrier.
2. The D_l are the ways in which the leakage can vary: its gain, its phase and each chip's phase.
   Whatever m_l does within a slot moves the pilots onto empty frequencies, where it is measured.
3. What those frequencies still hold is d. Its covariance over the antennas weights every step.
4. The means of the m_l, and reflectors that move, add to every X_k in a few directions of the
   2 N^2 real ones. The ambient's changes show which. The rank of X_k fills these in.
"""

import math

import numpy as np

from dsp.arrays import Complex, Real
from dsp.channel.least_squares import Estimate
from dsp.channel.rank_one import fit_rank_one
from dsp.channel.tracking import has_jumped

_FLANK = 1 / 8  # of a slot, at each end. It costs 0.7 dB.
_SPARE_BINS = 2  # N and so many more empty frequencies are used to each side of the pilots
_SETTLING = np.array([0.2, 0.6, 2.0, 8.0])  # time constants of a drifting gain, in slots
_MEMORY_BLOCKS = 8
_FIRST_PASSES = 8  # over the first block, to learn the variances from it
_FIRST_VARIANCE = 1e-6  # of a harmonic of m_l; far too much, since learning only lowers it quickly
_FIRST_DISTORTION = 1e-2  # the same, of a coefficient of |y|^2 y
_QUIET_SPREAD = 3.0  # eigenvalues within this factor of the least are thermal noise
_STANDS_OUT = 12.0  # times the noise, for a direction of the ambient's changes
_SIGNIFICANT = 2.0  # times what the noise explains, for a disturbance in such a direction
_MOST_DIRECTIONS = 10
_FILL_ROUNDS, _FIRST_FILL_ROUNDS = 4, 24
_SMALL_ERROR = 0.003  # of a tag's power
_LOST_DIRECTION = 0.7  # of one real dimension, that the weights give up at once
_FORGETTING = 0.95  # of a prediction, so that a part which is never measured cannot grow
_STEADY = 0.9  # an ambient that is less like the last one is another room's


def fewest_samples(antennas: int) -> int:
    """Return the shortest slot that has enough empty frequencies."""
    return 2 * (3 * antennas + 2 * _SPARE_BINS)


def leakage_paths(ambient: Complex) -> Complex:
    """Return the D_l, (L, N, N): gain, phase, and each further chip's two LOs' phases."""
    chips = np.arange(len(ambient)) // 2
    masks = (chips == np.arange(1, chips[-1] + 1)[:, None]) - 1 / (chips[-1] + 1)
    own = np.concatenate((masks[:, :, None] * ambient, masks[:, None, :] * ambient))
    return np.concatenate(([ambient, 1j * ambient], 1j * own))


class WhitenedSlotEstimator:
    """Estimates block after block, and keeps what it learns of the disturbance.

    Args:
        pilots: (N, T), one tone with a whole number of cycles on each antenna.
        preamble: (slots, M).
        starts: (slots,), of each window, in samples after the pilots had the phases of `pilots`.
    """

    def __init__(self, pilots: Complex, preamble: Real, starts: Real, *, reciprocal: bool) -> None:
        antennas, length = pilots.shape
        self._pilots, self._reciprocal, self._starts = pilots, reciprocal, starts
        self._tones = np.angle(pilots[:, 1] * pilots[:, 0].conj())
        times, side = np.arange(length), antennas + _SPARE_BINS
        edge = np.minimum(times + 0.5, length - 0.5 - times) / (_FLANK * length)
        taper = np.sin(np.pi / 2 * np.minimum(edge, 1)) ** 2
        self._basis = _basis(pilots, self._tones.min(), side, taper)
        despread = np.linalg.inv(pilots @ self._basis[:, :antennas])
        self._basis = np.hstack((self._basis[:, :antennas] @ despread, self._basis[:, antennas:]))
        self._solve = np.linalg.pinv(np.column_stack([np.ones(len(preamble)), preamble]))
        self._slot_gains = (self._solve[1:] ** 2).sum(axis=1)
        self._noise_gain = float(np.vdot(despread, despread).real) / antennas

        # These span all that an m_l can put into the bins, but for its mean.
        angles = 2 * np.pi * np.outer(range(side + antennas), times) / length
        tapered = taper * np.vstack([np.cos(angles), np.sin(angles[1:])])
        waves = np.linalg.qr(np.vstack([np.ones(length), tapered]).T)[0].T[1:] * math.sqrt(length)
        self._harmonics = (waves[:, None] * pilots) @ self._basis
        self._empty_harmonics = self._harmonics[..., antennas:].swapaxes(1, 2).reshape(-1, antennas)
        elapsed = (starts[:, None] - starts[0] + times) / (starts[1] - starts[0])
        settling = np.exp(-elapsed[:, None] / _SETTLING[:, None])
        self._settling = (settling[:, :, None] * pilots) @ self._basis

        paths = len(leakage_paths(np.eye(antennas, dtype=complex)))
        self._variances = np.full(paths, _FIRST_VARIANCE)  # of one harmonic of each m_l
        # Two things are shared by all slots: the gain's settling, and third-order distortion.
        self._shared_counts = [len(_SETTLING), 2 * antennas]
        self._shared_variances = np.array([_FIRST_VARIANCE, _FIRST_DISTORTION])
        self._each_channel = np.vstack([np.eye(antennas), 1j * np.eye(antennas)])[:, :, None]
        self._covariance = np.zeros((antennas, antennas), complex)  # of d, in one sample
        self._blocks = self._changes = 0
        self._trusted = np.inf  # real dimensions, when the fit last started afresh
        self._last: Complex | None = None  # the ambient and the LS matrices
        self._ambient_changes = np.zeros((2 * antennas**2, 2 * antennas**2))
        self._tag_changes = np.zeros_like(self._ambient_changes)

    def __call__(self, windows: Complex, delay: float, expected: Complex | None) -> Estimate:
        """Estimate from `windows`, (slots, N, T), which lag the frame by `delay` samples.

        `expected`, (M, N, N), predicts the tags' matrices.
        """
        phases = np.exp(1j * np.outer(self._starts - delay, self._tones))[:, None, :]
        bins = windows @ self._basis
        self._blocks += 1
        for _ in range(_FIRST_PASSES if self._blocks == 1 else 1):
            slots = self._clean(bins, phases)
        solved = np.tensordot(self._solve, slots, 1)
        turn = self._note_changes(solved)
        weights = self._weights(solved[0])
        trusted = float(weights.trace())
        # What was fitted before a direction was given up may be the disturbance itself.
        if expected is None or trusted < self._trusted - _LOST_DIRECTION:
            matrices, self._trusted = self._fill(solved[1:], weights, None), trusted
        else:
            matrices = self._fill(solved[1:], weights, expected * turn)
            self._trusted = max(self._trusted, trusted)

        backward, forward = fit_rank_one(matrices, reciprocal=self._reciprocal)
        antennas = len(solved[0])
        kept = max(trusted / len(weights), 1e-3)
        error = self._thermal * self._noise_gain * self._slot_gains / kept
        unknowns = antennas if self._reciprocal else 2 * antennas - 1
        return Estimate(
            backward, forward, solved[0], matrices, np.full(antennas, self._thermal), error,
            error * (unknowns / antennas**2),
        )  # fmt: skip

    @property
    def phase_variance(self) -> float:
        """The white phase noise on the leakage that would disturb as much, in rad^2 a sample."""
        return float(self._variances[1]) * self._pilots.shape[1]

    def _clean(self, bins: Complex, phases: Complex) -> Complex:
        """Return each slot's matrix, (slots, N, N), less what the m_l did within the slot."""
        count, antennas, _ = bins.shape
        leakage = (bins[:, :, :antennas] * phases.conj()).mean(axis=0)
        if not self._covariance.any():
            quietest = np.linalg.eigvalsh(_spatial(bins[:, :, antennas:]))[0]
            self._note_noise(quietest * np.eye(antennas), leakage)
        paths = leakage_paths(leakage) * phases[:, None]
        strong = (leakage * phases) @ self._pilots
        cubic = (strong * (strong.real**2 + strong.imag**2)) @ self._basis
        distortion = cubic[:, None] * self._each_channel
        shapes = np.concatenate((paths[:, :1] @ self._settling, distortion, bins[:, None]), axis=1)
        # The empty bins, whitened and with the antennas last, so that each product is a large one.
        own = self._empty_harmonics @ (self._whitener @ paths).swapaxes(2, 3)
        own = own.reshape(count, len(self._variances) * len(self._harmonics), -1).view(float)
        others = np.tensordot(shapes[..., antennas:], self._whitener, (2, 1))
        others = others.reshape(*shapes.shape[:2], -1).view(float)

        # Each slot has harmonics of its own, so those are eliminated first.
        prior = np.repeat(self._variances, len(self._harmonics))
        deviations = np.sqrt(prior)[:, None]
        own *= deviations
        covariances = own.swapaxes(1, 2) @ own
        covariances.reshape(count, -1)[:, :: own.shape[2] + 1] += 1
        weighted = np.linalg.solve(covariances, others.swapaxes(1, 2))
        through, rest = deviations * (own @ weighted), (others @ weighted).sum(axis=0)
        shared_prior = np.repeat(self._shared_variances, self._shared_counts)
        shared_doubt = np.linalg.inv(rest[:-1, :-1] + np.diag(1 / shared_prior))
        shared = shared_doubt @ rest[:-1, -1]
        harmonics = through[..., -1] - through[..., :-1] @ shared
        waves = np.tensordot(harmonics.reshape(*paths.shape[:2], -1), self._harmonics, 1)
        cleaned = np.tensordot(np.append(-shared, 1), shapes, (0, 1)) - (paths @ waves).sum(axis=1)

        # MacKay's rule: a variance is the power that was found, over how much the data could tell.
        # That is nearly the same in every slot, and dear, so the slots take turns to show it.
        slot = self._blocks % count
        seen, spread = own[slot], own[slot] @ np.linalg.inv(covariances[slot])
        told = count * (seen * spread).reshape(len(self._variances), -1).sum(axis=1)
        found = (harmonics**2).sum(axis=0).reshape(len(told), -1).sum(axis=1)
        least = 1e-3 * self._thermal * self._noise_gain / (np.vdot(leakage, leakage).real + 1e-300)
        weight = 1 / min(self._blocks, _MEMORY_BLOCKS)
        self._variances += weight * (found / np.maximum(told, 1e-9) + least - self._variances)
        groups = [0, len(_SETTLING)]
        shared_told = np.add.reduceat(1 - shared_doubt.diagonal() / shared_prior, groups)
        shown = np.add.reduceat(shared**2, groups) / np.maximum(shared_told, 1e-9) + least
        self._shared_variances += weight * (shown - self._shared_variances)
        # The fit has taken some of the noise with it, which its own uncertainty makes up for.
        spread, seen = (part.view(complex).reshape(-1, antennas) for part in (spread, seen))
        colour = np.linalg.inv(self._whitener)
        unsure = colour @ (spread.T @ seen.conj()) @ colour.conj().T * (len(prior) / len(seen))
        self._note_noise(_spatial(cleaned[:, :, antennas:]) + unsure, leakage)
        return cleaned[:, :, :antennas] * phases.conj()

    def _note_noise(self, measured: Complex, leakage: Complex) -> None:
        """Take in one block's covariance of d, (N, N)."""
        antennas = len(measured)
        # A disturbance that has just begun or ended is believed at once.
        ratio = measured.trace().real / (self._covariance.trace().real + 1e-300)
        weight = 1 / min(self._blocks, _MEMORY_BLOCKS) if 0.25 < ratio < 4 else 1.0
        self._covariance += weight * (measured - self._covariance)
        levels, directions = np.linalg.eigh(self._covariance)
        # Without any noise, what is left is the rounding of single-precision samples.
        least = 1e-15 * np.vdot(leakage, leakage).real / antennas + 1e-30
        live = levels[levels > 1e-9 * levels[-1]]  # a dead channel has no noise either
        quiet = live[live < _QUIET_SPREAD * live[0]].mean() if len(live) else 0.0
        self._thermal = max(float(quiet), least)
        levels = np.where(levels > _SIGNIFICANT * self._thermal, levels, self._thermal)
        self._whitener = (directions * np.sqrt(2 / levels)).conj().T
        self._coloured = (directions * (levels / self._thermal)) @ directions.conj().T

    def _note_changes(self, solved: Complex) -> Complex:
        """Take in the ambient and the LS matrices. Return how each receiver has turned, (N, 1)."""
        last, self._last = self._last, solved
        if last is None:
            return np.ones((1, 1), complex)
        beat = np.vdot(last[0], solved[0])
        if abs(beat) <= _STEADY * np.vdot(last[0], last[0]).real:
            return np.ones((1, 1), complex)
        turn = beat / abs(beat)
        # The directions turn with the receiver, and so must what is known of them.
        self._changes += 1
        weight = 1 / min(self._changes, _MEMORY_BLOCKS)
        changes = _flat(solved - turn * last)
        tags = changes[1:] / np.sqrt(2 * self._slot_gains)[:, None]
        for kept, new in ((self._ambient_changes, changes[:1]), (self._tag_changes, tags)):
            for _ in range(2):
                kept[:] = (kept.view(complex) * turn).view(float).T
            kept += weight * (new.T @ new / len(new) - kept)
        return np.full((1, 1), turn)

    def _weights(self, ambient: Complex) -> Real:
        """Return the thermal variance times the inverse of the errors' covariance, (2N^2, 2N^2)."""
        antennas, unit = len(ambient), self._thermal * self._noise_gain / 2
        units = np.eye(2 * antennas**2).view(complex).reshape(-1, antennas, antennas)
        covariance = _flat(self._coloured @ units)
        paths = _flat(leakage_paths(ambient))
        # A slot's mean varies more than its harmonics, which are of higher frequency.
        covariance += (paths.T * (2 * self._variances / unit)) @ paths
        levels, directions = np.linalg.eigh(self._ambient_changes)
        moving = directions[:, levels > _STANDS_OUT * unit][:, -_MOST_DIRECTIONS:]
        if moving.size:
            root = np.linalg.cholesky(moving.T @ covariance @ moving)
            scaled = np.linalg.solve(root, moving.T)
            levels, directions = np.linalg.eigh(scaled @ self._tag_changes @ scaled.T / unit)
            shapes = moving @ root @ directions
            covariance += (shapes * np.where(levels > _SIGNIFICANT, levels, 0)) @ shapes.T
        return np.linalg.inv(covariance)

    def _fill(self, measured: Complex, weights: Real, expected: Complex | None) -> Complex:
        """Return the tags' matrices, with a rank-one fit where the weights are low.

        This is the EM iteration for a weighted fit of rank one.
        """
        weighted = _flat(measured) @ weights
        unit = self._thermal * self._noise_gain * self._slot_gains
        matrices, rounds = np.zeros_like(measured), _FIRST_FILL_ROUNDS
        if expected is not None:
            jumped = has_jumped(_flat(expected) @ weights, weighted, unit / 2 * weights.trace())
            matrices = _FORGETTING * expected * ~jumped[:, None, None]
            rounds = rounds if jumped.any() else _FILL_ROUNDS
        # A direction whose error is small beside the tag itself is better measured than filled in.
        levels, directions = np.linalg.eigh(weights)
        strength = (weighted * _flat(measured)).sum(axis=1) / unit
        trust = np.minimum(np.outer(np.maximum(_SMALL_ERROR * strength, 1), levels), 1)
        for _ in range(rounds if measured.shape[1] > 1 else 1):
            backward, forward = fit_rank_one(matrices, reciprocal=self._reciprocal)
            fitted = backward[:, :, None] * forward[:, None, :]
            correction = (_flat(measured - fitted) @ directions * trust) @ directions.T
            matrices = fitted + correction.view(complex).reshape(measured.shape)
        return matrices


def _basis(pilots: Complex, lowest: float, side: int, taper: Real) -> Complex:
    """Return orthonormal columns, (T, N + 2 side), of which only the first N see the pilots."""
    antennas, length = pilots.shape
    tones = lowest + np.arange(-side, antennas + side) * 2 * np.pi / length
    near, _ = np.linalg.qr(taper[:, None] * np.exp(-1j * np.outer(range(length), tones)))
    rotation, _ = np.linalg.qr((pilots @ near).conj().T, mode="complete")
    return np.asarray(near @ rotation, complex)


def _spatial(bins: Complex) -> Complex:
    """Return the covariance over the antennas, (N, N), of (slots, N, bins)."""
    rows = bins.swapaxes(0, 1).reshape(bins.shape[1], -1)
    return np.asarray(rows @ rows.conj().T / rows.shape[1], complex)


def _flat(matrices: Complex) -> Real:
    """Return each matrix as a real vector, (count, 2 N^2)."""
    return np.ascontiguousarray(matrices).reshape(len(matrices), -1).view(float)
