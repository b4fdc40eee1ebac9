"""The demodulator for FM0 and Miller bursts, from programmable and stock tags alike.

The model, for one real stream in which sample i is the mean over [i, i + 1):

    signal(t) = slow drift + amplitude * (2 * chips[k] - 1) + noise,  edges[k] <= t < edges[k + 1]

With the edges from `timing`, the bits are the maximum-likelihood sequence in white noise. With
Eb/N0 = cycles * amplitude**2 / noise_variance, the bit error rate is about 2 Q(sqrt(2 Eb/N0)) for
FM0, and about Q(sqrt(Eb/N0)) / 2 for Miller, whose nearest sequences differ in only half a bit.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.arrays import Bits, Real
from dsp.jit import kernel, subroutine
from dsp.lanes import WIDTH, spread, store
from dsp.linecode.codes import LineCode
from dsp.linecode.timing import find_edges, integral_to

FALSE_ALARM_RATE = 1e-4
"""White Gaussian noise of any level is called a burst less often than this."""

_DRIFT_CHIPS = 16  # drift is taken as a straight line over this many chips
_SHARES = 2**20  # into which `render` divides a sample


class Burst(NamedTuple):
    """What `demodulate` found. If `present` is false, the rest is its best fit to noise."""

    present: bool
    bits: Bits
    chips: Bits
    """The decided bits encoded again, with the preamble and the dummy bit."""
    edges: Real
    """(chips + 1,) positions in samples, as tracked."""
    amplitude: float
    """Half the step from chip 0 to chip 1, with its sign."""
    noise_variance: float
    """The variance of one chip's mean about its decided level."""

    @property
    def start_sample(self) -> float:
        return float(self.edges[0])

    @property
    def samples_per_chip(self) -> float:
        """The mean over the burst."""
        return float(self.edges[-1] - self.edges[0]) / len(self.chips)


def demodulate(
    signal: Real,
    code: LineCode,
    bits: int,
    samples_per_chip: float,
    *,
    start: float = 0.0,
    start_tolerance: float = 0.0,
    clock_tolerance: float = 0.0,
) -> Burst:
    """Read a burst of `bits` data bits from `signal` (samples,), of any polarity, scale and DC.

    The burst begins within `start_tolerance` samples of `start`, and the tag's clock is within
    the fraction `clock_tolerance` of `samples_per_chip`. A clock worse than 0.2 % may also wander
    within the burst, as a stock tag's does. Below 2 samples to a chip, edges that fall inside a
    sample blur the chips. A sample that is not finite makes the burst absent.
    """
    if signal.ndim != 1 or signal.dtype.kind == "c":
        raise ValueError("the signal must be one real stream")
    if bits < 0 or not 1.0 <= samples_per_chip < math.inf:
        raise ValueError("a burst needs 0 or more bits, and at least 1 sample to a chip")
    if not (math.isfinite(start) and 0 <= start_tolerance < 1e8 and 0 <= clock_tolerance <= 0.4):
        raise ValueError("start must be finite, start_tolerance 0 to 1e8, clock_tolerance 0 to 0.4")
    if signal.dtype != np.float32 or not signal.flags.carray:
        signal = np.array(signal, np.float32)
    count = code.burst_chips(bits)
    decided, chips, edges = np.empty(bits, np.uint8), np.empty(count, np.uint8), np.empty(count + 1)
    present, amplitude, noise_variance = demodulate_into(
        signal, code.cycles, code.preamble, float(samples_per_chip), float(start),
        float(start_tolerance), float(clock_tolerance), decided, chips, edges, np.empty(count),
    )  # fmt: skip
    return Burst(present, decided, chips, edges, amplitude, noise_variance)


