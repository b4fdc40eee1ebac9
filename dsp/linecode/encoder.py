"""`LineCode.encode` for the long bursts of simulated tags, compiled."""

import numpy as np

from dsp.arrays import Bits
from dsp.jit import kernel
from dsp.linecode.codes import LineCode


def encode_bytes(code: LineCode, data: bytes) -> Bits:
    """Return the chips of a burst of `data`, with each byte's highest bit first."""
    chips = np.empty(code.burst_chips(8 * len(data)), np.uint8)
    _encode(np.frombuffer(data, np.uint8), code.cycles, code.preamble, chips)
    return chips


@kernel
def _encode(data: Bits, cycles: int, preamble: Bits, chips: Bits) -> None:
    for k in range(len(preamble)):
        chips[k] = preamble[k]
    level = before = 1  # the last half bit's first chip, and the last bit
    for k in range(8 * len(data) + 1):
        bit = int(np.int64(data[k >> 3])) >> (7 - (k & 7)) & 1 if k < 8 * len(data) else 1
        at = len(preamble) + 2 * cycles * k
        if cycles == 1:
            early, level = level ^ 1, level ^ bit
            chips[np.uint64(at)], chips[np.uint64(at + 1)] = early, level
        else:
            early = level ^ (bit | before) ^ 1
            level, before = early ^ bit, bit
            for i in range(cycles):
                chips[at + i], chips[at + cycles + i] = early ^ (i & 1), level ^ (i & 1)
