"""Bring a problem into the kernels' units: white noise of variance 1, and a power of 1."""

import math

from dsp.arrays import Complex, Integers, Real
from dsp.design.kernels.parts import hot_part, part
from dsp.design.kernels.records import Record
from dsp.jit import kernel

LOADED, NOT_FINITE, BAD_NOISE, BAD_TAG_VALUE = range(4)

# Beyond this SNR of the weakest tag, the design assumes more noise than there is.
_HIGHEST_SNR = 1e10


@hot_part
def power_of(z: complex) -> float:
    """|z|^2."""
    return z.real * z.real + z.imag * z.imag


@part
def _load_noise(w: Record, noise: Complex) -> float:
    """Set the whitener, the inverse Cholesky factor. Return the mean variance, or 0 if invalid."""
    n = w.antennas
    mean = 0.0
    for i in range(n):
        mean += noise[i, i].real / n
    if not 0.0 < mean < math.inf:
        return 0.0
    for i in range(n):
        # The loading lets a dead antenna, which has no noise either, pass.
        rest = noise[i, i].real + 1e-12 * mean
        for j in range(i):
            entry = 0j
            for k in range(j + 1):
                entry += noise[i, k] * w.whitener[j, k].conjugate()
            w.vector[j] = entry
            rest -= power_of(entry)
        if not rest > 0.0:
            return 0.0
        scale = 1.0 / math.sqrt(rest)
        for j in range(i):
            entry = 0j
            for k in range(j, i):
                entry -= w.vector[k] * w.whitener[k, j]
            w.whitener[i, j] = entry * scale
        w.whitener[i, i] = scale
    return mean


@part
def _load_tag(w: Record, k: int, backward: Complex, forward: Complex) -> float:
    """Set tag k's unit vectors, and return its gain over the noise."""
    n = w.antennas
    back_power = forward_power = 0.0
    for i in range(n):
        entry = 0j
        for j in range(i + 1):
            entry += w.whitener[i, j] * backward[k, j]
        w.back[k, i] = entry
        back_power += power_of(entry)
        forward_power += power_of(forward[k, i])
    gain = back_power * forward_power
    for i in range(n):
        if gain > 0.0:
            w.back[k, i] *= 1.0 / math.sqrt(back_power)
            w.forward[k, i] = forward[k, i] * (1.0 / math.sqrt(forward_power))
        else:
            w.back[k, i] = w.forward[k, i] = 1.0 / math.sqrt(n)
    for j in range(k + 1):
        entry = 0j
        for i in range(n):
            entry += w.back[k, i].conjugate() * w.back[j, i]
        w.gram[k, j] = entry
        w.gram[j, k] = entry.conjugate()
    return gain


@part
def _shrink(snr: float, error: float, antennas: int) -> float:
    """The SNR to expect of a tag whose rank-one fit shows `snr`.

    The fit takes in noise and points slightly aside, which together overstate the gain by about
    4 N - 3 error variances. This form takes that off a strong tag, and stays positive.
    """
    if not snr > 0.0:
        return snr
    return snr / (1.0 + (4 * antennas - 3) * error / snr)


@part
def _load_leakage(w: Record, leakage: Complex, hum_scale: float, limit_scale: float) -> float:
    """Set the phase noise's matrix and the limits that can bind. Return the leakage's power."""
    n = w.antennas
    w.limits = 0
    if w.antenna_cap < 1.0:
        for i in range(n):
            for j in range(n):
                w.limit[i, j] = 0.0
            w.limit[i, i] = 1.0 / math.sqrt(w.antenna_cap)
        w.limits = n
    total = 0.0
    for i in range(leakage.shape[0]):
        reach = 0.0
        for j in range(n):
            entry = 0j
            for k in range(i + 1):
                entry += w.whitener[i, k] * leakage[k, j]
            w.hum[i, j] = entry * complex(0.0, hum_scale)
            w.limit[w.limits, j] = leakage[i, j] * limit_scale
            reach += power_of(leakage[i, j])
        if reach * limit_scale * limit_scale > 1.0:
            w.limits += 1
        total += reach
    w.hums = 1 if total * hum_scale > 0.0 else 0
    return total


@kernel
def load_scene(
    work: Record,
    backward: Complex,
    forward: Complex,
    noise: Complex,
    error_variance: Real,
    weights: Real,
    leakage: Complex,
    power: float,
    antenna_power: float,
    leakage_limit: float,
    phase_noise: float,
    residual: float,
    real: bool,
    cancel: bool,
) -> int:
    """Load a `Problem`, in which an empty array stands for None. Return LOADED or the fault."""
    w = work[0]
    w.tags, w.antennas = backward.shape
    w.real = real
    w.cancel = cancel
    w.residual = residual
    w.antenna_cap = antenna_power / power
    w.weighted = w.by_need = w.steps = 0
    variance = _load_noise(w, noise)
    if variance == 0.0:
        return BAD_NOISE
    total = _load_leakage(
        w, leakage, math.sqrt(phase_noise * power), math.sqrt(power / leakage_limit)
    )
    weakest = math.inf
    for k in range(w.tags):
        w.error[k] = error_variance[k] * power / variance if error_variance.size else 0.0
        w.weight[k] = weights[k] if weights.size else 1.0
        if not (0.0 <= w.error[k] < math.inf and 0.0 < w.weight[k] < math.inf):
            return BAD_TAG_VALUE
        if w.weight[k] != w.weight[0]:
            w.weighted = 1
        snr = _load_tag(w, k, backward, forward) * power
        total += snr
        w.other_snr[k] = snr
        w.snr[k] = _shrink(snr, w.error[k], w.antennas)
        if 0.0 < w.snr[k] < weakest:
            weakest = w.snr[k]
    w.noise_floor = weakest / _HIGHEST_SNR if _HIGHEST_SNR < weakest < math.inf else 1.0
    return LOADED if total < math.inf else NOT_FINITE


@kernel
def load_group(
    work: Record, members: Integers, precoder: Complex, power: float, needs: Real
) -> None:
    """Load who speaks and under which f. With no `needs`, the weights set the decoding order."""
    w = work[0]
    w.size, w.by_need = len(members), len(needs) > 0
    for k in range(len(members)):
        w.member[k] = members[k]
    for k in range(len(needs)):
        w.order_need[k] = needs[k]
    for i in range(len(precoder)):
        w.f[i] = precoder[i] * (1.0 / math.sqrt(power))


@kernel
def copy_detection(
    work: Record, detector: Complex, sinr: Real, order: Integers, noise_share: Real
) -> None:
    """Fill the arrays of a `Detection`."""
    w = work[0]
    for k in range(len(sinr)):
        sinr[k], order[k], noise_share[k] = w.sinr[k], w.order[k], w.noise_part[k]
        for i in range(len(detector)):
            detector[i, k] = w.detector[k, i]
