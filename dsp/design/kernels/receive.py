"""MMSE reception of one group: every tag's SINR, filter and place in the decoding order.

Each tag puts power on two real axes, a and j a: equally with complex symbols, and nearly all on
the first with real ones. With the scaled axes as the columns of A and B = I + A^T A, axis i has
1 + SINR = 1 / inv(B)[i, i], its filter is A inv(B)[:, i], and -inv(B)[j, i] is what that filter
lets through of axis j. Cancelling a tag is a rank-one change of inv(B) for each of its axes.
"""

import math

from dsp.design.kernels.parts import hot_part
from dsp.design.kernels.records import HUM, QUADRATURE, Record
from dsp.design.kernels.scene import power_of
from dsp.jit import kernel

TINY = 1e-30

# Keeps B positive definite in doubles when strong tags outnumber the antennas.
_LOADING = 1.0 + 1e-14


@hot_part
def _illuminate(w: Record) -> None:
    """Set the power on every axis, and the noise, under the precoder `w.f`."""
    n, size = w.antennas, w.size
    in_phase = 2.0 * (1.0 - QUADRATURE) if w.real else 1.0
    sent = 0.0
    for i in range(n):
        sent += power_of(w.f[i])
    noise = w.noise_floor
    for k in range(size):
        tag = w.member[k]
        lit = complex(TINY)
        for i in range(n):
            lit += w.forward[tag, i] * w.f[i]
        caught = power_of(lit)
        w.lit[k] = lit
        w.turn[k] = lit * (1.0 / math.sqrt(caught))
        w.signal[k] = signal = w.snr[tag] * caught + TINY
        # A rank-one fit errs by `error * sent` along u, and by `error * caught` across it.
        noise += w.error[tag] * caught
        doubt = w.error[tag] * max(sent - caught, 0.0)
        w.left[k] = w.residual * signal + doubt
        w.amplitude[2 * k] = in_phase * signal + doubt
        w.amplitude[2 * k + 1] = (2.0 - in_phase) * signal + doubt
    w.noise = noise
    if w.hums:
        _add_hum(w)
    for axis in range(2 * (size + w.hums)):
        w.amplitude[axis] = math.sqrt(w.amplitude[axis] / noise)


@hot_part
def _add_hum(w: Record) -> None:
    """Append the leakage's phase noise to the group, as a tag that is never decoded."""
    n, size = w.antennas, w.size
    strength = TINY
    for i in range(n):
        entry = 0j
        for j in range(n):
            entry += w.hum[i, j] * w.f[j]
        w.back[HUM, i] = entry
        strength += power_of(entry)
    for i in range(n):
        w.back[HUM, i] *= 1.0 / math.sqrt(strength)
    for k in range(size):
        entry = 0j
        for i in range(n):
            entry += w.back[HUM, i].conjugate() * w.back[w.member[k], i]
        w.gram[HUM, w.member[k]] = entry
    w.member[size] = HUM
    w.rank[size] = size
    w.turn[size] = 1.0
    w.amplitude[2 * size] = 2.0 * strength if w.real else strength
    w.amplitude[2 * size + 1] = 0.0 if w.real else strength


@hot_part
def _eliminate(w: Record, axes: int, axis: int, factor: float, own: float) -> None:
    """With x the column `axis`, take factor x x^T off the lower triangle and set x to own x."""
    for i in range(axes):
        w.pivot[i] = w.inverse[max(i, axis), min(i, axis)]
    for i in range(0, axes, 2):
        upper = w.pivot[i] * factor
        lower = w.pivot[i + 1] * factor
        for j in range(i + 2):
            entry = w.pivot[j]
            w.inverse[i, j] -= upper * entry
            w.inverse[i + 1, j] -= lower * entry
    for i in range(axes):
        w.inverse[max(i, axis), min(i, axis)] = w.pivot[i] * own


