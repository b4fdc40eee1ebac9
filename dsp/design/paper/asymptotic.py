"""Algorithm 1: the precoders that are optimal at very low and at very high SNR."""

from typing import Literal

import numpy as np

from dsp.arrays import Complex, Real
from dsp.design.paper.links import Links, unit
from dsp.design.paper.relaxation import relax_multicast

Regime = Literal["low-snr", "high-snr", "best"]


def asymptotic_precoder(
    backward: Complex,
    forward: Complex,
    power_w: float,
    noise_w: float,
    rng: np.random.Generator,
    regime: Regime = "best",
    samples: int | None = None,
) -> Complex:
    """Return the precoder of Algorithm 1, shaped (N,).

    It maximises min_k gamma_k |v_k^T f|^2, where gamma_k is the gain of the MRC detector for
    "low-snr" and of the ZF detector for "high-snr". "best" takes whichever of the two has the
    higher minimum SINR behind the MMSE detector. Each of the three randomisations draws `samples`
    candidates, 10 N M unless given.
    """
    if regime not in ("low-snr", "high-snr", "best"):
        raise ValueError(f"regime must be low-snr, high-snr or best, not {regime!r}")
    if samples is not None and samples < 1:
        raise ValueError(f"samples must be at least 1, not {samples}")
    links = Links.of(backward, forward, power_w, noise_w).audible()
    tags, antennas = links.forward.shape
    if tags == 0:
        return np.sqrt(power_w) * unit(np.zeros(antennas, dtype=complex))
    candidates = []
    for name in ("low-snr", "high-snr") if regime == "best" else (regime,):
        gains = links.snr if name == "low-snr" else _zero_forcing_snr(links)
        covariance = relax_multicast(links.forward, gains.min() / gains).covariance
        drawn = _randomise(covariance, samples or 10 * antennas * tags, rng)
        worst = np.min(gains[:, None] * np.abs(links.forward @ drawn) ** 2, axis=0)
        candidates.append(drawn[:, np.argmax(worst)])
    return np.sqrt(power_w) * max(candidates, key=lambda precoder: links.sinr(precoder).min())


def _zero_forcing_snr(links: Links) -> Real:
    """Return each tag's SNR under its matched beam behind ZF, the pseudo-inverse when M > N."""
    tags, antennas = links.backward.shape
    # Only the pseudo-inverse of a wide matrix depends on how its columns are scaled.
    scale = links.backward_gain / links.backward_gain.max() if tags > antennas else np.ones(tags)
    inverse = np.linalg.pinv(links.backward.T * scale) * scale[:, None]
    noise_gain = np.sum(np.abs(inverse) ** 2, axis=1)
    return links.snr / np.maximum(noise_gain, np.finfo(float).eps ** 2)


def _randomise(covariance: Complex, samples: int, rng: np.random.Generator) -> Complex:
    """Draw unit precoders, (N, 3 samples), by the three rules of Sidiropoulos, Davidson and Luo."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0.0))
    shape = (len(covariance), samples)
    gaussian = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    phases = np.exp(2j * np.pi * rng.random(shape))
    amplitudes = np.sqrt(np.abs(np.diag(covariance)))
    drawn = np.hstack([root @ gaussian, amplitudes[:, None] * phases, root @ phases])
    return drawn / np.linalg.norm(drawn, axis=0)
