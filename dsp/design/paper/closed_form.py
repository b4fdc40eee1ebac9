"""The precoders that need no search: the benchmark, isotropic transmission and Lemma 1."""

import numpy as np

from dsp.arrays import Complex, Real
from dsp.design.paper.links import Links, directions, require_positive, unit


def benchmark_precoder(forward: Complex, power_w: float, path_gains: Real | None = None) -> Complex:
    """Return the benchmark of section VII-D: each tag's matched beam, weighted by 1 / beta_k.

    `path_gains` (M,) are the mean power gains beta_k; without them the channels' own powers stand
    in. The printed sum does not have the norm sqrt(power_w), so it is scaled to it.
    """
    require_positive(power_w=power_w)
    beams, norms = directions(forward)
    if path_gains is None:
        amplitudes = norms
    else:
        gains = np.asarray(path_gains, dtype=float)
        if gains.shape != norms.shape or not np.all(np.isfinite(gains) & (gains > 0)):
            raise ValueError(f"path_gains must be {len(norms)} positive numbers, one for each tag")
        amplitudes = np.sqrt(gains)
    heard = norms > 0
    weights = (amplitudes[heard].min(initial=np.inf) / amplitudes[heard]) ** 2
    return np.sqrt(power_w) * unit(weights @ beams[heard].conj())


def isotropic_precoder(antennas: int, power_w: float, rng: np.random.Generator) -> Complex:
    """Return equal powers with random phases, so that E[f f^H] = (power_w / N) I."""
    require_positive(antennas=antennas, power_w=power_w)
    return np.sqrt(power_w / antennas) * np.exp(2j * np.pi * rng.random(antennas))


def per_tag_precoder(
    backward: Complex,
    forward: Complex,
    power_w: float,
    noise_w: float,
    tag: int | None = None,
    detector: Complex | None = None,
) -> Complex:
    """Return the precoder of Lemma 1, which maximises one tag's SINR behind a fixed detector.

    The SINR is a Rayleigh quotient with a numerator of rank one, so its maximiser is

        f ~ (sum_{i != k} |g_k^H u_i|^2 v_i^* v_i^T + (noise_w / power_w) |g_k|^2 I)^-1 v_k^*.

    `tag` defaults to the one with the weakest channel, and `detector` (N, M) to the MMSE detector
    for the beam that is matched to that tag.
    """
    links = Links.of(backward, forward, power_w, noise_w)
    tags, antennas = links.backward.shape
    if tag is None:
        tag = int(np.argmin(np.where(links.snr > 0, links.snr, np.inf)))
    if not 0 <= tag < tags:
        raise ValueError(f"tag must be from 0 to {tags - 1}, not {tag}")
    others = np.arange(tags) != tag
    matched = links.forward[tag].conj()
    if detector is None:
        interference = links.received_snr(matched) * others
        combiner = _suppress(links.backward[tag], links.backward, interference)
    elif np.shape(detector) != (antennas, tags):
        raise ValueError(f"detector must be shaped {(antennas, tags)}, not {np.shape(detector)}")
    else:
        combiner = unit(np.asarray(detector)[:, tag])
    leakage = links.snr * np.abs(links.backward @ combiner.conj()) ** 2 * others
    return np.sqrt(power_w) * _suppress(matched, links.forward.conj(), leakage)


def _suppress(wanted: Complex, unwanted: Complex, powers: Real) -> Complex:
    """Return the direction of (I + sum_i powers_i a_i a_i^H)^-1 wanted, for rows a_i."""
    basis, singular, _ = np.linalg.svd(unwanted.T * np.sqrt(powers))
    loading = np.ones(len(wanted))
    loading[: len(singular)] += singular**2
    return unit(basis @ (basis.conj().T @ wanted / loading))
