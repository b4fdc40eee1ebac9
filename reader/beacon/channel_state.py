"""The channel state, from this block's slots and all before."""

import math
from dataclasses import replace

import numpy as np

from dsp.arrays import Complex, Flags, Integers, Real
from dsp.beacon.cancellation import predict_responses
from dsp.beacon.disturbance import Disturbance, RecentDisturbances, chip_phase_paths
from dsp.beacon.layout import RATE_STEPS, Layout
from dsp.channel.least_squares import Estimate
from dsp.channel.presence import Levels, PresenceDetector
from dsp.channel.rank_one import fit_rank_one
from dsp.channel.tracking import ChannelTracker
from dsp.design.detectors import Detection
from dsp.design.problem import Problem
from hw_configs import Config
from reader.core.results import Fault

_INTERFERENCE = 4.0  # a rise of the noise by this factor is reported
LEAKAGE_LIMIT = 0.8**2  # of full scale, which leaves room for the tags and for an old f
# A tracked tag must stand out of so many times its error variance. Drift biases the slots, and
# a bias does not average away.
_SLOT_DOUBT, _SUBCARRIER_DOUBT = 4.0, 1.5
_MISSED_TURNS = 3  # in a row, so that one missed plan does not set a tag aside
_PROOF_BLOCKS = 3  # for which a good packet proves that its tag is there
_TRUST_BLOCKS = 50  # for which such a tag may miss three times as many turns
# Of a tag's power. Allowing for more made the rates too cautious, and saved no packets.
_MOST_AGEING = 0.003
MID_BLOCK = 0.5

# Where edges fall between samples and pass a filter, a rebuilt tag is not quite the real one.
_EDGE_LOSS_SAMPLES = 0.3  # that each chip loses
# What a short chip's mean loses to its neighbours, where no equaliser takes that back.
_SMEAR_SAMPLES = 1.0
_CANCEL_RESIDUAL = 0.003  # of a tag's power, that subtracting it leaves
_FIT_BIAS = 0.1**2  # of a response's power, by which the slots' value misses the data's
_SELF_NOISE = 10**-3.8  # of a tag's power, that acts on itself as noise
# Of the interference, the part that is left. Another tag's chips straddle one's own, which takes
# 0.4 off their power on average; the phase noise, which counts here too, loses nothing.
_OUT_OF_STEP = 0.7


# u and v, each (M, N), and the error variance of one entry of each tag's matrix, (M,).
Prediction = tuple[Complex, Complex, Real]


