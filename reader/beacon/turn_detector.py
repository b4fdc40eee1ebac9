"""Subtract the ambient from a turn, and read it with the cheapest detector that is good enough."""

import math

import numpy as np

from dsp.arrays import Complex, Real
from dsp.beacon.airtime import SHORT_CHIP_MARGIN, needed_sinr
from dsp.beacon.ambient import blank_impulses, drift_windows, subtract_ambient
from dsp.beacon.bands import Bands
from dsp.beacon.conditioning import Conditioner
from dsp.beacon.disturbance import Disturbance
from dsp.beacon.layout import Layout
from dsp.beacon.separation import Bursts, Expected, separate
from dsp.beacon.whitened_detector import WhitenedDetector
from hw_configs.model.scheme import SchemeSettings

MOST_WHITENED_ANTENNAS = 8  # the work grows with N^2, and a band needs bins in proportion to N
_LEAST_SAMPLES, _LEAST_SAMPLES_PER_ANTENNA = 512, 128  # of a turn, to measure a covariance on
_LEAST_CHIP_SAMPLES = 2  # a shorter chip's spectrum is aliased, which the equaliser does not model
_HIGHEST = 0.24  # cycles a sample: the main lobe of the usual fastest chip, short of the DC offset
# One G is good enough for a tag that has twice the planned SINR with it, or loses under 1.5 dB.
_CLEAR, _NEARLY = 2.0, 0.7
_PROVEN = 0.9  # the same, for a burst so long that its CRCs show what the other detector would add
_MOST_GAIN = 4.0  # of the bands over one G, that the rates may rely on
_DOUBTFUL = 0.75  # of the planned SINR. Below it, one long burst in 50 has a wrong bit.
_COMPARE_BLOCKS = 16  # the detectors are compared, and the disturbance measured, this often
_MEASURE_BLOCKS = 2  # the same, for the disturbance alone, while the bands are in use anyway


