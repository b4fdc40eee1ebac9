"""The samples that the reader transmits in one block of air interface 2.

A frame is one carrier under a row of beams. Each beam fades into the next, and the frame starts
and ends at zero, so nothing in it is wider than the beacon's notches.
"""

from functools import lru_cache

import numpy as np

from dsp.arrays import Complex, Integers, Real
from dsp.beacon.air2 import messages, pulses
from dsp.beacon.air2.layout import Layout2
from dsp.beacon.air2.messages import Setup
from dsp.beacon.airtime import Frame
from dsp.beacon.messages import Call, Turn
from dsp.beacon.waveform import Transmitter, write_beam
from dsp.channel.pilots import orthogonal_pilots, twisted
from dsp.jit import kernel


class Transmitter2(Transmitter):
    """As `Transmitter`. With subcarriers, `pilots` is (N, N): each column is one slot's beam."""

    layout: Layout2

    def _make_pilots(self, slot_scale: int, power: float, one_pilot: bool) -> Complex:
        layout = self.layout
        if not layout.on_subcarriers:
            return super()._make_pilots(slot_scale, power, one_pilot)
        return orthogonal_pilots(layout.antennas, layout.antennas, min(power, layout.antennas))

    def head(self, frame: Frame) -> Complex:
        return self._build(frame)[:, : self._head_samples(frame.call)]

    def tail(self, frame: Frame) -> Complex:
        return self._build(frame)[:, self._head_samples(frame.call) :]

    def frame(self, frame: Frame) -> Complex:
        return self._build(frame)

    def _head_samples(self, call: Call) -> int:
        # The last pilot's fade depends on what follows, so it belongs to the tail.
        layout = self.layout
        return layout.plan_start(call.slot_scale) + layout.shift(call) - layout.beacon_chip_samples

    def _build(self, frame: Frame) -> Complex:
        layout, call, unit = self.layout, frame.call, self.layout.beacon_chip_samples
        scale, shift = call.slot_scale, layout.shift(call)
        beacon, pilots = self.idle_beam(frame), twisted(self.pilots(scale), layout.pilot_set(call))
        if frame.pilot_gain != 1:
            beacon, pilots = frame.pilot_gain * beacon, frame.pilot_gain * pilots
        edges = layout.turn_edges(call, frame.turns)
        plan_start = layout.plan_start(scale) + shift

        # Each beam, and the sample at which it has half taken over.
        beams, starts = [beacon], [0]
        if layout.on_subcarriers:
            beams += list(pilots.T)
            first, second = layout.slot_start(0, scale), layout.slot_start(1, scale)
            starts += [first + shift + slot * (second - first) for slot in range(layout.slots)]
        else:
            beams.append(0 * beacon)
            starts.append(layout.call_samples + shift + unit)
        if edges[0] > plan_start or not frame.turns:
            beams.append(beacon)
            starts.append(plan_start)
        beams += frame.precoders
        starts += edges[:-1]

        out = np.empty((layout.antennas, layout.block_samples), np.complex64)
        fade = pulses.ramp(2 * unit)
        _write_beams(np.array(beams, complex), np.array(starts), fade, layout.carrier, out)
        if not layout.on_subcarriers:
            first, stop = starts[1] - unit, plan_start + unit
            columns = np.arange(first - shift, stop - shift) % pilots.shape[1]
            tones = pilots.astype(np.complex64).take(columns, axis=1)
            tones *= layout.carrier[first:stop]
            tones[:, : 2 * unit] *= fade
            tones[:, -2 * unit :] *= fade[::-1]
            out[:, first:stop] += tones

        _modulate(out, 0, _call_envelope(call, layout.setup(scale)))
        if edges[0] > plan_start:
            _modulate(out, plan_start, _plan_envelope(frame.turns, layout.tags, unit))
        rise, fall = _ramps(layout.tail_samples)
        _modulate(out, 0, rise)
        _modulate(out, layout.block_samples - len(fall), fall)
        return out


@kernel
def _write_beams(
    beams: Complex, starts: Integers, fade: Real, carrier: Complex, out: Complex
) -> None:
    """Fill `out` with the carrier under `beams`, (B, N). Each fades in about its start."""
    size = out.shape[1]
    for b in range(len(beams)):
        stop = starts[b + 1] if b + 1 < len(beams) else size
        write_beam(beams[b], carrier, starts[0], starts[b], stop, out)
    for b in range(1, len(beams)):
        first = starts[b] - len(fade) // 2
        for n in range(len(out)):
            old, change = beams[b - 1, n], beams[b, n] - beams[b - 1, n]
            for t in range(max(first, 0), min(first + len(fade), size)):
                out[n, t] = (old + change * fade[t - first]) * carrier[t]


@kernel
def _modulate(out: Complex, start: int, amplitude: Real) -> None:
    if start < 0 or start + len(amplitude) > out.shape[1]:
        raise ValueError("The message is longer than its frame.")
    for n in range(len(out)):
        row = out[n, start:]
        for t in range(len(amplitude)):
            row[t] = complex(row[t].real * amplitude[t], row[t].imag * amplitude[t])


@lru_cache(maxsize=16)
def _ramps(samples: int) -> tuple[Real, Real]:
    return pulses.ramp(samples).copy(), pulses.ramp(samples)[::-1].copy()


@lru_cache(maxsize=64)
def _call_envelope(call: Call, setup: Setup) -> Real:
    return pulses.envelope(messages.encode_call(call, setup), setup.unit)


@lru_cache(maxsize=16)
def _plan_envelope(turns: tuple[Turn, ...], tags: int, unit: int) -> Real:
    return pulses.envelope(messages.encode_plan(turns, tags), unit)
