"""Hearing commands, as a tag does: envelope -> edges -> frames.

`CommandListener` does both steps; `EdgeDetector` and `PieDecoder` do one each. All three are
streaming, and give the same result however their input is cut into pieces. Times are seconds from
the start of the first sample fed. They accept more than the standard allows, as real readers
stray; a `Frame` carries the measured timing for whoever wants to be strict.
"""

import math
from dataclasses import dataclass

import numpy as np

from dsp.arrays import Bits, Real
from dsp.gen2.commands import Command, Query, parse_command
from dsp.gen2.link import Uplink, clock_tolerance
from dsp.jit import kernel, subroutine

_SMOOTHING_S = 0.7e-6
_MIDDLE = 0.55  # of the carrier: half way down a pulse of the usual 90 % depth
_LOW, _HIGH = 0.46, 0.72  # an edge counts once it has passed these
_FOLLOW_S = 10e-6  # how fast the carrier's level is followed
_HOLD_S = 30e-6  # a dip longer than this is no pulse, but a new level
_DELIMITER_S = (6e-6, 30e-6)
_TARI_S = (4e-6, 50e-6)
_MAX_BITS = 4400  # a BlockWrite of 255 words fits
_REJECT, _WAIT = 0, -1


@dataclass(frozen=True, eq=False)
class Frame:
    """One transmission of the reader, as heard."""

    start_s: float
    """The delimiter's falling edge, from which T2 is judged."""
    end_s: float
    """The last rising edge, from which T1 counts."""
    delimiter_s: float
    tari_s: float
    rtcal_s: float
    trcal_s: float | None
    """None if the frame began with a frame-sync, not a preamble."""
    bits: Bits
    command: Command | None
    """None if the bits spell no known command, or a Query came without TRcal."""
    crc_ok: bool | None
    """None if there is no CRC to check."""

    @property
    def valid(self) -> bool:
        """Whether a tag would act on it: a known command whose CRC, if it has one, holds."""
        return self.command is not None and self.crc_ok is not False

    @property
    def sure(self) -> bool:
        """Whether it is valid and so long that noise cannot have spelt it."""
        return self.valid and len(self.bits) >= 18

    @property
    def uplink(self) -> Uplink | None:
        """The replies that a valid Query asks for; None for any other frame."""
        if not (isinstance(self.command, Query) and self.crc_ok and self.trcal_s):
            return None
        ratio = self.command.divide_ratio
        blf_hz = ratio / self.trcal_s
        return Uplink(blf_hz, self.command.code, self.rtcal_s, clock_tolerance(blf_hz, ratio))


class EdgeDetector:
    """Finds where an envelope of any scale is half way between the carrier and a pulse."""

    def __init__(self, sample_rate_hz: float) -> None:
        if not 0 < sample_rate_hz < math.inf:
            raise ValueError(f"the sample rate must be positive, not {sample_rate_hz}")
        self._rate_hz = float(sample_rate_hz)
        self._gain = 1 - math.exp(-1 / (_SMOOTHING_S * sample_rate_hz))
        self._delay = (1 - self._gain) / self._gain
        self._state = np.zeros(7)

    def feed(self, envelope: Real) -> tuple[Real, float]:
        """Take the next amplitudes (samples,). Return new edges, and up to when all are known.

        Over all calls the edges alternate, and the first is a fall.
        """
        envelope = np.require(envelope, np.float32, ("C", "W"))
        edges = np.empty(len(envelope))
        count, settled = _find_crossings(envelope, self._rate_hz, self._gain, self._state, edges)
        times = (edges[:count] - self._delay) / self._rate_hz
        return times, (settled - self._delay) / self._rate_hz


class PieDecoder:
    """Turns the carrier's edges into frames."""

    def __init__(self) -> None:
        self._edges: Real = np.empty(0)
        self._bits = np.empty(_MAX_BITS, np.uint8)

    @property
    def undecided_s(self) -> float:
        """The time of the earliest edge that may yet turn out to be part of a frame."""
        return float(self._edges[0]) if len(self._edges) else math.inf

    def feed(self, edges_s: Real, now_s: float) -> list[Frame]:
        """Take the edges up to `now_s`, which over all calls go fall, rise, fall and so on.

        A frame is returned once the carrier has stayed up for 0.7 RTcal after it, which is
        before the nominal T1.
        """
        edges = np.concatenate((self._edges, edges_s), dtype=float)
        frames: list[Frame] = []
        first = 0
        while True:
            first, last, count = _next_frame(edges, first, float(now_s), self._bits)
            if count == _WAIT:
                self._edges = edges[first:]
                return frames
            frames.append(_frame(edges[first : last + 1], self._bits[:count].copy()))
            first = last + 1


