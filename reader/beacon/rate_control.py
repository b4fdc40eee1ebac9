"""The outer loop on the rates: correct each tag's predicted SINR by how it has really fared."""

import math
from itertools import pairwise

import numpy as np

from dsp.arrays import Real
from dsp.beacon.airtime import Frame, fastest, needed_sinr, relative_need
from dsp.beacon.layout import Layout
from dsp.design.detectors import detect_unchecked
from reader.beacon.channel_state import ChannelState
from reader.beacon.receiver import Reception

# Amplitudes. A loss costs 1.5 dB and twelve clean turns win it back, down to -13 dB.
_MARGIN_FLOOR, _MARGIN_RECOVERY, _MARGIN_CUT = 0.22, 1.015, 0.84
# Where the SINR is followed, a margin only covers what that misses. So it also fades, and is not
# cut again for frames that were designed before the last cut.
_MARGIN_MEMORY, _WAIT_BLOCKS = 0.96, 1
_BIAS_SMOOTHING = 0.25  # a design takes about four blocks to show its result
_BIAS_RANGE = (math.log(0.1), math.log(2.5))  # of the measured SINR over the predicted
_MOST_ERROR = math.log(4)  # that one turn counts
_UNHEARD_SINR = 1.0  # at about which the demodulator no longer finds a burst
_EXPLAINS = 0.7  # of the needed SINR, below which packets are expected to fail
_PLENTY = 3.0  # times the needed SINR; beyond it, no error of the prediction matters
# Bit errors are taken as Q(this * sqrt(SINR / needed SINR)): 1 packet in 200 fails as planned.
_DEVIATIONS = 4.0
_PACKET_OVERHEAD_BITS = 40


class RateControl:
    """Holds `credits`, (M,), by which the design multiplies each tag's SINR.

    They must not scale the channels. A tag that has lost packets would then seem to disturb the
    others less, and two tags with the same channel would seem easy to cancel from each other.

    `follows_sinr` also corrects by the measured SINR, and not only by lost packets.
    """

    def __init__(self, layout: Layout, slowest_step: int, *, follows_sinr: bool) -> None:
        self._slowest, self._follows = slowest_step, follows_sinr
        self._needed = needed_sinr(layout)
        self._margins, self._log_bias = [1.0] * layout.tags, [0.0] * layout.tags
        self._waits, self._silences = [0] * layout.tags, [0] * layout.tags
        self.credits = np.ones(layout.tags)

    def note(self, frame: Frame, reception: Reception) -> None:
        """Take in how the tags fared under `frame`."""
        steps: dict[int, int] = {}
        for turn in frame.turns:
            steps.update(zip(turn.tags, turn.steps, strict=True))
        for tag, step in steps.items():
            designed, measured = reception.sinr.get(tag, (0.0, 0.0))
            # One silence may be a missed plan. More may mean that f has a null on the tag.
            self._silences[tag] = self._silences[tag] + 1 if tag in reception.silent else 0
            if self._follows and designed > 0 and self._silences[tag] != 1:
                heard = _UNHEARD_SINR if math.isnan(measured) else measured
                # Two tags that are mistaken for each other fit the samples well, and both fail.
                self._follow(
                    tag, designed, min(heard, designed) if reception.failed[tag] else heard
                )
            # A loss that the measured SINR explains is already corrected for.
            explained = self._follows and not measured > _EXPLAINS * self._needed
            failed, margin = reception.failed[tag], self._margins[tag]
            self._waits[tag] -= 1
            if self._follows:
                margin **= _MARGIN_MEMORY
            if not failed:
                margin = min(1.0, margin * _MARGIN_RECOVERY)
            elif step != self._slowest and not explained and self._waits[tag] < 0:
                # At the slowest step, no margin can help.
                margin *= _MARGIN_CUT ** (min(failed / 3, 1) if self._follows else 1)
                self._waits[tag] = _WAIT_BLOCKS * self._follows
            self._margins[tag] = max(_MARGIN_FLOOR, margin)
            self.credits[tag] = self._margins[tag] ** 2 * math.exp(self._log_bias[tag])

    def _follow(self, tag: int, designed: float, measured: float) -> None:
        bias, plenty = self._log_bias[tag], _PLENTY * self._needed
        error = math.log(max(min(measured, plenty), 1e-3) / min(designed * math.exp(bias), plenty))
        bias += _BIAS_SMOOTHING * min(max(error, -_MOST_ERROR), _MOST_ERROR)
        self._log_bias[tag] = min(max(bias, _BIAS_RANGE[0]), _BIAS_RANGE[1])


def expected_bytes(
    frame: Frame, layout: Layout, state: ChannelState, detector: str, after_blocks: float,
    credits: Real | None = None,
) -> Real:  # fmt: skip
    """Return the bytes of good packets that each tag should get through under `frame`, (M,)."""
    delivered, needed = [0.0] * layout.tags, needed_sinr(layout)
    bits = 8 * layout.payload_bytes + _PACKET_OVERHEAD_BITS
    spans = pairwise(layout.turn_edges(frame.call, frame.turns))
    for turn, precoder, (start, stop) in zip(frame.turns, frame.precoders, spans, strict=True):
        quickest = fastest(turn.steps)
        needs = [relative_need(step, quickest) for step in turn.steps]
        problem = state.problem(quickest, credits, after_blocks)
        found = detect_unchecked(problem, precoder, np.array(turn.tags), detector, np.array(needs))
        for tag, step, sinr, need in zip(*turn[1:], found.sinr.tolist(), needs, strict=True):
            errors = 0.5 * math.erfc(_DEVIATIONS * math.sqrt(max(sinr / need / needed, 0) / 2))
            delivered[tag] += layout.burst_bytes(stop - start, step) * (1 - errors) ** bits
    return np.array(delivered)