@kernel
def demodulate_into(
    signal: Real,
    cycles: int,
    preamble: Bits,
    samples_per_chip: float,
    start: float,
    start_tolerance: float,
    clock_tolerance: float,
    bits: Bits,
    chips: Bits,
    edges: Real,
    levels: Real,
) -> tuple[bool, float, float]:
    """`demodulate` for other kernels. Returns (present, amplitude, noise_variance).

    `signal` is contiguous float32; `cycles` and `preamble` are the LineCode's. Fills `bits` (n,),
    `chips` (burst_chips(n),), both uint8, and `edges` (chips + 1,) and the chips' mean `levels`,
    both float64. Checks nothing.
    """
    count = len(chips)
    slack = start_tolerance + samples_per_chip
    longest = count * samples_per_chip / (1.0 - 1.1 * clock_tolerance - min(clock_tolerance, 0.025))
    low = int(min(max(start - slack, 0.0), len(signal)))
    high = int(min(max(start + slack + longest + 1.0, low), len(signal)))
    sums = _running_sum(signal[low:high])
    trials = find_edges(
        sums, cycles, preamble, samples_per_chip, start - low, start_tolerance, clock_tolerance,
        edges,
    )  # fmt: skip
    per_sample = count / (edges[count] - edges[0])
    below = integral_to(sums, edges[0])
    for k in range(count):
        above = integral_to(sums, edges[k + 1])
        levels[k] = (above - below) * per_sample
        below = above
    for k in range(count + 1):
        edges[k] += low
    pilot_chips, pilot, match = len(preamble) - 12 * cycles, 0.0, 0.0
    for k in range(len(preamble)):
        chips[k] = preamble[k]
        match += levels[k] * (2.0 * preamble[k] - 1.0)
        if k < pilot_chips:
            pilot = match
    if cycles == 1:
        _decide_fm0(levels[len(preamble) :], match, bits, chips[len(preamble) :])
    else:
        _decide_miller(levels[len(preamble) :], match, cycles, bits, chips[len(preamble) :])
    amplitude, noise_variance, evidence = _fit(levels, chips)
    # A union bound over every message and timing that could have been chosen.
    needed = len(bits) * math.log(2.0) + math.log(trials / FALSE_ALARM_RATE)
    # The pilot and the sync word must each be half there, or a steady tone would pass for data.
    whole = pilot / amplitude >= pilot_chips / 2 and (match - pilot) / amplitude >= 6 * cycles
    return evidence > needed and whole, amplitude, noise_variance


@kernel
def chip_means(stream: Real, edges: Real) -> Real:
    """Return the means of `stream` between `edges`, as `demodulate_into` takes its levels.

    A sample that an edge cuts is shared. Each sum is divided by the mean length of a chip.
    """
    means, last = np.empty(len(edges) - 1), len(stream) - 1e-9
    per_sample = len(means) / (edges[-1] - edges[0])
    for i in range(len(means)):
        low = min(edges[i], last) if edges[i] > 0.0 else 0.0
        high = min(edges[i + 1], last) if edges[i + 1] > 0.0 else 0.0
        first, final = int(low), int(high)
        total = (high - final) * stream[final] - (low - first) * stream[first]
        for t in range(first, final):
            total += stream[t]
        means[i] = total * per_sample
    return means


@kernel
def render(chips: Bits, edges: Real, out: Real) -> None:
    """Overwrite `out` (samples,) with the share of each sample that the tag spends in state 1.

    Chip k lasts from `edges[k]` to `edges[k + 1]`. The tag idles at 0 outside the burst, which
    may reach past either end of `out`. A Burst's own signal is 2 * amplitude * out, plus DC.
    """
    size, count = len(out), len(chips) + 1
    # All that can run on vectors comes first: the sample that each edge cuts, and its step there.
    cuts, steps = np.empty(count, np.int32), np.empty(count, np.float32)
    levels = np.empty(count + 1, np.float32)
    levels[0] = levels[count] = 0
    for k in range(count - 1):
        levels[k + 1] = chips[k]
    for k in range(count):
        edge = edges[k] if edges[k] > 0.0 else 0.0
        edge = edge if edge < size else size
        cuts[k] = whole = np.int32(edge if edge < size - 1 else size - 1)
        # In whole shares the sums are exact, so it does not matter where a stream is cut.
        after = np.float32(np.rint((np.float64(whole) + 1 - edge) * _SHARES) * (1 / _SHARES))
        steps[k] = (levels[k + 1] - levels[k]) * after
    written = 0
    for k in range(count if size else 0):
        cut, level = int(np.int64(cuts[k])), levels[k]
        if np.uint64(cut - written) <= WIDTH and written + WIDTH <= size:
            store(out, written, written, spread(complex(level, level)))  # later chips overwrite it
        elif cut < written:
            out[cut] += steps[k]
            continue
        else:
            _fill(out[written:cut], level)
        out[np.uint64(cut)], written = level + steps[k], cut + 1
    _fill(out[written:], levels[0])


@subroutine
def _fill(out: Real, level: np.float32) -> None:
    for t in range(len(out)):
        out[t] = level


