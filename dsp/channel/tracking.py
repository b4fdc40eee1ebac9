"""Follow slowly moving channels from block to block."""

import numpy as np

from dsp.arrays import Complex, Integers, Real

_SMOOTHING = 0.2  # of the measured drift, per block
_JUMP_DEVIATIONS = 4.0


class ChannelTracker:
    """A Kalman filter on each tag's N x N matrix X, which is taken to walk at random.

    Slots measure all of X. Decoded data measures X f, far more exactly but along one f. The
    rows of X therefore share an N x N error covariance. The walk's step is learnt from the
    innovations, so a channel that jumps, or is new in every block, is taken as measured.
    """

    def __init__(self) -> None:
        self._matrices: Complex | None = None

    def reset(self) -> None:
        """Forget the past, as after a retune."""
        self._matrices = None

    @property
    def drift_variance(self) -> Real:
        """The measured variance of one entry's step from block to block, (M,)."""
        return np.maximum(self._drift, 0)

    def update(self, matrices: Complex, error_variance: Real, turn: complex = 1) -> Complex:
        """Take in one block's LS matrices, (M, N, N), and return the filtered ones.

        `turn` is the phase factor by which the whole receiver moved since the last block.
        """
        antennas = matrices.shape[1]
        identity = np.eye(antennas)
        variance = np.maximum(error_variance, np.finfo(float).tiny ** 0.5)
        if self._matrices is None:
            self._matrices = matrices.copy()
            self._covariance = variance[:, None, None] * identity.astype(np.complex128)
            self._drift = np.zeros(len(matrices))
            return matrices
        predicted = turn * self._matrices
        innovation = matrices - predicted
        expected = self.error_variance + variance
        excess = (np.abs(innovation) ** 2).mean(axis=(1, 2)) - expected
        # One block measures the drift to within `expected / N`; more than that is a jump.
        margin = _JUMP_DEVIATIONS * (expected + self.drift_variance) / antennas
        self._drift += _SMOOTHING * (excess - self._drift)
        step = np.where(excess > margin + self.drift_variance, excess, self.drift_variance)
        prior = self._covariance + step[:, None, None] * identity
        gain = np.linalg.solve(prior + variance[:, None, None] * identity, prior)
        self._covariance = variance[:, None, None] * gain
        self._matrices = predicted + innovation @ gain
        return self._matrices.copy()

    def observe(
        self, tags: Integers, precoder: Complex, responses: Complex, variance: Real
    ) -> None:
        """Take in X_k f, (K, N), of some tags, with the error variance of one entry, (K,)."""
        if self._matrices is None:
            return
        along = precoder.conj() @ self._covariance[tags]
        gain = along / ((along @ precoder).real + variance)[:, None]
        innovation = responses - self._matrices[tags] @ precoder
        self._matrices[tags] += innovation[:, :, None] * gain[:, None, :]
        self._covariance[tags] -= along.conj()[:, :, None] * gain[:, None, :]

    @property
    def matrices(self) -> Complex:
        """The filtered matrices, (M, N, N)."""
        if self._matrices is None:
            raise ValueError("The tracker has seen no block yet. Call update first.")
        return self._matrices

    @property
    def error_variance(self) -> Real:
        """The mean error variance of one entry of each filtered matrix, (M,)."""
        return np.einsum("kii->k", self._covariance).real / self._covariance.shape[1]
