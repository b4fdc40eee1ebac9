"""What the reader believes about the channels, from this block's slots and all before."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsp.arrays import Complex, Flags, Integers, Real
from dsp.channel.estimator import Estimate
from dsp.channel.rank_one import fit_rank_one
from dsp.channel.tracking import ChannelTracker
from dsp.design.problem import Problem
from dsp.link.layout import RATE_STEPS, Layout
from hw_configs import Config
from reader.loop.results import Fault

_NOISE_SMOOTHING = 0.2
_NOISE_JUMP = 2.0  # a change by more than this factor is believed at once
_INTERFERENCE = 4.0  # a rise of the noise by this factor is reported
_DEAD = 1e-4  # a channel that hears this much less of the pilots than the mean is dead
_LEAKAGE_LIMIT = 0.8**2  # of full scale, which leaves room for the tags and for an old f
_GHOST_TURNS = 3
_ALIKE = 0.9
_TWIN_REVIEW_BLOCKS = 4
_MOST_AGEING = 0.02  # of a tag's power; channels that change more are taken to do so between blocks
MID_BLOCK = 0.5

# Where edges fall between samples and pass a filter, a rebuilt tag is not quite the real one.
_EDGE_LOSS_SAMPLES = 0.3  # that each chip loses
_CANCEL_RESIDUAL = 0.003  # of a tag's power, that subtracting it leaves
_FIT_BIAS = 0.1**2  # of a response's power, by which the slots' value misses the data's
_SELF_NOISE = 10**-3.8  # of a tag's power, that acts on itself as noise


class Outlook(NamedTuple):
    """The channels expected at some time after the slots."""

    backward: Complex  # (M, N)
    forward: Complex  # (M, N)
    error_variance: Real  # (M,), of one entry of a tag's matrix


class Knowledge:
    """Channel estimates, noise and the tags' presence. It learns from samples alone."""

    estimate: Estimate
    present: Flags  # (M,)
    strength: Real  # (M,), |u|^2 |v|^2
    ambient_power: Real  # (N,), the squared norm of each row of the ambient
    noise: Real  # (N,), the variance of one sample

    def __init__(self, config: Config, layout: Layout, *, refit: bool) -> None:
        """`refit` allows tracking and calibration to replace the channels that are given."""
        self._config, self._layout, self._power = config, layout, config.radio.power
        self._refit, self.tracking = refit, refit and config.scheme.tracking
        self._tracker = ChannelTracker()
        self.chain_ratios: Complex | None = None  # (N,), v / u of every tag, where calibrated
        self._weights = np.array(config.tags.weights) if config.tags.weights else None
        self._blurred = bool(layout.lateness or layout.clock_tolerance or layout.settle_samples)
        self._amplitude = 0.5 - self._blurred * _EDGE_LOSS_SAMPLES / max(layout.chip_samples, 2) / 2
        self.self_noise = _SELF_NOISE * self._blurred
        # Noise alone seldom has a larger |u v^T|^2, in units of one entry's error variance.
        root = math.sqrt(layout.antennas)
        edge = math.sqrt(2) * root + 1.9 if config.radio.reciprocal else 2 * root + 1.3
        self._threshold = edge**2
        self._updates = 0
        self._missed_turns = [0] * layout.tags
        self._ghost_strength = np.zeros(layout.tags)
        self.reset()

    def reset(self) -> None:
        """Forget the channels, as after a retune."""
        self._last_s: float | None = None
        self.memory_blocks = 1.0  # over how many blocks the weakest tag is in effect averaged
        self._tracker.reset()

    def update(self, measured: Estimate, phase_noise: float, time_s: float) -> list[Fault]:
        """Take in one block's estimate. Returns the faults that it shows."""
        faults = self._update_noise(measured)
        self._phase_noise = phase_noise
        if math.isnan(measured.error_variance[0]):
            measured = replace(measured, error_variance=np.zeros(self._layout.tags))
        floor = measured.error_variance
        if self.tracking:
            measured = self._track(measured, time_s)
            floor = np.minimum(floor, 4 * measured.error_variance)
        elif self.chain_ratios is not None and self._refit:
            backward, forward = self._fit(measured.matrices)
            measured = replace(measured, channels=backward, forward=forward)
        self.estimate, self._last_s = measured, time_s
        self._outlooks: dict[float, Outlook] = {}
        self.strength = _norms(measured.channels) * _norms(measured.forward)
        self._ghost_strength *= 0.9
        self.present = self.strength > np.maximum(self._threshold * floor, self._ghost_strength)
        self._updates += 1
        if self._updates % _TWIN_REVIEW_BLOCKS == 0 and self._has_twins():
            faults.append(Fault.SAME_CHANNEL)
        return faults

    def outlook(self, after_blocks: float) -> Outlook:
        """Return the channels expected `after_blocks` after the last slots."""
        estimate = self.estimate
        if not self.tracking:
            return Outlook(estimate.channels, estimate.forward, estimate.error_variance)
        if after_blocks not in self._outlooks:
            tracker, antennas = self._tracker, self._layout.antennas
            # The channel strays from its course, and moves along it while the tags speak.
            moved = tracker.drift_variance * after_blocks**2 + tracker.speed_variance / 12
            moved = np.minimum(moved * antennas**2, _MOST_AGEING * self.strength)
            self._outlooks[after_blocks] = Outlook(
                *self._fit(tracker.ahead(after_blocks)),
                estimate.error_variance + moved / (2 * antennas - 1),
            )
        return self._outlooks[after_blocks]

    def problem(
        self, step: int, margins: Real | None = None, after_blocks: float = MID_BLOCK
    ) -> Problem:
        """Return the design problem over one chip at a step of the ladder.

        `margins`, (M,), weaken the tags that have done worse than was predicted.
        """
        scheme, length = self._config.scheme, RATE_STEPS[step]
        backward, forward, error_variance = self.outlook(after_blocks)
        noise = self.noise / (self._layout.chip_samples * length)
        gains = self._amplitude if margins is None else self._amplitude * np.sqrt(margins)[:, None]
        robust = scheme.robust
        return Problem(
            backward * gains,
            forward,
            self._power,
            noise if robust else float(noise.mean()),
            error_variance=error_variance * self._amplitude**2 if robust else None,
            antenna_power=1.0,
            leakage=self.estimate.ambient if robust else None,
            leakage_limit=_LEAKAGE_LIMIT if robust else math.inf,
            # Phase noise is of low frequency, so a longer chip averages less of it away.
            phase_noise=self._phase_noise / math.sqrt(length) if robust else 0.0,
            weights=self._weights,
            real_symbols=scheme.widely_linear,
            cancel=scheme.cancellation,
            cancel_residual=_CANCEL_RESIDUAL * self._blurred,
        )

    def solo_snr(self) -> Real:
        """Return each tag's SNR in one sample if it had the reader to itself, (M,)."""
        scale = self._power * self._amplitude**2 * len(self.noise)
        return self.strength * (scale / self.noise.sum())

    def responses(self, tags: Integers, precoder: Complex) -> tuple[Complex, Real]:
        """Return half of each tag's step under `precoder`, (K, N), and its error variance, (K,)."""
        backward, forward, error_variance = self.outlook(MID_BLOCK)
        responses = backward[tags] * (forward[tags] @ precoder * self._amplitude)[:, None]
        variance = error_variance[tags] * (0.25 * np.vdot(precoder, precoder).real)
        if self._blurred:
            variance += _FIT_BIAS * _norms(responses) / len(precoder)
        return responses, variance

    def learn(self, tags: Integers, precoder: Complex, responses: Complex, variance: Real) -> None:
        """Take in the responses that were fitted to decoded data.

        Only their directions count. Their size and phase are biased by the radio's filters, which
        take more from a tag's chips than from the slots.
        """
        tracker = self._tracker
        expected = tracker.ahead(MID_BLOCK)[tags] @ precoder
        scales = np.vecdot(responses, expected) / (_norms(responses) + 1e-300)
        drift = tracker.drift_variance[tags] * np.vdot(precoder, precoder).real
        tracker.observe(
            tags, precoder, responses * scales[:, None], 4 * variance + drift, MID_BLOCK
        )

    def note_turns(self, heard: set[int], silent: set[int]) -> None:
        """Note who used a turn in this block, and who should have been heard and was not.

        A tag that answers only in the slots is set aside for a while, or it would take air time
        from the others. If nobody was heard, the fault lies elsewhere.
        """
        for tag in heard:
            self._missed_turns[tag] = 0
        for tag in silent - heard if heard else ():
            self._missed_turns[tag] = self._missed_turns[tag] + 1 if self.present[tag] else 0
            if self._missed_turns[tag] >= _GHOST_TURNS:
                self._ghost_strength[tag] = 4 * self.strength[tag]

    def _update_noise(self, measured: Estimate) -> list[Fault]:
        heard = self.ambient_power = _norms(measured.ambient)
        mean_heard = heard.sum() / len(heard)
        # Without any noise, what is left is the rounding of single-precision samples.
        noise = np.fmax(measured.noise_variance, 1e-15 * mean_heard + 1e-30)
        faults = []
        if heard.min() < _DEAD * mean_heard:
            faults.append(Fault.DEAD_ANTENNA)
            noise[heard < _DEAD * mean_heard] = noise.max()
        if self._last_s is not None:
            ratio = noise.sum() / self.noise.sum()
            if ratio > _INTERFERENCE:
                faults.append(Fault.INTERFERENCE)
            if 1 / _NOISE_JUMP < ratio < _NOISE_JUMP:
                noise = self.noise + _NOISE_SMOOTHING * (noise - self.noise)
        self.noise = noise
        return faults

    def _has_twins(self) -> bool:
        """Return whether two tags look alike both ways, so that no beam can tell them apart."""
        if self._layout.antennas < 3:
            return False  # with so few, that is the rule and no fault
        u, v = self.estimate.channels[self.present], self.estimate.forward[self.present]
        overlaps = np.abs((u @ u.conj().T) * (v @ v.conj().T)) ** 2
        strength = self.strength[self.present]
        return np.count_nonzero(overlaps > _ALIKE * np.outer(strength, strength)) > len(u)

    def _fit(self, matrices: Complex) -> tuple[Complex, Complex]:
        if self.chain_ratios is None:
            return fit_rank_one(matrices, reciprocal=self._config.radio.reciprocal)
        channels, _ = fit_rank_one(matrices / self.chain_ratios, reciprocal=True)
        return channels, channels * self.chain_ratios

    def _track(self, measured: Estimate, time_s: float) -> Estimate:
        turn, elapsed = 1 + 0j, 1.0
        if self._last_s is not None:
            samples = (time_s - self._last_s) * self._config.radio.sample_rate_hz
            elapsed = max(1.0, round(samples / self._layout.block_samples, 2))
            beat = np.vdot(self.estimate.ambient, measured.ambient)
            if abs(beat) > 0.9 * np.vdot(self.estimate.ambient, self.estimate.ambient).real > 0:
                turn = beat / abs(beat)
        matrices = self._tracker.update(measured.matrices, measured.error_variance, turn, elapsed)
        backward, forward = self._fit(matrices)
        error = self._tracker.error_variance
        share = error / np.maximum(measured.error_variance, error)
        self.memory_blocks = float(1 / share.min())
        fit_error = measured.fit_error_variance * share
        return Estimate(
            backward, forward, measured.ambient, matrices, measured.noise_variance, error, fit_error
        )


def _norms(rows: Complex) -> Real:
    return np.vecdot(rows, rows).real
