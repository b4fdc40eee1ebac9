"""The receiving half of a block: slots to estimates, and turns to packets."""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from dsp.arrays import Complex, Integers, Real
from dsp.beacon.airtime import Frame, fastest, relative_need
from dsp.beacon.conditioning import Conditioner
from dsp.beacon.interfaces import sounder_for
from dsp.beacon.layout import RATE_STEPS, Layout
from dsp.beacon.messages import Turn
from dsp.beacon.packets import OVERHEAD_BYTES, Assembler, senders
from dsp.beacon.separation import Bursts, Expected
from dsp.beacon.sounding import Sounder, WhitenedSounder
from dsp.beacon.waveform import Transmitter
from dsp.design.detectors import detect_unchecked
from hw_configs import Config
from reader.beacon.channel_state import ChannelState
from reader.beacon.diagnosis import Diagnosis
from reader.beacon.turn_detector import MOST_WHITENED_ANTENNAS, TurnDetector
from reader.core.plugins import Plugins
from reader.core.results import BlockResult, Fault, TurnResult

_LEAST_IDLE_SAMPLES = 2048  # of bare carrier, to measure its offset and the disturbance on
_AUDIBLE = 2.0  # the SINR over a chip at which a burst is not overlooked
# After so many good packets, reading a burst again would save at most one packet in 800.
_PROOF_PACKETS = 12


class Reception(NamedTuple):
    """How the tags of one block fared, for the planner."""

    failed: list[int]  # (M,), packets
    silent: set[int]  # tags that should have been heard and were not
    sinr: dict[int, tuple[float, float]]  # as designed and as measured, over a tag's own chip


class _Speakers(NamedTuple):
    """The K tags of a turn that have room in it for a byte."""

    tags: Integers  # (K,)
    slowness: Real  # (K,), each one's chip over the shortest chip
    needs: Real  # (K,), the SINR that each needs, over that of the fastest
    chip_samples: Real  # (K,)
    bits: Integers  # (K,)
    grants: tuple[tuple[int, int, int], ...]  # each tag, its step, and the bytes of its burst
    fastest: int  # of their steps


def _speakers(layout: Layout, turn: Turn, length: int) -> _Speakers | None:
    pairs = zip(turn.tags, turn.steps, strict=True)
    sized = [(tag, step, layout.burst_bytes(length, step)) for tag, step in pairs]
    grants = tuple([grant for grant in sized if grant[2]])
    return _as_arrays(grants, layout.chip_samples) if grants else None


@lru_cache(maxsize=1024)  # turns of many lengths have the same bursts
def _as_arrays(grants: tuple[tuple[int, int, int], ...], chip_samples: int) -> _Speakers:
    tags, steps, sizes = zip(*grants, strict=True)
    slowness = [RATE_STEPS[step] for step in steps]
    rows = [slowness, [min(slowness) / s for s in slowness], [chip_samples * s for s in slowness]]
    slow, needs, chips = np.array(rows)
    bits = np.array([8 * size for size in sizes])
    return _Speakers(np.array(tags), slow, needs, chips, bits, grants, fastest(steps))


