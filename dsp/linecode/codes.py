"""FM0 and Miller coding of a tag's bits (EPC UHF Gen2 2.0.1, 6.3.1.3).

A chip is half a cycle of the link frequency. Chip value 0 is the tag's idle reflection.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from dsp.arrays import Bits

_FM0_SYNC = (1, 1, 0, 1, 0, 0, 1, 0, 0, 0, 1, 1)  # 1 0 1 0 v 1, where v breaks the code's rule
_MILLER_SYNC_BITS = (0, 1, 0, 1, 1, 1)


@dataclass(frozen=True)
class LineCode:
    """FM0 (`cycles` = 1) or Miller with 2, 4 or 8 subcarrier cycles to a bit.

    `long_pilot` is the standard's TRext: 12 more bit times of plain tone before the sync word.
    """

    cycles: int = 1
    long_pilot: bool = False

    def __post_init__(self) -> None:
        if self.cycles not in (1, 2, 4, 8):
            raise ValueError(f"cycles must be 1 (FM0), 2, 4 or 8 (Miller), not {self.cycles!r}")

    @property
    def name(self) -> str:
        """The code's usual name, such as FM0 or Miller-4."""
        return "FM0" if self.cycles == 1 else f"Miller-{self.cycles}"

    @property
    def chips_per_bit(self) -> int:
        return 2 * self.cycles

    @cached_property
    def preamble(self) -> Bits:
        """The chips of the pilot and the sync word, read-only."""
        return _preamble(self.cycles, self.long_pilot)

    def burst_chips(self, n_bits: int) -> int:
        """Count the chips of a burst of `n_bits`, with its preamble and its closing dummy bit."""
        return len(self.preamble) + (n_bits + 1) * 2 * self.cycles

    def encode(self, bits: ArrayLike) -> Bits:
        """Return the chips of the preamble, `bits` (n,) and the dummy 1."""
        values = np.asarray(bits)
        if values.ndim != 1 or ((values != 0) & (values != 1)).any():
            raise ValueError("bits must be a flat sequence of 0 and 1")
        data = np.append(values.astype(np.uint8), np.uint8(1))
        chips = _fm0(data) if self.cycles == 1 else _miller(data, self.cycles)
        return np.concatenate((self.preamble, chips))


@cache
def _preamble(cycles: int, long_pilot: bool) -> Bits:
    if cycles == 1:
        pilot_bits, sync = 0, np.array(_FM0_SYNC, np.uint8)
    else:
        pilot_bits, sync = 4, _miller(np.array(_MILLER_SYNC_BITS, np.uint8), cycles)
    pilot = np.tile(np.array([1, 0], np.uint8), (pilot_bits + 12 * long_pilot) * cycles)
    chips = np.concatenate((pilot, sync))
    chips.flags.writeable = False
    return chips


def _fm0(bits: Bits) -> Bits:
    """Flip at every bit's start and in the middle of a 0, going on from a chip of 1."""
    flips = np.ones(2 * len(bits), np.uint8)
    flips[1::2] = bits ^ 1
    return np.bitwise_xor.accumulate(flips) ^ np.uint8(1)


def _miller(bits: Bits, cycles: int) -> Bits:
    """Flip the subcarrier in the middle of a 1 and between two 0s, going on from phase 10."""
    flips = np.zeros(2 * len(bits), np.uint8)
    flips[1::2] = bits
    flips[2::2] = (bits[1:] | bits[:-1]) ^ 1
    chips = np.repeat(np.bitwise_xor.accumulate(flips), cycles)
    chips[::2] ^= 1
    return chips
