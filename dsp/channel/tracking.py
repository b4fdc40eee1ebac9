"""Follow slowly moving channels from block to block."""

from typing import Any

import numpy as np

from dsp.arrays import Complex, Flags, Integers, Real
from dsp.jit import matrix_kernel, subroutine
from dsp.linear_algebra import dot, invert, multiply, squared_norm

_SMOOTHING = 0.2  # of the measured drift, per block
_JUMP_DEVIATIONS = 4.0  # so that noise hardly ever counts as a jump
_UNLIKE = 0.5  # of a prediction's power, by which no channel moves in a block
_FASTEST_GROWTH = 10.0  # of the drift that one block may show, so that a lone jump is forgotten
# Of the measurement's variance. A smaller step cannot be measured, yet a channel that moves
# would run away from a filter that assumed none.
_LEAST_STEP = 0.1
_COHERENT = 0.1  # a channel that changes by more than this share in a block has no velocity
_FARTHEST_BLOCKS = 4.0  # a velocity is not trusted for longer
_LEAST_VARIANCE = 1e-150  # whose square is still a normal number


class ChannelTracker:
    """A Kalman filter on each tag's N x N matrix X, with a velocity.

    Slots measure all of X. Decoded data measures X f, far more exactly but along one f. The
    rows of X therefore share an N x N error covariance. How far X strays from its course is
    learnt from the innovations, so a channel that jumps, or is new in every block, is taken as
    measured.
    """

    error_variance: Real  # (M,), the mean over the entries of each filtered matrix

    def __init__(self) -> None:
        self._matrices: Complex | None = None

    def reset(self) -> None:
        """Forget the past, as after a retune."""
        self._matrices = None

    @property
    def matrices(self) -> Complex:
        """The filtered matrices, (M, N, N)."""
        if self._matrices is None:
            raise ValueError("The tracker has seen no block yet. Call update first.")
        return self._matrices

    def predict(self, blocks: float, strength: Real, most_ageing: float) -> tuple[Complex, Real]:
        """Return the matrices, (M, N, N), for the block around so many after the last slots.

        Also returns what their ageing adds to the error variance, (M,), as one entry would show it
        before a rank-one fit. It is at most the share `most_ageing` of each tag's `strength`.
        """
        matrices, ageing = np.empty(self.matrices.shape, complex), np.empty(len(strength))
        _predict(
            self.matrices, self._velocity, self._drift, self.error_variance, self._speed,
            float(blocks), strength, most_ageing, matrices, ageing,
        )  # fmt: skip
        return matrices, ageing

    def update(
        self, matrices: Complex, error_variance: Real, turn: complex = 1, elapsed_blocks: float = 1
    ) -> Complex:
        """Take in one block's LS matrices, (M, N, N), and return the filtered ones.

        `turn` is the phase factor by which the whole receiver moved since the last update.
        """
        matrices = np.ascontiguousarray(matrices, np.complex128)
        variance = np.maximum(error_variance, _LEAST_VARIANCE, dtype=float)
        if self._matrices is None:
            self._matrices, self._velocity = matrices.copy(), np.zeros_like(matrices)
            self._covariance = variance[:, None, None] * np.eye(matrices.shape[1], dtype=complex)
            # The mean squares, per block, of one entry's straying and of its velocity.
            self._drift, self._speed = np.zeros((2, len(matrices)))
            self.error_variance = variance
            return matrices
        self.error_variance = self.error_variance.copy()
        _update(
            matrices, variance, complex(turn), float(elapsed_blocks), self._matrices,
            self._velocity, self._covariance, self._drift, self.error_variance, self._speed,
        )  # fmt: skip
        return self._matrices.copy()

    def observe(
        self, tags: Integers, precoder: Complex, responses: Complex, variance: Real,
        after_blocks: float = 0.0, *, directions_only: bool = False, drifting: bool = False,
    ) -> None:  # fmt: skip
        """Take in X_k f, (K, N), as it was `after_blocks` after the slots.

        `variance`, (K,), is the error variance of one entry. With `directions_only`, each response
        first gets the size and phase of its prediction. `drifting` adds a block's drift to it.
        """
        if self._matrices is None:
            return
        self.error_variance = self.error_variance.copy()
        _observe(
            np.ascontiguousarray(tags, np.int64), np.ascontiguousarray(precoder, complex),
            np.ascontiguousarray(responses, complex), np.ascontiguousarray(variance, float),
            self._velocity, min(float(after_blocks), _FARTHEST_BLOCKS), self._drift, drifting,
            directions_only, self._matrices, self._covariance, self.error_variance,
        )  # fmt: skip


def has_jumped(predicted: Real, measured: Real, noise: Real) -> Flags:
    """Tell which tags' measurements, (M, ...), are nothing like their predictions.

    `noise`, (M,), is the squared error that noise alone would give. The old channel of a tag that
    has left or been moved would live on in the directions that a disturbance hides.
    """
    due = predicted.reshape(len(noise), -1)
    missed = measured.reshape(due.shape) - due
    return np.asarray(is_jump(np.vecdot(missed, missed), np.vecdot(due, due), noise))