class Receiver:
    """Fills in a BlockResult from a block's samples, and keeps `state` up to date."""

    def __init__(self, config: Config, transmitter: Transmitter, plugins: Plugins) -> None:
        self._scheme, self._plugins = config.scheme, plugins
        self._layout = layout = transmitter.layout
        bit_samples = layout.chip_samples * layout.code.chips_per_bit
        self._top_rate_bps = config.radio.sample_rate_hz / bit_samples
        self._pilot_power = config.radio.power / layout.antennas
        self._idle_beam = transmitter.idle_beam
        self.state = ChannelState(config, layout, refit=plugins.estimator is None)
        self._conditioner = Conditioner(layout)
        scheme, sounder = config.scheme, sounder_for(layout)
        ours = scheme.estimator == "ls" and plugins.estimator is None
        if sounder is Sounder and ours and scheme.whitening and scheme.robust:
            sounder = WhitenedSounder if layout.antennas <= MOST_WHITENED_ANTENNAS else Sounder
        self.sounder = sounder(
            layout,
            transmitter.pilots,
            method=config.scheme.estimator,
            reciprocal=config.radio.reciprocal,
            off_ratio=config.tags.off_ratio,
        )
        self._detector = TurnDetector(
            config.scheme, layout, self._conditioner, may_whiten=plugins.detector is None
        )
        self._diagnosis = Diagnosis(config, transmitter, self._conditioner)
        self._assemblers = [Assembler(tag, layout.payload_bytes) for tag in range(layout.tags)]
        self._proof_bits = 8 * _PROOF_PACKETS * (layout.payload_bytes + OVERHEAD_BYTES)
        self._speakers = lru_cache(maxsize=1024)(partial(_speakers, layout))

    def interrupt(self) -> None:
        """Note that the tags went on sending while the reader did not listen."""
        for assembler in self._assemblers:
            assembler.interrupt()

    def reset(self) -> None:
        """Forget the channels and the disturbance, as after a retune."""
        self.state.reset()
        self.sounder.reset()
        self._diagnosis.reset()

    def estimate(self, samples: Complex, frame: Frame, delay: float, result: BlockResult) -> None:
        """Solve for the ambient and the tags. `samples`, (N, n), start with the block."""
        state, call, gain = self.state, frame.call, frame.pilot_gain
        span = self.sounder.span(call)
        self._conditioner.measure(self.sounder.steady_parts(samples, call))
        envelope = self._conditioner.part(samples, span.start, span.stop)
        sounding = self.sounder(envelope, call, delay, state.expected_matrices(gain)).under(gain)
        estimate = self._plugins.estimate(sounding)
        result.faults += state.update(
            estimate, sounding.phase_noise, result.time_s, phase_removed=sounding.phase_removed
        )
        result.estimate, result.present = state.estimate, state.present
        leakage = state.levels.loudest_ambient * self._pilot_power
        result.leakage_dbfs = 10 * math.log10(max(leakage, 1e-30))

    def detect(
        self, samples: Complex, frame: Frame, delay: float, result: BlockResult
    ) -> Reception:
        """Decode every turn of a whole block, after `estimate`."""
        layout, detector = self._layout, self._detector
        edges = layout.turn_edges(frame.call, frame.turns)
        self._heard: set[int] = set()
        self._reception = reception = Reception([0] * layout.tags, set(), {})
        detector.begin(samples, self.state.estimate.ambient)
        if not frame.turns and layout.block_samples - edges[0] >= _LEAST_IDLE_SAMPLES:
            beam = self._idle_beam(frame)
            detector.listen(
                range(edges[0], layout.block_samples - layout.tail_samples), frame.pilot_gain * beam
            )
        for index, (turn, precoder) in enumerate(zip(frame.turns, frame.precoders, strict=True)):
            span = range(edges[index], edges[index + 1])
            if speakers := self._speakers(turn, len(span)):
                self._detect_turn(span, delay, speakers, precoder, result)
        if detector.carrier_offset:
            self._conditioner.correct_offset(detector.carrier_offset)
        if detector.disturbance:
            self.state.note_disturbance(detector.disturbance)
            self.sounder.note_thermal_noise(detector.disturbance.thermal_variance)
        self.state.note_turns(self._heard, reception.silent, senders(result.packets))
        result.present = self.state.present
        if any(reception.failed):
            result.packets_failed += reception.failed
        if reception.silent:
            result.faults.append(Fault.SILENT_TAG)
        self._diagnosis.note(result, detector.disturbance, delay)
        return reception

    def _detect_turn(
        self, span: range, delay: float, speakers: _Speakers, precoder: Complex, result: BlockResult
    ) -> None:
        layout, scheme, state = self._layout, self._scheme, self.state
        tags, slowness, needs, chip_samples, bits, grants, step = speakers
        detection = detect_unchecked(state.problem(step), precoder, tags, scheme.detector, needs)
        responses, variance = state.responses(tags, precoder)
        filters = detection.detector
        if self._plugins.detector:
            filters = self._plugins.filters(responses, state.noise / layout.chip_samples)
        drift = layout.clock_tolerance * (span.start - layout.call_samples)
        expected = Expected(
            detection.order, responses, variance, chip_samples, bits,
            start=layout.turn_guard - layout.settle_samples + delay + layout.lateness / 2,
            start_tolerance=layout.lateness / 2 + drift + bool(layout.settle_samples),
            failures=lambda k, data: self._assemblers[grants[k][0]].failures(data),
            proof_bits=self._proof_bits,
        )  # fmt: skip
        bursts, reliable = self._detector(span, precoder, tags.tolist(), expected, filters)
        designed = detection.sinr.tolist()
        good = self._deliver(grants, designed, needs.tolist(), bursts, result)
        if scheme.data_aided and state.tracking and good:
            rows = slice(None) if len(good) == len(grants) else good
            state.learn(
                tags[rows], precoder, bursts.responses[rows], bursts.response_variance[rows]
            )
        for (tag, own_step, _), sinr, measured in zip(grants, designed, reliable, strict=True):
            self._reception.sinr.setdefault(tag, (sinr / relative_need(own_step, step), measured))
        sinrs = state.expected_sinr(detection, chip_samples, equalised=self._detector.equalised)
        predicted = np.array([sinr / RATE_STEPS[step] for sinr in sinrs])
        result.turns.append(
            TurnResult(
                tags.copy(), precoder, bursts.detector, self._top_rate_bps / slowness, predicted,
                bursts.sinr / slowness, bursts.symbols, span.start, span.stop,
            )
        )  # fmt: skip

    def _deliver(
        self, grants: tuple[tuple[int, int, int], ...], sinr: list[float], needs: list[float],
        bursts: Bursts, result: BlockResult,
    ) -> list[int]:  # fmt: skip
        """Pass the bursts on as packets. Returns the positions of those that lost none."""
        data, width, good = bursts.data.tobytes(), bursts.data.shape[1], []
        for index, heard in enumerate(bursts.present.tolist()):
            tag, _, size = grants[index]
            # Silence from a tag that should have been heard means that it sent nothing, and so
            # lost nothing. A faint one may have sent, so its bits count, and fail.
            if not heard and (sinr[index] > _AUDIBLE * needs[index] or not self.state.present[tag]):
                self._reception.silent.add(tag)
                continue
            packets, failed = self._assemblers[tag].push(data[index * width : index * width + size])
            result.packets += packets
            self._reception.failed[tag] += failed
            if heard:
                self._heard.add(tag)
                good += [] if failed else [index]
        return good
