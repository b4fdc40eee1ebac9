"""Local oscillators with phase noise, and sums of steady tones."""

import numpy as np

from dsp.arrays import Complex, Real
from dsp.jit import kernel
from sim_backend.world.noise import Noise, half_circle

_WANDER_TIME_S = 0.1  # in which an LO's phase walks as far as its RMS noise
_TABLE_SAMPLES = 2048


class Oscillator:
    """exp(j phase), where the phase is low-pass noise, a slow random walk and a ramp."""

    def __init__(
        self,
        rng: np.random.Generator,
        rate_hz: float,
        noise_deg: float,
        bandwidth_hz: float,
        offset_hz: float = 0.0,
    ) -> None:
        rms_rad = np.radians(noise_deg)
        self._noise = Noise(rng)
        self._pole = np.exp(-2 * np.pi * bandwidth_hz / rate_hz)
        self._jitter = rms_rad * np.sqrt(1 - self._pole**2)
        self._wander = rms_rad / np.sqrt(_WANDER_TIME_S * rate_hz)
        self._ramp = 2 * np.pi * offset_hz / rate_hz
        self._state = np.zeros(2)  # the noise, and the phase that has piled up

    @property
    def is_ideal(self) -> bool:
        """Whether every sample is 1."""
        return not self._wander and not self._ramp

    def take(self, count: int, amplitude: float = 1.0) -> Complex:
        """Return the next samples, (count,) complex64."""
        draws, out = self._noise.take(count), np.empty(count, np.complex64)
        _walk(draws, self._pole, self._jitter, self._wander, self._ramp, self._state)
        turn(draws, amplitude, out.view(np.float32))
        return out


class Lines:
    """sum_k amplitudes[k] exp(2 pi j frequencies[k] t), with frequencies in cycles a sample.

    It depends on the time alone, so it needs no state and time may jump.
    """

    def __init__(self, frequencies: Real, amplitudes: Complex) -> None:
        self._frequencies = frequencies
        turns = np.outer(frequencies, np.arange(_TABLE_SAMPLES))
        self._table = (amplitudes[:, None] * np.exp(2j * np.pi * turns)).astype(np.complex64)

    @classmethod
    def tone(cls, frequency: float, amplitude: float, rng: np.random.Generator) -> "Lines":
        """Return one line with a random phase."""
        return cls(np.array([frequency]), amplitude * random_phases(rng, 1))

    def at(self, start: int, count: int) -> Complex:
        """Return the samples from `start` on, (count,) complex64."""
        within = start % _TABLE_SAMPLES
        origins = np.arange(start - within, start + count, _TABLE_SAMPLES)
        phases = np.exp(2j * np.pi * np.outer(origins, self._frequencies)).astype(np.complex64)
        return np.dot(phases, self._table).ravel()[within : within + count]


def random_phases(rng: np.random.Generator, *shape: int) -> Complex:
    """Draw points on the unit circle."""
    return np.exp(2j * np.pi * rng.random(shape))


@kernel
def turn(phases: Real, amplitude: float, out: Real) -> None:
    """Write amplitude exp(j phase) as interleaved I and Q, for float32 phases within pi of zero."""
    size = np.float32(amplitude)
    for t in range(len(phases)):
        cosine, sine = half_circle(phases[t] * np.float32(0.5))
        twice = (size + size) * sine
        out[2 * t], out[2 * t + 1] = size - twice * sine, twice * cosine


@kernel
def _walk(draws: Real, pole: float, jitter: float, wander: float, ramp: float, state: Real) -> None:
    """Replace Gaussian draws with phases, wrapped so that float32 holds them.

    One draw drives both the noise and the walk. Their spectra still add, since the walk is in
    quadrature with the noise wherever it is strong enough to matter.
    """
    noise, phase = state[0], state[1]
    for t in range(len(draws)):
        noise = pole * noise + jitter * draws[t]
        phase += ramp + wander * draws[t]
        total = noise + phase
        if abs(total) > np.pi:
            turns = 2 * np.pi * np.rint(total / (2 * np.pi))
            phase, total = phase - turns, total - turns
        draws[t] = total
    state[0], state[1] = noise, phase
