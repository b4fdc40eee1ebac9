"""What a slot holds: nothing, one reply or a collision.

    samples[n](t) = leakage[n] * (1 + j phase(t)) + sum_k channel_k[n] * (2 chip_k(t) - 1) + noise

A tag moves the antennas' real and imaginary parts, the 2 N *rows*, along one direction. Once the
rows are whitened against a stretch of bare carrier, each direction that stands out is a tag.
"""

import math
from enum import StrEnum
from functools import cached_property
from itertools import pairwise

import numpy as np

from dsp.arrays import Complex, Real
from dsp.gen2.link import CLOCK_WANDER, Uplink
from dsp.linecode.demodulator import Burst, demodulate, render

_SAMPLES_PER_CHIP = 4  # more are averaged down, to between this and twice this
_QUIET_CELLS = 100
_MARGIN = 2.0  # over white noise's largest direction; a converter's rounding is not steady
_PURITY = 1e-3  # a tag shows this much of its power in other directions
_QUADRATURE = 0.02  # and this much a quarter of a cycle from its own


class SlotClass(StrEnum):
    EMPTY = "empty"
    SINGLE = "single"
    COLLIDED = "collided"


def quiet_s(uplink: Uplink) -> float:
    """Return how much bare carrier a `Background` needs."""
    return max(_QUIET_CELLS * _cell_chips(uplink) * uplink.chip_s, 1.5e-3)


def listening_s(uplink: Uplink) -> float:
    """Return the time after a command from which a slot's samples are used."""
    return uplink.t1_s - uplink.t1_tolerance_s - 2 * uplink.chip_s