class ChannelState:
    """Channel estimates, noise and the tags' presence. It learns from samples alone."""

    estimate: Estimate
    levels: Levels
    present: Flags  # (M,), whether each tag answered in the slots or has just sent a packet

    def __init__(self, config: Config, layout: Layout, *, refit: bool) -> None:
        """`refit` allows tracking and calibration to replace the channels that are given."""
        self._config, self._layout, self._power = config, layout, config.radio.power
        self._refit, self.tracking = refit, refit and config.scheme.tracking
        self._tracker = ChannelTracker()
        self._tracking_doubt = _SUBCARRIER_DOUBT if layout.on_subcarriers else _SLOT_DOUBT
        self.chain_ratios: Complex | None = None  # (N,), v / u of every tag, where calibrated
        self._blurred = bool(layout.lateness or layout.clock_tolerance or layout.settle_samples)
        self._amplitude = 0.5 - self._blurred * _EDGE_LOSS_SAMPLES / max(layout.chip_samples, 2) / 2
        self._joins_twins = self._blurred and config.scheme.robust
        self._presence = PresenceDetector(
            layout.antennas, layout.tags, reciprocal=config.radio.reciprocal
        )
        self._missed_turns = [0] * layout.tags
        self._since_packet = [_TRUST_BLOCKS] * layout.tags  # blocks
        self.foreign = np.zeros(layout.tags, bool)  # tags that speak another air interface
        self.known = False  # whether any block has been estimated
        scheme, blank = config.scheme, np.zeros((layout.tags, layout.antennas), np.complex128)
        self._limits = Problem(
            blank,
            blank,
            self._power,
            1.0,
            antenna_power=1.0,
            leakage_limit=LEAKAGE_LIMIT if scheme.robust else math.inf,
            weights=np.array(config.tags.weights) if config.tags.weights else None,
            real_symbols=scheme.widely_linear,
            cancel=scheme.cancellation,
            cancel_residual=_CANCEL_RESIDUAL * self._blurred,
        )
        self.reset()

    def reset(self) -> None:
        """Forget the channels, as after a retune."""
        self._last_s: float | None = None
        self.memory_blocks = 1.0  # over how many blocks the weakest tag is in effect averaged
        self._tracker.reset()
        self._disturbances = RecentDisturbances()
        self._presence.noise[:] = 0

    @property
    def noise(self) -> Real:
        """The noise variance of one sample on each channel, (N,)."""
        return self._presence.noise

    def update(
        self, measured: Estimate, phase_noise: float, time_s: float, *, phase_removed: bool = False
    ) -> list[Fault]:
        """Take in one block's estimate, as in `Sounding`. Returns the faults that it shows."""
        if math.isnan(measured.error_variance[0]):
            measured = replace(measured, error_variance=np.zeros(self._layout.tags))
        floor = measured.error_variance
        if self.tracking:
            measured = self._track(measured, time_s, bool(phase_noise) and not phase_removed)
            floor = np.minimum(floor, self._tracking_doubt * measured.error_variance)
        elif self.chain_ratios is not None and self._refit:
            backward, forward = self._fit(measured.matrices)
            measured = replace(measured, channels=backward, forward=forward)
        self.estimate, self._phase_noise, self._last_s = measured, phase_noise, time_s
        self._predictions: dict[float, Prediction] = {}
        self.levels = levels = self._presence(measured, floor)
        self._since_packet = [blocks + 1 for blocks in self._since_packet]
        tags = zip(levels.present.tolist(), self._since_packet, self.foreign.tolist(), strict=True)
        proof = _PROOF_BLOCKS * self.tracking
        self.present = np.array(
            [(seen or since < proof) and not other for seen, since, other in tags]
        )
        self.known = True
        if not 1 / _INTERFERENCE < levels.noise_rise < _INTERFERENCE:
            self._disturbances = RecentDisturbances()
        faults = [Fault.INTERFERENCE] if levels.noise_rise > _INTERFERENCE else []
        if levels.dead_antenna:
            faults.append(Fault.DEAD_ANTENNA)
        if levels.same_channel:
            faults.append(Fault.SAME_CHANNEL)
        return faults

    def expected_matrices(self, pilot_gain: float) -> Complex | None:
        """Return what the next slots should show of the tags, (M, N, N), if that is known."""
        if not self.tracking or self._last_s is None:
            return None
        return self._tracker.matrices if pilot_gain == 1 else pilot_gain * self._tracker.matrices

    def note_disturbance(self, disturbance: Disturbance) -> None:
        """Take in a measurement of the disturbance, which replaces the slots' model of it."""
        self._disturbances.add(disturbance)

    def _noise_model(self, step: int) -> tuple[Complex, float, float]:
        """Return the covariance, (N, N), and `NoiseModel`'s phases that a step's chip sees."""
        layout, length = self._layout, RATE_STEPS[step]
        samples = layout.chip_samples * length
        if measured := self._disturbances.mean(samples, layout.code.cycles):
            return measured
        # Phase noise is of low frequency, so a longer chip averages less of it away.
        return self._presence.covariance, self._phase_noise / math.sqrt(length) * samples, 0.0

    def predict(self, after_blocks: float) -> Prediction:
        """Return the channels expected `after_blocks` after the last slots."""
        estimate = self.estimate
        if not self.tracking:
            return estimate.channels, estimate.forward, estimate.error_variance
        if after_blocks not in self._predictions:
            matrices, variance = self._tracker.predict(
                after_blocks, self.levels.strength, _MOST_AGEING
            )
            fit = self._fit(matrices if self._untracked is None else matrices + self._untracked)
            self._predictions[after_blocks] = *fit, variance + estimate.error_variance
        return self._predictions[after_blocks]

    def problem(
        self, step: int, credits: Real | None = None, after_blocks: float = MID_BLOCK
    ) -> Problem:
        """Return the design problem over one chip at a step of the ladder.

        `credits`, (M,), are the factors on each tag's SINR that `RateControl` has learnt.
        """
        backward, forward, error_variance = self.predict(after_blocks)
        if credits is not None and self._joins_twins and (twins := self.levels.twins) is not None:
            # A design would part them by a difference that is mostly their estimates' error.
            sizes = np.sqrt(self.levels.strength / np.maximum(self.levels.strength[twins], 1e-300))
            backward, forward = backward[twins] * sizes[:, None], forward[twins]
        # Averaging over a chip divides the noise. Raising all else instead takes fewer steps.
        gain = self._amplitude * math.sqrt(self._layout.chip_samples * RATE_STEPS[step])
        backward = backward * gain
        if not self._config.scheme.robust:
            white = self.levels.mean_noise * np.eye(self._layout.antennas, dtype=np.complex128)
            return self._limits.with_block(backward, forward, white, credits=credits)
        (covariance, phase, chip_phase), ambient = self._noise_model(step), self.estimate.ambient
        chips = chip_phase_paths(math.sqrt(chip_phase) * ambient) if chip_phase else None
        return self._limits.with_block(
            backward, forward, covariance, error_variance * gain**2, ambient, phase, chips, credits
        )

    @property
    def weakest_snr(self) -> float:
        """The weakest tag's SNR in one sample, if it had the reader to itself."""
        return self.levels.weakest * self._power * self._amplitude**2 / self.levels.mean_noise

    def responses(self, tags: Integers, precoder: Complex) -> tuple[Complex, Real]:
        """Return half of each tag's step under `precoder`, (K, N), and its error variance, (K,)."""
        bias = _FIT_BIAS * self._blurred
        found = np.empty((len(tags), len(precoder)), complex), np.empty(len(tags))
        predict_responses(*self.predict(MID_BLOCK), tags, precoder, self._amplitude, bias, *found)
        return found

    def expected_sinr(
        self, detection: Detection, chip_samples: Real, *, equalised: bool
    ) -> list[float]:
        """Return the SINRs to expect on samples, where the design's model is only nearly true."""
        sinrs: list[float] = detection.sinr.tolist()
        if not self._blurred:
            return sinrs
        usual, shortest = self._layout.chip_samples, min(chip_samples.tolist())
        kept = 1.0
        if shortest < usual and not equalised:
            kept = ((1 - _SMEAR_SAMPLES / shortest) / (1 - _SMEAR_SAMPLES / usual)) ** 2
        return [
            kept * sinr / (share + _OUT_OF_STEP * (1 - share) + _SELF_NOISE * sinr)
            for sinr, share in zip(sinrs, detection.noise_share.tolist(), strict=True)
        ]

    def learn(self, tags: Integers, precoder: Complex, responses: Complex, variance: Real) -> None:
        """Take in the responses that were fitted to decoded data.

        Only their directions count. Their size and phase are biased by the radio's filters, which
        take more from a tag's chips than from the slots.
        """
        self._tracker.observe(
            tags, precoder, responses, 4 * variance, MID_BLOCK, directions_only=True, drifting=True
        )

    def note_turns(self, heard: set[int], silent: set[int], delivered: set[int]) -> None:
        """Note who used a turn in this block, and who should have been heard and was not.

        A tag that answers only in the slots is set aside for a while, or it would take air time
        from the others. If nobody was heard, the fault lies elsewhere.
        """
        for tag in delivered:
            self._since_packet[tag] = 0
            if not self.present.item(tag):
                self.present = self.present | (np.arange(len(self.present)) == tag)
        for tag in heard:
            self._missed_turns[tag] = 0
        for tag in silent - heard if heard else ():
            self._missed_turns[tag] = self._missed_turns[tag] + 1 if self.levels.present[tag] else 0
            trusted = self._since_packet[tag] < _TRUST_BLOCKS
            if self._missed_turns[tag] >= _MISSED_TURNS * (1 + 2 * trusted):
                self._presence.least_strength[tag] = 4 * self.levels.strength[tag]

    def _fit(self, matrices: Complex) -> tuple[Complex, Complex]:
        if self.chain_ratios is None:
            return fit_rank_one(matrices, reciprocal=self._config.radio.reciprocal)
        channels, _ = fit_rank_one(matrices / self.chain_ratios, reciprocal=True)
        return channels, channels * self.chain_ratios

    def _track(self, measured: Estimate, time_s: float, has_phase_noise: bool) -> Estimate:
        turn, elapsed = 1 + 0j, 1.0
        if self._last_s is not None:
            samples = (time_s - self._last_s) * self._config.radio.sample_rate_hz
            elapsed = max(1.0, round(samples / self._layout.block_samples, 2))
            last = self.estimate.ambient
            beat = complex(np.vdot(last, measured.ambient))
            if abs(beat) > 0.9 * complex(np.vdot(last, last)).real > 0:
                turn = beat / abs(beat)
        self._untracked: Complex | None = None
        matrices, variance = measured.matrices, measured.error_variance
        if has_phase_noise and self._layout.antennas == 1:
            # In quadrature to the leakage lies mostly phase noise. Its jumps would hide how fast
            # the part in phase, which carries the data, is fading.
            self._untracked = aside = 1j * measured.ambient * (matrices / measured.ambient).imag
            matrices = aside + self._tracker.update(matrices - aside, variance, turn, elapsed)
        else:
            matrices = self._tracker.update(matrices, variance, turn, elapsed)
        backward, forward = self._fit(matrices)
        error = self._tracker.error_variance
        share = error / np.maximum(variance, error)
        self.memory_blocks = 1 / min(share.tolist())
        fit_error = measured.fit_error_variance * share
        return Estimate(
            backward, forward, measured.ambient, matrices, measured.noise_variance, error, fit_error
        )