@subroutine
def is_jump(missed: Any, due: Any, noise: Any) -> Any:
    """As `has_jumped`, from the squared error and the squared prediction."""
    return missed > _UNLIKE * due + _JUMP_DEVIATIONS * noise


@matrix_kernel
def _predict(
    matrices: Complex, velocities: Complex, drifts: Real, errors: Real, speeds: Real, blocks: float,
    strength: Real, most_ageing: float, ahead: Complex, ageing: Real,
) -> None:  # fmt: skip
    size = matrices.shape[1]
    for k in range(len(matrices)):
        for i in range(size):
            for j in range(size):
                step = min(blocks, _FARTHEST_BLOCKS) * velocities[k, i, j]
                ahead[k, i, j] = matrices[k, i, j] + step
        # The channel strays from its course, and moves along it while the tags speak. What a
        # slightly underrated measurement error would also explain is left out.
        strayed = max(drifts[k] - errors[k], 0.0) * blocks * blocks + speeds[k] / 12
        ageing[k] = min(strayed * size * size, most_ageing * strength[k]) / (2 * size - 1)


@matrix_kernel
def _update(
    measured: Complex, variances: Real, turn: complex, elapsed: float, matrices: Complex,
    velocities: Complex, covariances: Complex, drifts: Real, errors: Real, speeds: Real,
) -> None:  # fmt: skip
    """Update `matrices` and all that follows it."""
    size = measured.shape[1]
    innovation = np.empty((size, size), np.complex128)
    for k in range(len(measured)):
        matrix, velocity, gain, variance = matrices[k], velocities[k], covariances[k], variances[k]
        expected = errors[k] + variance
        excess = -expected
        for i in range(size):
            for j in range(size):
                velocity[i, j] *= turn
                matrix[i, j] = turn * matrix[i, j] + min(elapsed, _FARTHEST_BLOCKS) * velocity[i, j]
                innovation[i, j] = measured[k, i, j] - matrix[i, j]
            excess += squared_norm(innovation[i]) / matrix.size
        usual = max(drifts[k], 0.0) * elapsed * elapsed
        # One block measures the drift to within 1 / N of the innovation; more is a jump.
        jumped = excess > usual + _JUMP_DEVIATIONS * (expected + usual) / size
        step = max(excess if jumped else usual, _LEAST_STEP * variance * elapsed)
        shown = min(excess, _FASTEST_GROWTH * (expected + usual)) / (elapsed * elapsed)
        drifts[k] += _SMOOTHING * (shown - drifts[k])

        # With the prior P, the gain is I - variance (P + variance I)^-1.
        invert(gain, step + variance)
        alpha = power = speed = 0.0
        for i in range(size):
            for j in range(size):
                gain[i, j] = (i == j) - variance * gain[i, j]
            alpha += gain[i, i].real / size
        for i in range(size):
            for m in range(size):
                for j in range(size):
                    matrix[i, j] += innovation[i, m] * gain[m, j]
            power += squared_norm(matrix[i]) / matrix.size
        # The velocity's gain follows from the position's, by Benedict and Bordner's rule.
        beta = alpha * alpha / (2 - alpha) / elapsed
        smooth = 1.0 if excess < _COHERENT * power + 2 * expected else 0.0
        for i in range(size):
            for j in range(size):
                velocity[i, j] = smooth * (velocity[i, j] + beta * innovation[i, j])
                gain[i, j] *= variance  # which makes it the new covariance
            speed += squared_norm(velocity[i]) / matrix.size
        errors[k], speeds[k] = alpha * variance, speed


@matrix_kernel
def _observe(
    tags: Integers, precoder: Complex, responses: Complex, variances: Real, velocities: Complex,
    blocks: float, drifts: Real, drifting: bool, directions_only: bool, matrices: Complex,
    covariances: Complex, errors: Real,
) -> None:  # fmt: skip
    """Update `matrices` and all that follows it."""
    size = len(precoder)
    along, expected = np.empty(size, np.complex128), np.empty(size, np.complex128)
    for at in range(len(tags)):
        k, response, scale = tags[at], responses[at], 0j
        drift = drifting * max(drifts[k] - errors[k], 0.0) * squared_norm(precoder)
        weight = 1 / (multiply(covariances[k], precoder, along) + variances[at] + drift)
        for i in range(size):
            expected[i] = dot(matrices[k, i], precoder) + blocks * dot(velocities[k, i], precoder)
            scale += response[i].conjugate() * expected[i]
        scale = scale * (1 / (squared_norm(response) + 1e-300)) if directions_only else 1 + 0j
        errors[k] = 0
        for i in range(size):
            for j in range(size):
                gain = along[j].conjugate() * weight
                matrices[k, i, j] += (scale * response[i] - expected[i]) * gain
                covariances[k, i, j] -= along[i] * gain
            errors[k] += covariances[k, i, i].real / size
