"""What lies between a radio's DACs and its antennas, but for the LOs and the gain."""

import numpy as np

from dsp.arrays import Complex, Real
from dsp.jit import kernel
from hw_configs import Config
from hw_configs.units import from_db
from sim_backend.world.faults import Faults
from sim_backend.world.filters import Fir, transmit_taps
from sim_backend.world.oscillators import Lines, random_phases, turn

_RECOVERY_S = 2e-6  # so short that the droop starts afresh after a gap of a few chips
_IDLE_LOAD = 1e-9  # keeps the droop's state out of the slow denormal numbers


class TransmitChain:
    """The filters, the IQ modulator, the amplifier and its supply, in that order.

    "The carrier" is one antenna's even share of `radio.power_dbm`.
    """

    def __init__(self, config: Config, faults: Faults) -> None:
        antennas, rate_hz = config.radio.antennas, config.radio.sample_rate_hz
        self._carrier_power = config.radio.power / antennas
        # A filter takes time, so a radio whose streams are aligned can have none.
        filtered = config.frontend.transmit_filter and config.frontend.frame_offset
        self._filter = Fir(transmit_taps(), antennas) if filtered else None

        powers = from_db(faults.transmit_image_db), from_db(faults.lo_leak_db) * self._carrier_power
        phases = random_phases(faults.stream("modulator"), 2, antennas)
        self._image, self._leak = (np.sqrt(powers)[:, None] * phases).astype(np.complex64)
        self._unbalanced = any(powers)

        self._droop = (faults.droop_percent or 0.0) / 100
        self._settling = -np.expm1(-1 / (faults.droop_time_s * rate_hz))
        self._recovery = max(self._settling, -np.expm1(-1 / (_RECOVERY_S * rate_hz)))
        self._loads = np.zeros(antennas)

        # A modulation index m gives sidebands of amplitude m / 2.
        rng = faults.stream("spurs")
        spurs = (faults.am_spur_hz, faults.am_spur_db), (faults.pm_spur_hz, faults.pm_spur_db)
        self._spurs = [
            Lines.tone(hz / rate_hz, 2 * from_db(level_db) ** 0.5 * (hz < rate_hz / 2), rng)
            for hz, level_db in spurs
            if faults.am_spur_db is not None or faults.pm_spur_db is not None
        ]

    def shape(self, samples: Complex, start: int) -> None:
        """Replace the DACs' samples, (N, n) contiguous complex64, with their waveform."""
        parts = samples.view(np.float32)
        if self._filter:
            self._filter(samples, samples)
        if self._unbalanced:
            for row, image, leak in zip(parts, self._image, self._leak, strict=True):
                unbalance(row, image, leak)
        if self._droop:
            _sag(
                parts, self._droop, self._carrier_power, self._settling, self._recovery, self._loads
            )
        if self._spurs:
            swing, angle = (spur.at(start, samples.shape[1]) for spur in self._spurs)
            turn(angle.real.copy(), 1.0, angle.view(np.float32))
            angle *= 1 + swing.real
            samples *= angle


@kernel
def unbalance(row: Real, image: complex, offset: complex) -> None:
    """Replace x, as interleaved I and Q, with x + image conj(x) + offset."""
    for t in range(len(row) // 2):
        i, q = row[2 * t], row[2 * t + 1]
        row[2 * t] = i + image.real * i + image.imag * q + offset.real
        row[2 * t + 1] = q + image.imag * i - image.real * q + offset.imag


@kernel
def _sag(
    parts: Real, droop: float, full_power: float, settling: float, recovery: float, loads: Real
) -> None:
    """Scale each row by 1 - droop * load. The load follows the row's power, up to 1."""
    scale = 1 / full_power
    for t in range(parts.shape[1] // 2):
        for n in range(len(parts)):
            i, q = parts[n, 2 * t], parts[n, 2 * t + 1]
            gain = np.float32(1 - droop * loads[n])
            parts[n, 2 * t], parts[n, 2 * t + 1] = gain * i, gain * q
            step = min(1.0, (i * i + q * q) * scale + _IDLE_LOAD) - loads[n]
            loads[n] += min(step * settling, step * recovery)  # slowly up, and quickly down
