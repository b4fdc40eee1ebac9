"""Name what disturbs the bench. See docs/disturbances.md.

A measurement is cut into steps, and no block takes more than one step.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from statistics import fmean

import numpy as np

from dsp.arrays import Complex, Real
from dsp.beacon.ambient import drift_windows, subtract_ambient
from dsp.beacon.bands import Bands
from dsp.beacon.conditioning import Conditioner
from dsp.beacon.disturbance import Disturbance
from dsp.beacon.waveform import Transmitter
from dsp.diagnosis.compression import REACH, cubic_coefficient, delayed_copies
from dsp.diagnosis.lines import Line, LineSearch
from dsp.diagnosis.persistence import lasting_interferer, lasting_lines, significant_mean
from dsp.diagnosis.spectrum import BANDS, Spectrum, Tags, Tone
from hw_configs import Config
from reader.beacon.motion_watch import MOST_ANTENNAS, MotionWatch
from reader.core.results import BlockResult, Cause, DisturbanceSpectrum, Fault, TurnResult

# Blocks between measurements. At the start they follow each other, until the first verdict.
_SPECTRUM_BLOCKS, _COMPRESSION_BLOCKS = 32, 32
_FIRST_SPECTRA, _KEPT_SPECTRA = 3, 6
_FIRST_COEFFICIENTS, _KEPT_COEFFICIENTS = 6, 16
_PATIENCE_BLOCKS = 9  # for a block whose tags the detector has subtracted
_USUAL_BLOCK_S, _MOST_STRETCH = 0.01, 125  # a shorter block has less time to spare
_SHORTEST_BUSY_BLOCK_S = 1.5e-3  # that can afford a step in every block at the start
_SHORTEST, _LONGEST = 128, 2**15  # samples of a stretch whose spectrum is taken here
_LOWEST_LINE_HZ = 8e3  # nearer to the carrier, subtracting the ambient leaves lines of its own
_LEAST_LOSS = 0.004  # of the carrier's amplitude; an amplifier's droop can pass for less


class Diagnosis:
    """Adds the causes of the disturbance to each block's result."""

    def __init__(self, config: Config, transmitter: Transmitter, conditioner: Conditioner) -> None:
        self._radio, self._transmitter, self._conditioner = config.radio, transmitter, conditioner
        self._layout = layout = transmitter.layout
        self._carrier = layout.carrier_cycles / layout.block_samples
        self._multitone = layout.version == 1 and layout.antennas > 1
        block_s = layout.block_samples / config.radio.sample_rate_hz
        self._stretch = min(max((_USUAL_BLOCK_S / block_s) ** 2, 1), _MOST_STRETCH)
        self._starts_quickly = block_s > _SHORTEST_BUSY_BLOCK_S
        self._motion = MotionWatch(config.radio, layout, self._stretch)
        self._lines: deque[list[Line]] = deque(maxlen=_KEPT_SPECTRA)
        self._interferers: deque[Tone | None] = deque(maxlen=_KEPT_SPECTRA)
        self._carriers: deque[float] = deque(maxlen=_KEPT_SPECTRA)
        self._found: dict[str, list[Cause]] = {}  # by the measurement that found them
        self._causes: tuple[Cause, ...] = ()
        self._faults: list[Fault] = []
        self._block = self._spectrum_at = self._compression_at = 0
        self.reset()

    def reset(self) -> None:
        """Drop the measurements that a retune would spoil. The causes stay until the next ones."""
        self._steps: Iterator[DisturbanceSpectrum | None] | None = None
        self._coefficients: deque[float] = deque(maxlen=_KEPT_COEFFICIENTS)
        self._motion.reset()

    def note(self, result: BlockResult, disturbance: Disturbance | None, delay: float) -> None:
        """Take in a decoded block, with what it showed of the disturbance, if that was measured."""
        self._block += 1
        self._motion.note(result)
        late = self._block - self._spectrum_at
        if self._steps is None:
            if late >= (0 if disturbance else _PATIENCE_BLOCKS):
                self._steps = self._measure_spectrum(result, disturbance)
            elif self._motion.due:
                self._steps = self._measure_motion(result)
            elif self._block >= self._compression_at and Fault.CLIPPING not in result.faults:
                self._measure_compression(result)
        if self._steps is not None:
            try:
                result.spectrum = next(self._steps)
            except StopIteration:
                self._steps = None
        result.causes = self._causes
        result.faults += self._faults

    def _measure_spectrum(
        self, result: BlockResult, disturbance: Disturbance | None
    ) -> Iterator[DisturbanceSpectrum | None]:
        assert result.samples is not None
        quick = len(self._lines) + 1 < _FIRST_SPECTRA and self._starts_quickly
        self._spectrum_at = self._block + (0 if quick else round(_SPECTRUM_BLOCKS * self._stretch))
        span = disturbance.span if disturbance else self._longest_stretch(result)
        if len(span) < _SHORTEST or Fault.CLIPPING in result.faults:
            return
        turn = next((t for t in result.turns if t.start_sample <= span.start < t.stop_sample), None)
        leakage, tags = self._leakage(result, turn), self._tags(result, turn)
        if disturbance:
            bands = disturbance.bands
            heard = turn is None or bool((turn.sinr_measured > 0).all())
            tags = tags._replace(removed=heard * bands.edges[-1] / bands.length if turn else 1.0)
        else:
            parts = self._conditioner.stacked(result.samples[:MOST_ANTENNAS], span.start, span.stop)
            subtract_ambient(parts, drift_windows(len(span), tags.chip_samples.max(initial=0)))
            yield None
            bands = Bands(parts, 0.5, min(self._layout.turn_guard, len(span) // 4))
            yield None
        spectra, antennas = bands.spectra, len(bands.bins) // 2
        if antennas > MOST_ANTENNAS:
            spectra = spectra[np.r_[:MOST_ANTENNAS, antennas : antennas + MOST_ANTENNAS]]
        spectrum = Spectrum(spectra, bands.length, self._carrier)
        yield None
        spectrum.measure()
        yield None
        search = LineSearch(spectrum, _LOWEST_LINE_HZ / self._radio.sample_rate_hz)
        yield None
        self._lines.append(lines := search.lines(leakage, tags))
        yield None
        raw = result.samples[:MOST_ANTENNAS, span.start : span.stop]
        centre = _mean_power(raw @ np.full(len(span), 1 / len(span), np.complex64))
        known = [Tone(line.frequency, line.power) for line in lines]
        self._interferers.append(spectrum.interferer(tags, known, centre * bool(self._carrier)))
        yield None
        self._carriers.append(_mean_power(leakage))
        self._name_lines()
        step_hz = self._radio.sample_rate_hz / BANDS
        yield DisturbanceSpectrum(
            (spectrum.first * BANDS + 0.5) * step_hz, step_hz, 10 * np.log10(spectrum.bands),
            float(round(tags.removed * self._radio.sample_rate_hz)),
        )  # fmt: skip

    def _name_lines(self) -> None:
        rate_hz = self._radio.sample_rate_hz
        found = [
            (Fault.SPUR if spur else Fault.MODULATED_REFLECTOR, frequency * rate_hz, power)
            for frequency, power, spur, _ in lasting_lines(self._lines)
        ]
        if interferer := lasting_interferer(self._interferers):
            found.append((Fault.INTERFERER, interferer.frequency * rate_hz, interferer.power))
        self._name("spectrum", found, fmean(self._carriers))

    def _measure_motion(self, result: BlockResult) -> Iterator[None]:
        carrier = _mean_power(self._leakage(result, result.turns[0] if result.turns else None))
        movers = yield from self._motion.measure()
        self._name("motion", [(Fault.MOVING_REFLECTOR, *mover) for mover in movers], carrier)

    def _measure_compression(self, result: BlockResult) -> None:
        quick = len(self._coefficients) + 1 < _FIRST_COEFFICIENTS and self._starts_quickly
        coefficient = cubic_coefficient(*self._changing_carrier(result))
        wait = 0 if quick and coefficient is not None else _COMPRESSION_BLOCKS * self._stretch
        self._compression_at = self._block + round(wait)
        if coefficient is not None:
            self._coefficients.append(coefficient)
        if len(self._coefficients) >= _FIRST_COEFFICIENTS:
            leakage = self._leakage(result, result.turns[0] if result.turns else None)
            change = max(significant_mean(self._coefficients), 0) * np.abs(leakage) ** 3
            power, carrier = _mean_power(change), _mean_power(leakage)
            compressed = power > _LEAST_LOSS**2 * carrier
            self._name("compression", [(Fault.COMPRESSION, None, power)] * compressed, carrier)

    def _changing_carrier(self, result: BlockResult) -> tuple[Complex, Complex | Real]:
        """Return samples in which the amplitude changes and no tag does, and their linear basis."""
        layout, frame, samples = self._layout, result.frame, result.samples
        assert frame is not None
        assert samples is not None
        if self._multitone:  # the pilots beat with each other in the ambient slot
            pilots = self._transmitter.pilots(frame.call.slot_scale)
            start = layout.slot_start(0, frame.call.slot_scale) + layout.slot_lead
            received = self._conditioner.part(samples, start, start + pilots.shape[1])
            return received[:MOST_ANTENNAS].astype(complex), pilots
        sent = self._transmitter.head(frame)[:, : layout.call_samples + layout.shift(frame.call)]
        received = self._conditioner.part(samples, REACH, sent.shape[1] - REACH)
        smooth = layout.version > 1 and layout.beacon_chip_samples > 3
        basis = delayed_copies(np.abs(sent).sum(axis=0), 2 if smooth else 1)
        return received[:MOST_ANTENNAS].astype(complex), basis

    def _name(
        self, measurement: str, found: Sequence[tuple[Fault, float | None, float]], carrier: float
    ) -> None:
        """Replace what one kind of measurement found with faults, frequencies and powers."""
        self._found[measurement] = causes = []
        for fault, frequency_hz, power in found:
            dbfs = 10 * math.log10(power)
            dbm, dbc = dbfs - self._radio.rx_gain_db, dbfs - 10 * math.log10(max(carrier, 1e-30))
            causes.append(Cause(fault, frequency_hz, dbfs, dbm, dbc))
        every = (cause for some in self._found.values() for cause in some)
        self._causes = tuple(sorted(every, key=lambda cause: -cause.level_dbfs))
        self._faults = list(dict.fromkeys(cause.fault for cause in self._causes))

    def _longest_stretch(self, result: BlockResult) -> range:
        layout, frame = self._layout, result.frame
        assert frame is not None
        start, stop = [*layout.turn_edges(frame.call, frame.turns), layout.block_samples][:2]
        stop = min(stop, start + _LONGEST, layout.block_samples - layout.tail_samples)
        return range(start + layout.settle_samples, stop - layout.settle_samples)

    def _leakage(self, result: BlockResult, turn: TurnResult | None) -> Complex:
        """Return the carrier as it is received in a turn, or in a frame without any."""
        frame = result.frame
        assert frame is not None
        assert result.estimate is not None
        beam = turn.precoder if turn else frame.pilot_gain * self._transmitter.idle_beam(frame)
        return result.estimate.ambient[:MOST_ANTENNAS] @ beam

    def _tags(self, result: BlockResult, turn: TurnResult | None) -> Tags:
        estimate, layout = result.estimate, self._layout
        assert estimate is not None
        if turn is None:
            return Tags(estimate.channels[:0, :MOST_ANTENNAS], np.empty(0), 1.0)
        lit = estimate.forward[turn.tags] @ turn.precoder / 2
        chips = self._radio.sample_rate_hz / turn.bit_rates_bps / layout.code.chips_per_bit
        return Tags(estimate.channels[turn.tags, :MOST_ANTENNAS] * lit[:, None], chips, 0.0)


def _mean_power(amplitudes: Complex) -> float:
    return float(np.vdot(amplitudes, amplitudes).real) / len(amplitudes)
