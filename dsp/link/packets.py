"""Packets: tag (1 byte), sequence number (2), payload, CRC-16 (2), all big-endian."""

from typing import NamedTuple

from dsp.linecode.crc import crc16_bytes

OVERHEAD_BYTES = 5
SEQUENCE_MODULUS = 2**16


class Packet(NamedTuple):
    """A packet whose CRC held."""

    tag: int
    sequence: int
    payload: bytes


def encode_packet(tag: int, sequence: int, payload: bytes) -> bytes:
    """Return the bytes of a packet. The sequence number wraps."""
    body = bytes([tag]) + (sequence % SEQUENCE_MODULUS).to_bytes(2) + payload
    return body + crc16_bytes(body).to_bytes(2)


class Assembler:
    """Cuts one tag's stream of bytes into packets, which may span bursts and blocks.

    The stream has no marks. After an error, the next packet is sought at every byte that
    equals the tag's number. A wrong place must match that byte and the CRC, so the search adds
    (packet length / 256) to the chance of 2^-16 that a CRC-16 gives each damaged packet.
    """

    def __init__(self, tag: int, payload_bytes: int) -> None:
        self._tag = tag
        self._length = payload_bytes + OVERHEAD_BYTES
        self.interrupt()

    def interrupt(self) -> None:
        """Note that some of the stream went unheard. The packets that it cut are not failures."""
        self._pending = b""
        self._skipped = 0  # bytes since the last good packet that no failure accounts for yet
        self._in_step = False

    def push(self, data: bytes) -> tuple[list[Packet], int]:
        """Take in more bytes. Return the packets that they complete, and how many failed."""
        stream, length = self._pending + data, self._length
        packets, failed, position = [], 0, 0
        while position + length <= len(stream):
            body = stream[position : position + length - 2]
            sent_crc = int.from_bytes(stream[position + length - 2 : position + length])
            if body[0] == self._tag and crc16_bytes(body) == sent_crc:
                packets.append(Packet(self._tag, int.from_bytes(body[1:3]), body[3:]))
                # Bytes short of a whole packet mean that one was cut.
                failed += self._in_step and self._skipped > 0
                position, self._skipped, self._in_step = position + length, 0, True
                continue
            last = len(stream) - length
            found = stream.find(self._tag, position + 1, last + 1)
            step = (found if found >= 0 else last + 1) - position
            whole, self._skipped = divmod(self._skipped + step, length)
            position, failed = position + step, failed + whole
        self._pending = stream[position:]
        return packets, failed
