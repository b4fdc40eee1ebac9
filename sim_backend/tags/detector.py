"""A tag's diode detector and comparator."""

import math

import numpy as np

from dsp.arrays import Integers, Real
from dsp.jit import kernel, subroutine

_RISE, _FALL = 0.4, 0.15  # the comparator's thresholds, as shares of the recent peak
_STRETCH = 1024  # samples that are tested together for a steady carrier
_INFINITY = 0x7F800000  # the bits of that float32


class EnvelopeDetector:
    """A square-law diode, an RC filter, and a comparator against a decaying peak.

    It is deaf below `sensitivity_w`. Time constants are in samples.
    """

    def __init__(self, filter_samples: float, peak_samples: float, sensitivity_w: float) -> None:
        kept = math.exp(-1 / filter_samples)
        self._filter = kept, 1 - kept
        self._decay = math.exp(-1 / peak_samples)
        # Under a steady carrier the state forgets all but so many samples, to the last digit.
        self._memory = math.ceil(40 * filter_samples + 2 * peak_samples)
        self._floor_w = max(sensitivity_w, 1e-30)
        self._state = np.zeros(3)  # the envelope, its peak, and the comparator's output

    @classmethod
    def for_beacon(cls, chip_samples: int, sensitivity_w: float) -> "EnvelopeDetector":
        """Return the detector that the air interface asks for."""
        return cls(0.35 * chip_samples, 2.0 * chip_samples, sensitivity_w)

    def edges(self, power_w: Real) -> tuple[Integers, Integers]:
        """Return the samples of `power_w`, (n,), at which the output rises, and those at which
        it falls."""
        was_high = int(self._state[2])
        found = np.empty(len(power_w), np.int64)
        power_w = np.ascontiguousarray(power_w, np.float32)
        count = _compare(
            power_w, self._filter, self._decay, self._floor_w, self._memory, self._state, found
        )
        return found[was_high:count:2], found[1 - was_high : count : 2]


@kernel
def _compare(
    power: Real, weights: tuple[float, float], decay: float, floor: float, memory: int,
    state: Real, found: Integers,
) -> int:  # fmt: skip
    envelope, peak, high = state[0], state[1], state[2] > 0
    # `quiet` keeps the filter out of the slow denormal numbers.
    count, quiet, least, (kept, smoothing) = 0, 1e-6 * floor, floor / _RISE, weights
    for start in range(0, len(power), _STRETCH):
        stop = min(start + _STRETCH, len(power))
        lowest, highest = _extremes(power[start:stop])
        steady = high and min(lowest, envelope) > 1.01 * _FALL * max(highest + quiet, peak, least)
        for t in range(max(start, stop - memory) if steady else start, stop):
            # Written so that each sample waits for as few operations on the last as it can.
            envelope = kept * envelope + smoothing * (power[np.uint64(t)] + quiet)
            fresh, peak = envelope if envelope > least else least, peak * decay
            peak = fresh if fresh > peak else peak
            if envelope < _FALL * peak if high else envelope > _RISE * peak:
                high = not high
                found[count] = t
                count += 1
    state[0], state[1], state[2] = envelope, peak, high
    return count


@subroutine
def _extremes(power: Real) -> tuple[float, float]:
    # As integers, powers keep their order, and are compared on vectors.
    lowest, highest = np.int32(_INFINITY), np.int32(0)
    for t in range(len(power)):
        word = np.float32(power[t]).view(np.int32)
        lowest, highest = min(lowest, word), max(highest, word)
    highest = min(highest, np.int32(_INFINITY))  # NaN counts as that
    return float(np.int32(lowest).view(np.float32)), float(np.int32(highest).view(np.float32))
