"""Messages of GNU Radio's ZMQ stream sinks.

A message is whole items: here, one complex64 for each channel. With Pass Tags, a little-endian
header and the tags come first. A tag is its item's index and three big-endian PMTs: key, value and
source. Nothing gives their length, so each must be parsed to find the samples.
"""

import struct
from typing import Any, NamedTuple

import numpy as np

from dsp.arrays import Complex

_HEADER = struct.Struct("<3sQQ")
_MAGIC = b"\xf0\x5f\x01"  # 0x5FF0, and version 1
_MOST_VALUES = 100_000  # in one message's tags
_DEEPEST = 32

# A PMT's first byte.
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL, _COMPLEX, _UNIFORM = 0x02, 0x05, 0x0A
_PAIRS, _SEQUENCES = (0x07, 0x09), (0x08, 0x0C)  # pair and dictionary; vector and tuple
_UNIFORM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # u8, s8 ... s64, f32, f64, c32, c64


class WireError(ValueError):
    """A message is not what a ZMQ sink of this many channels sends."""


class StreamTag(NamedTuple):
    """A mark on one item. `value` is None where it is a pair or a uniform vector."""

    item: int
    key: Any
    value: Any


class Message(NamedTuple):
    """One message. Without Pass Tags, `first` is None."""

    samples: Complex  # (channels, items), a read-only view
    first: int | None  # the index of its first item in the stream
    tags: list[StreamTag]


def parse_message(data: bytes | memoryview, channels: int) -> Message:
    """Read a message with or without tags. Raises WireError."""
    if data[: len(_MAGIC)] != _MAGIC:
        return Message(_items(data, 0, channels), None, [])
    try:
        cursor = _Cursor(data)
        _, first, count = cursor.unpack(_HEADER.format)
        tags = [cursor.tag() for _ in range(min(count, _MOST_VALUES))]
        return Message(_items(data, cursor.position, channels), first, tags)
    except WireError:
        # One sample in 2^24 begins like a header. A real header's count of tags is small.
        if len(data) % (8 * channels) or data[14 : _HEADER.size] == bytes(5):
            raise
        return Message(_items(data, 0, channels), None, [])


def _items(data: bytes | memoryview, start: int, channels: int) -> Complex:
    if (len(data) - start) % (8 * channels):
        raise WireError(f"{len(data) - start} bytes are not whole samples of {channels} channels")
    return np.frombuffer(data[start:], "<c8").reshape(-1, channels).T


class _Cursor:
    def __init__(self, data: bytes | memoryview) -> None:
        self._data, self.position, self._values = data, 0, 0

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self._take(struct.calcsize(layout)))

    def tag(self) -> StreamTag:
        (item,) = self.unpack("<Q")
        key, value, _ = self._pmt(0), self._pmt(0), self._pmt(0)
        return StreamTag(item, key, value)

    def _take(self, size: int) -> bytes | memoryview:
        if self.position + size > len(self._data):
            raise WireError("its tags are cut short")
        self.position += size
        return self._data[self.position - size : self.position]

    def _pmt(self, depth: int) -> Any:
        self._values += 1
        if depth > _DEEPEST or self._values > _MOST_VALUES:
            raise WireError(f"its tags hold over {_MOST_VALUES} values or {_DEEPEST} levels")
        kind = self._take(1)[0]
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _NUMBERS:
            return self.unpack(_NUMBERS[kind])[0]
        if kind == _SYMBOL:
            return bytes(self._take(*self.unpack(">H"))).decode("utf-8", "replace")
        if kind == _COMPLEX:
            return complex(*self.unpack(">dd"))
        if kind in _SEQUENCES:
            return tuple([self._pmt(depth + 1) for _ in range(*self.unpack(">I"))])
        if kind in _PAIRS:
            self._skip_list(depth)
        elif kind == _UNIFORM:
            element, count, padding = self.unpack(">BIB")
            if element >= len(_UNIFORM_BYTES):
                raise WireError(f"a tag holds a vector of unknown type {element}")
            self._take(padding + count * _UNIFORM_BYTES[element])
        else:
            raise WireError(f"a tag holds a value of unknown type {kind}")
        return None

    def _skip_list(self, depth: int) -> None:
        """A list or a dictionary is a chain of pairs, which may be longer than `_DEEPEST`."""
        self._pmt(depth + 1)
        while self.position < len(self._data) and self._data[self.position] in _PAIRS:
            self.position += 1
            self._pmt(depth + 1)
        self._pmt(depth + 1)
