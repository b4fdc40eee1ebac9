"""The samples that the reader transmits in one block."""

from functools import cached_property, lru_cache

import numpy as np

from dsp.arrays import Bits, Complex
from dsp.beacon import messages
from dsp.beacon.airtime import Frame
from dsp.beacon.layout import Layout
from dsp.beacon.messages import Call, Turn
from dsp.channel.pilots import orthogonal_pilots, single_pilot
from dsp.jit import kernel

_HEAD_CACHE_BYTES = 2**25
# A tag's detector needs most of a chip of darkness to trip. So an edge may take little more than
# one chip, and each pulse must end early to make up for it.
_EDGE_CHIPS, _EARLY_CHIPS = 1.25, 0.25
_PASSBAND = 0.375  # cycles a sample that a radio's filters pass


class Transmitter:
    """Builds frames, (N, block_samples) complex64, where one antenna's full scale is 1.

    A frame is a head (the call and the pilots) and a tail (the plan and the carrier). Both use
    the total `power`, or less where an antenna would pass its full scale.
    """

    def __init__(self, layout: Layout, power: float, *, one_pilot: bool = False) -> None:
        self.layout = layout
        self._pilots = {s: self._make_pilots(s, power, one_pilot) for s in layout.slot_scales}
        self._power = power
        self._heads: dict[tuple[Call, float, bytes], Complex] = {}
        level = min(1.0, power) ** 0.5 + 0j if layout.beacon_on_beam else self._pilots[0][0, 0]
        self._first_antenna = level * (np.arange(layout.antennas) == 0)

    def _make_pilots(self, slot_scale: int, power: float, one_pilot: bool) -> Complex:
        antennas, length = self.layout.antennas, self.layout.window(slot_scale)
        if one_pilot:
            return single_pilot(antennas, length, min(power, 1.0))
        return orthogonal_pilots(antennas, length, min(power, antennas))

    @cached_property
    def _tones(self) -> Complex:
        return beacon_tones(self.layout)

    @cached_property
    def _tone_weights(self) -> Complex:
        """Each antenna's weight on each of the beacon's tones, (N, D), where it has no beam."""
        antennas, count = self.layout.antennas, self.layout.beacon_antennas
        return min(1.0, self._power / count) ** 0.5 * np.eye(antennas, count, dtype=complex)

    def idle_beam(self, frame: Frame) -> Complex:
        """Return the beam of the beacon, and of a frame without turns, before `pilot_gain`."""
        return self._first_antenna if frame.beacon is None else frame.beacon

    def pilots(self, slot_scale: int) -> Complex:
        """Return S, (N, T). Sample t of a block carries column t mod T, times the carrier."""
        return self._pilots[slot_scale]

    def head(self, frame: Frame) -> Complex:
        """Return the start of a frame, which does not depend on its turns. It is read-only."""
        call, key = frame.call, (frame.call, frame.pilot_gain, np.asarray(frame.beacon).tobytes())
        if key not in self._heads:
            layout, pilots = self.layout, frame.pilot_gain * self._pilots[call.slot_scale]
            head = np.zeros((layout.antennas, layout.plan_start(call.slot_scale)), np.complex64)
            bits = messages.encode_call(call)
            chips = messages.to_chips(messages.CALL_SYNC, bits, layout.lead_chips)
            start = self._write(chips, frame, head, 0, 0)
            times = np.arange(start, head.shape[1])
            head[:, start:] = pilots[:, times % pilots.shape[1]] * layout.carrier[times]
            head.flags.writeable = False
            if (len(self._heads) + 1) * head.nbytes > _HEAD_CACHE_BYTES:
                self._heads.clear()
            self._heads[key] = head
        return self._heads[key]

    def tail(self, frame: Frame) -> Complex:
        """Return the rest of a frame. The last precoder stays on to the block's end."""
        return self._from(self.layout.plan_start(frame.call.slot_scale), frame)

    def frame(self, frame: Frame) -> Complex:
        """Return the head and the tail together."""
        samples, head = self._from(0, frame), self.head(frame)
        samples[:, : head.shape[1]] = head
        return samples

    def _from(self, origin: int, frame: Frame) -> Complex:
        """Return a frame from sample `origin` on, with only its tail filled in."""
        layout, turns = self.layout, frame.turns
        out = np.empty((layout.antennas, layout.block_samples - origin), np.complex64)
        first = layout.plan_start(frame.call.slot_scale) - origin
        chips = _plan_chips(turns, layout.tags, layout.lead_chips)
        start = self._write(chips, frame, out, origin, first)
        lengths = [turn.quanta * layout.quantum for turn in turns[:-1]] + [layout.block_samples]
        precoders = frame.precoders or [frame.pilot_gain * self.idle_beam(frame)]
        for length, precoder in zip(lengths, precoders, strict=True):
            stop = min(start + length, out.shape[1])
            gains = np.ascontiguousarray(precoder, np.complex128)
            write_beam(gains, layout.carrier, origin, start, stop, out)
            start = stop
        return out

    def _write(self, chips: bytes, frame: Frame, out: Complex, origin: int, start: int) -> int:
        """Put a message at `start` of `out`, which begins at `origin`. Return where it ends."""
        on_beam, gates = self.layout.beacon_on_beam, np.frombuffer(chips, np.uint8)
        weights = frame.pilot_gain * (
            self.idle_beam(frame)[:, None] if on_beam else self._tone_weights
        )
        return _gate(
            gates, self.layout.beacon_chip_samples, weights, self._tones, origin, start, out
        )


