"""Where a burst's chips lie: a search for its start and rate, then a smoothed clock track.

Both line codes are a row of *cells*: runs of alternating chips, +-+- or its negative, which have
no DC. A Miller cell is half a bit. An FM0 cell is the two chips around a bit boundary.

The kernels read the signal through its running sum, `sums[i]` = samples 0 to i - 1, which gives
the integral over any span from two look-ups. Positions are in samples.
"""

import math

import numpy as np

from dsp.arrays import Bits, Real
from dsp.jit import subroutine

_PHASES = 3  # trial starts to a chip
_RATE_STEP_CHIPS = 0.6  # how far neighbouring trial rates part over the search window
_CRYSTAL_TOLERANCE = 2e-3  # a clock at least this good is taken to hold its rate
_WANDER = 0.025  # how far a stock tag's rate may move within a reply
_SEARCH_BITS = 48  # data bits that help the preamble to place the burst


@subroutine
def integral_to(sums: Real, position: float) -> float:
    """Integrate the signal up to `position`. It counts as zero beyond its ends."""
    last = len(sums) - 2.0
    position = position if position > 0.0 else 0.0
    position = position if position < last else last
    whole = int(position)
    below = sums[np.uint64(whole)]
    return below + (position - whole) * (sums[np.uint64(whole + 1)] - below)


@subroutine
def find_edges(
    sums: Real,
    cycles: int,
    preamble: Bits,
    period: float,
    start: float,
    start_tolerance: float,
    clock_tolerance: float,
    edges: Real,
) -> float:
    """Fill `edges` (chips + 1,), and return how many timings were in effect tried."""
    chips = len(edges) - 1
    if start_tolerance == 0.0 and clock_tolerance == 0.0:
        for k in range(chips + 1):
            edges[k] = start + k * period
        return 1.0
    signs = np.empty(len(preamble))
    for k in range(len(preamble)):
        signs[k] = 2.0 * preamble[k] - 1.0
    reach = min(chips, len(preamble) + _SEARCH_BITS * 2 * cycles)
    window = reach
    if clock_tolerance > _CRYSTAL_TOLERANCE:
        # The search's cost grows with the window's square, and a wandering clock leaves its line.
        window = min(reach, 32 + 16 * cycles)
    # FM0 data can mimic the sync word, and a late window gains chips at its end that an early one
    # would explain as well. So those are not credited in full.
    lopsided = cycles == 1 and window < chips and 4 * start_tolerance < window * period
    tilt = 0.25 / window if lopsided else 0.0
    found, period, amplitude, trials = _search(
        sums, cycles, signs, window, tilt, period, start, start_tolerance, clock_tolerance
    )
    start_spread = min(start_tolerance, 0.3 * period)
    rate_spread = min(clock_tolerance, _RATE_STEP_CHIPS / window) * period
    for _ in range(3):
        _track(
            sums, cycles, signs, found, period, amplitude, start_spread, rate_spread,
            clock_tolerance, edges,
        )  # fmt: skip
        if cycles == 1 or window == reach:
            break
        # A short window sees little but Miller's plain pilot, which fixes the chips' clock
        # and not which of them is the first.
        period = (edges[window] - edges[0]) / window
        early = min(int((edges[0] - start + start_tolerance) / period + 0.5), len(signs))
        late = min(int((start + start_tolerance - edges[0]) / period + 0.5), len(signs))
        shift = _realign(sums, cycles, signs, reach, edges, period, max(early, 0), max(late, 0))
        if shift == 0:
            break
        found = edges[shift] if shift > 0 else edges[0] + shift * period
    return trials


