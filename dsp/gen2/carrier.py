"""The reader's carrier as another radio records it.

    samples[n](t) = offset[n] + exp(j phase(t)) * (carrier[n] * pie(t) + tag[n](t)) + noise

`offset` is the receiver's DC. The phase turns with the two radios' frequency difference, and
wanders. Commands are read from the envelope about the offset; replies need the phase stopped.
Magnitude-only recordings are the case of no imaginary part and no turning. Samples must be finite.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from dsp.arrays import Complex, Real
from dsp.gen2.listener import CommandListener
from dsp.jit import kernel

_ENVELOPE_RATE_HZ = 3e6  # faster samples are averaged down, to between this and twice this
_EDGE_S = 4e-6  # a command's edge is mostly over in this time
_PROBE_S = 14e-3  # the longest Select fits in this
_SAMPLES_PER_CHIP = 4
_KNOT_CHIPS = 8  # the carrier is measured once in this many chips, over which a reply has no DC


class Steadied(NamedTuple):
    """A stretch of plain carrier with the carrier taken out."""

    samples: Complex | Real
    """(antennas, samples / step), with phase counted from the first antenna with a good carrier."""
    step: int
    """How many of the recording's samples were averaged into one."""
    carrier_power: float
    """The mean over the antennas."""


def envelope_step(sample_rate_hz: float) -> int:
    """Return how many samples `envelope` should average into one."""
    return max(int(sample_rate_hz / _ENVELOPE_RATE_HZ), 1)


def envelope(samples: Complex | Real, offset: Complex, step: int) -> Real:
    """Return the distance of (antennas, samples) from `offset` (antennas,): (samples // step,)."""
    return _envelope(np.require(samples, np.complex64, "CW"), offset, step)


def find_offset(samples: Complex | Real, sample_rate_hz: float, guess: Complex) -> Complex:
    """Return the point (antennas,) to which the samples fall when the reader's carrier is off.

    A command's delimiter shows it, but commands are heard only once it is roughly known. So a
    few guesses are tried on the busiest part, and the one that hears most gives the delimiters.
    With no command to hear, `guess` comes back.
    """
    step, lag = envelope_step(sample_rate_hz), max(round(_EDGE_S * sample_rate_hz), 1)
    if samples.shape[1] < 16 * lag:
        return guess
    probe, edge = _busiest(samples, lag, int(_PROBE_S * sample_rate_hz))
    before, after = probe[:, edge].astype(complex), probe[:, edge + lag].astype(complex)
    # A fast-turning carrier circles the mean. An ASK edge ends at the offset; PR-ASK crosses it.
    guesses = (guess, probe.mean(axis=1, dtype=complex), before, after, (before + after) / 2)
    best: list[float] = []
    for trial in guesses:
        frames = CommandListener(sample_rate_hz / step).feed(envelope(probe, trial, step))
        middles = [f.start_s + f.delimiter_s / 2 for f in frames if f.command is not None]
        best = max(best, middles, key=len)
    if not best:
        return guess
    index = (np.array(best) * sample_rate_hz).astype(int)[:, None] + np.arange(lag) - lag // 2
    return probe[:, index.ravel().clip(0)].mean(axis=1, dtype=complex)


def steady(samples: Complex | Real, offset: Complex, samples_per_chip: float) -> Steadied:
    """Stop the carrier's phase and subtract the carrier, in a stretch that holds no command.

    `offset` may be rough: where the carrier turns far enough, its circle gives a better one.
    """
    step = max(int(samples_per_chip / _SAMPLES_PER_CHIP), 1)
    knot = max(round(_KNOT_CHIPS * samples_per_chip / step), 1)
    if samples.shape[1] < 2 * knot * step:
        return Steadied(samples[:, :0], step, 0.0)
    clean, power = _steady(_packed(samples), offset, step, knot)
    return Steadied(clean if samples.dtype.kind == "c" else clean.real, step, power)


def _packed(samples: Complex | Real) -> Complex:
    return np.array(samples, np.complex64, order="C")


