"""Find the reader's own call of air interface 2 in its leakage, and read it."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dsp.arrays import Complex, Real
from dsp.beacon.air2 import messages, pulses
from dsp.beacon.air2.layout import Layout2
from dsp.beacon.air2.messages import SoundingKind
from dsp.beacon.messages import Call
from dsp.beacon.sync import Arrival
from dsp.jit import kernel

_CANDIDATES = 64  # a plan has a sync word too, and the beats of many slots can look like one
_NOTCHES = np.cumsum([pulses.LEAD_UNITS, *pulses.SYNC_UNITS])
# Every unit of the long interval counts, or the notches of a message's data could pass between.
_CRESTS = _NOTCHES[0] + np.array([-2, 2, *range(6, 15), 18])
_SYNC_NOTCHES, _SYNC_SPAN = _NOTCHES.tolist(), _CRESTS.item(-1)
_LEAST_CONTRAST = 2.0  # of the weakest crest's amplitude over the shallowest notch's
_decode_call = lru_cache(maxsize=1024)(messages.decode_call)  # the same few calls come round


def find_call(samples: Complex, layout: Layout2, first: int, last: int) -> Arrival | None:
    """Return the earliest frame that starts at a sample from `first` to `last`, or None.

    `samples` is (N, n) complex64. Only the amplitude in the carrier's own band is used, so the
    leakage's phases, the DC offset and a signal elsewhere do not matter.
    """
    unit = layout.beacon_chip_samples
    lags = min(last, samples.shape[1] - layout.call_samples) - first + 1
    if lags < 1:
        return None
    mixer = layout.unit_mixer

    def amplitude(start: int, count: int) -> Real:
        # Entry i is the mean over one unit that is centred on sample start + i's leading edge.
        level = np.zeros(count, np.float32)
        _amplitude(samples, start - unit // 2, mixer, level)
        return level

    level = amplitude(first, lags + _SYNC_SPAN * unit)
    lag = 0
    for _ in range(_CANDIDATES):
        if (lag := _next_sync_word(level, unit, lag, lags)) < 0:
            break
        if arrival := _read_call(amplitude, first + lag, layout):
            return arrival
        lag += 2 * unit
    return None


def _read_call(
    amplitude: Callable[[int, int], Real], start: int, layout: Layout2
) -> Arrival | None:
    unit, count = layout.beacon_chip_samples, messages.CALL_BITS
    levels = amplitude(start, (_SYNC_NOTCHES[-1] + 7 * count // 2 + 2) * unit)[::unit].tolist()
    bits, notches = read_symbols(levels, count)
    if bits[:2] == [0, 1]:
        levels = amplitude(start, layout.longest_call)[::unit].tolist()
        bits, notches = read_symbols(levels, messages.LONG_CALL_BITS)
    fields = _decode_call(tuple(bits))
    if fields is None:
        return None
    call = Call(
        fields.serial, layout.tags, layout.sounding != SoundingKind.ONE_BY_ONE, fields.setup_id,
        layout.version, fields.setup is not None, fields.plan_id, fields.plan_follows,
    )  # fmt: skip
    # A late notch is deeper after its expected centre than before it.
    before, after = sum([levels[k - 1] for k in notches]), sum([levels[k + 1] for k in notches])
    late = (before - after) / (before + after) * 2 * unit / np.pi if before + after else 0.0
    return Arrival(start + late + unit % 2 / 2, call)


def read_symbols(levels: list[float], count: int) -> tuple[list[int], list[int]]:
    """Read `count` bits from a message's amplitude at each unit. Return them, and its notches."""
    bits, notches = [], _SYNC_NOTCHES.copy()
    for _ in range(count // 2):
        # The next notch but one is at least 8 units on, so the deepest of these is the next.
        ahead = levels[(first := notches[-1] + pulses.SHORTEST_UNITS) : first + 4]
        symbol = ahead.index(min(ahead))
        bits += [symbol >> 1, symbol & 1]
        notches.append(first + symbol)
    return bits, notches


@kernel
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