@subroutine
def _running_sum(signal: Real) -> Real:
    """Sum the signal less its mean. One spare entry at the end saves `integral_to` a test."""
    size, half = len(signal), len(signal) // 2
    early, late = signal[:half], signal[half:]
    first = second = 0.0
    for i in range(half):
        first += early[i]
    for i in range(len(late)):
        second += late[i]
    mean = (first + second) / max(size, 1)
    # Each addition waits for the last, so the two halves run side by side.
    sums = np.empty(size + 2)
    lower, upper = sums[1:], sums[half + 1 :]
    sums[0], first, second = 0.0, 0.0, first - half * mean
    for i in range(half):
        first += early[i] - mean
        second += late[i] - mean
        lower[i], upper[i] = first, second
    sums[size] = sums[size + 1] = 0.0
    return sums


@subroutine
def _decide_fm0(levels: Real, polarity: float, bits: Bits, chips: Bits) -> None:
    """Every bit boundary has a step, and the direction of each is an independent decision."""
    opening = 0
    for k in range(len(bits)):
        following = int((levels[2 * k + 2] - levels[2 * k + 1]) * polarity > 0.0)
        chips[2 * k], chips[2 * k + 1] = opening, 1 - following
        bits[k] = opening ^ following
        opening = following
    chips[2 * len(bits)] = chips[2 * len(bits) + 1] = opening


@subroutine
def _decide_miller(levels: Real, polarity: float, cycles: int, bits: Bits, chips: Bits) -> None:
    """Viterbi's search. A state is a bit's two half-bit phases: 0 ++, 1 --, 2 +-, 3 -+."""
    count = len(bits) + 1
    choices = np.empty(count, np.uint8)
    score0 = score1 = score2 = -math.inf
    score3 = 0.0
    for k in range(count):
        early = late = 0.0
        for pair in range(cycles >> 1):
            j = 2 * (k * cycles + pair)
            early += levels[np.uint64(j)] - levels[np.uint64(j + 1)]
            late += levels[np.uint64(j + cycles)] - levels[np.uint64(j + cycles + 1)]
        zero, one = (early + late) * polarity, (early - late) * polarity
        choices[k] = (
            (score3 > score1)
            + 2 * (score2 > score0)
            + 4 * (score3 > score0)
            + 8 * (score2 > score1)
        )
        score0, score1, score2, score3 = (
            max(score1, score3) + zero,
            max(score0, score2) - zero,
            max(score0, score3) + one,
            max(score1, score2) - one,
        )
    state = 2 + int(score3 > score2)
    for k in range(count - 1, -1, -1):
        if k < len(bits):
            bits[k] = state >> 1
        first = 1 - (state & 1)
        second = first ^ (state >> 1)
        for pair in range(cycles >> 1):
            j = 2 * (k * cycles + pair)
            chips[np.uint64(j)], chips[np.uint64(j + 1)] = first, 1 - first
            chips[np.uint64(j + cycles)], chips[np.uint64(j + cycles + 1)] = second, 1 - second
        state = 2 + first if (choices[k] >> state) & 1 else second


@subroutine
def _fit(levels: Real, chips: Bits) -> tuple[float, float, float]:
    """Fit the chips and a piecewise linear drift: (amplitude, noise variance, evidence).

    Noise alone fits one given row of chips this well with a probability below exp(-evidence).
    """
    count = len(chips)
    pieces = max(count // _DRIFT_CHIPS, 1)
    energy = match = norm = 0.0
    for piece in range(pieces):
        first = piece * _DRIFT_CHIPS
        size = _DRIFT_CHIPS if piece < pieces - 1 else count - first
        total = ones = slope = lean = squares = product = 0.0
        for k in range(size):
            level, chip = levels[np.uint64(first + k)], float(chips[np.uint64(first + k)])
            total += level
            ones += chip
            slope += level * k
            lean += chip * k
            squares += level * level
            product += level * chip
        middle, per_size, per_spread = (size - 1) / 2, 1 / size, 12 / (size * (size * size - 1))
        slope, lean = slope - middle * total, lean - middle * ones
        energy += squares - total * total * per_size - slope * slope * per_spread
        match += product - total * ones * per_size - slope * lean * per_spread
        norm += ones - ones * ones * per_size - lean * lean * per_spread
    if not 0.0 < energy < math.inf:
        return 0.0, energy / count, 0.0
    residual = max(energy - match * match / norm, 1e-15 * energy)
    freedom = count - 2 * pieces - 1
    return match / norm / 2, residual / freedom, freedom / 2 * math.log(energy / residual)
