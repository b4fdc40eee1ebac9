"""The radio's converters, oscillators and receiver, with their faults."""

import numpy as np

from dsp.arrays import Complex, Real
from dsp.jit import kernel
from hw_configs import Config
from hw_configs.units import from_db, watts
from sim_backend.world.faults import Faults, draw_faults
from sim_backend.world.filters import Fir, receive_taps
from sim_backend.world.noise import Noise
from sim_backend.world.oscillators import Oscillator, random_phases
from sim_backend.world.scratch import working_copy
from sim_backend.world.transmitter import TransmitChain, unbalance

_CHIP_CHANNELS = 2


class Frontend:
    """Samples at full scale 1 on one side, and amplitudes in sqrt(W) at the antennas on the other.

    The transmit and receive LOs are separate, as in an AD9361, so their noise does not cancel in
    the leakage. No result depends on how the stream is cut into calls. `receive` may be called
    late or for some samples only, so whatever follows the clock belongs in `transmit`.
    """

    def __init__(
        self, config: Config, rng: np.random.Generator, faults: Faults | None = None
    ) -> None:
        self._settings = settings = config.frontend
        antennas = config.radio.antennas
        # These two may be changed while the stream runs, for all channels or each, (N,).
        self.tx_full_scale_w: float | Real = watts(config.radio.antenna_power_dbm)
        self.rx_gain_db: float | Real = config.radio.rx_gain_db
        self.noise_w = watts(settings.noise_dbm)

        phases = random_phases(rng, 2, antennas)
        self._dc = (np.sqrt(from_db(settings.dc_offset_dbfs)) * phases[0]).astype(np.complex64)
        self._image = (np.sqrt(from_db(settings.iq_image_db)) * phases[1]).astype(np.complex64)
        self._filter = Fir(receive_taps(rng.random()), antennas) if settings.frame_offset else None
        noise_rng, tx_rng, rx_rng, faults_rng = rng.spawn(4)
        self._noises = [Noise(channel_rng) for channel_rng in noise_rng.spawn(antennas)]

        faults = faults or draw_faults(config, faults_rng)
        self._chain = TransmitChain(config, faults)
        self._intercept_w = watts(faults.iip3_dbm)
        width = _CHIP_CHANNELS if faults.chip_los else antennas
        self._chips = [slice(first, first + width) for first in range(0, antennas, width)]
        # The chips share a reference, so they differ in their noise and not in frequency.
        noise = settings.phase_noise_deg, settings.phase_noise_bandwidth_hz
        self._tx_los, self._rx_los = (
            [
                Oscillator(chip_rng, config.radio.sample_rate_hz, *noise, offset_hz)
                for chip_rng in side_rng.spawn(len(self._chips))
            ]
            for side_rng, offset_hz in ((tx_rng, 0.0), (rx_rng, settings.carrier_offset_hz))
        )
        self._now = 0

    def skip(self, count: int) -> None:
        """Let the time of `count` samples pass. See `World.skip`."""
        self._now += count

    def transmit(self, samples: Complex, *, overwrite: bool = False) -> Complex:
        """Return what the antennas radiate for `samples`, (N, n). `overwrite` saves a copy."""
        samples = working_copy(samples, overwrite)
        parts = samples.view(np.float32)
        if bits := self._settings.converter_bits:
            for row in parts:
                _quantise(row, 2.0 ** (bits - 1), -1.0, 1.0)
        self._chain.shape(samples, self._now)
        self._now += samples.shape[1]
        scale = np.sqrt(self.tx_full_scale_w).astype(np.float32)
        with_lo = not scale.ndim and not self._tx_los[0].is_ideal  # which saves a pass
        self._mix(samples, self._tx_los, float(scale) if with_lo else 1.0)
        if not with_lo:
            parts *= scale.reshape(-1, 1)
        return samples

    def receive(self, arriving: Complex, *, overwrite: bool = False) -> Complex:
        """Return the ADC's samples for what arrives at the antennas, (N, n)."""
        out, settings = working_copy(arriving, overwrite), self._settings
        parts, bits = out.view(np.float32), settings.converter_bits
        if self._intercept_w:
            _compress(parts, self._intercept_w)
        self._mix(out, self._rx_los)
        if self._filter:
            self._filter(out, out)
        gains = np.full(len(out), np.sqrt(10 ** (np.asarray(self.rx_gain_db) / 10) / watts(0)))
        limit, deviation = 1.0 if settings.clipping else np.inf, (self.noise_w / 2) ** 0.5
        # Each row goes through all the steps while it is in the cache.
        for n, (row, gain) in enumerate(zip(parts, gains.tolist(), strict=True)):
            noise = self._noises[n].take(len(row)) if deviation else row
            _amplify(row, noise, deviation, gain)
            unbalance(row, self._image[n], self._dc[n])
            if bits:
                _quantise(row, 2.0 ** (bits - 1), -limit, limit - 2.0 ** (1 - bits))
            elif settings.clipping:
                np.clip(row, -1, 1, out=row)
        return out

    def _mix(self, samples: Complex, oscillators: list[Oscillator], gain: float = 1.0) -> None:
        for chip, oscillator in zip(self._chips, oscillators, strict=True):
            if not oscillator.is_ideal:
                rows = samples[chip]
                rows *= oscillator.take(samples.shape[1], gain)


@kernel
def _quantise(row: Real, steps: float, low: float, high: float) -> None:
    scale, step = np.float32(steps), np.float32(1 / steps)
    least, most = np.float32(low), np.float32(high)
    for t in range(len(row)):
        value = np.rint(row[t] * scale) * step
        row[t] = least if value < least else most if value > most else value


@kernel
def _amplify(row: Real, noise: Real, deviation: float, gain: float) -> None:
    signal_gain, noise_gain = np.float32(gain), np.float32(gain * deviation)
    for t in range(len(row)):
        row[t] = signal_gain * row[t] + noise_gain * noise[t]


@kernel
def _compress(parts: Real, intercept_w: float) -> None:
    """Apply x (1 - |x|^2 / IIP3). Past the cubic's peak, at IIP3 / 3, the amplitude stays there."""
    scale, one, peak = np.float32(1 / intercept_w), np.float32(1), np.float32(1 / 3)
    for n in range(len(parts)):
        row = parts[n]
        for t in range(len(row) // 2):
            drive = (row[2 * t] * row[2 * t] + row[2 * t + 1] * row[2 * t + 1]) * scale
            gain = one - drive if drive < peak else (one - peak) * np.sqrt(peak / drive)
            row[2 * t] *= gain
            row[2 * t + 1] *= gain
