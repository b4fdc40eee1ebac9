"""A programmable tag that follows the beacon, on its own clock."""

import hashlib
from collections.abc import Generator

import numpy as np

from dsp.arrays import Bits, Real
from dsp.channel.preamble import tag_preamble
from dsp.linecode.demodulator import render
from dsp.link import beacon
from dsp.link.layout import RATE_STEPS, Layout
from dsp.link.packets import SEQUENCE_MODULUS, encode_packet
from hw_configs import Config
from hw_configs.timing import frame_timing
from hw_configs.units import watts
from sim_backend.tags.detector import EnvelopeDetector

# Yields the time up to which it must have heard the envelope before it can go on.
Listener = Generator[float, None, None]


class BeaconTag:
    """Knows the layout and its own number, and learns all else from its envelope detector."""

    def __init__(
        self,
        number: int,
        layout: Layout,
        *,
        key: bytes = b"",
        delay_samples: float = 0.0,
        clock_error: float = 0.0,
        sensitivity_w: float = 0.0,
    ) -> None:
        self.number = number
        self.silent = False  # set it to take the tag out of the room
        self._layout, self._key, self._delay = layout, key, delay_samples
        self._tick = 1 / (1 + clock_error)  # true samples to each that the tag counts
        self._chip = layout.beacon_chip_samples * self._tick
        self._detector = EnvelopeDetector.for_beacon(layout.beacon_chip_samples, sensitivity_w)
        self._rises: list[float] = [-np.inf, -np.inf]  # the last two
        self._deaf_until = -np.inf
        self._call: beacon.Call | None = None
        self._listener: Listener | None = None
        self._deadline, self._trigger = np.inf, 0.0
        self._zeros: set[int] = set()
        self._switching: list[tuple[Bits, Real]] = []  # states, and their edges in true samples
        self._unsent, self._sequence = b"", 0

    @property
    def packets_sent(self) -> int:
        """How many whole packets the tag has handed to its switch."""
        return self._sequence - bool(self._unsent)

    def payload(self, sequence: int) -> bytes:
        """Return the payload of the packet with this sequence number."""
        seed = self._key + bytes([self.number]) + (sequence % SEQUENCE_MODULUS).to_bytes(2)
        return hashlib.shake_128(seed).digest(self._layout.payload_bytes)

    def reflect(self, power_w: Real, start: int) -> Real:
        """See `sim_backend.world.world.Tag`."""
        count = len(power_w)
        rises = self._detector.edges(power_w)[0] + start
        if self.silent:
            self._switching.clear()
            self._deadline, self._call = np.inf, None
            return np.zeros(count, np.float32)
        for time in rises.tolist():
            self._pass_time(time)
            if time >= self._deaf_until:
                self._on_rise(time)
        self._pass_time(start + count)

        state = np.zeros(count, np.float32)
        for chips, edges in self._switching:
            first, last = max(0, int(edges[0] - start)), min(count, int(edges[-1] - start) + 1)
            if first < last:
                piece = np.empty(last - first, np.float32)
                render(chips, edges - (start + first), piece)
                state[first:last] += piece
        self._switching = [item for item in self._switching if item[1][-1] > start + count]
        return state

    def _pass_time(self, now: float) -> None:
        while self._listener and self._deadline <= now:
            self._deadline = next(self._listener, np.inf)

    def _on_rise(self, time: float) -> None:
        older, last = self._rises
        self._rises = [last, time]
        if abs((last - older) / self._chip - 2) < 0.5:
            gap = (time - last) / self._chip
            if 4.5 < gap < 5.5:
                return self._listen(self._follow_call(), time)
            if 5.5 <= gap < 6.5 and self._call:
                return self._listen(self._follow_plan(self._call), time)
        # Only a 0 rises in its middle. The first bit starts two chips after the trigger.
        chips = round((time - self._trigger) / self._chip) - 2
        if chips % 2 and self._deadline < np.inf:
            self._zeros.add(chips // 2)

    def _listen(self, listener: Listener, trigger: float) -> None:
        self._listener, self._trigger, self._zeros = listener, trigger, set()
        self._deadline = next(listener)

    def _end(self, bits: int) -> float:
        return self._trigger + (2 + 2 * bits) * self._chip

    def _bits(self, count: int) -> list[int]:
        return [int(bit not in self._zeros) for bit in range(count)]

    def _follow_call(self) -> Listener:
        end = self._end(beacon.CALL_BITS)
        yield end - self._chip / 2
        call = beacon.decode_call(self._bits(beacon.CALL_BITS))
        if call is None:
            return
        # A new frame can cut the last one short.
        self._switching = [
            _cut(chips, edges, end + self._delay) for chips, edges in self._switching
        ]
        self._call = call if self.number < call.tags else None
        layout = self._layout
        slots = layout.ambient_slots + np.arange(call.tags + 1)
        offsets = layout.slot_start(0, call.slot_scale) - layout.call_samples
        pitch = layout.window(call.slot_scale) + layout.slot_guard
        edges = end + (offsets + slots * pitch) * self._tick
        self._deaf_until = edges[-1]  # the pilots beat, and could pass for a sync word
        if self._call:
            states = tag_preamble(call.tags, coded=call.coded)[1:, self.number]
            self._switching.append((states.astype(np.uint8), edges + self._delay))

    def _follow_plan(self, call: beacon.Call) -> Listener:
        count = sum(beacon.plan_header_widths(call.tags))
        yield self._end(count) - self._chip / 2
        count = beacon.announced_plan_bits(self._bits(count), call.tags)
        yield self._end(count) - self._chip / 2
        turns = beacon.decode_plan(self._bits(count), call.tags)
        if turns is None:
            return
        self._call, offset = None, 0
        for turn in turns:
            length = turn.quanta * self._layout.quantum
            if self.number in turn.tags:
                step = turn.steps[turn.tags.index(self.number)]
                self._send(self._end(count) + offset * self._tick, length, step)
            offset += length

    def _send(self, turn_start: float, turn_samples: int, step: int) -> None:
        layout = self._layout
        size = layout.burst_bytes(turn_samples, step)
        if not size:
            return
        while len(self._unsent) < size:
            self._unsent += encode_packet(self.number, self._sequence, self.payload(self._sequence))
            self._sequence += 1
        data, self._unsent = self._unsent[:size], self._unsent[size:]
        chips = layout.code.encode(np.unpackbits(np.frombuffer(data, np.uint8)))
        times = (
            layout.turn_guard + np.arange(len(chips) + 1) * layout.chip_samples * RATE_STEPS[step]
        )
        self._switching.append((chips, turn_start + self._delay + times * self._tick))


def beacon_tags(config: Config, rng: np.random.Generator) -> list[BeaconTag]:
    """Return the configuration's tags, each with a delay and a clock error of its own."""
    layout, scene = Layout.fit(**frame_timing(config)), config.scene
    return [
        BeaconTag(
            number,
            layout,
            key=rng.bytes(8),
            delay_samples=rng.random() * scene.tag_delay_s * config.radio.sample_rate_hz,
            clock_error=rng.uniform(-1, 1) * scene.tag_clock_ppm * 1e-6,
            sensitivity_w=watts(scene.tag_sensitivity_dbm),
        )
        for number in range(config.tags.count)
    ]


def _cut(chips: Bits, edges: Real, time: float) -> tuple[Bits, Real]:
    return chips, np.minimum(edges, time)
