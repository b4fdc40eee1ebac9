"""The closed loop for programmable tags: one block in, one frame out."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dsp.beacon import messages
from dsp.beacon.airtime import Frame
from dsp.beacon.conditioning import peak
from hw_configs import Config
from hw_configs.boards import suits_weights
from reader.beacon.frame_log import frame_log
from reader.beacon.links import open_links
from reader.beacon.spectrum import fitting_layouts, for_the_air
from reader.beacon.steering import Steering
from reader.beacon.synchroniser import Block, Synchroniser
from reader.beacon.warm_up import load_kernels
from reader.beacon.weighted_blocks import WeightedFrames, weigh_pilots, without_steps
from reader.core.layouts import layouts_for
from reader.core.plugins import Plugins
from reader.core.results import BlockResult, Fault
from reader.radios.contract import CLIPPING_LEVEL
from reader.radios.metered import MeteredRadio
from reader.radios.replay import ReplayRadio

# A call's serial number is all that tells which f is on the air, so it must not come round
# again while an older frame may still be waiting in the radio.
_MOST_IN_FLIGHT = messages.SERIALS // 2


@dataclass
class _Reading:
    """A block on its way through the steps. Each step passes over one whose result is dropped."""

    block: Block
    frame: Frame | None  # that was on the air, if the reader knows it
    result: BlockResult


class BeaconLoop:
    """Runs the reader's steps on one block after another."""

    def __init__(
        self, config: Config, radio: MeteredRadio, plugins: Plugins, rng: np.random.Generator
    ) -> None:
        self._config = config
        replaying = isinstance(radio.source, ReplayRadio)
        layouts = layouts_for(config) if replaying else fitting_layouts(config)
        load_kernels(getattr(radio.source, "load_kernels", None))
        self._layout, self._radio, self._log = layouts[0], radio, frame_log(radio)
        if radio.abilities.weights and (plugins.design or not suits_weights(config)):
            radio.abilities = replace(radio.abilities, weights=False)
        self._links = open_links(config, layouts, radio, self._log, plugins, rng)
        self.names, self._steering = self._links.names, Steering(config, radio)
        self._weighted = WeightedFrames(self._steering.designed_in)
        # The weights change after each capture, so those are short.
        captured = 1 if radio.abilities.weights else config.board.blocks_per_capture
        self._synchroniser = Synchroniser(radio, layouts, captured, self._log)
        self._on_air: Frame | None = None
        self._index, self._serial, self._tuning = -1, -1, 0
        # How many blocks ahead a design must look. A board keeps a frame for a whole capture.
        self._age = 2 if radio.abilities.streaming else captured + 2

    def step(self) -> BlockResult:
        """Read one block, and give the radio what comes next.

        A radio that answers at once sends f within the block, as the paper does. With any other,
        the block went out under an older f.
        """
        at_once = self._radio.abilities.immediate
        reading = self._capture_and_synchronise()
        self._subtract_ambient_and_estimate(reading)
        if at_once:
            self._design_f_and_finish_block(reading)
        self._design_g_and_detect(reading)
        if not at_once:
            self._design_f_and_transmit(reading)
        if reading.result.dropped:
            self._links.interrupt()
        return reading.result

    def _capture_and_synchronise(self) -> _Reading:
        """Capture a block, or only its call and pilots if the radio answers at once."""
        self._index += 1
        if self._radio.abilities.immediate:
            link = self._links.next(self._index)
            opening = link.planner.opening(self._next_serial())
            head = link.transmitter.head(opening)
            self._radio.transmit(head)
            first = self._radio.capture(head.shape[1])
            block = Block(0, samples=np.ascontiguousarray(first.samples))
            return _Reading(block, opening, self._new_result(first.time_s))
        if self._serial < 0:
            self._transmit(self._links.next(self._index).planner.opening(0))
        block = self._synchroniser.next_block()
        result = self._new_result(block.time_s)
        return _Reading(block, self._frame_of(block, result), result)

    def _frame_of(self, block: Block, result: BlockResult) -> Frame | None:
        """Return what was on the air in `block`, and take in what happened since the last."""
        frame = self._log.frame_for(block.call) if block.call else None
        if frame is None:
            _drop(result, Fault.UNKNOWN_FRAME if block.call else block.fault or Fault.NO_BEACON)
            return None
        if block.fault:
            result.faults.append(block.fault)
        if not block.follows_on:
            self._links.interrupt()
        if block.tuning != self._tuning:
            self._tuning = block.tuning
            self._links.retune()
            result.faults.append(Fault.RETUNED)
        self._links.of(frame).receiver.state.chain_ratios = block.chain_ratios
        return frame

    def _subtract_ambient_and_estimate(self, reading: _Reading) -> None:
        """Solve for the ambient and the tags. The block is dropped if its slots are damaged."""
        block, frame, result = reading.block, reading.frame, reading.result
        if frame is None:
            return
        link, samples = self._links.of(frame), block.samples
        assert samples is not None
        span = link.receiver.sounder.span(frame.call)
        level = peak(samples, span.start, span.stop)
        if not math.isfinite(level):
            _drop(result, Fault.NOT_FINITE)
            return
        link.planner.note_pilot_level(frame, level)
        if level >= CLIPPING_LEVEL:
            _drop(result, Fault.CLIPPING)
            return
        state, weighted = link.receiver.state, self._radio.abilities.weights
        if weighted and not weigh_pilots(link.receiver, block.weights, span) and state.known:
            result.estimate = state.estimate  # the weights changed under the pilots
        else:
            link.receiver.estimate(samples, frame, block.delay, result)

    def _design_f_and_finish_block(self, reading: _Reading) -> None:
        frame, head = reading.frame, reading.block.samples
        assert frame is not None
        assert head is not None
        link = self._links.of(frame)
        if not reading.result.dropped:
            frame = link.planner.design(link.receiver.state, frame, self._index, 0)
        self._note_sent(frame)
        tail = link.transmitter.tail(frame)
        self._radio.transmit(tail)
        samples = np.concatenate((head, self._radio.capture(tail.shape[1]).samples), axis=1)
        reading.block, reading.frame = Block(0, samples=samples), frame

    def _design_g_and_detect(self, reading: _Reading) -> None:
        block, frame, result = reading.block, reading.frame, reading.result
        if frame is None or result.dropped:
            return
        link, samples = self._links.of(frame), block.samples
        assert samples is not None
        result.frame, result.samples = frame, samples
        level = peak(samples, 0, self._layout.block_samples)
        if self._radio.abilities.weights and math.isfinite(level):
            samples = without_steps(samples, block.weights, frame, link.transmitter.layout)
            frame = self._weighted.under(frame, block.weights)
        result.frame_changed, self._on_air = frame is not self._on_air, frame
        if not math.isfinite(level):
            _drop(result, Fault.NOT_FINITE)
            return
        result.headroom_db = -20 * math.log10(max(level, 1e-15))
        if level >= CLIPPING_LEVEL:
            # The slots were whole, and the next f needs them. The CRCs guard the packets.
            result.faults.append(Fault.CLIPPING)
        if frame.designed_in is not None:
            result.precoder_age_blocks = self._index - frame.designed_in
            if result.frame_changed and self._radio.abilities.streaming:
                # One f that was held up by a fault says little about the next.
                self._age = min(result.precoder_age_blocks, self._age + 1)
        result.samples = samples  # the diagnosis would take a step of the weights for a fan
        reception = link.receiver.detect(samples, frame, block.delay, result)
        result.samples = block.samples
        if Fault.LOST_SAMPLES in result.faults:
            # A slip may have spoilt the turns too, which says nothing of the rates.
            reception = reception._replace(failed=[0] * link.tags, sinr={})
        link.planner.note_reception(frame, reception, link.receiver.state)
        self._links.note(link, result)

    def _design_f_and_transmit(self, reading: _Reading) -> None:
        on_air, result = reading.frame, reading.result
        # Clipped pilots call for a new frame with weaker ones.
        if on_air is None or (result.dropped and Fault.CLIPPING not in result.faults):
            return
        link = self._links.next(self._index)
        frame, state = link.planner.opening(self._next_serial()), link.receiver.state
        if state.known:
            frame = link.planner.design(state, frame, self._index, self._age)
        self._send(frame, on_air, result)

    def _send(self, following: Frame, on_air: Frame, result: BlockResult) -> None:
        """Give the radio the new f: in a stream, in a frame that is worth a gap, or in weights."""
        if self._radio.abilities.streaming:
            if (following.call.serial - on_air.call.serial) % messages.SERIALS <= _MOST_IN_FLIGHT:
                self._transmit(following)
            return
        link = self._links.of(on_air)
        link.uploads.note(result)
        if not self._synchroniser.drained:
            return
        if weighted := self._radio.abilities.weights:
            following = self._steering.lasting(self._links.of(following), following)
        if link.uploads.is_worth_it(on_air, following, link.receiver.state, result):
            self._transmit(following)
        elif weighted and on_air.turns and not result.dropped:
            self._steering.update(link, on_air, self._index)

    def _transmit(self, frame: Frame) -> None:
        self._note_sent(frame)
        self._log.add(frame)
        transmitter = self._links.of(frame).transmitter
        samples = transmitter.frame(frame)
        self._radio.transmit(for_the_air(self._config, samples, transmitter.layout, frame.call))
        if self._radio.abilities.weights:
            self._steering.restart()

    def _note_sent(self, frame: Frame) -> None:
        self._serial = frame.call.serial
        self._links.note_sent(frame, self._index)

    def _next_serial(self) -> int:
        return (self._serial + 1) % messages.SERIALS

    def _new_result(self, time_s: float) -> BlockResult:
        duration_s = self._layout.block_samples / self._radio.abilities.sample_rate_hz
        return BlockResult(self._index, time_s, duration_s, np.zeros(self._layout.tags, int))


def _drop(result: BlockResult, fault: Fault) -> None:
    result.faults.append(fault)
    result.dropped = True
