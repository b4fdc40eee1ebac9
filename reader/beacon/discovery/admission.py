"""Give numbers to tags of air interface 2 that arrive, or come back, during a run."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from dsp.arrays import Complex
from dsp.beacon import discovery_frames, discovery_messages
from dsp.beacon.air2.open_frame import OpenFrame, opened
from dsp.beacon.airtime import Frame
from dsp.beacon.discovery_messages import EPC_BYTES, Assign, Hush, Message, Survey
from dsp.beacon.discovery_replies import read_slot
from dsp.beacon.layout import Layout
from dsp.beacon.messages import Call
from dsp.beacon.packets import senders
from reader.beacon.channel_state import LEAKAGE_LIMIT, ChannelState
from reader.beacon.discovery.aloha import next_spread
from reader.beacon.discovery.roster import Roster
from reader.core.results import BlockResult

_log = logging.getLogger(__name__)

_SURVEY_BLOCKS = 16  # between surveys, which then take about 2 % of the air
_RETRY_BLOCKS = 6  # for a frame to reach the air and be read
# Every survey is heard by the tags that a faster one is, and the slowest take most of a block.
_STEPS = (2, 4, 2, 6, 2, 4, 2, 7)
_RECEIPT_STEP = 7  # the slowest, since its two bytes are short beside the message in any case
_MOST_TRIES = 8
_MOST_MISFITS = 4  # a single frame may lack room because of its long call
_MOST_SPREAD = 3  # few tags arrive at once, and a disturbance can pass for a collision


@dataclass
class _Newcomer:
    """A tag that has answered, and has not yet confirmed what it was told."""

    number: int | None  # None if it is to be hushed
    beam: Complex  # on which it was heard
    was_free: bool = False  # its number, before it answered
    tries: int = 0


class Admission:
    """While a number's tag is missing, opens a frame now and then for a survey or its sequel."""

    def __init__(self, roster: Roster, layout: Layout, power: float, *, cyclic: bool) -> None:
        self._roster, self._layout, self._power, self._cyclic = roster, layout, power, cyclic
        self._rng = np.random.default_rng(0)
        self._newcomers: dict[bytes, _Newcomer] = {}
        self._due = _RETRY_BLOCKS  # the first block for the next exchange
        self._surveys, self._spread = 0, 0.0
        self._misfits = 0  # frames in a row without room for an exchange

    @property
    def busy(self) -> bool:
        """Whether a tag is waiting to be told its number."""
        return bool(self._newcomers)

    def open(self, frame: Frame, call: Call, state: ChannelState, block: int) -> Frame:
        """Return `frame`, with an exchange if one is due. `call` must announce a new plan."""
        # Where a new frame costs a gap, a survey waits for the next long call, or for news.
        wanted = self._misses_a_tag(state) and (
            call.with_setup or not self._cyclic or not self._due
        )
        if block < self._due or not (self.busy or wanted):
            return frame
        beam = discovery_frames.random_beams(1, self._layout.antennas, self._power, self._rng)[0]
        if self.busy:
            epc, newcomer = next(iter(self._newcomers.items()))
            # Its own beam has worked once, but the tag may have moved.
            beam = beam if newcomer.tries % 2 else newcomer.beam
            choices = self._orders(call.serial, epc, newcomer.number)
        else:
            choices = self._questions(call.serial)
        leakage = np.abs(state.estimate.ambient @ beam).max()
        beam = beam * (LEAKAGE_LIMIT / max(leakage**2, LEAKAGE_LIMIT)) ** 0.5
        fresh = replace(frame, call=call, designed_in=block)
        for message in choices:
            if message and (found := opened(fresh, message, beam, self._layout)):
                self._misfits = 0
                return found
        self._misfits += 1
        if self._misfits == _MOST_MISFITS:
            _log.warning("The block is too short for tags to join. Raise frame.block_samples.")
        return frame

    def note_sent(self, frame: Frame, block: int) -> None:
        """Note that a frame went to the radio."""
        if not isinstance(frame, OpenFrame):
            return
        message = frame.message
        if isinstance(message, Survey):
            self._surveys, self._due = self._surveys + 1, block + _SURVEY_BLOCKS
        elif newcomer := self._newcomers.pop(message.epc, None):
            self._due, newcomer.tries = block + _RETRY_BLOCKS, newcomer.tries + 1
            if newcomer.number is None:
                return
            if newcomer.tries <= _MOST_TRIES:
                self._newcomers[message.epc] = newcomer  # behind the others
            elif newcomer.was_free:
                # It has left, or was noise that passed the CRC. If it can hear, it must let go.
                self._roster.keep(newcomer.number, None)
                self._newcomers[message.epc] = _Newcomer(None, newcomer.beam)

    def note(self, result: BlockResult) -> None:
        """Read the answers in a block."""
        frame, layout = result.frame, self._layout
        delivering = senders(result.packets)
        for epc, newcomer in list(self._newcomers.items()):
            if newcomer.tries and newcomer.number in delivering:
                self._confirm(epc)
        if not isinstance(frame, OpenFrame) or result.samples is None:
            return
        message, start = frame.message, layout.turn_edges(frame.call, frame.turns)[-1]
        heard = discovery_frames.slots_in(result.samples, start, message, layout)
        if isinstance(message, Assign) and message.epc in self._newcomers:
            is_receipt = discovery_messages.receipt(message, layout.version).__eq__
            if read_slot(heard[0], message, layout, is_receipt).answers:
                self._confirm(message.epc)
        elif isinstance(message, Survey):
            is_epc = discovery_messages.is_epc_answer
            slots = [read_slot(one, message, layout, is_epc) for one in heard]
            self._spread = min(next_spread(self._spread, slots), _MOST_SPREAD)
            for answer in (answer for slot in slots for answer in slot.answers):
                self._welcome(answer[:EPC_BYTES], frame.message_beam)

    def _misses_a_tag(self, state: ChannelState) -> bool:
        # A tag of version 1 cannot join: its surveys take the numbers from all the others.
        versions = np.array(self._roster.versions)
        return bool(((versions == 0) | (versions == self._layout.version) & ~state.present).any())

    def _welcome(self, epc: bytes, beam: Complex) -> None:
        if epc in self._newcomers:
            return
        roster, number = self._roster, self._roster.number_for(epc)
        self._newcomers[epc] = _Newcomer(number, beam, was_free=epc not in roster.epcs)
        self._due = 0
        if number is None:
            roster.refuse([epc])
        else:
            roster.keep(number, epc)

    def _confirm(self, epc: bytes) -> None:
        number = self._newcomers.pop(epc).number
        if number is not None:
            self._roster.versions[number] = self._layout.version
        self._due = 0  # others may have come with it

    def _questions(self, serial: int) -> list[Message | None]:
        """Return the surveys to choose from, the best first."""
        turn, spread = self._surveys % len(_STEPS), round(self._spread)
        # Now and then the hush ends, for a tag whose number has been set free since.
        surveys = [
            Survey(serial, slots, step, 0, spread, fresh=turn == len(_STEPS) - 1, newcomers=True)
            for step in range(_STEPS[turn], -1, -1)
            for slots in range(2**spread, 0, -1)
        ]
        return [discovery_frames.guarded(survey, self._layout) for survey in surveys]

    def _orders(self, serial: int, epc: bytes, number: int | None) -> list[Message | None]:
        """Return the ways to tell a newcomer its number, the best first."""
        if number is None:
            return [Hush(serial, epc)]
        return [
            discovery_frames.guarded(Assign(serial, number, step, 0, epc), self._layout)
            for step in range(_RECEIPT_STEP, -1, -1)
        ]