class Background:
    """The noise at a link's chip rate, from `quiet` (N, n): a steady carrier and no reply."""

    def __init__(self, quiet: Complex, sample_rate_hz: float, uplink: Uplink) -> None:
        self.sample_rate_hz, self.uplink = sample_rate_hz, uplink
        self.step = max(int(uplink.chip_s * sample_rate_hz / _SAMPLES_PER_CHIP), 1)
        self.chip = uplink.chip_s * sample_rate_hz / self.step  # in samples of the rows
        if quiet.ndim != 2 or quiet.shape[1] < 0.9 * quiet_s(uplink) * sample_rate_hz:
            raise ValueError(f"the noise needs {quiet_s(uplink):g} s of (antennas, samples)")
        self.leakage, rows = self._rows(quiet)
        covariance = self.covariance(rows)
        powers, directions = np.linalg.eigh(covariance)
        carrier = float(np.vdot(self.leakage, self.leakage).real)
        floor = max(float(powers[(len(powers) - 1) // 2]), 1e-12 * carrier, 1e-24)
        self._whitener = (directions / np.sqrt(np.maximum(powers, floor))).T
        turning = as_real(1j * self.leakage)
        excess = max(float(turning @ covariance @ turning) - floor * carrier, 0.0)
        self.noise = 2 * floor
        """The variance of one antenna's mean over a chip, without phase noise."""
        self.sample_noise = self.noise * self.chip * self.step
        self.phase_noise = excess / max(carrier**2, 1e-60)
        """The variance of the carrier's mean phase over a chip, in rad^2."""

    def slot(self, samples: Complex, command_end: float) -> "Slot":
        """Look at `samples` (N, n), in which a command ended at the position `command_end`.

        That may be negative. The samples must be finite and stop before the next command.
        """
        first = max(int(command_end + listening_s(self.uplink) * self.sample_rate_hz), 0)
        leakage, rows = self._rows(samples[:, first:])
        whitener = self._whitener @ as_real_matrix(_turn(leakage, self.leakage))
        start = (command_end + self.uplink.t1_s * self.sample_rate_hz - first) / self.step
        return Slot(self, whitener @ rows, whitener, leakage, start)

    def covariance(self, rows: Real) -> Real:
        """Return the rows' covariance in the line code's band, scaled to one chip's mean."""
        chips = _cell_chips(self.uplink)
        edges = np.rint(np.arange(chips + 1) * self.chip).astype(int).tolist()
        sums, count, stride = np.cumsum(rows, axis=1), rows.shape[1] - edges[-1], edges[-1] // 5 | 1
        # A chip's ends are rounded to whole samples, so each is divided by its own length.
        cells = np.zeros((len(rows), len(range(0, count, stride))))
        for k, (early, late) in enumerate(pairwise(edges)):
            level = sums[:, late : late + count : stride] - sums[:, early : early + count : stride]
            cells += level * ((-1) ** k / (late - early))
        return cells @ cells.T / (chips * cells.shape[1])

    def _rows(self, samples: Complex) -> tuple[Complex, Real]:
        count = samples.shape[1] // self.step
        means = samples[:, : count * self.step].astype(complex)
        if self.step > 1:
            means = means.reshape(len(samples), count, self.step) @ np.full(
                self.step, 1 / self.step
            )
        leakage = means.mean(axis=1)
        return leakage, as_real(means - leakage[:, None])


class Slot:
    """The whitened samples after one command. Get one from `Background.slot`.

    Attributes:
        rows: (2 N, n), in which noise has unit variance over a chip.
        whitener: (2 N, 2 N), from real parts stacked on imaginary parts to `rows`.
        leakage: (N,), the samples' mean.
        start: Where in `rows` a reply should begin.
    """

    def __init__(
        self,
        background: Background,
        rows: Real,
        whitener: Real,
        leakage: Complex,
        start: float,
    ) -> None:
        self.rows, self.whitener, self.leakage, self.start = rows, whitener, leakage, start
        self.background, self.uplink, self.chip = background, background.uplink, background.chip
        self.start_tolerance = self.uplink.t1_tolerance_s / self.uplink.chip_s * self.chip
        self.directions, self.rank = self.standing_out(rows)

    def standing_out(self, rows: Real) -> tuple[Real, int]:
        """Return the directions of `rows` as rows, strongest first, and how many exceed noise."""
        covariance = self.background.covariance(rows)
        powers, directions = np.linalg.eigh(covariance)
        cells = 2 * rows.shape[1] / (self.chip * _cell_chips(self.uplink))
        limit = _MARGIN * (1 + (math.sqrt(len(rows)) + 2) / math.sqrt(cells)) ** 2
        rank = int((powers > max(limit, _PURITY * powers[-1])).sum())
        if rank > 1:
            # Filters that are lopsided about the carrier show each edge in quadrature too.
            quarter = as_real_matrix(1j * np.eye(len(rows) // 2))
            turn = self.whitener @ quarter @ np.linalg.inv(self.whitener)
            allowed = limit * np.eye(len(rows)) + _QUADRATURE * turn @ covariance @ turn.T
            rank = min(rank, max(int((np.linalg.eigvalsh(covariance - allowed) > 0).sum()), 1))
        return directions.T[::-1], rank

    @cached_property
    def strongest(self) -> Burst:
        """The first 16 bits along the strongest direction."""
        return self.read(self.directions[0] @ self.rows)

    @property
    def occupied(self) -> bool:
        """Whether any tag answered. Noise passes for one less than 3 times in 10,000."""
        return self.rank > 0 or self.strongest.present

    def read(self, stream: Real, bits: int = 16, like: Burst | None = None) -> Burst:
        """Demodulate a combination of the rows. `like` is an earlier reading of the same reply."""
        if like is None:
            return demodulate(
                stream, self.uplink.code, bits, self.chip, start=self.start,
                start_tolerance=self.start_tolerance + self.chip / 4,
                clock_tolerance=self.uplink.tolerance + CLOCK_WANDER,
            )  # fmt: skip
        return demodulate(
            stream, self.uplink.code, bits, max(like.samples_per_chip, 1.0),
            start=like.start_sample, start_tolerance=self.chip, clock_tolerance=2 * CLOCK_WANDER,
        )  # fmt: skip

    def waveform(self, burst: Burst) -> Real:
        """Return the burst as -1 and 1 over the length of the rows."""
        shares = np.empty(self.rows.shape[1], np.float32)
        render(burst.chips, burst.edges, shares)
        return 2.0 * shares - 1

    def fit(self, bursts: list[Burst]) -> tuple[Real, Real]:
        """Fit the bursts and a drift together. Return their half steps (K, 2 N) and the rest."""
        ramp = np.linspace(-1, 1, self.rows.shape[1])
        model = np.array([*map(self.waveform, bursts), ramp, np.ones_like(ramp)])
        gram = model @ model.T + 1e-9 * np.eye(len(model))
        steps = np.linalg.solve(gram, model @ self.rows.T)
        return steps[:-2], self.rows - steps.T @ model

    def channel(self, step: Real) -> Complex:
        """Turn a half step of the rows, (2 N,), into one of the antennas, (N,)."""
        real, imag = np.linalg.solve(self.whitener, step).reshape(2, -1)
        return real + 1j * imag

    def time_s(self, position: float) -> float:
        """Turn a position in the rows into the time since the command's end."""
        return float(self.uplink.t1_s + (position - self.start) / self.chip * self.uplink.chip_s)

    def blf_hz(self, burst: Burst) -> float:
        """Return the link frequency at which the burst was sent."""
        return self.uplink.blf_hz * self.chip / burst.samples_per_chip


def as_real(values: Complex) -> Real:
    """Stack the real parts on the imaginary parts."""
    return np.concatenate((values.real, values.imag))


def as_real_matrix(matrix: Complex) -> Real:
    """Return the real matrix that does to `as_real(x)` what `matrix` does to x."""
    return np.concatenate((as_real(matrix), as_real(1j * matrix)), axis=1)


def _cell_chips(uplink: Uplink) -> int:
    """Chips alternate for at least this long; a poor clock allows no more than 4 to be summed."""
    return min(max(uplink.code.cycles, 2), 8 if uplink.tolerance < 0.08 else 4)


def _turn(now: Complex, then: Complex) -> Complex:
    """Return the least rotation of `now` onto `then`, shrunk along it if the leakage has grown.

    Phase noise lies along the leakage, which turns and drifts after the noise was measured.
    """
    sizes, overlap = (np.linalg.norm(now), np.linalg.norm(then)), np.vdot(now, then)
    identity = np.eye(len(now), dtype=complex)
    if not abs(overlap):
        return identity
    phase = overlap / abs(overlap)
    source, target = now * phase / sizes[0], then / sizes[1]
    both = source + target
    turn = identity - np.outer(both, both.conj()) / (1 + abs(overlap) / (sizes[0] * sizes[1]))
    kept = min(max(float(sizes[1] / sizes[0]), 0.3), 1.0)
    return (turn + (1 + kept) * np.outer(target, source.conj())) * phase
