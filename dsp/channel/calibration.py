"""The ratio of transmit to receive chain gains, from tags' matrices.

With shared antennas a tag's matrix is X = R h h^T T, where R and T hold the chains' gains on
their diagonals. X / r is then symmetric for r = diag(T) / diag(R), and for any multiple of it.
"""

from typing import NamedTuple

import numpy as np

from dsp.arrays import Complex, Real

_LEAST_LIKENESS = 0.9  # of two measurements of the leakage between chips


class ChainFit(NamedTuple):
    """The ratios that make the matrices most symmetric, and how well they do."""

    ratios: Complex  # r, (N,), with r[0] = 1
    asymmetry: float  # what is left beyond the noise: 0 with shared antennas, up to 1 without
    error_rad: float  # the standard error of the least certain ratio's phase, from noise alone


def fit_chain_ratios(matrices: Complex, error_variance: Real) -> ChainFit:
    """Fit r to matrices, (K, N, N), whose entries have errors of `error_variance`, (K,).

    With w = 1 / r, the sum of |X_ij w_j - X_ji w_i|^2 over all pairs is a quadratic form in w.
    White noise adds a multiple of the identity to it, so its last eigenvector is unbiased.
    """
    count, antennas, _ = matrices.shape
    if not count or antennas < 2 or not np.isfinite(matrices).all():
        raise ValueError("The fit needs finite matrices of at least two antennas.")
    # A strong tag's matrix is limited by what the model leaves out, and must not drown the rest.
    variance = np.maximum(error_variance, 1e-3 * (np.abs(matrices) ** 2).mean(axis=(1, 2)))
    scaled = matrices / np.sqrt(variance + 1e-300)[:, None, None]
    form = np.diag((np.abs(scaled) ** 2).sum(axis=(0, 1))) - np.einsum(
        "kji,kij->ij", scaled.conj(), scaled
    )
    noise = (antennas - 1) * float((error_variance / (variance + 1e-300)).sum())
    values, vectors = np.linalg.eigh(form)
    weights, signal = vectors[:, 0], np.maximum(values - noise, 1e-300)
    if not np.abs(weights).min() > 1e-6:
        raise ValueError("A channel hears no tag, so its ratio cannot be found.")
    variances = (np.abs(vectors[:, 1:]) ** 2 / signal[1:]).sum(axis=1) / np.abs(weights) ** 2
    error_rad = float(np.sqrt((variances[0] + variances[1:].max()) / 2))
    return ChainFit(weights[0] / weights, float(signal[0] / signal.mean()), error_rad)


def follow_second_chip(ratios: Complex, before: Complex, now: Complex) -> Complex | None:
    """Return `ratios`, (N,), after the LOs of channels 2 and up took new phases.

    `before` and `now` are the leakage, (N, N). What leaks from the second chip to the first turns
    with its transmit LO, and the way back with its receive LO. None means that the leakage has
    changed in other ways too.
    """
    turns = []
    for block in (np.s_[:2, 2:], np.s_[2:, :2]):
        beat = np.vdot(before[block], now[block])
        if not abs(beat) > _LEAST_LIKENESS * np.linalg.norm(before[block]) * np.linalg.norm(
            now[block]
        ):
            return None
        turns.append(beat / abs(beat))
    return np.r_[ratios[:2], ratios[2:] * turns[0] / turns[1]]
