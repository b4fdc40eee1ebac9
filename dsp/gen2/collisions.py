"""Separate the RN16s that collide in one slot, each on its own clock.

Stock tags all send the same preamble, so it cannot tell them apart. But each has only two levels,
and a mixture has more: the combinations of antennas with the least kurtosis are single tags. What
they decode to is fitted, subtracted and read again, and the rest is searched for more.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.ndimage import uniform_filter1d

from dsp.arrays import Bits, Complex, Flags, Real
from dsp.gen2.bits import as_text
from dsp.gen2.link import CLOCK_WANDER
from dsp.gen2.slots import Slot, SlotClass
from dsp.jit import kernel
from dsp.linecode.codes import LineCode
from dsp.linecode.demodulator import Burst, chip_means

CLEAR = 60.0
"""A `margin` that leaves room for a fade: twice that of a reply that is just `sure`."""

_SEARCHES = 4
_ITERATIONS = 12
_SAME = 0.85  # waveforms this alike are one reply
_SURE = 30.0  # a `margin` at which each bit fails with the probability Q(5.5)
_LEAST_LEVEL = 0.45  # of a decision, where 1 is the nominal level
# A weaker reply on the same clock and from the same direction is only the other one's residue.
_ECHO_SIZE, _ECHO_CLOCK, _ECHO_ALIGNMENT = 0.7, 0.01, 0.97


@dataclass(frozen=True, eq=False)
class Rn16:
    """One tag's reply. An RN16 has no CRC, so `sure` is a judgement and not a check."""

    value: int
    channel: Complex
    """(N,) half the step from the idle chip to the other."""
    sinr: float
    """The squared half step over twice the variance of a chip's mean, after separation."""
    sure: bool
    blf_hz: float
    end_s: float
    """From the command's end to the reply's."""
    levels: Real
    """The separated stream's mean over each chip, scaled to -1 and 1."""


def separate_replies(slot: Slot, filters: Iterable[Real] = ()) -> list[Rn16]:
    """Return the RN16s in `slot`, the clearest first.

    `filters` are combinations of `slot.rows`, each (2 N,), to try before the blind search.
    """
    streams: list[Real] = [weights @ slot.rows for weights in filters]
    bursts = _polish(slot, _distinct(slot, [], map(slot.read, streams))) if streams else []
    if not bursts and slot.rank <= 1 and slot.strongest.present:
        bursts = _polish(slot, [slot.strongest])
    for _ in range(_SEARCHES if slot.rank else 0):
        streams = list(_two_level_streams(slot, bursts))
        more = _distinct(slot, bursts, map(slot.read, streams))
        if len(more) == len(bursts):
            break
        known, bursts = len(bursts), _polish(slot, more)
        if len(bursts) <= known:
            break
    if not bursts:
        return []
    steps, streams = _separated(slot, bursts)
    replies = [_describe(slot, *parts) for parts in zip(bursts, steps, streams, strict=True)]
    return sorted(replies, key=lambda reply: -reply.sinr)


def classify(slot: Slot, replies: list[Rn16]) -> SlotClass:
    """Class a slot, given what `separate_replies` found in it."""
    if not replies:
        return SlotClass.COLLIDED if slot.rank else SlotClass.EMPTY
    return SlotClass.COLLIDED if max(slot.rank, len(replies)) > 1 else SlotClass.SINGLE


def two_level_filters(shared: Real) -> Iterator[Real]:
    """Yield the combinations of least kurtosis of signals (K, n) in which all tags speak."""
    shared = shared - shared.mean(axis=1, keepdims=True)
    powers, axes = np.linalg.eigh(shared @ shared.T / shared.shape[1])
    sphering = (axes / np.sqrt(np.maximum(powers, 1e-12 * powers[-1]))).T
    sphered, weights = sphering @ shared, _starts(len(shared))
    for _ in range(_ITERATIONS):
        outputs = weights @ sphered
        weights = 3 * weights - (outputs * outputs * outputs) @ sphered.T / sphered.shape[1]
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    kurtosis = np.square(np.square(weights @ sphered)).mean(axis=1)
    for _ in range(len(shared) + 2):
        best = int(np.argmin(kurtosis))
        if kurtosis[best] == math.inf:
            return
        yield weights[best] @ sphering
        kurtosis[abs(weights @ weights[best]) > 0.9] = math.inf


def chip_levels(burst: Burst, stream: Real) -> Real:
    """Return the stream's mean over each of the burst's chips."""
    return chip_means(np.asarray(stream, float), burst.edges)


def margin(sinr: float, code: LineCode) -> float:
    """Return the squared distance to the nearest other RN16, over the disturbance."""
    return 2 * max(code.cycles, 2) * sinr


def is_clear(burst: Burst, levels: Real, sinr: float, code: LineCode) -> bool:
    """Judge whether every bit is right, from the SINR and the chips' levels of about -1 and 1."""
    # What is left of another tag may spoil one bit of a reply that is otherwise clean.
    lead, cell = int(code.cycles == 1), max(code.cycles, 2)
    least = _least_agreement(levels, burst.chips, lead, cell)
    return bool(margin(sinr, code) > _SURE and least > _LEAST_LEVEL)


