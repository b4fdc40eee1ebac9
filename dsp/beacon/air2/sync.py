"""Find the reader's own call of air interface 2 in its leakage, and read it."""

import math
from functools import lru_cache

import numpy as np

from dsp.arrays import Bits, Complex, Real
from dsp.beacon.air2 import messages, pulses
from dsp.beacon.air2.layout import Layout2
from dsp.beacon.air2.messages import SoundingKind
from dsp.beacon.messages import Call
from dsp.beacon.sync import Arrival
from dsp.jit import kernel, matrix_kernel, subroutine
from dsp.linear_algebra import dot

_CANDIDATES = 64  # a plan has a sync word too, and the beats of many slots can look like one
_NOTCHES = np.cumsum([pulses.LEAD_UNITS, *pulses.SYNC_UNITS])
# Every unit of the long interval counts, or the notches of a message's data could pass between.
_CRESTS = _NOTCHES[0] + np.array([-2, 2, *range(6, 15), 18])
_SYNC_SPAN = _CRESTS.item(-1)
_LEAST_CONTRAST = 2.0  # of the weakest crest's amplitude over the shallowest notch's


def find_call(samples: Complex, layout: Layout2, first: int, last: int) -> Arrival | None:
    """Return the earliest frame that starts at a sample from `first` to `last`, or None.

    `samples` is (N, n) complex64. Only the amplitude in the carrier's own band is used, so the
    leakage's phases, the DC offset and a signal elsewhere do not matter.
    """
    unit = layout.beacon_chip_samples
    lags = min(last, samples.shape[1] - layout.call_samples) - first + 1
    if lags < 1:
        return None
    # Entry i is the mean over one unit that is centred on sample first + i's leading edge.
    mixer, origin = layout.unit_mixer, first - unit // 2
    level = np.zeros(lags + _SYNC_SPAN * unit, np.float32)
    _amplitude(samples, origin, mixer, level)
    lag, bits = 0, np.empty(messages.LONG_CALL_BITS, np.uint8)
    for _ in range(_CANDIDATES):
        if (lag := _next_sync_word(level, unit, lag, lags)) < 0:
            break
        count, late = _read_bits(samples, origin + lag, mixer, bits)
        if call := _as_call(bits[:count].tobytes(), layout.tags, layout.sounding):
            return Arrival(first + lag + late + unit % 2 / 2, call)
        lag += 2 * unit
    return None


@lru_cache(maxsize=1024)  # the same few calls come round
def _as_call(bits: bytes, tags: int, sounding: SoundingKind) -> Call | None:
    fields = messages.decode_call(list(bits))
    if fields is None:
        return None
    return Call(
        fields.serial, tags, sounding != SoundingKind.ONE_BY_ONE, fields.setup_id, Layout2.version,
        fields.setup is not None, fields.plan_id, fields.plan_follows,
    )  # fmt: skip


@matrix_kernel
def _read_bits(samples: Complex, start: int, mixer: Complex, bits: Bits) -> tuple[int, float]:
    """Read the call whose first unit is at `start`. Return its bits' number, and how late it is."""
    unit, count, found = len(mixer), messages.CALL_BITS, len(_NOTCHES)
    notches = np.empty(found + len(bits) // 2, np.int64)
    for k in range(found):
        notches[k] = _NOTCHES[k]
    for place in range(0, len(bits), 2):
        if place == count:
            break
        # The next notch but one is at least 8 units on, so the deepest of these is the next.
        nearest, symbol, deepest = notches[found - 1] + pulses.SHORTEST_UNITS, 0, np.inf
        for trial in range(4):
            level = _amplitude_at(samples, start + (nearest + trial) * unit, mixer)
            if level < deepest:
                symbol, deepest = trial, level
        bits[place], bits[place + 1] = symbol >> 1, symbol & 1
        notches[found], found = nearest + symbol, found + 1
        if place == 0 and symbol == messages.LONG_CALL:
            count = len(bits)
    before = after = 0.0
    for k in range(found):
        before += _amplitude_at(samples, start + (notches[k] - 1) * unit, mixer)
        after += _amplitude_at(samples, start + (notches[k] + 1) * unit, mixer)
    # A late notch is deeper after its expected centre than before it.
    return count, (before - after) / (before + after + 1e-300) * 2 * unit / np.pi


@subroutine
def _amplitude_at(samples: Complex, start: int, mixer: Complex) -> float:
    """Return one entry of `_amplitude`."""
    power = 0.0
    for n in range(len(samples) if 0 <= start <= samples.shape[1] - len(mixer) else 0):
        total = dot(mixer, samples[n, start:])
        power += total.real * total.real + total.imag * total.imag
    return math.sqrt(power) if power < np.inf else 0.0


@matrix_kernel
def _next_sync_word(level: Real, unit: int, first: int, lags: int) -> int:
    """Return the lag, from `first` on, at which the next eye is most open, or -1 if none is."""
    best, widest = -1, 0.0
    for lag in range(first, lags):
        crest, notch = np.inf, 0.0
        for k in range(len(_CRESTS)):
            crest = min(crest, level[lag + _CRESTS[k] * unit])
        for k in range(len(_NOTCHES)):
            notch = max(notch, level[lag + _NOTCHES[k] * unit])
        if crest - _LEAST_CONTRAST * notch > widest:
            lags = min(lags, lag + 2 * unit)
            best, widest = lag, crest - _LEAST_CONTRAST * notch
        if lag + 1 >= lags:
            break
    return best


@kernel
def _amplitude(samples: Complex, start: int, mixer: Complex, level: Real) -> None:
    """Fill `level`, all zeros, with the norm over the channels of `mixer` times the samples from
    each place on. It stays 0 beyond the samples' ends, and where one is not finite."""
    first, last = max(0, -start), min(len(level), samples.shape[1] - len(mixer) + 1 - start)
    total, power = np.empty(max(last - first, 0), np.complex64), level[first:]
    for n in range(len(samples)):
        for t in range(len(total)):
            total[t] = 0
        for i in range(len(mixer)):
            row, turn = samples[n, start + first + i :], mixer[i]
            for t in range(len(total)):
                total[t] += turn * row[t]
        for t in range(len(total)):
            power[t] += total[t].real * total[t].real + total[t].imag * total[t].imag
    for t in range(len(total)):
        power[t] = np.sqrt(power[t]) if power[t] < np.inf else 0
