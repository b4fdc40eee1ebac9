"""What the reader believes about the channels, from this block's slots and all before."""

import math
from dataclasses import replace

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
_DEAD = 1e-4  # a channel that hears this much less of the pilots than the median is dead
_LEAKAGE_LIMIT = 0.8**2  # of full scale, which leaves room for the tags and for an old f
_CANCEL_RESIDUAL = 0.01  # a rebuilt tag has square edges, and the real one has filtered edges
_EDGE_LOSS_SAMPLES = 0.45  # of each chip, where edges fall between samples
_DATA_BIAS = 0.05  # of a response fitted to data, again because of those edges
_GHOST_TURNS = 3


class Knowledge:
    """Channel estimates, noise and the tags' presence. It learns from samples alone."""

    estimate: Estimate
    present: Flags  # (M,)
    strength: Real  # (M,), |u|^2 |v|^2
    ambient_power: Real  # (N,), the squared norm of each row of the ambient

    def __init__(self, config: Config, layout: Layout, *, refit: bool) -> None:
        """`refit` allows tracking and calibration to replace the channels that are given."""
        self._config, self._layout = config, layout
        self._refit, self.tracking = refit, refit and config.scheme.tracking
        self.chain_ratios: Complex | None = None  # (N,), v / u of every tag, where calibrated
        self._tracker = ChannelTracker() if self.tracking else None
        self._weights = np.array(config.tags.weights) if config.tags.weights else None
        blurred = bool(layout.lateness or layout.clock_tolerance or layout.settle_samples)
        self._amplitude = 0.5 * (1 - blurred * _EDGE_LOSS_SAMPLES / max(layout.chip_samples, 2))
        self._cancel_residual = _CANCEL_RESIDUAL * blurred
        # Noise alone seldom has a larger |u v^T|^2, in units of one entry's error variance.
        root = math.sqrt(layout.antennas)
        edge = math.sqrt(2) * root + 1.9 if config.radio.reciprocal else 2 * root + 1.3
        self._threshold = edge**2
        self._missed_turns = np.zeros(layout.tags, int)
        self._ghost_strength = np.zeros(layout.tags)
        self.reset()

    def reset(self) -> None:
        """Forget the channels, as after a retune."""
        self._ambient: Complex | None = None
        self._noise: Real | None = None
        self.memory_blocks = 1.0  # over how many blocks the weakest tag is in effect averaged
        if self._tracker:
            self._tracker.reset()

    def update(self, measured: Estimate, phase_noise: float) -> list[Fault]:
        """Take in one block's estimate. Returns the faults that it shows."""
        faults = self._update_noise(measured)
        self._phase_noise = phase_noise
        error = self._error = np.nan_to_num(measured.error_variance)
        if self._tracker:
            measured = self._track(self._tracker, measured)
        elif self.chain_ratios is not None and self._refit:
            backward, forward = self._fit(measured.matrices)
            measured = replace(measured, channels=backward, forward=forward)
        self.estimate = measured
        self._ambient = measured.ambient
        self.strength = _norms(self.estimate.channels) * _norms(self.estimate.forward)
        if self._tracker:
            error = np.minimum(error, 4 * self.estimate.error_variance)
        self._ghost_strength *= 0.9
        self.present = self.strength > np.maximum(self._threshold * error, self._ghost_strength)
        return faults

    def problem(self, step: int, margins: Real | None = None) -> Problem:
        """Return the design problem over one chip at a step of the ladder.

        `margins`, (M,), weaken the tags that have done worse than was predicted.
        """
        scheme, estimate, length = self._config.scheme, self.estimate, RATE_STEPS[step]
        noise = self.noise / (self._layout.chip_samples * length)
        gains = self._amplitude if margins is None else self._amplitude * np.sqrt(margins)[:, None]
        robust = scheme.robust
        return Problem(
            estimate.channels * gains,
            estimate.forward,
            self._config.radio.power,
            noise if robust else float(noise.mean()),
            error_variance=self._error * self._amplitude**2 if robust else None,
            antenna_power=1.0,
            leakage=estimate.ambient if robust else None,
            leakage_limit=_LEAKAGE_LIMIT if robust else math.inf,
            # Phase noise is of low frequency, so a longer chip averages less of it away.
            phase_noise=self._phase_noise / math.sqrt(length) if robust else 0.0,
            weights=self._weights,
            real_symbols=scheme.widely_linear,
            cancel=scheme.cancellation,
            cancel_residual=self._cancel_residual,
        )

    @property
    def noise(self) -> Real:
        """The noise variance of one sample on each channel, (N,)."""
        assert self._noise is not None
        return self._noise

    def solo_snr(self) -> Real:
        """Return each tag's SNR in one sample if it had the reader to itself, (M,)."""
        return self.strength * (self._config.radio.power * self._amplitude**2 / self.noise.mean())

    def responses(self, tags: Integers, precoder: Complex) -> tuple[Complex, Real]:
        """Return half of each tag's step under `precoder`, (K, N), and its error variance, (K,)."""
        estimate = self.estimate
        responses = estimate.channels[tags] * (0.5 * estimate.forward[tags] @ precoder)[:, None]
        variance = self._error[tags] * (0.25 * np.vdot(precoder, precoder).real)
        if self._cancel_residual:
            variance += _DATA_BIAS**2 * _norms(responses) / len(precoder)
        return responses, variance

    def learn(self, tags: Integers, precoder: Complex, responses: Complex, variance: Real) -> None:
        """Take in the responses that were fitted to decoded data."""
        if self._tracker and len(tags):
            bias = _DATA_BIAS**2 * _norms(responses) / len(precoder) * bool(self._cancel_residual)
            drift = self._tracker.drift_variance[tags] * np.vdot(precoder, precoder).real / 4
            self._tracker.observe(tags, precoder, 2 * responses, 4 * (variance + bias) + drift)

    def note_heard(self, tag: int, heard: bool) -> None:
        """Note whether a tag used its turn. One that answers only in the slots is set aside."""
        self._missed_turns[tag] = (
            0 if heard or not self.present[tag] else self._missed_turns[tag] + 1
        )
        if self._missed_turns[tag] >= _GHOST_TURNS:
            self._ghost_strength[tag] = 4 * self.strength[tag]

    def _update_noise(self, measured: Estimate) -> list[Fault]:
        heard = self.ambient_power = _norms(measured.ambient)
        # Without any noise, what is left is the rounding of single-precision samples.
        noise = np.fmax(measured.noise_variance, 1e-15 * heard.max() + 1e-30)
        faults = []
        dead = heard < _DEAD * heard.mean()
        if dead.any():
            faults.append(Fault.DEAD_ANTENNA)
            noise[dead] = noise.max()
        if self._noise is not None:
            ratio = noise.sum() / self._noise.sum()
            if ratio > _INTERFERENCE:
                faults.append(Fault.INTERFERENCE)
            if 1 / _NOISE_JUMP < ratio < _NOISE_JUMP:
                noise = self._noise + _NOISE_SMOOTHING * (noise - self._noise)
        self._noise = noise
        return faults

    def _fit(self, matrices: Complex) -> tuple[Complex, Complex]:
        if self.chain_ratios is None:
            return fit_rank_one(matrices, reciprocal=self._config.radio.reciprocal)
        channels, _ = fit_rank_one(matrices / self.chain_ratios, reciprocal=True)
        return channels, channels * self.chain_ratios

    def _track(self, tracker: ChannelTracker, measured: Estimate) -> Estimate:
        turn = 1 + 0j
        if self._ambient is not None:
            beat = np.vdot(self._ambient, measured.ambient)
            if abs(beat) > 0.9 * np.vdot(self._ambient, self._ambient).real > 0:
                turn = beat / abs(beat)
        matrices = tracker.update(measured.matrices, self._error, turn)
        backward, forward = self._fit(matrices)
        error = tracker.error_variance
        share = error / np.maximum(self._error, error)
        self.memory_blocks = float(1 / share.min())
        # A channel also moves between the slots and the data, by a third of a block's variance.
        antennas = self._layout.antennas
        self._error = error + tracker.drift_variance * antennas**2 / (2 * antennas - 1) / 3
        return replace(
            measured,
            channels=backward,
            forward=forward,
            matrices=matrices,
            error_variance=error,
            fit_error_variance=measured.fit_error_variance * share,
        )


def _norms(rows: Complex) -> Real:
    return (rows.real**2 + rows.imag**2).sum(axis=1)
