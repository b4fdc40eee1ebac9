"""A programmable tag that follows the beacon of air interface 2, on its own clock."""

from functools import lru_cache

import numpy as np

from dsp.beacon import discovery_messages
from dsp.beacon.air2 import messages, pulses
from dsp.beacon.air2.layout import UNIT_RANGE_CHIPS
from dsp.beacon.air2.messages import CallFields, Setup, SoundingKind
from dsp.beacon.discovery_messages import Assign, Hush, Message, Survey
from dsp.beacon.messages import Turn
from dsp.channel.preamble import tag_preamble
from sim_backend.tags.programmable import ProgrammableTag

_SYNC_RATIO = (2.5, 3.5)
_END_UNITS = 2.5  # from a message's last rise to its end
_MEMORY_SAMPLES = 2**22  # without a message, after which the setup, the plan and the lease end
_LONGEST_MESSAGE_BITS = 2**13
_TYPE_BITS = 4  # after which the length of a message of discovery is known


_granted_step = lru_cache(maxsize=1024)(messages.granted_step)


@lru_cache(maxsize=1024)  # every tag hears the same call
def _read_call(bits: tuple[int, ...]) -> tuple[CallFields | None, int]:
    return messages.decode_call(bits), pulses.message_units(bits)


class BeaconTag2(ProgrammableTag):
    """Of its layout it uses only the chips, the line code and the payload's size."""

    shortest_chip_samples = 2.0  # that its switch can make

    def _restart(self) -> None:
        self._bits: list[int] | None = None  # of the message that is coming in
        self._wanted = 0  # of its bits, before there is anything to act on
        self._unit = 0.0  # in true samples, as the sync word gave it
        self._setup: tuple[int, Setup] | None = None  # with its id
        self._plan: tuple[int, tuple[Turn, ...]] | None = None
        self._awaited: int | None = None  # the id of the plan that the last call announced
        self._free = 0  # what the last call left of its block, for the plan and the turns
        self._called = -np.inf
        self._leased = False  # its number came from discovery, and it has been in reach since

    def _go_out_of_range(self) -> None:
        self._bits = self._awaited = None

    def _pass_time(self, now: float) -> None:
        if now - self._called > _MEMORY_SAMPLES * self._tick:
            self._setup = self._plan = self._awaited = None
            self._leased = False

    def _on_rise(self, time: float) -> None:
        older, last = self._rises
        self._rises = [last, time]
        unit = (time - older) / sum(pulses.SYNC_UNITS)
        if UNIT_RANGE_CHIPS[0] <= unit / self._chip <= UNIT_RANGE_CHIPS[1] and _SYNC_RATIO[0] * (
            last - older
        ) < time - last < _SYNC_RATIO[1] * (last - older):
            self._bits, self._unit, self._wanted = [], unit, 0
        elif self._bits is not None:
            symbol = int((time - last) / self._unit + 0.5) - pulses.SHORTEST_UNITS
            if not 0 <= symbol < 4 or len(self._bits) > _LONGEST_MESSAGE_BITS:
                self._bits = None
                return
            self._bits += [symbol >> 1, symbol & 1]
            end = time + _END_UNITS * self._unit
            if len(self._bits) >= self._wanted and self._take(self._bits, end):
                self._bits = None

    def _take(self, bits: list[int], end: float) -> bool:
        """Act on `bits` if they are a whole message that ends at `end`. Return whether to stop."""
        kind = 2 * bits[0] + bits[1]
        if kind == messages.PLAN:
            return self._take_plan(bits, end)
        if kind == messages.DISCOVERY:
            if len(bits) < max(_TYPE_BITS, discovery_messages.announced_bits(bits, 2)):
                return False
            if message := discovery_messages.decode_message(bits, 2):
                self._obey(message, end)
            return True
        self._wanted = messages.call_bits(kind)
        if len(bits) < self._wanted:
            return False
        call, units = _read_call(tuple(bits))
        if call:
            self._follow(call, units, end)
        return True

    def _take_plan(self, bits: list[int], end: float) -> bool:
        if self._setup is None or self._awaited is None:
            return True
        setup = self._setup[1]
        if len(bits) == messages.KIND_BITS:
            self._turns: list[Turn] = []
            self._plan_reader = messages.read_plan(bits, setup.last_tag + 1, self._turns)
            self._wanted = next(self._plan_reader)
        while 0 < self._wanted <= len(bits):
            self._wanted = next(self._plan_reader, 0)
        if turns := tuple(self._turns):
            self._plan, self._awaited = (self._awaited, turns), None
            self._speak(turns, setup, end, 0, self._free - pulses.message_units(bits) * setup.unit)
        return not self._wanted

    def _obey(self, message: Message, end: float) -> None:
        self._stop_sending(end)
        self._called, self._plan, self._awaited = end, None, None
        if isinstance(message, Survey):
            if not message.newcomers:
                self.number, self._leased = None, False
            if not self._leased:
                self._answer_survey(message, end)
        elif message.epc == self.epc:
            self._hushed = isinstance(message, Hush)
            number = message.number if isinstance(message, Assign) else None
            if number != self.number:
                self._unsent = b""  # that packet bears the old number
            self.number, self._leased = number, not self._hushed
            if isinstance(message, Assign):
                self._send_receipt(message, end, 2)

    def _follow(self, call: CallFields, units: int, end: float) -> None:
        self._stop_sending(end)
        self._called, self._awaited = end, None
        if call.setup:
            if not self._setup or self._setup[1].last_tag != call.setup.last_tag:
                self._plan = None
            self._setup = call.setup_id, call.setup
        if self._setup and self._setup[0] != call.setup_id:
            self._setup = None
        if call.plan_follows or (self._plan and self._plan[0] != call.plan_id):
            self._plan = None
        if self._setup is None:
            return
        setup = self._setup[1]
        # The pilots' beats, or their changes of beam, could pass for a sync word.
        self._deaf_until = end + (setup.settle + setup.sounding_samples) * self._tick
        self._free = setup.free - units * setup.unit
        if self.number is None or self.number > setup.last_tag or setup.leased > self._leased:
            return
        self._sound(self.number, call.serial, setup, end)
        if call.plan_follows:
            self._awaited = call.plan_id
        elif self._plan:
            self._speak(
                self._plan[1], setup, end, 2 * setup.settle + setup.sounding_samples, self._free
            )

    def _sound(self, number: int, serial: int, setup: Setup, end: float) -> None:
        if setup.sounding == SoundingKind.SUBCARRIERS:
            half_cycles = 2 * setup.cycles(setup.subcarrier(number, serial))
            count = setup.sounding_samples * half_cycles // setup.period
            states = np.frombuffer(bytearray(b"\1\0" * count), np.uint8, count)
            self._switch(states, end, setup.settle, setup.period / half_cycles)
        else:
            tags = setup.last_tag + 1
            slots = tag_preamble(tags, coded=setup.sounding == SoundingKind.CODED)[1:, number]
            offset = setup.settle + setup.sounding_samples - tags * setup.period
            self._switch(slots.astype(np.uint8), end, offset, setup.period)

    def _speak(
        self, turns: tuple[Turn, ...], setup: Setup, origin: float, first: int, room: int
    ) -> None:
        """Send a burst in each of the tag's turns, which share `room` samples from `first` on."""
        assert self.number is not None
        start = shares = 0
        least_eighths = 8 * self.shortest_chip_samples / self._layout.chip_samples
        for turn in turns:
            shares += turn.quanta
            stop = room * shares >> messages.share_bits(setup.last_tag + 1)
            step = _granted_step(turn, self.number, least_eighths)
            inner = stop - start - 2 * setup.turn_guard
            if step is not None and (size := self._layout.bytes_within(inner, step)):
                data = self._next_bytes(self.number, size)
                self._send(data, origin, first + start + setup.turn_guard, step)
            start = stop
