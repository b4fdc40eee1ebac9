"""Least-squares estimation from tags that each send a square wave on a subcarrier of their own.

The reader sends N orthogonal pilot beams f_p, one after another. Under beam p it receives

    y(t) = ambient f_p + sum_k X_k f_p state_k(t - tau_k) + d(t),      X_k = u_k v_k^T

A Hann window and a DFT part the ambient, at 0 Hz, from each tag, at its own bin. Drift and moving
reflectors stay with the ambient. The bins that the tags leave show the disturbance d, so each tag's
bin is weighted with the covariance that is measured beside it. The directions that this gives up
are filled in from the rank of X_k.

I and Q are stacked as 2N real channels, because a tag's state is real.
"""

import math

import numpy as np
from scipy import fft

from dsp.arrays import Complex, Integers, Real, unstacked
from dsp.channel import subcarrier_steps as steps
from dsp.channel.least_squares import Estimate
from dsp.channel.subcarrier_disturbance import phase_variance, quiet_variance, update_covariances

_MEMORY_BLOCKS = 6  # of the covariances, whose directions follow the ambient as it moves
_REACH_BINS = 5  # to each side of a subcarrier; further would spread a spur over the whole band
_INDEPENDENT = 0.9  # samples that one block gives for each bin of that reach, under this window
_ENDED = 6.0  # a disturbance that has fallen by this factor, over all directions, is forgotten
_FILL_ROUNDS = 6
_LEAST_THERMAL_SHARE = 0.05
_LEAST_RIDGE = 1e-3