@subroutine
def _best_shift(
    ends: Real, cycles: int, signs: Real, window: int, shifts: int, tilt: float, work: Real
) -> tuple[int, float, float]:
    """Try a burst at each of the first `shifts` of the chips whose edges integrate to `ends`.

    The score is the correlation with the preamble plus the size of each data cell in the window,
    less the share `tilt` of that for each chip of shift.
    Returns the best shift, its score and its signed correlation with the preamble.
    """
    count = window + shifts - 1
    levels, alternating = work[:count], work[count:]
    total, sign = 0.0, 1.0
    alternating[0] = 0.0
    for k in range(count):
        levels[k] = ends[k + 1] - ends[k]
        total += sign * levels[k]
        alternating[k + 1] = total
        sign = -sign
    known, cell = min(len(signs), window), max(cycles, 2)
    first = len(signs) + (cycles == 1)
    best, best_score, best_match = 0, -1.0, 0.0
    for shift in range(shifts):
        match = 0.0
        for k in range(known):
            match += signs[k] * levels[np.uint64(shift + k)]
        score = abs(match)
        for k in range(shift + first, shift + window - cell + 1, cell):
            score += abs(alternating[np.uint64(k + cell)] - alternating[np.uint64(k)])
        score *= 1.0 - tilt * shift
        if score > best_score:
            best, best_score, best_match = shift, score, match
    return best, best_score, best_match


@subroutine
def _search(
    sums: Real,
    cycles: int,
    signs: Real,
    window: int,
    tilt: float,
    nominal: float,
    start: float,
    start_tolerance: float,
    clock_tolerance: float,
) -> tuple[float, float, float, float]:
    """Return the best start, chip period and signed amplitude on a grid, and the grid's size."""
    widest = -math.log(1.0 - clock_tolerance)
    rates = int(widest * window / _RATE_STEP_CHIPS + 0.5)
    room = window + 2 * int(start_tolerance / (nominal * (1.0 - clock_tolerance))) + 6
    ends, work = np.empty(room), np.empty(2 * room)
    best_score, best_start, best_period, amplitude, trials = -1.0, start, nominal, 0.0, 0.0
    for rate in range(-rates, rates + 1):
        period = nominal * math.exp(widest * rate / (rates + 0.5))
        steps = int(start_tolerance * _PHASES / period + 0.5)
        for step in range(-steps, min(_PHASES - steps, steps + 1)):
            shifts = (steps - step) // _PHASES + 1
            origin = start + step * period / _PHASES
            for k in range(window + shifts):
                ends[k] = integral_to(sums, origin + k * period)
            shift, score, match = _best_shift(ends, cycles, signs, window, shifts, tilt, work)
            trials += shifts
            if score / math.sqrt(period) > best_score:
                best_score = score / math.sqrt(period)
                best_start, best_period = origin + shift * period, period
                amplitude = math.copysign(score / (window * period * (1 - tilt * shift)), match)
    return best_start, best_period, amplitude, trials


@subroutine
def _realign(
    sums: Real,
    cycles: int,
    signs: Real,
    window: int,
    edges: Real,
    period: float,
    early: int,
    late: int,
) -> int:
    """Return by how many whole chips, from -`early` to `late`, the burst lies after `edges`."""
    shifts, chips = early + late + 1, len(edges) - 1
    ends, work = np.empty(window + shifts), np.empty(2 * (window + shifts))
    for k in range(-early, window + late + 1):
        inside = min(max(k, 0), chips)
        slope = period if k < 0 else edges[chips] - edges[chips - 1]
        ends[k + early] = integral_to(sums, edges[inside] + (k - inside) * slope)
    return _best_shift(ends, cycles, signs, window, shifts, 0.0, work)[0] - early


@subroutine
def _lateness(
    sums: Real,
    cycles: int,
    signs: Real,
    first: int,
    count: int,
    origin: float,
    period: float,
    amplitude: float,
    work: Real,
) -> tuple[float, int]:
    """Measure how late `count` chips lie, which are expected from `origin` on.

    A window centred on a transition integrates to zero, and to twice the amplitude for each
    sample that the transition comes late. Returns the mean in samples, and how many were seen.
    """
    cell = max(cycles, 2)
    begin = below = integral_to(sums, origin)
    balance = 0.0
    for base in range(0, count, cell):
        match, sign = 0.0, 1.0
        for k in range(base, base + cell):
            above = integral_to(sums, origin + (k + 1) * period)
            match += sign * (above - below)
            below, sign = above, -sign
        sign = math.copysign(1.0, match * amplitude)
        for k in range(base, base + cell):
            # FM0's sync word breaks the cells' rule, but it is known.
            work[k] = signs[first + k] if cycles == 1 and first + k < len(signs) else sign
            balance += work[k]
            sign = -sign
    half = min(max(1.0, period / 4), period / 2)
    offset = 2 * half * ((below - begin) / period - amplitude * balance) / count
    total, seen = 0.0, 0.0
    for k in range(1, count):
        fall, edge = (work[k - 1] - work[k]) / 2, origin + k * period
        total += fall * (integral_to(sums, edge + half) - integral_to(sums, edge - half) - offset)
        seen += abs(fall)
    late = total / (2 * amplitude * seen)
    return (late if abs(late) < period else 0.0), int(seen)


