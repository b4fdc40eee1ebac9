"""The beacon's messages in air interface 2, as bits. See docs/air-interface.md.

A call opens every block, and is short because it only names a setup and a plan that the tags
keep. A long call also carries the setup. A plan follows the sounding only when it is new.
"""

from collections.abc import Generator, Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

from dsp.beacon.messages import Call, Turn, id_bits, pack, unpack
from dsp.linecode.crc import crc5, crc16

CALL, LONG_CALL, PLAN, DISCOVERY = range(4)  # the kinds of message
KIND_BITS = 2
PLAN_IDS = 16
STEP_BITS = 4
MOST_TURNS = 64  # in a plan
# A short chip is sent as a grant at step 0, and a second grant with its length in eighths.
SHORT_STEPS = {16: 6, 17: 5, 18: 4}

_CALL_WIDTHS = (KIND_BITS, 4, 2, 4, 1)  # kind, serial, setup id, plan id, a plan follows
_SETUP_WIDTHS = (6, 2, 12, 12, 16, 21, 16, 22, 12, 7, 2, 1)
_SHORT_CHECK, _LONG_CHECK = 5, 16
CALL_BITS = sum(_CALL_WIDTHS) + _SHORT_CHECK
LONG_CALL_BITS = sum(_CALL_WIDTHS) + sum(_SETUP_WIDTHS) + _LONG_CHECK


class SoundingKind(IntEnum):
    """What tags do while the reader sends its pilots."""

    ONE_BY_ONE = 0  # the paper's preamble
    CODED = 1
    SUBCARRIERS = 2


class Setup(NamedTuple):
    """All that depends on the numbers of tags and antennas. Lengths are in samples."""

    last_tag: int  # M - 1
    sounding: int  # a SoundingKind
    unit: int  # U
    settle: int  # before and after the sounding
    turn_guard: int
    free: int  # what the messages and the turns share
    period: int  # a slot's pitch, or the time in which subcarriers have whole numbers of cycles
    sounding_samples: int
    first_cycles: int  # of the lowest subcarrier in one period
    last_subcarrier: int  # their number, less 1
    spacing: int  # between two neighbouring tags' subcarriers, less 1
    leased: int = 0  # 1 if only those numbers count that discovery has given out

    @property
    def is_sound(self) -> bool:
        """Whether a tag can follow it. A CRC lets a few damaged calls through."""
        if self.sounding == SoundingKind.SUBCARRIERS:
            return self.first_cycles > 0 and 2 * self.cycles(self.last_subcarrier) <= self.period
        slots = (self.last_tag + 1) * self.period
        return self.sounding < SoundingKind.SUBCARRIERS and 0 < slots <= self.sounding_samples

    @property
    def fits(self) -> bool:
        """Whether a long call has room for these values."""
        return all(0 <= v < 1 << width for v, width in zip(self, _SETUP_WIDTHS, strict=True))

    def subcarrier(self, tag: int, serial: int) -> int:
        """Return which subcarrier a tag uses. It moves on with each frame, away from any spur."""
        return (tag * (self.spacing + 1) + serial) % (self.last_subcarrier + 1)

    def cycles(self, subcarrier: int) -> int:
        """Return a subcarrier's cycles in one period."""
        return self.first_cycles + 2 * subcarrier


class CallFields(NamedTuple):
    """A call as it is heard."""

    serial: int
    setup_id: int
    plan_id: int
    plan_follows: bool
    setup: Setup | None


def share_bits(tags: int) -> int:
    """Return the width of a turn's share: each of M equal turns is exact to 1 part in 32."""
    return id_bits(tags) + 5


def encode_call(call: Call, setup: Setup) -> list[int]:
    """Return the bits of a call, with `setup` if `call.with_setup`."""
    kind = LONG_CALL if call.with_setup else CALL
    values = (kind, call.serial, call.slot_scale, call.plan_id, call.plan_follows)
    bits = pack(list(zip(values, _CALL_WIDTHS, strict=True)))
    if not call.with_setup:
        return bits + pack([(crc5(bits), _SHORT_CHECK)])
    bits += pack(list(zip(setup, _SETUP_WIDTHS, strict=True)))
    return bits + pack([(crc16(bits), _LONG_CHECK)])


