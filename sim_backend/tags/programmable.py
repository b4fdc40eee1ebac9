"""What programmable tags of both air interfaces share: a detector, a clock, a switch and data."""

from abc import ABC, abstractmethod

import numpy as np

from dsp.arrays import Bits, Real
from dsp.beacon import discovery_messages
from dsp.beacon.discovery_messages import Assign, Survey
from dsp.beacon.layout import RATE_STEPS, Layout
from dsp.beacon.packets import OVERHEAD_BYTES, encode_packets
from dsp.linecode.demodulator import render
from dsp.linecode.encoder import encode_bytes
from sim_backend.tags.detector import EnvelopeDetector
from sim_backend.tags.traits import made_up_epc, made_up_payloads


class ProgrammableTag(ABC):
    """Knows its EPC and the constants that it was built with. All else comes from its detector.

    With `number` None it keeps silent until discovery gives it one.
    """

    def __init__(
        self,
        number: int | None,
        layout: Layout,
        *,
        key: bytes = b"",
        epc: bytes | None = None,
        delay_samples: float = 0.0,
        clock_error: float = 0.0,
        sensitivity_w: float = 0.0,
    ) -> None:
        self.number, self.epc = number, epc or made_up_epc(key)
        self.silent = False  # set it to take the tag out of the room
        self._layout, self._key, self._delay = layout, key, delay_samples
        self._tick = 1 / (1 + clock_error)  # true samples to each that the tag counts
        self._chip = layout.beacon_chip_samples * self._tick
        self._detector = EnvelopeDetector.for_beacon(layout.beacon_chip_samples, sensitivity_w)
        self._rises: list[float] = [-np.inf, -np.inf]  # the last two
        self._deaf_until = -np.inf
        self._switching: list[tuple[Bits, Real]] = []  # states, and their edges in true samples
        self._unsent, self._sequence = b"", 0
        # The key stands for the noise that a real tag adds, since two tags can share an EPC.
        self._hushed, self._dice = False, np.random.default_rng(list(self.epc + key))
        self._restart()

    @abstractmethod
    def _restart(self) -> None:
        """Forget every message."""

    def _go_out_of_range(self) -> None:
        """Lose the message at hand."""
        self._restart()

    @abstractmethod
    def _on_rise(self, time: float) -> None:
        """Take in a rising edge of the detector."""

    @abstractmethod
    def _pass_time(self, now: float) -> None:
        """Do what is due by `now` without another edge."""

    @property
    def packets_sent(self) -> int:
        """How many whole packets the tag has handed to its switch."""
        return self._sequence - bool(self._unsent)

    def payload(self, sequence: int) -> bytes:
        """Return the payload of the packet with this sequence number."""
        size = self._layout.payload_bytes
        return made_up_payloads(self._key, self.number or 0, [sequence], size)[0]

    def _payloads(self, sequences: range) -> list[bytes]:
        if getattr(self.payload, "__func__", None) is not ProgrammableTag.payload:
            return [self.payload(sequence) for sequence in sequences]  # a user's own
        return made_up_payloads(self._key, self.number or 0, sequences, self._layout.payload_bytes)

    def reflect(self, power_w: Real, start: int) -> Real:
        """See `sim_backend.world.world.Tag`."""
        count = len(power_w)
        rises = self._detector.edges(power_w)[0] + start
        if self.silent:
            self._switching.clear()
            self._go_out_of_range()
            return np.zeros(count, np.float32)
        for time in rises.tolist():
            self._pass_time(time)
            if time >= self._deaf_until:
                self._on_rise(time)
        self._pass_time(start + count)

        state, written = np.zeros(count, np.float32), 0
        for chips, edges in self._switching:
            first = max(0, int(edges.item(0) - start))
            last = min(count, int(edges.item(-1) - start) + 1)
            if first < last:
                earlier = state[first:written].copy() if first < written else None
                render(chips, edges - (start + first), state[first:last])
                if earlier is not None:  # two runs share a sample
                    state[first : min(last, written)] += earlier[: last - first]
                written = max(written, last)
        self._switching = [item for item in self._switching if item[1].item(-1) > start + count]
        return state

    def _stop_sending(self, time: float) -> None:
        """A new frame can cut the last one short."""
        self._switching = [
            (chips, np.minimum(edges, time + self._delay)) for chips, edges in self._switching
        ]

    def _switch(self, states: Bits, origin: float, offset: float, pitch: float) -> None:
        """Go through `states`, from `offset` after `origin` on, by the tag's own clock."""
        edges = np.arange(len(states) + 1.0) * (pitch * self._tick)
        edges += origin + self._delay + offset * self._tick
        self._switching.append((states, edges))

    def _answer_survey(self, survey: Survey, end: float) -> None:
        self._hushed = self._hushed and not survey.fresh
        slot = int(self._dice.integers(2**survey.spread))
        if not self._hushed and slot < survey.slots:
            offset = slot * discovery_messages.slot_samples(survey, self._layout) + survey.guard
            self._send(discovery_messages.epc_answer(self.epc), end, offset, survey.step)

    def _send_receipt(self, assign: Assign, end: float, version: int) -> None:
        self._send(discovery_messages.receipt(assign, version), end, assign.guard, assign.step)

    def _next_bytes(self, number: int, size: int) -> bytes:
        first, length = self._sequence, self._layout.payload_bytes + OVERHEAD_BYTES
        if size > len(self._unsent):
            self._sequence -= (len(self._unsent) - size) // length
            payloads = self._payloads(range(first, self._sequence))
            self._unsent += encode_packets(number, first, payloads)
        data, self._unsent = self._unsent[:size], self._unsent[size:]
        return data

    def _send(self, data: bytes, origin: float, offset: int, step: int) -> None:
        """Send a burst, from `offset` samples of the tag's own clock after `origin`."""
        layout = self._layout
        pitch = layout.chip_samples * RATE_STEPS[step]
        self._switch(encode_bytes(layout.code, data), origin, offset, pitch)