class TurnDetector:
    """Reads turns with `WhitenedDetector` where the scheme allows it, or else with one G.

    One G takes half of the work, so it is also used for as long as it does nearly as well.

    Attributes:
        disturbance: What the block at hand has shown of it, if anything.
        carrier_offset: By which the ambient still turned in that block, in cycles a sample.
        equalised: Whether the last turn was read band by band.
    """

    def __init__(
        self, scheme: SchemeSettings, layout: Layout, conditioner: Conditioner, *, may_whiten: bool
    ) -> None:
        self._scheme, self._layout, self._conditioner = scheme, layout, conditioner
        linear = scheme.robust and scheme.widely_linear and scheme.detector == "mmse"
        self._whitens = (
            may_whiten and scheme.whitening and linear and layout.antennas <= MOST_WHITENED_ANTENNAS
        )
        self._least_samples = max(_LEAST_SAMPLES, _LEAST_SAMPLES_PER_ANTENNA * layout.antennas)
        self._highest = min(0.5, _HIGHEST * max(1, 4 / layout.chip_samples))
        self._planned, self._flat_suffices = needed_sinr(layout), False
        self._gains = [1.0] * layout.tags  # by which the bands last raised each tag's SINR
        self._block = self._measure_at = self._compare_at = 0
        self._compared = -_COMPARE_BLOCKS

    def begin(self, samples: Complex, ambient: Complex) -> None:
        """Start on a block, (N, n), whose slots showed this ambient, (N, N)."""
        self._samples, self._ambient, self._block = samples, ambient, self._block + 1
        self._compare_at = self._compared + _COMPARE_BLOCKS
        self.disturbance: Disturbance | None = None
        self.carrier_offset = 0.0

    def listen(self, span: range, precoder: Complex) -> None:
        """Take in a stretch of carrier in which no tag speaks."""
        parts, _ = self._without_ambient(span, 0)
        if self._whitens:
            self._note(self._bands(parts), precoder, span)

    def __call__(
        self, span: range, precoder: Complex, tags: list[int], expected: Expected, detector: Complex
    ) -> tuple[Bursts, list[float]]:
        """Decode one turn. `detector` is the G, (N, K), of the design's model.

        Also returns the SINRs that the rates may rely on. The bands step in whenever one G loses a
        packet, so these are credited with what the bands gained when the two were last compared.
        """
        whitens = self._whitens and len(span) >= self._least_samples
        whitens = whitens and min(expected.chip_samples.tolist()) >= _LEAST_CHIP_SAMPLES
        comparing, flat, self.equalised = self._block >= self._compare_at, None, False
        if not whitens or comparing or self._flat_suffices:
            flat = self._with_one_filter(span, expected, detector)
            if not whitens:
                return flat, flat.sinr.tolist()
            pairs = zip(tags, flat.sinr.tolist(), strict=True)
            credited = [self._gains[tag] * sinr for tag, sinr in pairs]
            if not comparing and not self._is_doubtful(flat, credited, expected):
                return flat, credited
        bursts = self._band_by_band(span, precoder, expected)
        if flat is not None:
            self._compare(tags, flat, bursts, expected)
        # Filters from the samples' own covariance can mistake two like tags for each other.
        if all(bursts.present.tolist()) and sum(map(bool, lost := _failures(bursts, expected))) > 1:
            flat = flat or self._with_one_filter(span, expected, detector)
            if flat.present.all() and sum(_failures(flat, expected)) < sum(lost):
                bursts = flat
        self.equalised = bursts is not flat
        return bursts, bursts.sinr.tolist()

    def _compare(self, tags: list[int], flat: Bursts, banded: Bursts, expected: Expected) -> None:
        """Decide whether one G will do for the next blocks."""
        suffices, clean = True, not any(_failures(flat, expected))
        columns = flat.sinr.tolist(), banded.sinr.tolist(), expected.bits.tolist()
        for tag, own, best, bits in zip(tags, *columns, strict=True):
            proven = clean and bits >= expected.proof_bits
            self._gains[tag] = min(best / own, _MOST_GAIN) if proven and best > own > 0 else 1.0
            # The SINR of a tag that was not heard is NaN, which fails every comparison.
            enough = min((_PROVEN if proven else _CLEAR) * self._planned, _NEARLY * best)
            suffices &= math.isnan(best) or own > enough
        self._flat_suffices = suffices and (self._flat_suffices or self._compared < self._block)
        self._compared = self._block

    def _is_doubtful(self, bursts: Bursts, credited: list[float], expected: Expected) -> bool:
        columns = bursts.sinr.tolist(), credited, expected.chip_samples.tolist()
        for sinr, relied_on, chip in zip(*columns, strict=True):
            # A tag must not lose its short chip on an old comparison.
            least = SHORT_CHIP_MARGIN * (chip < self._layout.chip_samples)
            if not (sinr > _DOUBTFUL * self._planned and relied_on > least * self._planned):
                return True
        return any(_failures(bursts, expected))

    def _with_one_filter(self, span: range, expected: Expected, detector: Complex) -> Bursts:
        scheme = self._scheme
        parts, windows = self._without_ambient(span, max(expected.chip_samples.tolist()))
        return separate(
            parts, self._layout, expected, detector, windows=windows, cancel=scheme.cancellation,
            refit=scheme.data_aided, real_symbols=scheme.widely_linear,
        )  # fmt: skip

    def _band_by_band(self, span: range, precoder: Complex, expected: Expected) -> Bursts:
        parts, windows = self._without_ambient(span, max(expected.chip_samples.tolist()))
        whitened = WhitenedDetector(
            self._bands(parts), self._layout, windows, refit=self._scheme.data_aided
        )
        bursts = whitened.separate(expected, self._planned, cancel=self._scheme.cancellation)
        # A tag that was not decoded is still in the samples, and is no disturbance to itself.
        if self._block >= self._measure_at and len(set(bursts.present.tolist())) == 1:
            self._note(whitened.bands, precoder, span)
        return bursts

    def _without_ambient(self, span: range, slowest_chip_samples: float) -> tuple[Real, int]:
        """Return a stretch of carrier less its ambient, and in how many windows that was measured.

        The filters' ringing at both ends is cut off.
        """
        margin = self._layout.settle_samples
        parts = self._conditioner.stacked(self._samples, span.start + margin, span.stop - margin)
        windows = drift_windows(parts.shape[1], slowest_chip_samples)
        turning = subtract_ambient(parts, windows)
        self.carrier_offset = self.carrier_offset or turning
        return parts, windows

    def _bands(self, parts: Real) -> Bands:
        layout = self._layout
        blank_impulses(parts)
        taper = min(layout.turn_guard - layout.settle_samples, parts.shape[1] // 4)
        return Bands(parts, self._highest, taper)

    def _note(self, bands: Bands, precoder: Complex, span: range) -> None:
        # The first turn is the longest.
        if self.disturbance is None and np.isfinite(covariances := bands.covariances()).all():
            margin = self._layout.settle_samples
            inner = range(span.start + margin, span.stop - margin)
            self.disturbance = Disturbance(bands, covariances, self._ambient, precoder, inner)
            self._measure_at = self._block + _MEASURE_BLOCKS


def _failures(bursts: Bursts, expected: Expected) -> list[int]:
    """Return how many packets each tag would lose."""
    data, width = bursts.data.tobytes(), bursts.data.shape[1]
    return [
        expected.failures(k, data[k * width : k * width + bits // 8])
        for k, bits in enumerate(expected.bits.tolist())
    ]
