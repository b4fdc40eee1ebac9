"""From the samples of a block's slots to channel estimates."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dsp.arrays import Complex, Integers, Real
from dsp.beacon.layout import Layout
from dsp.beacon.messages import Call
from dsp.channel.least_squares import Estimate, Estimator
from dsp.channel.phase_noise import PhaseNoiseFilter
from dsp.channel.preamble import tag_preamble
from dsp.channel.whitened_slots import WhitenedSlotEstimator, fewest_samples

_DELAY_GRID = 20  # pilots are prepared for delays in steps of 1 / 20 sample


class Sounding(NamedTuple):
    """One block's slots, and what they show. Each u v^T is a tag's step from off to on."""

    estimate: Estimate
    phase_noise: float  # the variance of the leakage's phase over the shortest chip, rad^2
    received: Callable[[], Complex]  # returns the slots, (slots, N, T), less the phase noise
    pilots: Complex  # (N, T), as they arrive
    preamble: Real  # (slots, M)
    phase_removed: bool = False  # even with one antenna, the estimate holds no phase noise

    def under(self, pilot_gain: float) -> "Sounding":
        """Return the sounding if the pilots went out at this share of their amplitude."""
        if pilot_gain == 1:
            return self
        old, gain = self.estimate, 1 / pilot_gain
        estimate = Estimate(
            old.channels * gain**0.5, old.forward * gain**0.5, old.ambient * gain,
            old.matrices * gain, old.noise_variance, old.error_variance * gain**2,
            old.fit_error_variance * gain**2,
        )  # fmt: skip
        return self._replace(estimate=estimate, pilots=self.pilots * pilot_gain)


class Sounder:
    """Cuts the slots out of blocks and estimates from them.

    `pilots` gives S for each slot scale. `off_ratio` is a0 / a1, which only the paper's
    estimator uses: for the others, an off state is simply a part of the ambient.
    """

    def __init__(
        self,
        layout: Layout,
        pilots: Callable[[int], Complex],
        *,
        method: str,
        reciprocal: bool,
        off_ratio: float,
    ) -> None:
        self._layout, self._pilots = layout, pilots
        self._method, self._reciprocal = method, reciprocal
        self._off = off_ratio / (1 - off_ratio) if method == "paper" else 0.0
        self._spans = {
            scale: slice(layout.slot_start(0, scale), layout.slot_start(layout.slots, scale))
            for scale in layout.slot_scales
        }
        self._prepared = lru_cache(maxsize=16)(self._prepare)
        self.reset()

    def span(self, call: Call) -> slice:
        """Return the samples of a block that hold its slots."""
        span, shift = self._spans[call.slot_scale], self._layout.shift(call)
        return slice(span.start + shift, span.stop + shift)

    def steady_parts(self, samples: Complex, call: Call) -> Complex:
        """Return the parts of a block's slots in which the pilots do not jump, (parts, N, n)."""
        return samples[None, :, self.span(call)]

    def reset(self) -> None:
        """Forget what was learnt in earlier blocks."""

    def note_thermal_noise(self, variance: float) -> None:
        """Take in one sample's thermal noise, as the turns of the last block showed it."""

    def __call__(
        self, envelope: Complex, call: Call, delay: float, expected: Complex | None = None
    ) -> Sounding:
        """Estimate from the `span` of a block, (N, n), that lags the frame by `delay` samples.

        `expected`, (M, N, N), is what earlier blocks predict of the tags' matrices.
        """
        positions, estimator, phase_filter = self._prepared(
            call.slot_scale, call.coded, round(delay * _DELAY_GRID)
        )
        received: Complex = envelope.take(positions).astype(np.complex128)
        cleaned = phase_filter.clean(received)
        if cleaned is None:
            estimate, phase_noise = estimator(received), 0.0
        else:
            estimate, phase_noise = phase_filter.estimate(cleaned), cleaned.chip_variance
            received = cleaned.received
        return Sounding(
            estimate, phase_noise, lambda: received, estimator.pilots, estimator.preamble.real
        )

    def _prepare(
        self, scale: int, coded: bool, delay: int
    ) -> tuple[Integers, Estimator, PhaseNoiseFilter]:
        layout, pilots = self._layout, self._pilots(scale)
        length = pilots.shape[1]
        starts = np.array([layout.slot_start(slot, scale) for slot in range(layout.slots + 1)])
        # The pilots run on through the guards. Rolling each window lines them up again.
        first = starts[:-1, None] + layout.slot_lead
        times = first + (np.arange(length) - first) % length - starts[0]
        rows = np.arange(layout.antennas)[:, None] * (starts[-1] - starts[0])
        tones = np.angle(pilots[:, 1 % length] * pilots[:, 0].conj())
        estimator = Estimator(
            pilots * np.exp(-1j * tones * delay / _DELAY_GRID)[:, None],
            self._preamble(coded),
            method=self._method,
            reciprocal=self._reciprocal,
        )
        return times[:, None, :] + rows, estimator, PhaseNoiseFilter(estimator, layout.chip_samples)

    def _preamble(self, coded: bool) -> Real:
        states = tag_preamble(self._layout.tags, coded=coded)
        return self._off + np.vstack([states[:1]] * (self._layout.ambient_slots - 1) + [states])


class WhitenedSounder(Sounder):
    """A `Sounder` that measures the slots' disturbance, wherever they are long enough for that.

    Its `Sounding.received` is not in the form that a user's estimator takes.
    """

    def reset(self) -> None:
        self._estimators = lru_cache(maxsize=1)(self._estimator)

    def __call__(
        self, envelope: Complex, call: Call, delay: float, expected: Complex | None = None
    ) -> Sounding:
        layout, pilots = self._layout, self._pilots(call.slot_scale)
        length = pilots.shape[1]
        if length < fewest_samples(layout.antennas):
            return super().__call__(envelope, call, delay)
        estimator, preamble = self._estimators(call.slot_scale, call.coded)
        slots = envelope.reshape(len(envelope), layout.slots, -1).swapaxes(0, 1)
        windows = slots[:, :, layout.slot_lead : layout.slot_lead + length]
        estimate = estimator(windows, delay, expected)
        phase_noise = estimator.phase_variance / layout.chip_samples
        return Sounding(estimate, phase_noise, lambda: windows, pilots, preamble)

    def _estimator(self, scale: int, coded: bool) -> tuple[WhitenedSlotEstimator, Real]:
        layout = self._layout
        starts = np.array([layout.slot_start(slot, scale) for slot in range(layout.slots)])
        preamble = self._preamble(coded)
        return WhitenedSlotEstimator(
            self._pilots(scale),
            preamble,
            starts + float(layout.slot_lead),
            reciprocal=self._reciprocal,
        ), preamble
