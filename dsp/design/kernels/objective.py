"""What a precoder is designed for: the least of a group's scores. Also their gradients.

A gradient s stands for the change Re(s^H d) under a step d of f. An MMSE filter is already at its
best, so each SINR may be differentiated with the filter held still.
"""

import math
from typing import Annotated

from dsp.arrays import Complex, Real
from dsp.design.kernels import linear_algebra as la
from dsp.design.kernels.compiling import Out
from dsp.design.kernels.linear_algebra import TINY, abs2
from dsp.design.kernels.mmse_detector import EPSILON, SOURCES, Group, Mmse, mmse_filter
from dsp.design.kernels.whitening import ANTENNAS, TAGS, Link
from dsp.jit import subroutine

# A group's goal.
MAX_MIN_MARGIN = 0  # each tag scores log(SINR / need)
MAX_MIN_RATE = 1  # each tag scores log(rate / weight)
MAX_SUM_RATE = 2  # the one score is log sum(price * rate)

MAX_STEPS = 32
_LOG_2 = math.log(2.0)
LEAST_SINR = 1e-20  # far above what TINY leaves to a tag without a channel
_FLAT_ABOVE = 1e3  # times the top step's SINR; the smoothed rate has long stopped growing there


class RateTable:
    """A `Ladder`, or with no steps the Shannon rate."""

    steps: int
    sinr: Annotated[Real, MAX_STEPS]
    rate: Annotated[Real, MAX_STEPS]
    exponent: Annotated[Real, MAX_STEPS]  # of the power law from a step up to the next
    burst_overhead: Annotated[Real, MAX_STEPS]


class Scores:
    """A group's scores under one precoder."""

    value: Annotated[Real, TAGS]
    sensitivity: Annotated[Real, TAGS]  # d score / d log SINR, for each tag
    curvature: Annotated[Real, TAGS, SOURCES]  # roughly, of each score in each source's amplitude
    filter: Annotated[Complex, 1, ANTENNAS]


@subroutine
def step_for(rates: RateTable, sinr: float) -> int:
    """The fastest step that `sinr` supports, or else the slowest."""
    step = 0
    while step < rates.steps - 1 and sinr < rates.sinr[step]:
        step += 1
    return step


@subroutine
def rate_at(rates: RateTable, sinr: float) -> float:
    """The rate that `sinr` supports."""
    if rates.steps == 0:
        return math.log1p(sinr) / _LOG_2 if sinr > LEAST_SINR else 0.0
    step = step_for(rates, sinr)
    return rates.rate[step] if sinr >= rates.sinr[step] else 0.0


@subroutine
def _smooth_rate(rates: RateTable, sinr: float) -> tuple[float, float]:
    """A rate and its derivative by log SINR: Shannon's, or a ladder's with the steps smoothed."""
    if rates.steps == 0:
        return math.log1p(sinr) / _LOG_2, sinr / ((1.0 + sinr) * _LOG_2)
    step, top = step_for(rates, sinr), rates.rate[0]
    exponent = rates.exponent[step] if sinr > rates.sinr[step] else 1.0
    ratio = rates.rate[step] / top * min(sinr / rates.sinr[step], _FLAT_ABOVE) ** exponent
    # A soft minimum with the top rate. Its order is 8, since three square roots undo that.
    bend = 1.0 / (1.0 + ratio**8)
    rate = top * ratio * math.sqrt(math.sqrt(math.sqrt(bend)))
    return rate, rate * bend * exponent


@subroutine
def score(link: Link, rates: RateTable, group: Group, mmse: Mmse, scores: Out[Scores]) -> float:
    """Set the scores of the group as it was received, and return the least."""
    least, total, sensitivity = math.inf, TINY, scores.sensitivity
    for k in range(group.count):
        sinr = mmse.sinr[k] + TINY
        if group.goal == MAX_MIN_MARGIN:
            merit, sensitivity[k] = sinr / group.need[k], 1.0
        else:
            rate, growth = _smooth_rate(rates, sinr)
            if group.goal == MAX_SUM_RATE:
                total += group.price[k] * rate
                sensitivity[k] = group.price[k] * growth
                continue
            merit, sensitivity[k] = rate / link.weight[group.tags[k]], growth / rate
        scores.value[k] = value = math.log(merit)
        least = min(least, value)
    if group.goal == MAX_SUM_RATE:
        for k in range(group.count):
            sensitivity[k] /= total
        scores.value[0] = least = math.log(total)
    return least


@subroutine
def add_gradient(
    link: Link, group: Group, mmse: Mmse, k: int, row: int, scores: Out[Scores],
    gradient: Out[Complex],
) -> None:  # fmt: skip
    """Add what tag k's SINR gives to the gradient and the curvature of score number `row`."""
    n, column, in_phase = link.antennas, mmse.column[k], link.in_phase
    mse, sensitivity = max(column[2 * k], TINY), scores.sensitivity[k]
    captured = max(1.0 - mse, EPSILON)
    weight, by_sent = sensitivity / (mse * captured), 0.0
    for j in range(group.count):
        # The derivatives by the log power and by the phase of tag j's illumination.
        tag, illumination, by_phase = group.tags[j], mmse.illumination[j], 0.0
        first, second, amplitude = column[2 * j], column[2 * j + 1], mmse.amplitude[2 * j]
        caught, ratio = abs2(illumination), amplitude / mmse.amplitude[2 * j + 1]
        if j == k:
            by_power = sensitivity - weight * second * second
            by_phase = -2.0 * sensitivity * second * (ratio / captured + 1.0 / (ratio * mse))
        else:
            # Interference for each unit of power on both axes, and for each unit of signal.
            signal, error = mmse.signal[j], link.error[tag]
            if link.cancel and mmse.place[j] < mmse.place[k]:
                leak = (first * first + second * second) / (mmse.residue[j] + TINY)
                by_signal = leak * link.cancel_residual
            else:
                second *= ratio
                unit = 1.0 / (mmse.noise * amplitude * amplitude)
                leak = (first * first + second * second) * unit
                by_signal = (in_phase * first * first + (2.0 - in_phase) * second * second) * unit
                by_phase = -4.0 * weight * (in_phase - 1.0) * signal * unit * first * second
            along = weight * leak * error
            across = sensitivity * mmse.noise_share[k] * error / mmse.noise
            by_power = (along - across) * caught - weight * by_signal * signal
            by_sent -= along
        scores.curvature[row, j] += abs(by_power) + abs(by_phase)
        part = complex(2.0 * by_power, by_phase) * illumination * (1.0 / caught)
        la.add(gradient, part, link.beam[tag], n)
    la.add(gradient, 2.0 * by_sent, group.f, n)
    if link.disturbances:
        g = scores.filter[0]
        mmse_filter(link, group, mmse, k, g)
        scaled = 2.0 * weight * math.sqrt((1.0 + link.real_symbols) / mmse.noise)
        for index in range(link.disturbances):
            source = group.count + index
            through = complex(column[2 * source], -column[2 * source + 1])
            scores.curvature[row, source] += weight * abs2(through)
            for i in range(n):
                gradient[i] += scaled * through * la.inner(link.disturbance[index, i], g, n)