@hot_part
def _invert(w: Record, axes: int) -> None:
    """Build B and sweep it into the lower triangle of -inv(B)."""
    for k in range(axes // 2):
        first, second = w.amplitude[2 * k], w.amplitude[2 * k + 1]
        for j in range(k):
            overlap = w.gram[w.member[k], w.member[j]] * w.turn[k].conjugate() * w.turn[j]
            w.inverse[2 * k, 2 * j] = first * w.amplitude[2 * j] * overlap.real
            w.inverse[2 * k, 2 * j + 1] = -first * w.amplitude[2 * j + 1] * overlap.imag
            w.inverse[2 * k + 1, 2 * j] = second * w.amplitude[2 * j] * overlap.imag
            w.inverse[2 * k + 1, 2 * j + 1] = second * w.amplitude[2 * j + 1] * overlap.real
        w.inverse[2 * k, 2 * k] = 1.0 + first * first * _LOADING
        w.inverse[2 * k, 2 * k + 1] = w.inverse[2 * k + 1, 2 * k] = 0.0
        w.inverse[2 * k + 1, 2 * k + 1] = 1.0 + second * second * _LOADING
    for axis in range(axes):
        reciprocal = 1.0 / max(w.inverse[axis, axis], 1.0)
        _eliminate(w, axes, axis, reciprocal, reciprocal)
        w.inverse[axis, axis] = -reciprocal


@hot_part
def _axis_sinr(w: Record, k: int) -> float:
    """Tag k's SINR now, with all of the estimation error counted as noise."""
    missed = max(-w.inverse[2 * k, 2 * k], TINY)
    power = w.amplitude[2 * k] * w.amplitude[2 * k]
    # 1 - missed has no digits left for a very weak tag, so its SNR stands in.
    gain = max(1.0 - missed, 1e-16) / (missed * power) if power > 1e-11 else 1.0
    return gain * w.signal[k] / w.noise


@hot_part
def _next_to_decode(w: Record) -> int:
    """The waiting tag that is best off. Taking it first is optimal for the minimum."""
    best, best_key = 0, -1.0
    for k in range(w.size):
        if w.rank[k] < 0:
            key = _axis_sinr(w, k)
            if w.by_need:
                key /= w.order_need[k]
            elif w.weighted:
                key = math.log1p(key) / w.weight[w.member[k]]
            # Rounding must not choose between twins, or a plan and its detection could disagree.
            if not key <= best_key * (1.0 + 1e-6):
                best, best_key = k, key
    return best


@hot_part
def _decode(w: Record, axes: int, k: int) -> None:
    """Keep tag k's column of inv(B), and its SINR."""
    own = 2 * k
    through = 0.0
    for i in range(axes):
        entry = -w.inverse[max(i, own), min(i, own)]
        w.mix[k, i] = entry
        through += entry * entry if i != own else 0.0
    missed = max(w.mix[k, own], TINY)
    w.noise_part[k] = max(1.0 - through / (missed * max(1.0 - missed, 1e-16)), 0.0)
    # A tag's own estimation error changes its gain, and is no noise to it.
    own_error = w.error[w.member[k]] * power_of(w.lit[k]) / w.noise
    w.sinr[k] = _axis_sinr(w, k) / max(1.0 - w.noise_part[k] * own_error, 1e-12)


@hot_part
def _cancel(w: Record, axes: int, k: int) -> None:
    for axis in range(2 * k, 2 * k + 2):
        kept = w.left[k] / (w.noise * w.amplitude[axis] * w.amplitude[axis])
        missed = max(-w.inverse[axis, axis], TINY)
        reciprocal = 1.0 / (kept + (1.0 - kept) * missed)
        _eliminate(w, axes, axis, (kept - 1.0) * reciprocal, math.sqrt(kept) * reciprocal)
        w.inverse[axis, axis] = -missed * reciprocal


@kernel
def receive(w: Record) -> None:
    """Set the group's SINRs and decoding order under the precoder `w.f`."""
    size = w.size
    axes = 2 * (size + w.hums)
    _illuminate(w)
    _invert(w, axes)
    for k in range(size):
        w.rank[k] = -1
    for place in range(size):
        k = _next_to_decode(w) if w.cancel else place
        w.rank[k] = place
        w.order[place] = k
        _decode(w, axes, k)
        if w.cancel and place < size - 1:
            _cancel(w, axes, k)
    w.effort -= 100.0 + axes * (4.0 * w.antennas + (1 + w.cancel) * axes * (3.0 + 0.08 * axes))


@hot_part
def amplitude_at(w: Record, k: int, axis: int) -> float:
    """The amplitude that is on `axis` at the moment when tag k is decoded."""
    if w.cancel and w.rank[axis // 2] < w.rank[k]:
        return math.sqrt(w.left[axis // 2] / w.noise)
    return w.amplitude[axis]


@hot_part
def build_filter(w: Record, k: int) -> None:
    """Set tag k's MMSE filter on the whitened samples, after `receive`."""
    for i in range(w.antennas):
        w.filter[k, i] = 0.0
    for j in range(w.size + w.hums):
        portion = w.turn[j] * complex(
            w.mix[k, 2 * j] * amplitude_at(w, k, 2 * j),
            w.mix[k, 2 * j + 1] * amplitude_at(w, k, 2 * j + 1),
        )
        for i in range(w.antennas):
            w.filter[k, i] += portion * w.back[w.member[j], i]


@hot_part
def _filter_sinr(w: Record, k: int) -> float:
    """What `w.filter[k]` gives tag k, from the definition, so it holds for any filter."""
    length = 0.0
    for i in range(w.antennas):
        length += power_of(w.filter[k, i])
    own_error = w.error[w.member[k]] * power_of(w.lit[k])
    unwanted = length * (1.0 + max(w.noise - w.noise_floor - own_error, 0.0))
    wanted = 0.0
    for j in range(w.size + w.hums):
        gain = 0j
        for i in range(w.antennas):
            gain += w.filter[k, i].conjugate() * w.back[w.member[j], i]
        gain *= w.turn[j]
        first, second = amplitude_at(w, k, 2 * j), amplitude_at(w, k, 2 * j + 1)
        if j == k:
            wanted = gain.real * gain.real if w.real else power_of(gain)
            first, second = 0.0, second * w.real
        unwanted += w.noise * power_of(complex(gain.real * first, gain.imag * second))
    return w.snr[w.member[k]] * power_of(w.lit[k]) * wanted / unwanted


@kernel
def finish_detection(work: Record, mmse: bool) -> None:
    """Set the unit detectors and their SINRs: the MMSE ones, or those given in `w.filter`."""
    w = work[0]
    n = w.antennas
    if mmse:
        receive(w)
    for k in range(w.size):
        if mmse:
            build_filter(w, k)
        w.sinr[k] = _filter_sinr(w, k)
        length = 0.0
        for i in range(n):
            entry = 0j
            for j in range(i, n):
                entry += w.whitener[j, i].conjugate() * w.filter[k, j]
            w.detector[k, i] = entry
            length += power_of(entry)
        for i in range(n):
            w.detector[k, i] *= 1.0 / math.sqrt(length)
