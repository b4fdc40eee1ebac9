"""The beacon's two messages, as bits and as on/off chips. See docs/air-interface-1.md.

The call opens a block and describes its slots. The plan follows the slots and says who speaks,
for how long and how fast. It comes second so that a fast radio can base it on those very slots.
"""

from collections.abc import Sequence
from typing import NamedTuple

from dsp.linecode.crc import crc5

VERSION = 1
SOUNDING = 0  # the kind of call that slots and a plan follow

# A tag knows each message by the chips between its three rising edges: 2 and 5, or 2 and 6.
# Manchester data never leaves more than 4.
CALL_SYNC = (1, 0, 1, 0, 0, 0, 0, 1, 0)
PLAN_SYNC = (1, 0, 1, 0, 0, 0, 0, 0, 1, 0)

SERIALS = 16
LENGTH_BITS = 10
STEP_BITS = 3
CRC_BITS = 5
_CALL_WIDTHS = (2, 2, 4, 6, 1, 2)
CALL_BITS = sum(_CALL_WIDTHS) + CRC_BITS
_DIGITS = bytes.maketrans(b"01", bytes([0, 1]))


class Call(NamedTuple):
    """The message before the slots."""

    serial: int  # counts frames, modulo SERIALS, so the reader knows which one it hears
    tags: int
    coded: bool
    slot_scale: int  # an index into SLOT_SCALES
    version: int = VERSION  # of the air interface; the rest is for version 2
    with_setup: bool = False
    plan_id: int = 0
    plan_follows: bool = True  # otherwise tags follow the plan of this id that they have kept


class Turn(NamedTuple):
    """A stretch of the carrier, and the tags that speak in it together."""

    quanta: int
    tags: tuple[int, ...]
    steps: tuple[int, ...]  # each tag's index into RATE_STEPS; 0 is the fastest


def encode_call(call: Call) -> list[int]:
    """Return the bits of a call, its CRC included."""
    values = (VERSION, SOUNDING, call.serial, call.tags - 1, int(call.coded), call.slot_scale)
    return sealed(list(zip(values, _CALL_WIDTHS, strict=True)))


def decode_call(bits: Sequence[int]) -> Call | None:
    """Return the call in `bits`, or None if they are damaged or of another version or kind."""
    if len(bits) != CALL_BITS or crc5(bits):
        return None
    version, kind, serial, tags, coded, scale = unpack(bits, _CALL_WIDTHS)
    if (version, kind) != (VERSION, SOUNDING):
        return None
    return Call(serial, tags + 1, bool(coded), scale)


def id_bits(tags: int) -> int:
    """Return the width of a tag's number among `tags`."""
    return (tags - 1).bit_length()


def plan_header_widths(tags: int) -> tuple[int, int]:
    """Return the widths of the plan's two counts: of its turns, and of its grants."""
    return id_bits(tags) + 1, id_bits(tags) + 3


def plan_bits(tags: int, turns: int, grants: int) -> int:
    """Count the bits of a plan. A grant is one tag's place in one turn."""
    body = turns * LENGTH_BITS + grants * (id_bits(tags) + STEP_BITS + 1)
    return sum(plan_header_widths(tags)) + body + CRC_BITS


def announced_plan_bits(header: Sequence[int], tags: int) -> int:
    """Count the bits of the plan that starts with `header`."""
    return plan_bits(tags, *unpack(header, plan_header_widths(tags)))


def encode_plan(turns: Sequence[Turn], tags: int) -> list[int]:
    """Return the bits of a plan, its CRC included."""
    counts = (len(turns), sum(len(turn.tags) for turn in turns))
    fields = list(zip(counts, plan_header_widths(tags), strict=True))
    width = id_bits(tags)
    for turn in turns:
        if not turn.tags:
            raise ValueError("A turn needs at least one tag.")
        fields.append((turn.quanta, LENGTH_BITS))
        for place, (tag, step) in enumerate(zip(turn.tags, turn.steps, strict=True), 1):
            fields += [(tag, width), (step, STEP_BITS), (place == len(turn.tags), 1)]
    return sealed(fields)


def decode_plan(bits: Sequence[int], tags: int) -> list[Turn] | None:
    """Return the turns in `bits`, or None if they are damaged or cannot be a plan."""
    position, end = sum(plan_header_widths(tags)), len(bits) - CRC_BITS
    if end < position or announced_plan_bits(bits, tags) != len(bits) or crc5(bits):
        return None
    widths = (id_bits(tags), STEP_BITS, 1)
    turns = []
    while position < end:
        (quanta,) = unpack(bits[position : position + LENGTH_BITS], (LENGTH_BITS,))
        position += LENGTH_BITS
        grants: list[list[int]] = []
        while not grants or not grants[-1][2]:
            if position + sum(widths) > end:
                return None
            grants.append(unpack(bits[position : position + sum(widths)], widths))
            position += sum(widths)
        turns.append(Turn(quanta, tuple(g[0] for g in grants), tuple(g[1] for g in grants)))
    # A CRC-5 lets one damaged message in 32 through, so the content must make sense too.
    plausible = (
        len(turns) == unpack(bits, plan_header_widths(tags))[0]
        and sum(turn.quanta for turn in turns) < 2**LENGTH_BITS
        and all(max(turn.tags) < tags for turn in turns)
    )
    return turns if plausible else None


def to_chips(sync: Sequence[int], bits: Sequence[int], lead_chips: int) -> bytes:
    """Return a message's chips: silence, the sync word, and `bits` as 10 for 1 and 01 for 0."""
    data = bytes(bits).replace(b"\0", b"\2").replace(b"\1", b"\1\0").replace(b"\2", b"\0\1")
    return bytes(lead_chips) + bytes(sync) + data


def sealed(fields: Sequence[tuple[int, int]]) -> list[int]:
    """Return the bits of (value, width) pairs, and their CRC-5."""
    bits = pack(fields)
    return bits + pack([(crc5(bits), CRC_BITS)])


def pack(fields: Sequence[tuple[int, int]]) -> list[int]:
    """Return the bits of (value, width) pairs, most significant first."""
    word = 1  # a leading one keeps the zeros in front
    for value, width in fields:
        if value >> width:
            raise ValueError(f"{value} does not fit a beacon field of {width} bits.")
        word = word << width | int(value)
    return list(bin(word)[3:].encode().translate(_DIGITS))


def unpack(bits: Sequence[int], widths: Sequence[int]) -> list[int]:
    """Return the values of the fields at the start of `bits`."""
    values, position = [], 0
    for width in widths:
        value = 0
        for bit in bits[position : position + width]:
            value = value << 1 | int(bit)
        values.append(value)
        position += width
    return values
