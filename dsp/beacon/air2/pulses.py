"""The beacon's modulation: smooth notches in one beam, with two bits in each interval.

Times are in units U. A notch is a raised cosine in amplitude, 4 U wide, so the beacon's main lobe
reaches 1 / (2 U) to each side of the carrier. A message is:

    10 U of carrier, a notch, 4 U, a notch, 12 U, a notch, then 4 + symbol U to each further notch

It ends 3 U after its last notch's centre. A tag learns U from the two intervals of the sync word.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import accumulate

import numpy as np

from dsp.arrays import Real

LEAD_UNITS = 10  # in which a tag's threshold recovers from a beam that was 25 dB stronger
SYNC_UNITS = (4, 12)  # a ratio of 3, where two symbols never have more than 7 / 4
SHORTEST_UNITS = 4
HALF_NOTCH_UNITS = 2
MEAN_UNITS_PER_BIT = (SHORTEST_UNITS + 1.5) / 2
END_UNITS = 3  # the last notch is over before the next beam fades in
EMPTY_UNITS = LEAD_UNITS + sum(SYNC_UNITS) + END_UNITS


def notch_units(bits: Sequence[int]) -> list[int]:
    """Return the centre of each notch, from the start of a message of an even number of bits."""
    pairs = zip(bits[::2], bits[1::2], strict=True)
    intervals = [SHORTEST_UNITS + 2 * high + low for high, low in pairs]
    return list(accumulate([LEAD_UNITS, *SYNC_UNITS, *intervals]))


def message_units(bits: Sequence[int]) -> int:
    """Return the length of a message."""
    return EMPTY_UNITS + SHORTEST_UNITS * (len(bits) // 2) + sum(bits) + sum(bits[::2])


def envelope(bits: Sequence[int], unit_samples: int) -> Real:
    """Return a message's amplitude, from 0 to 1, (message_units * unit_samples,)."""
    opening, symbols, end = _pieces(unit_samples)
    between = map(symbols.__getitem__, zip(bits[::2], bits[1::2], strict=True))
    return np.frombuffer(bytearray().join([opening, *between, end]), np.float32)


@lru_cache(maxsize=4)
def _pieces(unit_samples: int) -> tuple[bytes, dict[tuple[int, int], bytes], bytes]:
    """Return the amplitude up to the sync word's end, of each pair of bits, and of the end."""
    rise = ramp(HALF_NOTCH_UNITS * unit_samples)

    def carrier(units: int) -> bytes:
        return np.ones(units * unit_samples, np.float32).tobytes()

    up, down = rise.tobytes(), rise[::-1].tobytes()

    def interval(units: int) -> bytes:
        return up + carrier(units - 2 * HALF_NOTCH_UNITS) + down

    symbols = {divmod(symbol, 2): interval(SHORTEST_UNITS + symbol) for symbol in range(4)}
    lead, end = (carrier(units - HALF_NOTCH_UNITS) for units in (LEAD_UNITS, END_UNITS))
    return b"".join([lead, down, *map(interval, SYNC_UNITS)]), symbols, up + end


@cache
def ramp(samples: int) -> Real:
    """Return a raised cosine that rises from 0 to 1, read-only."""
    rise = (np.sin(np.pi / 2 * (np.arange(samples) + 0.5) / samples) ** 2).astype(np.float32)
    rise.flags.writeable = False
    return rise