@kernel
def _least_agreement(levels: Real, chips: Bits, lead: int, cell: int) -> float:
    """Return the least mean of level times decided chip, over the cells of `cell` chips."""
    least = math.inf
    for first in range(lead, len(levels) - lead, cell):
        total = 0.0
        for k in range(first, first + cell):
            total += levels[k] if chips[k] else -levels[k]
        least = min(least, total / cell)
    return least


def _two_level_streams(slot: Slot, known: list[Burst]) -> Iterator[Real]:
    """Yield the combinations of least kurtosis in what the known replies leave."""
    steps, rest = slot.fit(known)
    if 0 < len(known) < len(rest):
        # A subtracted reply leaves its edges behind. They are no evidence of another tag.
        unseen = rest - np.linalg.pinv(steps) @ steps @ rest
        if len(known) >= slot.rank and not slot.standing_out(unseen)[1]:
            return
    directions, rank = slot.standing_out(rest)
    signals = directions[:rank] @ rest
    if rank <= 1:
        yield from signals
        return
    quickest = slot.chip / (1 + slot.uplink.tolerance + CLOCK_WANDER)
    stop = slot.start - slot.start_tolerance + slot.uplink.code.burst_chips(16) * quickest
    shared = _smoothed(slot, signals)[:, int(slot.start + slot.start_tolerance) : int(stop)]
    for weights in two_level_filters(shared):
        yield weights @ signals


@cache
def _starts(rank: int) -> Real:
    """Unit vectors in all directions, the same ones every time."""
    spread = np.random.default_rng(rank).standard_normal((6 * rank, rank))
    return np.vstack((np.eye(rank), spread / np.linalg.norm(spread, axis=1, keepdims=True)))


def _distinct(slot: Slot, known: list[Burst], candidates: Iterable[Burst]) -> list[Burst]:
    """Add the candidates that are replies, and not the same reply twice."""
    bursts, shapes = list(known), [_shape(slot, burst) for burst in known]
    for burst in sorted((b for b in candidates if b.present), key=_snr, reverse=True):
        shape = _shape(slot, burst)
        if all(abs(shape @ other) < _SAME for other in shapes):
            bursts.append(burst)
            shapes.append(shape)
    return bursts


def _polish(slot: Slot, bursts: list[Burst]) -> list[Burst]:
    """Read each reply again with the others taken out, and drop those that were not there."""
    for _ in range(4):
        if not bursts:
            break
        steps, streams = _separated(slot, bursts)
        echoes = _echoes(slot, bursts, steps)
        again = [
            slot.read(stream, like=burst if _is_sure(slot, burst) else None)
            for k, (burst, stream) in enumerate(zip(bursts, streams, strict=True))
            if not echoes[k]
        ]
        before = sorted(as_text(burst.bits) for burst in bursts)
        bursts = _distinct(slot, [], again)
        if before == sorted(as_text(burst.bits) for burst in bursts):
            break
    return bursts


def _separated(slot: Slot, bursts: list[Burst]) -> tuple[Real, list[Real]]:
    """Return the half steps, and for each reply a stream with all else subtracted or nulled."""
    steps, rest = slot.fit(bursts)
    smooth = _smoothed(slot, rest)
    covariance = smooth @ smooth.T / smooth.shape[1] + np.eye(len(rest))
    filters = np.linalg.solve(covariance, steps.T).T
    filters /= np.maximum((filters * steps).sum(axis=1, keepdims=True), 1e-30)
    return steps, [w @ rest + slot.waveform(b) for w, b in zip(filters, bursts, strict=True)]


def _echoes(slot: Slot, bursts: list[Burst], steps: Real) -> Flags:
    """Mark what is only a stronger reply's blurred edges: it has that one's channel and clock."""
    channels = np.array([slot.channel(step) for step in steps])
    sizes = np.linalg.norm(channels, axis=1)
    periods = np.array([burst.samples_per_chip for burst in bursts])
    weaker = sizes[:, None] < _ECHO_SIZE * sizes
    in_step = abs(periods[:, None] / periods - 1) < _ECHO_CLOCK
    aligned = abs(channels @ channels.conj().T) >= _ECHO_ALIGNMENT * np.outer(sizes, sizes)
    return np.any(weaker & in_step & aligned, axis=1)


def _describe(slot: Slot, burst: Burst, step: Real, stream: Real) -> Rn16:
    levels = chip_levels(burst, stream)
    return Rn16(
        value=int(as_text(burst.bits), 2),
        channel=slot.channel(step),
        sinr=_snr(burst) / 2,
        sure=is_clear(burst, levels, _snr(burst) / 2, slot.uplink.code),
        blf_hz=slot.blf_hz(burst),
        end_s=slot.time_s(burst.edges[-1]),
        levels=levels,
    )


def _smoothed(slot: Slot, rows: Real) -> Real:
    smooth: Real = uniform_filter1d(rows, round(slot.chip / 2), axis=1)
    return smooth


def _shape(slot: Slot, burst: Burst) -> Real:
    waveform = slot.waveform(burst)
    waveform -= waveform.mean()
    return waveform / max(float(np.linalg.norm(waveform)), 1e-9)


def _snr(burst: Burst) -> float:
    return burst.amplitude**2 / burst.noise_variance


def _is_sure(slot: Slot, burst: Burst) -> bool:
    return margin(_snr(burst) / 2, slot.uplink.code) > _SURE
