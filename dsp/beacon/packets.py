"""Packets: mark (1 byte), count (2), whitened payload, CRC-16 (2), all big-endian.

    mark = (157 * tag + 90) mod 2^8
    count = (sequence + 40503 * tag) mod 2^16
    x = count; for each payload byte: x = (25173 * x + 13849) mod 2^16, byte ^= x >> 8

The CRC covers the bytes as they are sent. Tags that speak together have small numbers, the same
sequence numbers and often the same payloads. Sent plainly, their waveforms would be so alike
that fitting and cancelling one would take a part of the others with it.
"""

from binascii import crc_hqx
from collections.abc import Iterable
from itertools import repeat
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from dsp.arrays import Bits, Integers
from dsp.jit import kernel, subroutine
from dsp.linecode.crc import crc16_bytes

OVERHEAD_BYTES = 5
SEQUENCE_MODULUS = 2**16
_COUNT_STRIDE = 40503
_MULTIPLIER, _INCREMENT = 25173, 13849
_CRC_TABLE = np.array([crc_hqx(bytes([byte]), 0) for byte in range(256)], np.uint16)


class Packet(NamedTuple):
    """A packet whose CRC held."""

    tag: int
    sequence: int
    payload: bytes


def encode_packet(tag: int, sequence: int, payload: bytes) -> bytes:
    """Return the bytes of a packet. The sequence number wraps."""
    count = (sequence + _COUNT_STRIDE * tag) % SEQUENCE_MODULUS
    body = bytearray([_mark(tag), *count.to_bytes(2)])
    for byte in payload:
        count = (_MULTIPLIER * count + _INCREMENT) % SEQUENCE_MODULUS
        body.append(byte ^ count >> 8)
    return bytes(body) + crc16_bytes(bytes(body)).to_bytes(2)


def encode_packets(tag: int, first_sequence: int, payloads: list[bytes]) -> bytes:
    """Return `encode_packet` of payloads of one length, one after another."""
    rows = np.frombuffer(b"".join(payloads), np.uint8).reshape(len(payloads), -1)
    packets = np.empty((len(rows), rows.shape[1] + OVERHEAD_BYTES), np.uint8)
    _encode(rows, _mark(tag), first_sequence + _COUNT_STRIDE * tag, packets)
    return packets.tobytes()


def _mark(tag: int) -> int:
    return (157 * tag + 90) % 256


def senders(packets: Iterable[Packet]) -> set[int]:
    """Return the tags that sent these packets."""
    return set(map(itemgetter(0), packets))


class Assembler:
    """Cuts one tag's stream of bytes into packets, which may span bursts and blocks.

    The stream has no marks. After an error, the next packet is sought at every byte that
    equals the tag's mark. A wrong place must match that byte and the CRC, so the search adds
    (packet length / 256) to the chance of 2^-16 that a CRC-16 gives each damaged packet.
    """

    def __init__(self, tag: int, payload_bytes: int) -> None:
        self._tag, self._mark = tag, _mark(tag)
        self._length = payload_bytes + OVERHEAD_BYTES
        self._make_room(0)
        self.interrupt()

    def interrupt(self) -> None:
        """Note that some of the stream went unheard. The packets that it cut are not failures."""
        self._pending = b""
        self._skipped = 0  # bytes since the last good packet that no failure accounts for yet
        self._in_step = False
        self._tried: bytes | None = None  # the bytes that were last scanned, and not yet taken in

    def failures(self, data: bytes) -> int:
        """Return how many packets would fail if these were the next bytes."""
        if data != self._tried:
            self._tried, self._stream = data, (stream := self._pending + data)
            self._outcome = 0, 0, 0, self._skipped
            if room := len(stream) // self._length:
                if room > len(self._sequences):
                    self._make_room(room)
                self._outcome = _scan(
                    np.frombuffer(stream, np.uint8), self._mark, _COUNT_STRIDE * self._tag,
                    self._skipped, self._in_step, self._sequences, self._payloads,
                )  # fmt: skip
        return self._outcome[1]

    def push(self, data: bytes) -> tuple[list[Packet], int]:
        """Take in more bytes. Return the packets that they complete, and how many failed."""
        self.failures(data)
        found, failed, used, self._skipped = self._outcome
        self._tried, self._pending = None, self._stream[used:]
        if not found:
            return [], failed
        self._in_step = True
        # A block has up to hundreds of packets, so no line of Python runs for each.
        columns = self._sequences[:found].tolist(), self._as_bytes[:found].tolist()
        return list(map(tuple.__new__, repeat(Packet), zip(repeat(self._tag), *columns))), failed

    def _make_room(self, packets: int) -> None:
        size = self._length - OVERHEAD_BYTES
        self._sequences = np.empty(packets, np.int64)
        self._payloads = np.empty((packets, size), np.uint8)
        self._as_bytes = np.ndarray(packets, f"V{size}", self._payloads)


@subroutine
def _crc16(data: Bits) -> int:
    register = 0xFFFF
    for i in range(len(data)):
        register = (register << 8 & 0xFFFF) ^ _CRC_TABLE[(register >> 8 ^ data[i]) & 0xFF]
    return register ^ 0xFFFF


@kernel
def _encode(payloads: Bits, mark: int, first_count: int, packets: Bits) -> None:
    for k in range(len(packets)):
        packet, state = packets[k], (first_count + k) % SEQUENCE_MODULUS
        packet[0], packet[1], packet[2] = mark, state >> 8, state & 0xFF
        for i in range(payloads.shape[1]):
            state = (_MULTIPLIER * state + _INCREMENT) % SEQUENCE_MODULUS
            packet[3 + i] = payloads[k, i] ^ state >> 8
        check = _crc16(packet[:-2])
        packet[-2], packet[-1] = check >> 8, check & 0xFF


@kernel
def _scan(
    stream: Bits, mark: int, first_count: int, skipped: int, in_step: bool, sequences: Integers,
    payloads: Bits,
) -> tuple[int, int, int, int]:  # fmt: skip
    """Fill in the good packets. Return their number, the failures, the bytes used and `skipped`."""
    length = payloads.shape[1] + OVERHEAD_BYTES
    found = failed = position = 0
    while position + length <= len(stream):
        sent = stream[position : position + length]
        if sent[0] == mark and _crc16(sent[:-2]) == 256 * np.int64(sent[-2]) + sent[-1]:
            state = 256 * np.int64(sent[1]) + sent[2]
            sequences[found] = (state - first_count) % SEQUENCE_MODULUS
            for i in range(payloads.shape[1]):
                state = (_MULTIPLIER * state + _INCREMENT) % SEQUENCE_MODULUS
                payloads[found, i] = sent[3 + i] ^ state >> 8
            # Bytes short of a whole packet mean that one was cut.
            failed += (in_step or found > 0) and skipped > 0
            found, position, skipped = found + 1, position + length, 0
        else:
            position, skipped = position + 1, skipped + 1
            if skipped == length:
                failed, skipped = failed + 1, 0
    return found, failed, position, skipped