@subroutine
def _headroom(sums: Real, cycles: int, start: float, period: float, amplitude: float) -> float:
    """Return by what factor, from 1 to 100, Miller's pilot is above the weakest useful signal."""
    noise, count = 0.0, 8 * cycles - 10
    for k in range(4, 4 + count):
        # Chips two apart are equal, whatever the timing.
        at = start + k * period
        change = integral_to(sums, at + period) - integral_to(sums, at)
        change -= integral_to(sums, at + 3 * period) - integral_to(sums, at + 2 * period)
        noise += change * change / (2 * count)
    factor = (amplitude * period) ** 2 * cycles / (8 * noise)
    return min(factor, 100.0) if factor > 1.0 else 1.0


@subroutine
def _track(
    sums: Real,
    cycles: int,
    signs: Real,
    start: float,
    period: float,
    amplitude: float,
    start_spread: float,
    rate_spread: float,
    clock_tolerance: float,
    edges: Real,
) -> None:
    """Follow (position, period) with a Kalman filter, then smooth backwards into `edges`."""
    chips, cell, lead = len(edges) - 1, max(cycles, 2), int(cycles == 1)
    span = stride = 8
    if clock_tolerance <= _CRYSTAL_TOLERANCE:
        # A crystal needs only a look now and then, but before it can slip by a part of a chip.
        span, stride = 32, 32 * min(max(chips // 1024, 1), 32 if clock_tolerance < 2.5e-4 else 8)
    wander = (min(_WANDER, 0.6 * clock_tolerance) * period) ** 2 / chips
    if clock_tolerance > _CRYSTAL_TOLERANCE:
        # The rate moves smoothly. A loop as wide as a random walk asks for would slip in noise.
        wander *= 0.25 * min(1.0, 1000 / chips)
        if cycles >= 4:
            wander *= _headroom(sums, cycles, start, period, amplitude)
    jitter = cell * period**2 / 64  # of one transition, at the weakest useful signal
    groups = (chips - lead - cell) // stride + 1
    history, work = np.empty(6 * groups), np.empty(span)
    position, at = start, 0.0
    var_position, covariance, var_period = start_spread**2, 0.0, rate_spread**2
    for group in range(groups):
        first = lead + group * stride
        count = min(span, (chips - first) // cell * cell)
        step = first + count / 2 - at
        at += step
        position += step * period
        var_position += step * (2 * covariance + step * var_period)
        covariance += step * var_period
        var_period += step * wander
        origin = position - count / 2 * period
        late, seen = _lateness(sums, cycles, signs, first, count, origin, period, amplitude, work)
        weight = seen / (seen * var_position + jitter)
        row = history[6 * group :]
        row[0], row[1], row[2], row[3] = at, position, var_position, covariance
        row[4], row[5] = late, weight
        position += var_position * weight * late
        period += covariance * weight * late
        var_period -= covariance * weight * covariance
        covariance -= covariance * weight * var_position
        var_position -= var_position * weight * var_position

    # The backward pass is Bryson and Frazier's, which inverts no covariance: one may be zero.
    pull_position, pull_period, done = 0.0, 0.0, chips + 1
    for group in range(groups - 1, -1, -1):
        row = history[6 * group :]
        pull_period += (at - row[0]) * pull_position
        pull_position += row[5] * (row[4] - row[2] * pull_position - row[3] * pull_period)
        smoothed = row[1] + row[2] * pull_position + row[3] * pull_period
        if group < groups - 1:
            period = (position - smoothed) / (at - row[0])
        at, position = row[0], smoothed
        first = int(at) if group else 0
        for k in range(first, done):
            edges[np.uint64(k)] = position + (k - at) * period
        done = first