class CommandListener:
    """Turns an envelope into frames."""

    def __init__(self, sample_rate_hz: float) -> None:
        self._detector, self._decoder = EdgeDetector(sample_rate_hz), PieDecoder()

    def feed(self, envelope: Real) -> list[Frame]:
        """Take the next amplitudes (samples,), and return the frames that they complete."""
        return self._decoder.feed(*self._detector.feed(envelope))


def _frame(edges: Real, bits: Bits) -> Frame:
    start, delimiter, _, data0, _, rtcal, _, following = edges[:8].tolist()
    trcal_s = following - rtcal if len(edges) // 2 - len(bits) == 4 else None
    command, crc_ok = parse_command(bits)
    if isinstance(command, Query) and trcal_s is None:
        command, crc_ok = None, None
    return Frame(
        start, float(edges[-1]), delimiter - start, data0 - delimiter, rtcal - data0, trcal_s,
        bits, command, crc_ok,
    )  # fmt: skip


@kernel
def _find_crossings(
    envelope: Real, rate_hz: float, gain: float, state: Real, edges: Real
) -> tuple[int, float]:
    """Slice with hysteresis, but time each edge where it crossed the middle. In samples."""
    index, smooth, level, dip = state[0], state[1], state[2], state[3]
    margin, crossing, low = state[4], state[5], state[6] > 0.0
    follow, hold = min(1.0 / (_FOLLOW_S * rate_hz), 0.5), _HOLD_S * rate_hz
    count = 0
    for value in envelope:
        if abs(value) < math.inf:
            smooth += gain * (value - smooth)
        dip = 0.0 if smooth > 0.8 * level else dip + 1.0
        if dip == 0.0 or dip > hold:
            level = max(level + follow * (smooth - level), 0.7 * smooth)
        before, margin = margin, smooth - _MIDDLE * level
        if (before < 0.0) != (margin < 0.0):
            crossing = index - 0.5 + before / (before - margin)
        if smooth > _HIGH * level if low else smooth < _LOW * level:
            edges[count] = crossing
            count += 1
            low = not low
        index += 1.0
    state[0], state[1], state[2], state[3] = index, smooth, level, dip
    state[4], state[5], state[6] = margin, crossing, low
    return count, index - 0.5 if low == (margin < 0.0) else crossing


@kernel
def _next_frame(edges: Real, first: int, now: float, bits: Bits) -> tuple[int, int, int]:
    """Return the next frame's first edge, last edge and bit count, or where to resume and _WAIT."""
    while first + 6 <= len(edges):
        delimiter, tari = edges[first + 1] - edges[first], edges[first + 3] - edges[first + 1]
        rtcal = edges[first + 5] - edges[first + 3]
        if (
            _DELIMITER_S[0] <= delimiter <= _DELIMITER_S[1]
            and _TARI_S[0] <= tari <= _TARI_S[1]
            and 2.15 * tari <= rtcal <= 4.2 * tari
            and edges[first + 5] - edges[first + 4] < tari
        ):
            last, count = _read_symbols(edges, first + 5, rtcal, now, bits)
            if count != _REJECT:
                return first, last, count
        first += 2
    return first, first, _WAIT


@subroutine
def _read_symbols(edges: Real, rise: int, rtcal: float, now: float, bits: Bits) -> tuple[int, int]:
    """Read on from RTcal's rising edge. Return the last edge and the count, _WAIT or _REJECT."""
    count, opening, pulse = 0, True, edges[rise] - edges[rise - 1]
    while count < len(bits):
        fall = edges[rise + 1] if rise + 1 < len(edges) else now
        if fall - edges[rise] > (4.0 if opening else 0.7) * rtcal:
            return rise, count if count >= 4 else _REJECT
        following = edges[rise + 2] if rise + 2 < len(edges) else max(now, fall)
        if following - fall > 0.4 * rtcal:
            return rise, _REJECT
        if rise + 2 >= len(edges):
            return rise, _WAIT
        symbol = (following - edges[rise]) / rtcal
        if abs(following - fall - pulse) > 0.17 * rtcal:
            return rise, _REJECT
        if 0.22 < symbol < 0.85:
            bits[count] = symbol > 0.5
            count += 1
        elif not (opening and symbol > 1.0):
            return rise, _REJECT
        rise, opening = rise + 2, False
    return rise, _REJECT
