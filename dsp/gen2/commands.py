"""The reader's commands (EPC UHF Gen2 2.0.1, 6.3.2.12), to bits and back.

A command is a frozen dataclass whose fields are the standard's, in the order sent and with the
standard's numbering. `command.to_bits()` adds the opcode and the CRC; `parse_command` undoes it.
"""

from dataclasses import dataclass, fields
from enum import Enum, IntEnum
from functools import lru_cache
from typing import ClassVar

from dsp.arrays import Bits
from dsp.gen2.bits import as_array, as_text, number_text, with_crc16
from dsp.gen2.link import DIVIDE_RATIOS, LinkSettings
from dsp.linecode.codes import LineCode
from dsp.linecode.crc import crc5


class Bank(IntEnum):
    """A tag's memory banks. In EPC, the stored CRC is at bit 0, the PC at 16, the EPC from 32."""

    RESERVED = 0
    EPC = 1
    TID = 2
    USER = 3


class _Field(Enum):
    """The fields that have no fixed width."""

    EBV = "a number in bytes of one 'more follows' bit and seven value bits"
    MASK = "a count in 8 bits, then that many bits"
    WORDS = "a count in 8 bits, then that many 16-bit words"


@dataclass(frozen=True)
class Command:
    """What all commands share. A field that does not fit its width raises ValueError."""

    NAME: ClassVar[str]
    """The standard's spelling."""
    _OPCODE: ClassVar[str]
    _WIDTHS: ClassVar[tuple[int | _Field, ...]] = ()
    _CRC_BITS: ClassVar[int] = 0

    def __post_init__(self) -> None:
        self._body()

    def to_bits(self) -> Bits:
        """Return the bits to send, CRC included."""
        return as_array(_with_crc(self._body(), self._CRC_BITS))

    def _body(self) -> str:
        text = self._OPCODE
        for field, width in zip(fields(self), self._WIDTHS, strict=True):
            try:
                text += _write(getattr(self, field.name), width)
            except ValueError as error:
                raise ValueError(f"{self.NAME}'s {field.name}: {error}") from None
        return text


@dataclass(frozen=True)
class Select(Command):
    """Change a flag of every tag, by whether its memory holds `mask` at the bit `pointer`.

    `target` 0 to 3 is that session's flag, and 4 is SL. "Set" asserts SL or turns a flag to A.

    action     0      1    2      3     4      5      6    7
    matching   set    set  -      flip  clear  clear  -    -
    others     clear  -    clear  -     set    -      set  flip
    """

    NAME, _OPCODE, _CRC_BITS = "Select", "1010", 16
    _WIDTHS = (3, 3, 2, _Field.EBV, _Field.MASK, 1)
    target: int = 4
    action: int = 0
    bank: int = Bank.EPC
    pointer: int = 32
    mask: str = ""
    """Up to 255 characters 0 and 1. An empty mask matches every tag."""
    truncate: int = 0


@dataclass(frozen=True)
class Query(Command):
    """Open a round of 2**q slots, and tell tags how to reply. Build one with `for_link`."""

    NAME, _OPCODE, _CRC_BITS = "Query", "1000", 5
    _WIDTHS = (1, 2, 1, 2, 2, 1, 4)
    dr: int = 0
    m: int = 0
    trext: int = 0
    sel: int = 0
    """Who takes part: 0 and 1 all tags, 2 those with SL clear, 3 those with SL set."""
    session: int = 0
    target: int = 0
    """The session's flag that takes part: 0 is A, 1 is B."""
    q: int = 0

    @classmethod
    def for_link(
        cls, link: LinkSettings, *, sel: int = 0, session: int = 0, target: int = 0, q: int = 0
    ) -> "Query":
        """Return the Query that asks for replies as `link` describes them."""
        dr, m = DIVIDE_RATIOS.index(link.divide_ratio), link.code.cycles.bit_length() - 1
        return cls(dr, m, int(link.code.long_pilot), sel, session, target, q)

    @property
    def code(self) -> LineCode:
        return LineCode(1 << self.m, bool(self.trext))

    @property
    def divide_ratio(self) -> float:
        return DIVIDE_RATIOS[self.dr]


@dataclass(frozen=True)
class QueryRep(Command):
    """Go on to the next slot."""

    NAME, _OPCODE, _WIDTHS = "QueryRep", "00", (2,)
    session: int = 0


@dataclass(frozen=True)
class QueryAdjust(Command):
    """Change Q and have the round's tags draw their slots again."""

    NAME, _OPCODE, _WIDTHS = "QueryAdjust", "1001", (2, 3)
    UP: ClassVar[int] = 0b110
    SAME: ClassVar[int] = 0b000
    DOWN: ClassVar[int] = 0b011
    session: int = 0
    up_down: int = SAME

    @property
    def step(self) -> int | None:
        """The change of Q, or None for a value that tags must ignore."""
        return {self.UP: 1, self.SAME: 0, self.DOWN: -1}.get(self.up_down)


@dataclass(frozen=True)
class Ack(Command):
    """Ask the tag that sent `rn16` for its EPC."""

    NAME, _OPCODE, _WIDTHS = "ACK", "01", (16,)
    rn16: int


