"""Subtract the ambient from a turn, and read it with the cheapest detector that is good enough."""

import numpy as np

from dsp.arrays import Complex, Real
from dsp.beacon.airtime import needed_sinr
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
_DOUBTFUL = 0.75  # of the planned SINR. Below it, one long burst in 50 has a wrong bit.
_COMPARE_BLOCKS = 16  # the detectors are compared, and the disturbance measured, this often
_MEASURE_BLOCKS = 2  # the same, for the disturbance alone, while the bands are in use anyway


class TurnDetector:
    """Reads turns with `WhitenedDetector` where the scheme allows it, or else with one G.

    One G takes a quarter of the work, so it is also used for as long as it does nearly as well.

    Attributes:
        disturbance: What the block at hand has shown of it, if anything.
        carrier_offset: By which the ambient still turned in that block, in cycles a sample.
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
        self, span: range, precoder: Complex, expected: Expected, detector: Complex
    ) -> Bursts:
        """Decode one turn. `detector` is the G, (N, K), of the design's model."""
        whitens = self._whitens and len(span) >= self._least_samples
        whitens = whitens and expected.chip_samples.min() >= _LEAST_CHIP_SAMPLES
        comparing, flat = self._block >= self._compare_at, None
        if not whitens or comparing or self._flat_suffices:
            flat = self._with_one_filter(span, expected, detector)
            if not whitens or not (comparing or self._is_doubtful(flat, expected)):
                return flat
        bursts = self._band_by_band(span, precoder, expected)
        if flat is not None:
            # NaN, for a tag that was not heard, fails every comparison.
            enough = np.minimum(_CLEAR * self._planned, _NEARLY * bursts.sinr)
            suffices = bool((flat.sinr > enough)[bursts.present].all())
            self._flat_suffices = suffices and (self._flat_suffices or self._compared < self._block)
            self._compared = self._block
        # Filters from the samples' own covariance can mistake two like tags for each other.
        if bursts.present.all() and np.count_nonzero(lost := _failures(bursts, expected)) > 1:
            flat = flat or self._with_one_filter(span, expected, detector)
            if flat.present.all() and sum(_failures(flat, expected)) < sum(lost):
                return flat
        return bursts

    def _is_doubtful(self, bursts: Bursts, expected: Expected) -> bool:
        clear = (bursts.sinr > _DOUBTFUL * self._planned).all()
        return not clear or any(_failures(bursts, expected))

    def _with_one_filter(self, span: range, expected: Expected, detector: Complex) -> Bursts:
        scheme = self._scheme
        parts, windows = self._without_ambient(span, float(expected.chip_samples.max()))
        return separate(
            parts, self._layout, expected, detector, windows=windows, cancel=scheme.cancellation,
            refit=scheme.data_aided, real_symbols=scheme.widely_linear,
        )  # fmt: skip

    def _band_by_band(self, span: range, precoder: Complex, expected: Expected) -> Bursts:
        parts, windows = self._without_ambient(span, float(expected.chip_samples.max()))
        whitened = WhitenedDetector(
            self._bands(parts), self._layout, windows, refit=self._scheme.data_aided
        )
        bursts = whitened.separate(expected, self._planned, cancel=self._scheme.cancellation)
        # A tag that was not decoded is still in the samples, and is no disturbance to itself.
        if self._block >= self._measure_at and (bursts.present.all() or not bursts.present.any()):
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
    sizes = (expected.bits // 8).tolist()
    return [expected.failures(k, bursts.data[k, :size].tobytes()) for k, size in enumerate(sizes)]
