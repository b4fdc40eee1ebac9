"""From the samples under a block's pilot beams to channel estimates."""

from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from dsp.arrays import Complex, Integers
from dsp.beacon.air2.layout import Layout2
from dsp.beacon.air2.messages import Setup
from dsp.beacon.messages import Call
from dsp.beacon.sounding import Sounder, Sounding
from dsp.channel.least_squares import Estimate, estimate_channels
from dsp.channel.pilots import twisted
from dsp.channel.preamble import tag_preamble
from dsp.channel.subcarriers import SubcarrierEstimator


class SubcarrierSounder(Sounder):
    """A `Sounder` for tags on subcarriers.

    Its `Sounding.received` holds the slots that the paper's preamble would have given, one sample
    for each beam. So an estimator that was written for slots works on these tags too.
    """

    _layout: Layout2

    def reset(self) -> None:
        self._estimators = cache(self._estimator)
        self._scale, self._one_by_one = 0, self._off + tag_preamble(self._layout.tags)
        self._last: SubcarrierEstimator | None = None

    def note_thermal_noise(self, variance: float) -> None:
        if self._last:
            self._last.note_thermal_noise(variance)

    def steady_parts(self, samples: Complex, call: Call) -> Complex:
        return self._windows(samples[:, self.span(call)], call)

    def __call__(
        self, envelope: Complex, call: Call, delay: float, expected: Complex | None = None
    ) -> Sounding:
        if call.slot_scale != self._scale:
            self._scale = call.slot_scale
            self._estimators.cache_clear()
        pilot_set = self._layout.pilot_set(call)
        layout, estimator = self._layout, self._estimators(call.slot_scale, pilot_set)
        if self._last:
            estimator.delay_votes = self._last.delay_votes
        self._last, setup = estimator, layout.setup(call.slot_scale)
        used = _subcarriers(setup, call.serial)
        estimate = estimator(self._windows(envelope, call), used, delay, expected)
        preamble, pilots = self._one_by_one, estimator.pilots
        received = partial(_as_slots, estimate, pilots)
        if self._method == "paper":
            printed = estimate_channels(
                received(), pilots, preamble, method="paper", reciprocal=self._reciprocal
            )
            estimate = replace(
                estimate, channels=printed.channels, forward=printed.forward,
                matrices=printed.matrices,
            )  # fmt: skip
        phase_noise = estimator.phase_variance / layout.chip_samples
        return Sounding(estimate, phase_noise, received, pilots, preamble, phase_removed=True)

    def _windows(self, slots: Complex, call: Call) -> Complex:
        layout, lead = self._layout, self._layout.slot_lead
        beams = slots.reshape(len(slots), layout.slots, -1).swapaxes(0, 1)
        return beams[:, :, lead : lead + layout.window(call.slot_scale)]

    def _estimator(self, scale: int, pilot_set: int) -> SubcarrierEstimator:
        layout, setup = self._layout, self._layout.setup(scale)
        starts = np.arange(layout.slots) * (setup.period + layout.slot_guard) + layout.slot_lead
        return SubcarrierEstimator(
            twisted(self._pilots(scale), pilot_set),
            np.array([setup.cycles(index) for index in range(setup.last_subcarrier + 1)]),
            setup.period,
            starts.astype(float),
            tags=layout.tags,
            lateness=layout.lateness,
            reciprocal=self._reciprocal,
        )


@lru_cache(maxsize=64)
def _subcarriers(setup: Setup, serial: int) -> Integers:
    return np.array([setup.subcarrier(tag, serial) for tag in range(setup.last_tag + 1)])


def _as_slots(estimate: Estimate, pilots: Complex) -> Complex:
    ambient = estimate.ambient[None]
    return np.concatenate((ambient, ambient + estimate.matrices)) @ pilots
