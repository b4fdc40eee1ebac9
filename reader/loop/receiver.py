"""The receiving half of a block: slots to estimates, and turns to packets."""

import math

import numpy as np

from dsp.arrays import Complex
from dsp.design.detectors import detect
from dsp.link.airtime import Frame
from dsp.link.ambient import drift_windows, subtract_ambient
from dsp.link.beacon import Call, Turn
from dsp.link.conditioning import Conditioner
from dsp.link.layout import RATE_STEPS
from dsp.link.packets import Assembler
from dsp.link.separation import Bursts, separate
from dsp.link.sounding import Sounder
from dsp.link.waveform import Transmitter
from hw_configs import Config
from reader.loop.knowledge import Knowledge
from reader.loop.plugins import Plugins
from reader.loop.results import BlockResult, Fault, TurnResult

_LEAST_OFFSET_SAMPLES = 2048  # of carrier, to measure its frequency offset on


class Receiver:
    """Fills in a BlockResult from a block's samples, and keeps `knowledge` up to date."""

    def __init__(self, config: Config, transmitter: Transmitter, plugins: Plugins) -> None:
        self._scheme, self._plugins = config.scheme, plugins
        self._layout = layout = transmitter.layout
        self._rate_hz, self._power = config.radio.sample_rate_hz, config.radio.power
        self.knowledge = Knowledge(config, layout, refit=plugins.estimator is None)
        self._conditioner = Conditioner(layout)
        self.sounder = Sounder(
            layout,
            transmitter.pilots,
            method=config.scheme.estimator,
            reciprocal=config.radio.reciprocal,
            off_ratio=config.tags.off_ratio,
        )
        self._assemblers = [Assembler(tag, layout.payload_bytes) for tag in range(layout.tags)]

    def interrupt(self) -> None:
        """Note that the tags went on sending while the reader did not listen."""
        for assembler in self._assemblers:
            assembler.interrupt()

    def sound(self, samples: Complex, call: Call, delay: float, result: BlockResult) -> None:
        """Estimate the channels. `samples`, (N, n), start with the block and hold its slots."""
        span = self.sounder.span(call)
        slots = samples[:, span]
        self._conditioner.measure(slots)
        sounding = self.sounder(self._conditioner(slots, span.start), call, delay)
        estimate = self._plugins.estimate(sounding)
        result.faults += self.knowledge.update(estimate, sounding.phase_noise, result.time_s)
        result.estimate, result.present = self.knowledge.estimate, self.knowledge.present
        leakage = self.knowledge.ambient_power.max() * self._power / self._layout.antennas
        result.leakage_dbfs = 10 * math.log10(max(leakage, 1e-30))

    def read(self, samples: Complex, frame: Frame, delay: float, result: BlockResult) -> None:
        """Decode every turn of a whole block, after `sound`."""
        layout = self._layout
        edges = layout.turn_edges(frame.call.slot_scale, frame.turns)
        offset = 0.0
        if not frame.turns and layout.block_samples - edges[0] >= _LEAST_OFFSET_SAMPLES:
            envelope = self._carrier(samples, edges[0], layout.block_samples)
            offset = subtract_ambient(envelope, drift_windows(envelope.shape[1], 1))
        for turn, precoder, start in zip(frame.turns, frame.precoders, edges, strict=False):
            turning = self._read_turn(samples, turn, precoder, start, delay, result)
            offset = offset or turning
        if offset:
            self._conditioner.correct_offset(offset)

    def _carrier(self, samples: Complex, start: int, stop: int) -> Complex:
        """Return the envelope of a stretch of carrier, without the filters' ringing at its ends."""
        settle = self._layout.settle_samples
        return self._conditioner(samples[:, start + settle : stop - settle], start + settle)

    def _read_turn(
        self,
        samples: Complex,
        turn: Turn,
        precoder: Complex,
        start: int,
        delay: float,
        result: BlockResult,
    ) -> float:
        """Decode one turn. Returns how fast the ambient turned, in cycles a sample."""
        layout, scheme, knowledge = self._layout, self._scheme, self.knowledge
        length = turn.quanta * layout.quantum
        sizes = [layout.burst_bytes(length, step) for step in turn.steps]
        speaking = [index for index, size in enumerate(sizes) if size]
        if not speaking:
            return 0.0
        tags = np.array([turn.tags[index] for index in speaking])
        slowness = np.array([RATE_STEPS[turn.steps[index]] for index in speaking])
        bits = np.array([8 * sizes[index] for index in speaking])
        fastest = min(turn.steps[index] for index in speaking)

        envelope = self._carrier(samples, start, start + length)
        windows = drift_windows(
            envelope.shape[1], layout.chip_samples * RATE_STEPS[max(turn.steps)]
        )
        turning = subtract_ambient(envelope, windows)

        needs = RATE_STEPS[fastest] / slowness
        detection = detect(knowledge.problem(fastest), precoder, tags, scheme.detector, needs)
        responses, variance = knowledge.responses(tags, precoder)
        theirs = self._plugins.filters(responses, knowledge.noise / layout.chip_samples)
        detector = detection.detector if theirs is None else theirs
        drift = layout.clock_tolerance * (start - layout.call_samples)
        bursts = separate(
            envelope,
            layout,
            detector=detector,
            order=detection.order,
            responses=responses,
            response_variance=variance,
            chip_samples=slowness * layout.chip_samples,
            bits=bits,
            start=layout.turn_guard - layout.settle_samples + delay + layout.lateness / 2,
            start_tolerance=layout.lateness / 2 + drift + bool(layout.settle_samples),
            windows=windows,
            cancel=scheme.cancellation,
            refit=scheme.data_aided,
            real_symbols=scheme.widely_linear,
        )
        good = self._deliver(tags.tolist(), bits.tolist(), bursts, result)
        if scheme.data_aided and knowledge.tracking and good:
            knowledge.learn(
                tags[good], precoder, bursts.responses[good], bursts.response_variance[good]
            )
        result.turns.append(
            TurnResult(
                tags,
                precoder,
                detector,
                self._rate_hz / (layout.chip_samples * layout.code.chips_per_bit) / slowness,
                detection.sinr / (1 + knowledge.self_noise * detection.sinr) / RATE_STEPS[fastest],
                np.where(bursts.present, bursts.sinr / slowness, np.nan),
                bursts.symbols,
                start,
                start + length,
            )
        )
        return turning

    def _deliver(
        self, tags: list[int], bits: list[int], bursts: Bursts, result: BlockResult
    ) -> list[int]:
        """Pass the bursts on as packets. Returns the positions of those that lost none."""
        data = np.packbits(bursts.bits, axis=1)
        good = []
        for index, (tag, heard) in enumerate(zip(tags, bursts.present.tolist(), strict=True)):
            self.knowledge.note_heard(tag, heard)
            if not heard and not self.knowledge.present[tag]:
                if Fault.SILENT_TAG not in result.faults:
                    result.faults.append(Fault.SILENT_TAG)
                self._assemblers[tag].interrupt()
                continue
            packets, failed = self._assemblers[tag].push(data[index, : bits[index] // 8].tobytes())
            result.packets += packets
            result.packets_failed[tag] += failed
            if heard and not failed:
                good.append(index)
        return good