@dataclass(frozen=True)
class Nak(Command):
    """Send every tag of the round back to arbitrate, with its flag unchanged."""

    NAME, _OPCODE = "NAK", "11000000"


@dataclass(frozen=True)
class ReqRn(Command):
    """Ask for a handle, given the tag's RN16, or for a new RN16, given its handle."""

    NAME, _OPCODE, _WIDTHS, _CRC_BITS = "Req_RN", "11000001", (16,), 16
    rn16: int


@dataclass(frozen=True)
class Read(Command):
    """Read `count` words from the word `pointer` on; 0 reads to the end of the bank."""

    NAME, _OPCODE, _WIDTHS, _CRC_BITS = "Read", "11000010", (2, _Field.EBV, 8, 16), 16
    bank: int
    pointer: int
    count: int
    handle: int


@dataclass(frozen=True)
class Write(Command):
    """Write one word. `data` is as sent: the word XOR the RN16 that the tag gave last."""

    NAME, _OPCODE, _WIDTHS, _CRC_BITS = "Write", "11000011", (2, _Field.EBV, 16, 16), 16
    bank: int
    pointer: int
    data: int
    handle: int


@dataclass(frozen=True)
class Kill(Command):
    """Send half of the kill password, XOR the RN16 that the tag gave last."""

    NAME, _OPCODE, _WIDTHS, _CRC_BITS = "Kill", "11000100", (16, 3, 16), 16
    password: int
    reserved: int
    handle: int


@dataclass(frozen=True)
class Lock(Command):
    """Change what may be read and written."""

    NAME, _OPCODE, _WIDTHS, _CRC_BITS = "Lock", "11000101", (20, 16), 16
    payload: int
    handle: int


@dataclass(frozen=True)
class Access(Command):
    """Send half of the access password, XOR the RN16 that the tag gave last."""

    NAME, _OPCODE, _WIDTHS, _CRC_BITS = "Access", "11000110", (16, 16), 16
    password: int
    handle: int


@dataclass(frozen=True)
class BlockWrite(Command):
    """Write several words, sent in the clear."""

    NAME, _OPCODE, _CRC_BITS = "BlockWrite", "11000111", 16
    _WIDTHS = (2, _Field.EBV, _Field.WORDS, 16)
    bank: int
    pointer: int
    words: tuple[int, ...]
    handle: int


@dataclass(frozen=True)
class BlockErase(Command):
    """Erase `count` words."""

    NAME, _OPCODE, _WIDTHS, _CRC_BITS = "BlockErase", "11001000", (2, _Field.EBV, 8, 16), 16
    bank: int
    pointer: int
    count: int
    handle: int


_COMMANDS = tuple(Command.__subclasses__())


def parse_command(bits: Bits) -> tuple[Command | None, bool | None]:
    """Return the command that `bits` spell, and whether its CRC holds (None if it has no CRC).

    An unknown opcode or a wrong length gives (None, None). No input raises.
    """
    return _parse(as_text(bits))


@lru_cache(maxsize=256)
def _parse(text: str) -> tuple[Command | None, bool | None]:
    kind = next((kind for kind in _COMMANDS if text.startswith(kind._OPCODE)), None)
    if kind is None:
        return None, None
    body = text[: len(text) - kind._CRC_BITS]
    cursor = _Cursor(body[len(kind._OPCODE) :])
    try:
        values = [cursor.read(width) for width in kind._WIDTHS]
    except EOFError:
        return None, None
    if cursor.rest:
        return None, None
    return kind(*values), _with_crc(body, kind._CRC_BITS) == text if kind._CRC_BITS else None


def _with_crc(text: str, crc_bits: int) -> str:
    if crc_bits == 5:
        return text + number_text(crc5(as_array(text)), 5)
    return with_crc16(text) if crc_bits else text


def _write(value: int | str | tuple[int, ...], width: int | _Field) -> str:
    if width is _Field.MASK:
        if not isinstance(value, str) or value.strip("01"):
            raise ValueError("must be text of 0s and 1s")
        return number_text(len(value), 8) + value
    if isinstance(value, tuple):
        return number_text(len(value), 8) + "".join(number_text(word, 16) for word in value)
    number = int(value)
    if isinstance(width, int):
        return number_text(number, width)
    digits = number_text(number, 7 * max((number.bit_length() + 6) // 7, 1))
    groups = [digits[k : k + 7] for k in range(0, len(digits), 7)]
    return "".join("1" + group for group in groups[:-1]) + "0" + groups[-1]


class _Cursor:
    """Takes fields off the front of a command's bits."""

    def __init__(self, text: str) -> None:
        self.rest = text

    def read(self, width: int | _Field) -> int | str | tuple[int, ...]:
        if isinstance(width, int):
            return self._number(width)
        if width is _Field.MASK:
            return self._take(self._number(8))
        if width is _Field.WORDS:
            return tuple(self._number(16) for _ in range(self._number(8)))
        value, more = 0, 1
        while more:
            more, value = self._number(1), value << 7 | self._number(7)
        return value

    def _number(self, width: int) -> int:
        return int(self._take(width), 2)

    def _take(self, width: int) -> str:
        if width > len(self.rest):
            raise EOFError
        taken, self.rest = self.rest[:width], self.rest[width:]
        return taken
