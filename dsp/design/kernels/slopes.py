"""What an ascent maximises, and its derivatives with respect to the precoder.

A slope s stands for the change Re(s^H d) under a step d. An MMSE filter is already at its best,
so each SINR may be differentiated with the filter held still.
"""

import math

from dsp.design.kernels.parts import hot_part
from dsp.design.kernels.receive import TINY, build_filter, receive
from dsp.design.kernels.records import MARGIN, QUADRATURE, RATE, TOTAL, Record
from dsp.design.kernels.scene import power_of

_LOG_2 = math.log(2.0)


@hot_part
def step_for(w: Record, sinr: float) -> int:
    """The fastest step of the ladder that `sinr` supports, or else the slowest."""
    step = 0
    while step < w.steps - 1 and sinr < w.step_need[step]:
        step += 1
    return step


@hot_part
def rate_at(w: Record, sinr: float) -> float:
    """The rate that `sinr` supports."""
    if w.steps == 0:
        return math.log1p(sinr) / _LOG_2 if sinr > 1e-20 else 0.0
    step = step_for(w, sinr)
    return w.step_rate[step] if sinr >= w.step_need[step] else 0.0


@hot_part
def _smooth_rate(w: Record, sinr: float) -> tuple[float, float]:
    """A rate and its derivative by log SINR: Shannon's, or a ladder's with the steps smoothed."""
    if w.steps == 0:
        return math.log1p(sinr) / _LOG_2, sinr / ((1.0 + sinr) * _LOG_2)
    step = step_for(w, sinr)
    exponent = w.step_exponent[step] if sinr > w.step_need[step] else 1.0
    ratio = w.step_rate[step] / w.step_rate[0] * min(sinr / w.step_need[step], 1e3) ** exponent
    # A rounded corner where the rate stops growing.
    bend = 1.0 / (1.0 + ratio**8)
    rate = w.step_rate[0] * ratio * math.sqrt(math.sqrt(math.sqrt(bend)))
    return rate, rate * bend * exponent


@hot_part
def evaluate(w: Record) -> float:
    """Receive the group, set its scores under `w.goal`, and return the least."""
    receive(w)
    least = math.inf
    total = TINY
    for k in range(w.size):
        sinr = w.sinr[k] + TINY
        if w.goal == MARGIN:
            w.score[k] = math.log(sinr / w.need[k])
            w.pull[k] = 1.0
        else:
            rate, growth = _smooth_rate(w, sinr)
            if w.goal == RATE:
                w.score[k] = math.log(rate / w.weight[w.member[k]])
                w.pull[k] = growth / rate
            else:
                total += w.price[w.member[k]] * rate
                w.pull[k] = w.price[w.member[k]] * growth
        least = min(least, w.score[k])
    if w.goal == TOTAL:
        for k in range(w.size):
            w.pull[k] /= total
        w.score[0] = least = math.log(total)
    return least


@hot_part
def _add_hum_slope(w: Record, k: int, row: int, scale: float) -> None:
    """Add how tag k's score changes as the phase noise moves."""
    build_filter(w, k)
    through = complex(w.mix[k, 2 * w.size], -w.mix[k, 2 * w.size + 1])
    through *= 2.0 * scale * math.sqrt((2.0 if w.real else 1.0) / w.noise)
    for i in range(w.antennas):
        portion = through * w.filter[k, i]
        for j in range(w.antennas):
            w.slope[row, j] += portion * w.hum[i, j].conjugate()


@hot_part
def _add_tag_slope(w: Record, k: int, row: int) -> None:
    """Add the slope of tag k's score, and note how much each tag's illumination bends it."""
    missed = max(w.mix[k, 2 * k], TINY)
    caught = max(1.0 - missed, 1e-16)
    scale = w.pull[k] / (missed * caught)
    in_phase = 2.0 * (1.0 - QUADRATURE) if w.real else 1.0
    by_sent = 0.0
    for j in range(w.size):
        tag = w.member[j]
        lit = power_of(w.lit[j])
        first, second = w.mix[k, 2 * j], w.mix[k, 2 * j + 1]
        ratio = w.amplitude[2 * j] / w.amplitude[2 * j + 1]
        by_phase = 0.0
        if j == k:
            by_power = w.pull[k] - scale * second * second
            by_phase = -2.0 * w.pull[k] * second * (ratio / caught + 1.0 / (ratio * missed))
        else:
            # Interference per unit of power on each axis.
            if w.cancel and w.rank[j] < w.rank[k]:
                leak = (first * first + second * second) / (w.left[j] + TINY)
                by_power = leak * w.residual
            else:
                second *= ratio
                unit = 1.0 / (w.noise * w.amplitude[2 * j] * w.amplitude[2 * j])
                leak = (first * first + second * second) * unit
                by_power = (in_phase * first * first + (2.0 - in_phase) * second * second) * unit
                by_phase = -4.0 * scale * (in_phase - 1.0) * w.signal[j] * unit * first * second
            doubt = scale * leak * w.error[tag]
            across = w.pull[k] * w.noise_part[k] * w.error[tag] / w.noise
            by_power = (doubt - across) * lit - scale * by_power * w.signal[j]
            by_sent -= doubt
        w.stiffness[row, j] += abs(by_power) + abs(by_phase)
        portion = complex(2.0 * by_power, by_phase) * w.lit[j] * (1.0 / lit)
        for i in range(w.antennas):
            w.slope[row, i] += portion * w.forward[tag, i].conjugate()
    for i in range(w.antennas):
        w.slope[row, i] += 2.0 * by_sent * w.f[i]
    if w.hums:
        _add_hum_slope(w, k, row, scale)


@hot_part
def differentiate(w: Record) -> int:
    """Set the slope of every score after `evaluate`, and return their number."""
    scores = 1 if w.goal == TOTAL else w.size
    for row in range(scores):
        for i in range(w.antennas):
            w.slope[row, i] = 0.0
        for j in range(w.size):
            w.stiffness[row, j] = 0.0
    for k in range(w.size):
        _add_tag_slope(w, k, min(k, scores - 1))
    return scores
