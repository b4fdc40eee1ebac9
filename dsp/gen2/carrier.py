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
from dsp.gen2.listener import CommandListener, Frame
from dsp.jit import kernel, subroutine

OFFSET_PROBE_S = 14e-3
"""How much `find_offset` listens to. The longest Select fits in it."""

_ENVELOPE_RATE_HZ = 3e6  # faster samples are averaged down, to between this and twice this
_EDGE_S = 4e-6  # a command's edge is mostly over in this time
_MOMENT_S = 250e-6
_PIECE = 1024  # values that stay in the fastest cache
_UP = (0.25, 0.4, 0.55)  # shares of RTcal, into it and after a command, with the carrier up
_SAMPLES_PER_CHIP = 4
_TURNS = 16
_KNOT_CHIPS = 8  # the carrier is measured once in this many chips, over which a reply has no DC


class Steadied(NamedTuple):
    """A stretch without commands, in which the carrier has been made constant."""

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
    return _envelope(np.require(samples, np.complex64, ("C", "W")), offset, step)


def find_offset(samples: Complex | Real, sample_rate_hz: float, guess: Complex) -> Complex:
    """Return the point (antennas,) to which the samples fall when the reader's carrier is off.

    A command's delimiter shows it, but commands are heard only once it is roughly known. So a
    few guesses are tried on the busiest part, and the one that hears most gives the delimiters.
    With no command to hear, `guess` comes back.
    """
    lag = max(round(_EDGE_S * sample_rate_hz), 1)
    if samples.shape[1] < 16 * lag:
        return guess
    probe = _busiest(samples, lag, int(OFFSET_PROBE_S * sample_rate_hz))
    frames = _commands(probe, sample_rate_hz, guess)
    if len(frames) > 1 and _refined(probe, sample_rate_hz, lag, frames, guess) is guess:
        return guess
    # Within a moment the phase hardly drifts: ASK falls to the offset, and PR-ASK has it half way.
    moment = _packed(_busiest(probe, lag, int(_MOMENT_S * sample_rate_hz))[:, :: (lag + 1) // 2])
    far = _farthest(moment, moment.mean(axis=1, dtype=complex))
    opposite = _farthest(moment, far)
    # A carrier that turns fast circles the mean.
    guesses = (probe.mean(axis=1, dtype=complex), far, opposite, (far + opposite) / 2)
    best = guess
    for trial in guesses:
        heard = _commands(probe, sample_rate_hz, trial)
        if len(heard) > len(frames) and (len(heard) > 2 or any(frame.sure for frame in heard)):
            best, frames = trial, heard
    if not frames:
        return guess
    refined = _refined(probe, sample_rate_hz, lag, frames, guess)
    return refined if len(_commands(probe, sample_rate_hz, refined)) >= len(frames) else best


def _refined(
    probe: Complex, rate_hz: float, lag: int, frames: list[Frame], old: Complex
) -> Complex:
    """Take the offset from the carrier's circle, or else the delimiters. Keep `old` if it fits."""

    def around(times_s: list[float]) -> Complex:
        index = (np.array(times_s) * rate_hz).astype(int)[:, None] + np.arange(lag)
        return probe.take((index - lag // 2).ravel(), axis=1, mode="clip")

    lows = around([f.start_s + f.delimiter_s / 2 for f in frames]).mean(axis=1, dtype=complex)
    highs = around(
        [f.start_s + f.delimiter_s + f.tari_s + share * f.rtcal_s for f in frames for share in _UP]
        + [f.end_s + share * f.rtcal_s for f in frames for share in _UP]
    )
    fits = [_circle_centre(row, low) for row, low in zip(highs, lows.tolist(), strict=True)]
    centres, radii2 = np.array(fits).T
    carrier = math.sqrt(radii2.real.sum())
    surrounded = np.linalg.norm(highs.mean(axis=1) - centres) < 0.7 * carrier
    if surrounded and np.linalg.norm(centres - lows) < 0.3 * carrier:
        return old if np.linalg.norm(old - centres) < 0.03 * carrier else np.array(centres)
    # A delimiter keeps up to 20 % of the carrier, so it cannot improve on a guess that near.
    return old if np.linalg.norm(old - lows) < 0.22 * carrier else lows


def steady(samples: Complex | Real, offset: Complex, samples_per_chip: float) -> Steadied:
    """Stop the carrier's turning and drifting, in a stretch that holds no command.

    `offset` may be rough: where the carrier turns far enough, its circle gives a better one.
    """
    step = max(int(samples_per_chip / _SAMPLES_PER_CHIP), 1)
    knot = max(round(_KNOT_CHIPS * samples_per_chip / step), 1)
    if samples.shape[1] < 2 * knot * step:
        return Steadied(samples[:, :0], step, 0.0)
    clean, power = _steady(_packed(samples), offset, step, knot)
    return Steadied(clean if samples.dtype.kind == "c" else clean.real, step, power)


def step_powers(
    part: Steadied, samples_per_chip: float, before: float, after: float
) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return how much `part` is modulated up to position `before`, and from `after` on.

    Each is the mean square change from one chip's mean to the next, in the real and the imaginary
    part. A reply gives up to its squared step. A stretch that is too short gives NaN. Positions
    are samples of what was steadied.
    """
    chip = max(round(samples_per_chip / part.step), 1)
    if part.samples.shape[1] < 2 * chip:
        return (math.nan, math.nan), (math.nan, math.nan)
    samples = np.ascontiguousarray(part.samples, np.complex64)
    return _step_powers(samples, chip, int(before / part.step), int(after / part.step))


def _packed(samples: Complex | Real) -> Complex:
    return np.array(samples, np.complex64, order="C")


def _commands(samples: Complex, sample_rate_hz: float, offset: Complex) -> list[Frame]:
    step = envelope_step(sample_rate_hz)
    frames = CommandListener(sample_rate_hz / step).feed(envelope(samples, offset, step))
    return [frame for frame in frames if frame.command is not None]


def _farthest(samples: Complex, point: Complex) -> Complex:
    """Return a sample far from `point`: not the very farthest, which may be a spike."""
    rank = max(samples.shape[1] - 3, 0)
    return samples[:, np.argpartition(_envelope(samples, point, 1), rank)[rank]].astype(complex)


def _busiest(samples: Complex | Real, lag: int, length: int) -> Complex:
    """Return the `length` samples with the most and largest steps, and some on each side."""
    # About the mean, a turning carrier has a steady size and only commands have large steps.
    sparse = _packed(samples[:, ::lag])
    sizes = _envelope(sparse, sparse.mean(axis=1, dtype=complex), 1)
    steps = np.square(np.square(np.diff(sizes), dtype=float))
    span = min(length // lag, len(steps))
    totals = np.concatenate(([0.0], np.cumsum(steps)))
    first = int(np.argmax(totals[span:] - totals[:-span]))
    return _packed(samples[:, max(first - span // 8, 0) * lag : (first + span + span // 8) * lag])


@kernel
def _envelope(samples: Complex, offset: Complex, step: int) -> Real:
    count = samples.shape[1] // step
    out, power = np.empty(count, np.float32), np.empty(_PIECE)
    for first in range(0, count, _PIECE):
        size = min(_PIECE, count - first)
        for n in range(len(samples)):
            row, centre = samples[n, first * step :], offset[n] * step
            for k in range(size):
                total = row[np.uint64(k * step)] - centre
                for i in range(1, step):
                    total += row[np.uint64(k * step + i)]
                power[k] = total.real**2 + total.imag**2 + (power[k] if n else 0.0)
        for k in range(size):
            out[np.uint64(first + k)] = math.sqrt(power[k]) / step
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
        spread += size
        fourth += size * size
        stretch += point * point
        skew += size * point
    spread, fourth, stretch, skew = spread / count, fourth / count, stretch / count, skew / count
    narrowest, rough = (spread - abs(stretch)) / 2, abs(mean - guess) ** 2
    if narrowest > 1e-4 * rough and narrowest > 1e-4 * spread:
        shift = (spread * skew - stretch * skew.conjugate()) / (spread**2 - abs(stretch) ** 2)
        radius2 = spread + abs(shift) ** 2
        scatter = (fourth - spread**2 - 2 * (shift.conjugate() * skew).real) / (4 * radius2)
        if scatter < 0.1 * narrowest and radius2 > 0.1 * rough:
            return mean + shift, radius2
    return guess, rough + spread


@subroutine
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
    # A table of a few turns spares each sample the wait for the last one's phasor.
    turns, phasor = np.empty(_TURNS * step, np.complex128), 1.0 / step + 0j
    across = 1 + 0j
    for i in range(len(turns)):
        turns[i] = across
        across *= turn
    for first in range(0, len(out), _TURNS):
        count, row, result = min(_TURNS, len(out) - first), samples[first * step :], out[first:]
        if step == 1:  # the usual case, which is far quicker without the inner loop
            for k in range(count):
                result[k] = (row[k] - centre) * turns[k] * phasor
        else:
            for k in range(count):
                total = 0j
                for i in range(k * step, (k + 1) * step):
                    total += (row[np.uint64(i)] - centre) * turns[np.uint64(i)]
                result[k] = total * phasor
        phasor *= across


@subroutine
def _knots(samples: Complex, knot: int, out: Complex) -> None:
    """Average every `knot` samples, then smooth, so that little of a reply is left."""
    for k in range(len(out)):
        total = 0j
        for i in range(k * knot, (k + 1) * knot):
            total += samples[np.uint64(i)]
        out[k] = total * (1 / knot)
    before = out[0]
    for k in range(1, len(out) - 1):
        before, out[k] = out[k], (before + 2 * out[k] + out[k + 1]) * 0.25


@kernel
def _steady(samples: Complex, offset: Complex, step: int, knot: int) -> tuple[Complex, float]:
    antennas, count = len(samples), samples.shape[1] // step
    centres, powers = np.empty(antennas, np.complex128), np.empty(antennas)
    strongest, power = 0, 0.0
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
    _level(out, carrier, knot, reference, 0.1 * powers[reference])
    return out, power


@kernel
def _step_powers(
    samples: Complex, chip: int, before: int, after: int
) -> tuple[tuple[float, float], tuple[float, float]]:
    early_real = early_imag = late_real = late_imag = early = late = 0.0
    for row in samples:
        change = 0j
        for i in range(chip):
            change += row[i + chip] - row[i]
        for i in range(len(row) - 2 * chip):
            if i + 2 * chip <= before:
                early_real += change.real**2
                early_imag += change.imag**2
                early += chip * chip
            elif i >= after:
                late_real += change.real**2
                late_imag += change.imag**2
                late += chip * chip
            middle = row[np.uint64(i + chip)]
            change += (row[np.uint64(i + 2 * chip)] - middle) - (middle - row[i])
    return (early_real / early, early_imag / early), (late_real / late, late_imag / late)


@kernel
def _level(samples: Complex, carrier: Complex, knot: int, reference: int, least: float) -> None:
    """Level the lines through the knots. Phase counts from the reference, if that is `least`."""
    antennas, knots = carrier.shape
    constant = np.zeros(antennas, np.complex128)
    for k in range(knots):
        back = _back(carrier[reference, k], least)
        for n in range(antennas):
            constant[n] += carrier[n, k] * back * (1 / knots)
    for k in range(knots - 1):
        first = k * knot + knot // 2 if k else 0
        stop = (k + 1) * knot + knot // 2 if k < knots - 2 else samples.shape[1]
        along = first + 0.5 - (k + 0.5) * knot
        slope = (carrier[reference, k + 1] - carrier[reference, k]) * (1 / knot)
        level = carrier[reference, k] + slope * along
        # The phase moves little between two knots, so a straight line follows it.
        back = _back(level, least)
        bend = (_back(level + slope * (stop - first), least) - back) * (1 / (stop - first))
        for n in range(antennas):
            slope = (carrier[n, k + 1] - carrier[n, k]) * (1 / knot)
            level, row, rest = carrier[n, k] + slope * along, samples[n, first:stop], constant[n]
            for i in range(len(row)):
                row[i] = (row[i] - (level + slope * i)) * (back + bend * i) + rest


@subroutine
def _back(level: complex, least: float) -> complex:
    power = level.real**2 + level.imag**2
    return level.conjugate() * (1.0 / math.sqrt(power)) if power > least else 1.0 + 0j
