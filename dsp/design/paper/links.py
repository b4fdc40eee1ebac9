"""The paper's problem without its units: directions of unit norm, and one SNR for each tag."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from dsp.arrays import Complex, Real


@dataclass(frozen=True)
class Links:
    """The tags' links for a precoder of unit norm and noise of unit power."""

    backward: Complex  # (M, N), unit rows
    forward: Complex  # (M, N), unit rows
    backward_gain: Real  # (M,), the norm of each u_k, which a pseudo-inverse depends on
    snr: Real  # (M,), of each tag alone with all the power

    @classmethod
    def of(cls, backward: Complex, forward: Complex, power_w: float, noise_w: float) -> "Links":
        """Check and scale channels shaped (M, N)."""
        require_positive(power_w=power_w, noise_w=noise_w)
        u, u_norm = directions(backward)
        v, v_norm = directions(forward)
        if u.shape != v.shape:
            raise ValueError(f"forward has shape {v.shape}, but backward has {u.shape}")
        return cls(u, v, u_norm, (u_norm * np.sqrt(power_w) * (v_norm / np.sqrt(noise_w))) ** 2)

    def audible(self) -> "Links":
        """Leave out the tags with no channel at all, which no precoder can help."""
        keep = self.snr > 0
        return Links(
            self.backward[keep], self.forward[keep], self.backward_gain[keep], self.snr[keep]
        )

    def received_snr(self, precoder: Complex) -> Real:
        """Return each tag's SNR, (M,), under a precoder of unit norm."""
        return self.snr * np.abs(self.forward @ precoder) ** 2

    def sinr(self, precoder: Complex) -> Real:
        """Return each tag's SINR, (M,), behind the MMSE detector."""
        return mmse_sinr(self.backward, self.received_snr(precoder))


def mmse_sinr(backward: Complex, snr: Real) -> Real:
    """Return the MMSE detector's SINRs for unit signatures (M, N) that arrive with `snr` (M,).

    With a_k = sqrt(snr_k) u_k and l_k = a_k^H (I + sum_i a_i a_i^H)^-1 a_k, the SINR is
    l_k / (1 - l_k). One QR decomposition gives both parts without a subtraction, so that tags
    100 dB apart all keep their digits.
    """
    tags, antennas = backward.shape
    rows = np.sqrt(snr)[:, None] * backward
    order = np.argsort(-np.concatenate([snr, np.ones(antennas)]))
    q, r = np.linalg.qr(np.vstack([rows, np.eye(antennas)])[order], mode="complete")
    whitened = solve_triangular(r[:antennas], rows.T, trans="T", check_finite=False)
    error = np.sum(np.abs(q[np.argsort(order)[:tags], antennas:]) ** 2, axis=1)
    return np.sum(np.abs(whitened) ** 2, axis=0) / np.maximum(error, np.finfo(float).tiny)


def directions(channels: Complex) -> tuple[Complex, Real]:
    """Split channels (M, N) into rows of unit norm and their norms. A zero row stays zero."""
    rows = np.asarray(channels, dtype=np.complex128)
    if rows.ndim != 2 or rows.size == 0:
        raise ValueError(f"channels must be shaped (tags, antennas), not {rows.shape}")
    if not np.isfinite(rows).all():
        raise ValueError("channels must be finite")
    norms = np.hypot.reduce(np.abs(rows), axis=1)
    return rows / np.where(norms > 0, norms, 1.0)[:, None], norms


def unit(vector: Complex) -> Complex:
    """Scale `vector` to unit norm. A zero vector becomes equal power on every antenna."""
    norm = np.hypot.reduce(np.abs(vector))
    return vector / norm if norm > 0 else np.full(len(vector), len(vector) ** -0.5, dtype=complex)


def require_positive(**values: float) -> None:
    """Raise ValueError unless every named value is finite and above zero."""
    for name, value in values.items():
        if not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, not {value}")
