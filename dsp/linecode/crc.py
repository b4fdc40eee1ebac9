"""Gen2's two checksums (EPC UHF Gen2 2.0.1, Annex F). Bits go most significant first."""

import binascii
from collections.abc import Sequence
from functools import reduce
from itertools import compress, cycle
from operator import xor

import numpy as np
from numpy.typing import ArrayLike

from dsp.arrays import Bits

CRC16_RESIDUE = 0x1D0F ^ 0xFFFF  # the CRC-16 of any bytes that end in their own


def crc5(bits: Sequence[int] | Bits) -> int:
    """Return the five bits that a Query sends after `bits`."""
    listed = bits.tolist() if isinstance(bits, np.ndarray) else bits
    # The check is linear: each one adds a power of x, and so does the preset, which is x^5.
    ones = compress(cycle(_CRC5_POWERS), reversed(listed))
    return reduce(xor, ones, _CRC5_POWERS[len(listed) % len(_CRC5_POWERS)])


def crc16(bits: ArrayLike) -> int:
    """Return the 16 bits that are sent after `bits`, which need not fill whole bytes."""
    bits = np.asarray(bits, np.uint8)
    whole = len(bits) - len(bits) % 8
    register = binascii.crc_hqx(np.packbits(bits[:whole]).tobytes(), 0xFFFF)
    return _shift_in(bits[whole:].tolist(), register, polynomial=0x11021) ^ 0xFFFF


def crc16_bytes(data: bytes) -> int:
    """Return the 16 bits that are sent after `data`."""
    return binascii.crc_hqx(data, 0xFFFF) ^ 0xFFFF


def _shift_in(bits: Sequence[int], register: int, *, polynomial: int) -> int:
    degree = polynomial.bit_length() - 1
    for bit in bits:
        register = (register << 1) ^ (bit << degree)
        if register >> degree:
            register ^= polynomial
    return register


# x^5 to x^35, modulo x^5 + x^3 + 1. They then repeat.
_CRC5_POWERS = [_shift_in([0] * count, 0b01001, polynomial=0b101001) for count in range(31)]