def call_bits(kind: int) -> int:
    """Count the bits of a call of this kind. It is 0 for any other message."""
    return CALL_BITS if kind == CALL else LONG_CALL_BITS if kind == LONG_CALL else 0


def decode_call(bits: Sequence[int]) -> CallFields | None:
    """Return the call in `bits`, or None if they are damaged or hold another message."""
    kind, serial, setup_id, plan_id, follows = unpack(bits, _CALL_WIDTHS)
    if len(bits) != call_bits(kind):
        return None
    setup = None
    if kind == LONG_CALL:
        if [crc16(bits[:-_LONG_CHECK])] != unpack(bits[-_LONG_CHECK:], (_LONG_CHECK,)):
            return None
        setup = Setup(*unpack(bits[sum(_CALL_WIDTHS) :], _SETUP_WIDTHS))
        if not setup.is_sound:
            return None
    elif crc5(bits):
        return None
    return CallFields(serial, setup_id, plan_id, bool(follows), setup)


def encode_plan(turns: Sequence[Turn], tags: int) -> list[int]:
    """Return the bits of a plan.

    The last turn's share is sent only if the turns leave the end of the block open for discovery.
    """
    is_open = sum(turn.quanta for turn in turns) < 1 << share_bits(tags)
    fields = [(PLAN, KIND_BITS), (is_open, 1)]
    for index, turn in enumerate(turns, 1):
        if not turn.tags:
            raise ValueError("A turn needs at least one tag.")
        fields.append((index == len(turns), 1))
        if is_open or index < len(turns):
            fields.append((turn.quanta, share_bits(tags)))
        grants = []
        for tag, step in zip(turn.tags, turn.steps, strict=True):
            grants += [(tag, 0), (tag, SHORT_STEPS[step])] if step in SHORT_STEPS else [(tag, step)]
        for place, (tag, step) in enumerate(grants, 1):
            fields += [(tag, id_bits(tags)), (step, STEP_BITS), (place == len(grants), 1)]
    bits = pack(fields)
    bits += [0] * ((len(bits) + _SHORT_CHECK) % 2)
    return bits + pack([(crc5(bits), _SHORT_CHECK)])


def granted_step(turn: Turn, tag: int, least_eighths: float) -> int | None:
    """Return a tag's step in a turn as it was heard, given the shortest chip that it can send."""
    heard = [step for number, step in zip(turn.tags, turn.steps, strict=True) if number == tag]
    if heard[:1] == [0]:
        short = {eighths: step for step, eighths in SHORT_STEPS.items() if eighths >= least_eighths}
        return next((short[eighths] for eighths in heard if eighths in short), 0)
    return heard[0] if heard else None


def decode_plan(bits: Sequence[int], tags: int) -> tuple[Turn, ...] | None:
    """Return the turns in `bits` with each grant as it was sent, if they are one sound plan."""
    turns: list[Turn] = []
    wanted = 0
    for wanted in read_plan(bits, tags, turns):
        if wanted > len(bits):
            return None
    return tuple(turns) if turns and wanted == len(bits) else None


def read_plan(bits: Sequence[int], tags: int, turns: list[Turn]) -> Iterator[int]:
    """Read a plan while `bits` grow, and put it into `turns` if it proves sound.

    Yields how many bits it must have before it can go on.
    """
    position, left, last = 0, 1 << share_bits(tags), 0
    found: list[Turn] = []

    def take(*widths: int) -> Generator[int, None, list[int]]:
        nonlocal position
        start, position = position, position + sum(widths)
        yield position
        return unpack(bits[start:position], widths)

    kind, is_open = yield from take(KIND_BITS, 1)
    while not last:
        if kind != PLAN or len(found) == MOST_TURNS:
            return
        (last,) = yield from take(1)
        quanta, grants, final = left, [], 0
        if is_open or not last:
            (quanta,) = yield from take(share_bits(tags))
            if not 0 < quanta < left:
                return
        while not final:
            tag, step, final = yield from take(id_bits(tags), STEP_BITS, 1)
            if tag >= tags:
                return
            grants.append((tag, step))
        left -= quanta
        found.append(Turn(quanta, *zip(*grants, strict=True)))
    yield from take((position + _SHORT_CHECK) % 2, _SHORT_CHECK)
    if not crc5(bits[:position]):
        turns += found