class SubcarrierEstimator:
    """Estimates the channels block after block, and keeps what it learns of disturbance and delay.

    Args:
        pilots: (N, N) with orthogonal columns of equal power, one for each beam.
        cycles: (K,), of each subcarrier in a window. They are at least 2 apart.
        starts: (N,), each beam's window, in samples after the tags' square waves start.
        lateness: The most by which a tag lags, in samples.
    """

    def __init__(
        self, pilots: Complex, cycles: Integers, window: int, starts: Real, *, tags: int,
        lateness: float, reciprocal: bool,
    ) -> None:  # fmt: skip
        self.pilots, self._cycles = pilots, cycles
        self._starts, self._reciprocal = starts + 0.5, reciprocal
        self._frequencies = cycles / window
        self._despread = np.ascontiguousarray(np.linalg.inv(pilots))
        self._beam_power = float(np.vdot(pilots, pilots).real) / len(pilots)
        taper = np.sin(np.pi * np.arange(window) / window) ** 2
        # A square wave from 0 to 1 then has a fundamental of size 1, and a constant gives pi.
        self._taper = taper * np.pi / taper.sum()
        self._bin_gain = float(self._taper @ self._taper)
        reach = min(_REACH_BINS, 1 + 2 * len(pilots))
        self._bins = np.arange(max(3, cycles[0] - reach + 1), min(cycles[-1] + 3, window // 2 - 1))
        self._nearness = np.maximum(1 - np.abs(self._bins - cycles[:, None]) / reach, 0)
        self._samples = _INDEPENDENT * reach
        delays = np.arange(-steps.DELAY_SLACK, lateness + steps.DELAY_SLACK, steps.DELAY_STEP)
        # Until the votes decide between delays half a cycle apart, the range's ends are unlikely.
        self._usual_delay = -0.5 * ((delays - 0.4 * lateness) / (lateness / 4 + 0.5)) ** 2
        self.delay_votes = np.zeros((tags, len(delays)))
        beams, rows = len(pilots), (tags, len(pilots), 2 * len(pilots))
        self._tapered = np.empty((beams, 2 * beams, window), np.float32)
        self._heard, self._weighted = np.empty(rows, complex), np.empty(rows)
        self._weights, self._jumped = np.empty((*rows, 2 * beams)), np.empty(tags, bool)
        self.reset()

    def reset(self) -> None:
        """Forget the disturbance, as after a retune."""
        self._blocks = 0
        self._quiet, self._thermal_share = 0.0, 1.0
        self._leakage = np.zeros(self.pilots.shape, complex)  # (beams, N), in the last block
        self._rotation = np.ones((len(self.pilots), 1), complex)
        beams = len(self.pilots)
        self._wide = np.zeros((beams, 2 * beams, 2 * beams))
        self._local = np.zeros((beams, len(self._cycles), 2 * beams, 2 * beams), complex)

    def __call__(
        self, windows: Complex, used: Integers, delay: float, expected: Complex | None
    ) -> Estimate:
        """Estimate from `windows`, (N beams, N, T), which lag the frame by `delay` samples.

        `used`, (M,), is each tag's subcarrier. `expected`, (M, N, N), predicts the tags' matrices.
        """
        beams, antennas, _ = windows.shape
        windows = np.ascontiguousarray(windows, np.complex64)
        predicted = (
            np.zeros((len(used), beams, beams), complex) if expected is None else expected.copy()
        )
        leakage = steps.follow_phase(
            windows, self._taper, self._leakage, self._rotation, predicted, self._tapered
        )
        spectra = fft.rfft(self._tapered)
        # Without any noise, what is left is the rounding of single-precision samples.
        least = 1e-15 * self._bin_gain * leakage + 1e-30
        self._quiet = self._measure_disturbance(spectra, used, least)
        floor = self._quiet * self._thermal_share

        heard, weighted, weights = self._heard, self._weighted, self._weights
        samples = self._samples * min(self._blocks, 2 * _MEMORY_BLOCKS - 1)
        # White noise alone spreads the eigenvalues up to Marchenko and Pastur's edge.
        edge, kept = (1 + math.sqrt(2 * antennas / samples)) ** 2, np.empty(len(used))
        steps.weigh(
            spectra, self._cycles, used, self._frequencies, self._starts, float(delay), self._local,
            floor, edge, heard, weights, kept,
        )  # fmt: skip
        steps.undo_delays(
            heard, used, self._frequencies, floor, self._usual_delay, self.delay_votes, weighted
        )
        unknown = expected is None or beams == 1  # one antenna's matrix has no rank to fill it from
        self._restart_where_jumped(weighted, weights, floor, predicted, unknown)
        ambient, rounds = np.empty((beams, beams), complex), _FILL_ROUNDS if beams > 1 else 1
        backward, forward = np.empty((2, len(used), beams), complex)
        steps.fill_rank_one(
            weighted, weights, predicted, self.pilots, self._despread, self._reciprocal, rounds,
            self._rotation, self._leakage, ambient, backward, forward,
        )  # fmt: skip

        error = floor / self._beam_power / kept
        unknowns = antennas if self._reciprocal else 2 * antennas - 1
        noise = np.array([2 * self._quiet / self._bin_gain] * antennas)
        fit_error = error * (unknowns / antennas**2)
        return Estimate(backward, forward, ambient, predicted, noise, error, fit_error)

    @property
    def phase_variance(self) -> float:
        """The white phase noise on the leakage that would disturb as much, in rad^2 a sample."""
        in_a_bin = phase_variance(self._leakage, self._rotation, self._wide, self._quiet)
        return in_a_bin / self._bin_gain

    def note_thermal_noise(self, variance: float) -> None:
        """Take in a better measurement of one complex sample's thermal noise in the last block.

        A window is too short to show it where disturbances fill most of the dimensions.
        """
        if self._quiet:
            share = variance / 2 * self._bin_gain / self._quiet
            self._thermal_share = min(max(share, _LEAST_THERMAL_SHARE), 1.0)

    def _measure_disturbance(self, spectra: Complex, used: Integers, least: float) -> float:
        """Update the covariances from what the tags leave. Return one bin's thermal variance."""
        self._blocks += 1
        weight, latest = 1 / min(self._blocks, _MEMORY_BLOCKS), np.zeros(self._wide.shape)
        update_covariances(
            spectra, self._cycles, used, self._bins, self._nearness, weight, self._local, latest
        )
        quiet, fall = quiet_variance(self._wide, latest, weight, least)
        if self._blocks > 1 and fall > _ENDED:
            self._blocks, self._thermal_share = 0, 1.0
            return self._measure_disturbance(spectra, used, least)
        return max(quiet, least)

    def _restart_where_jumped(
        self, weighted: Real, weights: Real, floor: float, predicted: Complex, unknown: bool
    ) -> None:
        """Put a first guess into `predicted`, (M, N, N), for tags that are nothing like it."""
        afresh = self._jumped
        afresh.fill(True)
        if unknown or steps.find_jumps(predicted, self.pilots, weighted, weights, floor, afresh):
            # Each response is taken to be about as large in every direction as in those measured.
            ridge = floor / np.maximum((weighted**2).mean(axis=(1, 2)), floor) + _LEAST_RIDGE
            ridged = weights + ridge[:, None, None, None] * np.eye(weights.shape[-1])
            first = np.linalg.solve(ridged[afresh], weighted[afresh, ..., None])[..., 0]
            predicted[afresh] = unstacked(first, axis=2).swapaxes(1, 2) @ self._despread