def smoothed(samples: Complex, layout: Layout, call: Call | None = None) -> Complex:
    """Return a frame of version 1, (N, n), with every edge rounded and its two ends at zero.

    The pilots of a block that starts with `call` stay as they are. So does a beacon on several
    tones, which the filter would not pass.
    """
    reach = int(_EDGE_CHIPS * layout.beacon_chip_samples / 2)
    if not reach or layout.beacon_antennas > 1:
        return samples
    times = np.arange(-reach, reach + 1)
    taps = np.cos(np.pi * times / (2 * reach + 2)) ** 3
    taps = taps / taps.sum() * layout.carrier[times]
    early = round(_EARLY_CHIPS * layout.beacon_chip_samples)
    ended = samples * np.roll(samples.any(axis=0), -early)
    ended[:, :reach] = ended[:, -reach:] = 0
    out: Complex = np.array([np.convolve(row, taps, "same") for row in ended], np.complex64)
    if call:
        pilots = slice(layout.call_samples + reach, layout.plan_start(call.slot_scale) - reach)
        count = pilots.stop - pilots.start
        inside = np.minimum(np.arange(count), np.arange(count)[::-1]) / (2 * reach)
        out[:, pilots] += (
            np.sin(np.pi / 2 * np.minimum(inside, 1)) ** 2 * (samples - out)[:, pilots]
        )
    return out


@lru_cache(maxsize=1024)  # the same few plans come again and again
def _plan_chips(turns: tuple[Turn, ...], tags: int, lead_chips: int) -> bytes:
    return messages.to_chips(messages.PLAN_SYNC, messages.encode_plan(turns, tags), lead_chips)


@kernel
def _gate(
    chips: Bits, chip_samples: int, weights: Complex, tones: Complex, origin: int, start: int,
    out: Complex,
) -> int:  # fmt: skip
    stop = start + len(chips) * chip_samples
    if stop > out.shape[1]:
        raise ValueError("The message is longer than its frame.")
    for n in range(len(out)):
        tone = min(n, len(tones) - 1)  # no antenna sends more than one
        for i in range(len(chips)):
            gain = np.complex64(weights[n, tone] * chips[i])
            for t in range(start + i * chip_samples, start + (i + 1) * chip_samples):
                out[n, t] = gain * tones[tone, origin + t]
    return stop


@kernel
def write_beam(
    precoder: Complex, carrier: Complex, origin: int, start: int, stop: int, out: Complex
) -> None:
    """Fill `out[:, start:stop]`, which begins at sample `origin`, with precoder times carrier."""
    wave = carrier[origin + start :]
    for n in range(len(out)):
        row, gain = out[n, start:stop], np.complex64(precoder[n])
        for t in range(len(row)):
            row[t] = gain * wave[t]


def beacon_tones(layout: Layout) -> Complex:
    """Return each of the beacon's tones at unit amplitude, (D, block_samples).

    They are orthogonal over half a chip, so the mean power that reaches a tag is the sum over
    the antennas, and no place is a null.
    """
    count = layout.beacon_antennas
    offsets = (np.arange(count) - (count - 1) / 2) * 2 / layout.beacon_chip_samples
    room = max(0.0, _PASSBAND - offsets[-1])
    centre = np.clip(layout.carrier_cycles / layout.block_samples, -room, room)
    turns = np.outer(centre + offsets, np.arange(layout.block_samples))
    return np.exp(2j * np.pi * turns).astype(np.complex64)