def _busiest(samples: Complex | Real, lag: int, length: int) -> tuple[Complex, int]:
    """Return the `length` samples with the most and largest steps, and where a large one starts."""
    steps = (abs(np.diff(samples[:, ::lag])).astype(float) ** 2).sum(axis=0)
    span = min(length // lag, len(steps))
    totals = np.concatenate(([0.0], np.cumsum(steps)))
    first = int(np.argmax(totals[span:] - totals[:-span]))
    # Not the very largest, which may be a spike.
    rank = max(span - 5, 0)
    edge = int(np.argpartition(steps[first : first + span], rank)[rank])
    margin = min(first, span // 8)
    probe = samples[:, (first - margin) * lag : (first + span + span // 8) * lag + 1]
    return _packed(probe), (margin + edge) * lag


@kernel
def _envelope(samples: Complex, offset: Complex, step: int) -> Real:
    count = samples.shape[1] // step
    out = np.empty(count, np.float32)
    for k in range(count):
        power = 0.0
        for n in range(len(samples)):
            total = -step * offset[n]
            for i in range(k * step, (k + 1) * step):
                total += samples[n, np.uint64(i)]
            power += total.real**2 + total.imag**2
        out[k] = math.sqrt(power) / step
    return out


@kernel
def _circle_centre(samples: Complex, guess: complex) -> tuple[complex, float]:
    """Fit a circle (Kasa's method). Return its centre, or else `guess`, and the squared radius."""
    stride = (len(samples) // 256) | 1
    count = (len(samples) + stride - 1) // stride
    mean = 0j
    for k in range(count):
        mean += samples[k * stride]
    mean /= count
    spread = fourth = 0.0
    stretch = skew = 0j
    for k in range(count):
        point = samples[k * stride] - mean
        size = point.real**2 + point.imag**2
        spread += size / count
        fourth += size * size / count
        stretch += point * point / count
        skew += size * point / count
    narrowest, rough = (spread - abs(stretch)) / 2, abs(mean - guess) ** 2
    if narrowest > 1e-4 * rough and narrowest > 1e-4 * spread:
        shift = (spread * skew - stretch * skew.conjugate()) / (spread**2 - abs(stretch) ** 2)
        radius2 = spread + abs(shift) ** 2
        scatter = (fourth - spread**2 - 2 * (shift.conjugate() * skew).real) / (4 * radius2)
        if scatter < 0.1 * narrowest and radius2 > 0.1 * rough:
            return mean + shift, radius2
    return guess, rough + spread


@kernel
def _turn(samples: Complex, centre: complex, lag: int) -> complex:
    """Return the phasor that undoes one sample's turn about `centre`; 1 if there is no carrier."""
    total, power = 0j, 0.0
    for i in range(len(samples) - lag):
        point = samples[i] - centre
        total += point * (samples[np.uint64(i + lag)] - centre).conjugate()
        power += point.real**2 + point.imag**2
    # Real samples can change sign, but they do not turn.
    if total.imag == 0.0 or not abs(total) > 0.5 * power:
        return 1.0 + 0j
    return cmath.rect(1.0, cmath.phase(total) / lag)


@kernel
def _spin(samples: Complex, centre: complex, turn: complex, step: int, out: Complex) -> None:
    phasor = 1.0 / step + 0j
    for k in range(len(out)):
        total = 0j
        for i in range(k * step, (k + 1) * step):
            total += (samples[np.uint64(i)] - centre) * phasor
            phasor *= turn
        out[k] = total


@kernel
def _knots(samples: Complex, knot: int, out: Complex) -> None:
    """Average every `knot` samples, then smooth, so that little of a reply is left."""
    for k in range(len(out)):
        total = 0j
        for i in range(k * knot, (k + 1) * knot):
            total += samples[np.uint64(i)]
        out[k] = total / knot
    before = out[0]
    for k in range(1, len(out) - 1):
        before, out[k] = out[k], (before + 2 * out[k] + out[k + 1]) / 4


@kernel
def _steady(samples: Complex, offset: Complex, step: int, knot: int) -> tuple[Complex, float]:
    antennas, count = len(samples), samples.shape[1] // step
    centres, powers = np.empty(antennas, np.complex128), np.empty(antennas)
    strongest, power = np.int64(0), 0.0
    for n in range(antennas):
        centres[n], powers[n] = _circle_centre(samples[n], offset[n])
        strongest = n if powers[n] > powers[strongest] else strongest
        power += powers[n] / antennas
    reference = 0
    while powers[reference] < 0.1 * powers[strongest]:
        reference += 1

    # The turn is measured twice: from sample to sample for range, then over two chips for accuracy.
    out, one = np.empty((antennas, count), np.complex64), min(step, 1)
    turn = _turn(samples[reference], centres[reference], one)
    for n in range(antennas):
        _spin(samples[n], centres[n], turn, step, out[n])
    turn = _turn(out[reference], 0j, max(knot // 4, 1))
    carrier = np.empty((antennas, count // knot), np.complex128)
    for n in range(antennas):
        _spin(out[n], 0j, turn, one, out[n])
        _knots(out[n], knot, carrier[n])
    _subtract(out, carrier, knot, reference, 0.1 * powers[reference])
    return out, power


@kernel
def _subtract(samples: Complex, carrier: Complex, knot: int, reference: int, least: float) -> None:
    """Subtract lines through the knots. Count phase from the reference, if its power is `least`."""
    last = carrier.shape[1] - 2
    for i in range(samples.shape[1]):
        place = (i + 0.5) / knot - 0.5
        k = min(max(int(place), 0), last)
        level = carrier[reference, k] * (1 + k - place) + carrier[reference, k + 1] * (place - k)
        size = level.real**2 + level.imag**2
        back = level.conjugate() * (1.0 / math.sqrt(size)) if size > least else 1.0 + 0j
        for n in range(len(samples)):
            level = carrier[n, k] * (1 + k - place) + carrier[n, k + 1] * (place - k)
            samples[n, i] = (samples[n, i] - level) * back
