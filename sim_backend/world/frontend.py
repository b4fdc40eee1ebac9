"""The radio's converters and oscillators, with their faults."""

import numpy as np

from dsp.arrays import Complex, Real
from dsp.jit import kernel
from hw_configs import Config
from hw_configs.units import from_db, watts

_FILTER_TAPS = 16
_FILTER_CUTOFF = 0.45  # cycles a sample
_WANDER_TIME_S = 0.1  # in which an LO's phase walks as far as its RMS noise


class Frontend:
    """Samples at full scale 1 on one side, and amplitudes in sqrt(W) at the antennas on the other.

    The two LOs are separate, as in an AD9361, so their noise does not cancel in the leakage.
    No result depends on how the stream is cut into calls.
    """

    def __init__(self, config: Config, rng: np.random.Generator) -> None:
        self._faults = faults = config.frontend
        self._rate_hz = config.radio.sample_rate_hz
        antennas = config.radio.antennas
        # These two may be changed while the stream runs, for all channels or each, (N,).
        self.tx_full_scale_w: float | Real = watts(config.radio.antenna_power_dbm)
        self.rx_gain_db: float | Real = config.radio.rx_gain_db
        self.noise_w = watts(faults.noise_dbm)

        phases = np.exp(2j * np.pi * rng.random((2, antennas)))
        self._dc = (np.sqrt(from_db(faults.dc_offset_dbfs)) * phases[0]).astype(np.complex64)
        self._image = (np.sqrt(from_db(faults.iq_image_db)) * phases[1]).astype(np.complex64)
        self._taps = _delay_filter(rng.random()) if faults.frame_offset else np.ones(1, np.float32)
        self._history: Complex = np.zeros((antennas, len(self._taps) - 1), np.complex64)
        self._noise_rng, self._phase_rng = rng.spawn(2)
        self._oscillator = np.zeros(2)  # the phase noise, and the phase that has piled up

    def transmit(self, samples: Complex) -> Complex:
        """Return what the antennas radiate for `samples`, (N, n)."""
        parts = np.array(samples, np.complex64, order="C").view(np.float32)
        if self._faults.converter_bits:
            _quantise(parts, self._faults.converter_bits)
            np.clip(parts, -1, 1, out=parts)
        parts *= np.sqrt(self.tx_full_scale_w).astype(np.float32).reshape(-1, 1)
        return parts.view(np.complex64)

    def receive(self, arriving: Complex) -> Complex:
        """Return the ADC's samples for what arrives at the antennas, (N, n)."""
        antennas, count = arriving.shape
        mixed = np.concatenate((self._history, arriving * self._turns(count)), axis=1)
        self._history = mixed[:, count:]
        out = np.zeros((antennas, count), np.complex64)
        parts = out.view(np.float32)
        _filter(mixed.view(np.float32), self._taps, parts)
        if self.noise_w:
            # Drawn in order of time, so that the cuts between calls do not matter.
            noise = self._noise_rng.standard_normal((count, 2 * antennas), np.float32)
            noise *= np.float32(np.sqrt(self.noise_w / 2))
            out += noise.view(np.complex64).T
        gains = np.sqrt(10 ** (np.asarray(self.rx_gain_db) / 10) / watts(0))
        parts *= gains.astype(np.float32).reshape(-1, 1)
        out += self._image[:, None] * out.conj() + self._dc[:, None]
        bits = self._faults.converter_bits
        if bits:
            _quantise(parts, bits)
        if self._faults.clipping:
            np.clip(parts, -1, 1 - 2.0 ** (1 - bits) if bits else 1, out=parts)
        return out

    def _turns(self, count: int) -> Complex:
        """Return exp(j (transmit LO's phase - receive LO's phase)) for the next samples."""
        faults = self._faults
        turns = np.ones(count, np.complex64)
        if faults.phase_noise_deg or faults.carrier_offset_hz:
            rms_rad = np.sqrt(2) * np.radians(faults.phase_noise_deg)
            pole = np.exp(-2 * np.pi * faults.phase_noise_bandwidth_hz / self._rate_hz)
            _oscillate(
                self._phase_rng.standard_normal((count, 2), np.float32),
                pole,
                rms_rad * np.sqrt(1 - pole**2),
                rms_rad / np.sqrt(_WANDER_TIME_S * self._rate_hz),
                2 * np.pi * faults.carrier_offset_hz / self._rate_hz,
                self._oscillator,
                turns,
            )
        return turns


def _delay_filter(fraction: float) -> Real:
    """A low-pass filter that delays by `fraction` of a sample, and seven whole ones."""
    times = np.arange(_FILTER_TAPS) - (_FILTER_TAPS // 2 - 1) - fraction
    window = np.i0(6 * np.sqrt(1 - (2 * times / _FILTER_TAPS) ** 2))
    taps = np.sinc(2 * _FILTER_CUTOFF * times) * window
    return (taps / taps.sum()).astype(np.float32)


def _quantise(parts: Real, bits: int) -> None:
    parts *= 2 ** (bits - 1)
    np.rint(parts, out=parts)
    parts *= 2.0 ** (1 - bits)


@kernel
def _filter(parts: Real, taps: Real, out: Real) -> None:
    """Filter interleaved I and Q. `parts` starts with the filter's history."""
    for n in range(len(out)):
        row = out[n]
        for i in range(len(taps)):
            source, tap = parts[n, 2 * (len(taps) - 1 - i) :], taps[i]
            for t in range(len(row)):
                row[t] += tap * source[t]


@kernel
def _oscillate(
    draws: Real, pole: float, jitter: float, wander: float, ramp: float, state: Real, out: Complex
) -> None:
    noise, phase = state[0], state[1]
    for t in range(len(out)):
        noise = pole * noise + jitter * draws[t, 0]
        phase += ramp + wander * draws[t, 1]
        out[t] = complex(np.cos(noise + phase), np.sin(noise + phase))
    state[0], state[1] = noise, phase
