"""Cut a radio's captures into blocks."""

from typing import NamedTuple

import numpy as np

from dsp.arrays import Complex
from dsp.beacon.interfaces import find_call
from dsp.beacon.layout import Layout
from dsp.beacon.messages import Call
from dsp.beacon.sync import Arrival
from reader.beacon.frame_log import FrameLog
from reader.beacon.sample_buffer import SampleBuffer
from reader.core.capture import MAX_CAPTURE_SAMPLES, Capture, WeightSpan
from reader.core.results import Fault
from reader.radios.metered import MeteredRadio

_STICKINESS = 0.75  # samples by which the frame must move before the block's cut follows it


class Block(NamedTuple):
    """One frame's samples, or only the fault that took their place."""

    time_s: float
    fault: Fault | None = None
    samples: Complex | None = None  # (N, block_samples)
    call: Call | None = None
    delay: float = 0.0  # the part of a sample by which `samples` lag the frame
    follows_on: bool = False  # nothing went unheard since the last block
    tuning: int = 0
    chain_ratios: Complex | None = None
    weights: tuple[WeightSpan, ...] = ()  # as in `Capture`


class Synchroniser:
    """Finds the call in every block, first where the last block ended and then anywhere.

    A radio that does not stream is asked for `blocks_per_capture` blocks and one more, since its
    frame may start anywhere. A block spans two such captures only if one follows on from the other.
    """

    def __init__(
        self, radio: MeteredRadio, layouts: list[Layout], blocks_per_capture: int, log: FrameLog
    ) -> None:
        self._layouts = list(layouts)  # the one that was found last comes first
        layout = layouts[0]
        self._radio, self._layout, self._log = radio, layout, log
        self._margin = layout.beacon_chip_samples + 2
        whole = min(blocks_per_capture + 1, MAX_CAPTURE_SAMPLES // layout.block_samples - 1)
        self._capture_samples = whole * layout.block_samples + 2 * self._margin
        self._buffer = SampleBuffer(layout.antennas)
        self._call_reach = max(one.longest_call + 2 * one.beacon_chip_samples for one in layouts)
        self._end_s = 0.0  # the time just after the buffer's last sample
        self._tuning = 0
        self._chain_ratios: Complex | None = None
        self._spans: list[WeightSpan] = []  # counted from the buffer's end, so all are negative
        self._next: int | None = None  # where in the buffer the next frame should start

    @property
    def drained(self) -> bool:
        """Whether the next block needs a new capture."""
        return self._buffer.size < (self._next or 0) + self._layout.block_samples

    def next_block(self) -> Block:
        """Return the next block, capturing as needed."""
        length = self._layout.block_samples
        if self.drained and not self._radio.abilities.streaming and not self._listen():
            return self._lose()
        expected, arrival = self._next, None
        if expected is None and self._radio.abilities.aligned:
            expected = 0
        if expected is not None:
            if not self._fill(expected + length):
                return self._lose()
            call, reach = self._log.known_call(), self._layout.beacon_chip_samples
            arrival = (
                Arrival(expected, call) if call else self._find(expected - reach, expected + reach)
            )
        slipped = expected is not None and arrival is None
        if arrival is None:
            expected = None
            if not self._fill(
                length + max(one.longest_call for one in self._layouts) + self._margin
            ):
                return self._lose()
            arrival = self._find(0, length)
        if arrival is None:
            return self._skip(length)

        start = max(0, round(arrival.start))
        if expected is not None and abs(arrival.start - expected) < _STICKINESS:
            start = expected
        if not self._radio.abilities.streaming and self._buffer.size < start + length:
            return self._skip(length)
        if not self._fill(start + length):
            return self._lose()
        block = Block(
            self._time_s(start),
            # The frame is not where the last one ended, so samples went missing without a flag.
            Fault.LOST_SAMPLES if slipped else None,
            samples=self._buffer.part(start, start + length),
            call=arrival.call,
            delay=0.0 if self._radio.abilities.aligned else arrival.start - start,
            follows_on=expected is not None,
            tuning=self._tuning,
            chain_ratios=self._chain_ratios,
            weights=self._spans_from(start) if self._spans else (),
        )
        self._buffer.drop(start + length - self._margin)
        self._next = self._margin
        return block

    def _find(self, first: int, last: int) -> Arrival | None:
        earliest, samples = None, self._buffer.part(0, last + self._call_reach)
        for layout in self._layouts:
            if last >= 0 and (arrival := find_call(samples, layout, max(0, first), last)):
                earliest, found, last = arrival, layout, int(arrival.start) - layout.call_samples
        if earliest and found is not self._layouts[0]:
            self._layouts.sort(key=lambda other: other is not found)
        return earliest

    def _fill(self, count: int) -> bool:
        """Capture until the buffer holds `count` samples. False means that some were lost."""
        while self._radio.abilities.streaming and (missing := count - self._buffer.size) > 0:
            if not self._append(self._radio.capture(missing)):
                return False
        return True

    def _listen(self) -> bool:
        """Take the next capture of a radio that does not stream. False means a loss."""
        capture = self._radio.listen(self._capture_samples)
        if not capture.follows_on or self._next is None:
            self._forget()
        return self._append(capture)

    def _append(self, capture: Capture) -> bool:
        broken = capture.tuning != self._tuning and self._buffer.size > 0
        self._buffer.append(capture.samples)
        rate_hz = self._radio.abilities.sample_rate_hz
        self._end_s = capture.time_s + capture.samples.shape[1] / rate_hz
        self._tuning, self._chain_ratios = capture.tuning, capture.chain_ratios
        if capture.weights or self._spans:
            self._note_weights(capture)
        return not (capture.lost or broken)

    def _note_weights(self, capture: Capture) -> None:
        count, spans = capture.samples.shape[1], self._spans
        for span in capture.weights:
            if spans and spans[-1].stop == span.start == 0:  # it goes on from the last capture
                span = span._replace(start=spans.pop().start)
            spans.append(span)
        self._spans = [
            WeightSpan(start - count, stop - count, weights)
            for start, stop, weights in spans
            if count - stop < self._buffer.size
        ]

    def _spans_from(self, position: int) -> tuple[WeightSpan, ...]:
        shift, length = self._buffer.size - position, self._layout.block_samples
        return tuple(
            WeightSpan(max(0, start + shift), min(stop + shift, length), weights)
            for start, stop, weights in self._spans
            if stop + shift > 0 and start + shift < length
        )

    def _time_s(self, position: int) -> float:
        behind = self._buffer.size - position
        return self._end_s - behind / self._radio.abilities.sample_rate_hz

    def _lose(self) -> Block:
        # Nothing says where in a capture the gap is, so none of it can be trusted.
        block = Block(self._time_s(self._next or 0), Fault.LOST_SAMPLES)
        self._forget()
        return block

    def _skip(self, count: int) -> Block:
        finite = np.isfinite(self._buffer.part(0, count)).all()
        block = Block(self._time_s(0), Fault.NO_BEACON if finite else Fault.NOT_FINITE)
        self._buffer.drop(count)
        self._next = None
        return block

    def _forget(self) -> None:
        self._buffer.drop(self._buffer.size)
        self._next, self._spans = None, []
