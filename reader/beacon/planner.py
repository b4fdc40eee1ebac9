"""Decide the next frame: the slots' length, who speaks when and how fast, and under which f."""

import math
from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter

import numpy as np

from dsp.arrays import Complex, Integers
from dsp.beacon.airtime import (
    Frame,
    least_sinr,
    needed_sinr,
    scheduler_for,
    short_steps,
    to_frame,
    usable_steps,
)
from dsp.beacon.layout import RATE_STEPS, Layout
from dsp.beacon.messages import Call
from dsp.channel.estimation_time import SLOT_SCALES, choose_slot_scale
from dsp.design.detectors import detect
from dsp.design.problem import Problem
from dsp.design.schedule import Group, Scheduler
from dsp.design.transceiver import design_transceiver
from hw_configs import Config, ConfigError
from hw_configs.regions import REGIONS
from reader.beacon.channel_state import MID_BLOCK, ChannelState
from reader.beacon.fairness import Fairness
from reader.beacon.plan_keeping import PlanKeeper
from reader.beacon.rate_control import RateControl
from reader.beacon.receiver import Reception
from reader.beacon.short_chips import ShortChips
from reader.beacon.signalling import Signalling
from reader.core.capture import Abilities
from reader.core.plugins import Plugins
from reader.radios.contract import CLIPPING_LEVEL

_SHARING_LOSS = 2.5  # what a tag usually loses when it shares the beam
_HYSTERESIS = 1.3  # of the reference chip's length, since a change loses the scheduler's warm start
_DRIFT = 1.45  # the same, for a reference that follows the rates that were given
_FEW_TAGS = 8  # with more, a tag that got no turn may only be waiting for one
_SLOT_REVIEW_BLOCKS = 8
_SPARE = 2.0  # times the SINR that a tag needs
_SUBCARRIER_VARIANCE = 7.4  # times 1 / (M + 1) of a slot's, with the window's and harmonics' losses
_PILOT_PEAK = 0.85  # of full scale, which leaves room for a moving ambient
_PILOT_BACK_OFF = 0.6  # of the amplitude, each time that the pilots clip
_LEAST_PILOT_GAIN = 0.05
_PILOT_HYSTERESIS = 1.15  # so that a moving ambient does not change every frame


class Planner:
    """Turns what the reader knows into frames."""

    def __init__(
        self, config: Config, layout: Layout, abilities: Abilities, plugins: Plugins,
        rng: np.random.Generator,
    ) -> None:  # fmt: skip
        self._scheme, self._layout, self._plugins, self._rng = config.scheme, layout, plugins, rng
        self._steps = usable_steps(layout)
        if not self._scheme.rate_adaptation:
            if self._scheme.fixed_rate_step not in self._steps:
                allowed = sorted(set(self._steps) & set(Layout.steps))
                raise ConfigError(
                    f"scheme.fixed_rate_step does not suit this frame. Allowed: {allowed}."
                )
            self._steps = [self._scheme.fixed_rate_step]
        self._reference = self._steps[0]
        self._schedulers: dict[int, Scheduler] = {}
        # Channels that are new in every block leave nothing to learn from the last one's SINR.
        self._follows = follows = (
            self._scheme.whitening and self._scheme.robust and self._scheme.tracking
        )
        self._rates = RateControl(layout, self._steps[-1], follows_sinr=follows)
        self._weights = np.array(config.tags.weights or [1.0] * layout.tags)
        # As in the paper's model, each block is designed on its own slots and on nothing else.
        afresh = abilities.immediate and self._scheme.robust and not self._scheme.tracking
        self._needed = least_sinr(layout) if afresh else needed_sinr(layout)
        self._fairness = Fairness(layout, self._weights) if afresh else None
        # A frame that repeats needs its spare SINR for fades, and a region's channel is too narrow.
        may_shorten = config.frame.short_chips and self._scheme.rate_adaptation
        may_shorten &= abilities.streaming and not REGIONS[config.region.name].channels_hz
        shorter = short_steps(layout) if may_shorten else []
        self._short_chips = ShortChips(layout, shorter) if shorter else None
        self._keeper = PlanKeeper(layout, self._scheme.detector, self._weights)
        self._signalling = None
        if layout.beacon_on_beam:
            self._signalling = Signalling(layout, abilities, config.radio.power)
        self._wanted_length: float | None = None  # of the slowest chips lately, over the shortest
        self._last: Frame | None = None  # that was sent
        self._slot_scale, self._pilot_gain = 0, 1.0
        self._log_snr: list[float] = []  # of the weakest tag, since the slots were last reviewed
        self._least_sinr = math.inf  # that was measured in that time

    def opening(self, serial: int) -> Frame:
        """Return the next frame without any turn."""
        layout = self._layout
        call = Call(
            serial, layout.tags, self._scheme.coded_preamble, self._slot_scale, layout.version
        )
        if self._signalling:
            return self._signalling.opening(call, self._pilot_gain)
        return Frame(call, pilot_gain=self._pilot_gain)

    def note_sent(self, frame: Frame) -> None:
        """Note that a frame went to the radio."""
        self._last = frame
        if self._fairness:
            self._fairness.note_sent(frame)
        if self._signalling:
            self._signalling.note_sent(frame)

    def note_pilot_level(self, frame: Frame, level: float) -> None:
        """Take in the largest sample under a frame's pilots, to keep the next from clipping."""
        if not self._scheme.robust:
            return
        if level >= CLIPPING_LEVEL:
            lowered = max(_LEAST_PILOT_GAIN, frame.pilot_gain * _PILOT_BACK_OFF)
            self._pilot_gain = min(self._pilot_gain, lowered)
            return
        fitting = min(1.0, frame.pilot_gain * _PILOT_PEAK / max(level, 1e-30))
        if (
            fitting == 1
            or not 1 / _PILOT_HYSTERESIS < fitting / self._pilot_gain < _PILOT_HYSTERESIS
        ):
            self._pilot_gain = fitting

    def note_reception(self, frame: Frame, reception: Reception, state: ChannelState) -> None:
        """Take in how the tags fared under `frame`."""
        for _, measured in reception.sinr.values():
            self._least_sinr = min(self._least_sinr, 0.0 if math.isnan(measured) else measured)
        if self._scheme.rate_adaptation:
            self._rates.note(frame, reception)
        if any(reception.failed):
            self._keeper.note_losses(frame, reception.failed)
        if self._short_chips:
            self._short_chips.note(frame, reception)
        if self._signalling:
            self._signalling.note_tags(state)
            if reception.silent:
                self._signalling.note_silence(frame)

    def design(self, state: ChannelState, opening: Frame, block: int, age_blocks: float) -> Frame:
        """Add turns to `opening`, on what is known in block number `block`.

        `age_blocks` is how many blocks later they are expected to be on the air.
        """
        groups = self._groups(state, block, age_blocks + MID_BLOCK)
        frame = to_frame(self._layout, opening, groups, self._steps, block)
        outdated = False
        if self._short_chips and frame.turns:
            turns, outdated = self._short_chips.shorten(frame.turns)
            frame = frame.with_turns(frame.call, turns, frame.precoders)
        if outdated or not (self._signalling and self._signalling.held and frame.turns):
            return frame
        assert self._last
        return self._keeper.choose(
            frame, self._last, self._signalling.repeating(frame.call), state,
            age_blocks + MID_BLOCK, self._rates.credits,
        )  # fmt: skip

    def _groups(self, state: ChannelState, block: int, after_blocks: float) -> Sequence[Group]:
        began_s, present = perf_counter(), state.present
        if self._scheme.adaptive_estimation:
            self._review_slots(state)
        if not (count := sum(present.tolist())):
            return ()
        if not self._follows or self._wanted_length is None:
            self._choose_reference(state.weakest_snr)
        elif not 1 / _DRIFT < self._wanted_length / RATE_STEPS[self._reference] < _DRIFT:
            self._reference = self._nearest_step(self._wanted_length)
        if self._reference not in self._schedulers:
            self._schedulers[self._reference] = scheduler_for(
                self._layout, self._scheme.scheduling, self._steps, self._reference, self._needed
            )
        scheduler = self._schedulers[self._reference]
        if self._scheme.design == "fast" and self._plugins.design is None:
            problem = state.problem(self._reference, self._rates.credits, after_blocks)
            if self._fairness:
                problem = problem.with_weights(self._fairness.weights)
            groups = scheduler.plan_unchecked(
                problem, present, self._scheme.design_budget_s, began_s
            )
            self._note_lengths(groups, count)
            return groups
        # The other designs know of no credits, so a tag that does badly is shown to them as weaker.
        problem = state.problem(self._reference, None, after_blocks)
        problem = replace(problem, backward=problem.backward * self._rates.credits[:, None] ** 0.5)
        tags = self._those_with_room(np.flatnonzero(present), block)
        return [self._single_group(problem, tags, scheduler)]

    def _note_lengths(self, groups: Sequence[Group], tags: int) -> None:
        """Follow the chips that the slowest tags get, since the design is exact for only one."""
        if not self._follows:
            return
        slowest = max((max(group.steps.tolist()) for group in groups), default=0)
        if len({tag for group in groups for tag in group.tags.tolist()}) < min(tags, _FEW_TAGS):
            slowest = min(self._steps.index(self._reference) + 6, len(self._steps) - 1)
        before = self._wanted_length or RATE_STEPS[self._reference]
        self._wanted_length = math.sqrt(before * RATE_STEPS[self._steps[slowest]])

    def _nearest_step(self, length: float) -> int:
        return min(self._steps, key=lambda step: abs(math.log(RATE_STEPS[step] / length)))

    def _choose_reference(self, weakest_snr: float) -> None:
        """Design for the rate that the weakest tag is likely to get."""
        chip_snr = weakest_snr * self._layout.chip_samples
        length = self._needed * _SHARING_LOSS / chip_snr
        for step in self._steps:
            if (
                RATE_STEPS[step]
                * (_HYSTERESIS if RATE_STEPS[step] >= RATE_STEPS[self._reference] else 1)
                >= length
            ):
                break
        self._reference = step

    def _review_slots(self, state: ChannelState) -> None:
        layout = self._layout
        self._log_snr.append(math.log(max(state.weakest_snr, 1e-12)))
        if len(self._log_snr) < _SLOT_REVIEW_BLOCKS:
            return
        variance, memory = (
            4.4 / (layout.tags + 1) if self._scheme.coded_preamble else 2.0,
            state.memory_blocks,
        )
        if layout.on_subcarriers:
            # A shorter window also measures the disturbance worse, and no memory makes up for that.
            variance, memory = _SUBCARRIER_VARIANCE / (layout.tags + 1), 1.0
        scale = choose_slot_scale(
            math.exp(sum(self._log_snr) / len(self._log_snr)),
            layout.antennas,
            layout.tags,
            layout.slot_samples * layout.slots / (layout.tags + 1),
            layout.block_samples - layout.call_samples - layout.plan_samples(1, layout.tags),
            preamble_variance=variance,
            memory_blocks=memory,
        )
        # Shorter slots show the disturbance worse, and may hide a tag. They save so little that
        # they pay only where every tag has SINR to spare.
        spare = self._least_sinr > _SPARE * needed_sinr(layout) and state.present.all()
        hides = self._follows and SLOT_SCALES[scale] < 1 and not spare
        self._least_sinr = math.inf
        self._slot_scale = scale if scale in layout.slot_scales and not hides else 0
        self._log_snr.clear()

    def _those_with_room(self, tags: Integers, block: int) -> Integers:
        """Where a plan for all would fill half of what the slots leave, let tags in by turns."""
        layout = self._layout
        room = (layout.block_samples - layout.plan_start(self._slot_scale)) / 2
        count = len(tags)
        while count > 1 and layout.plan_samples(1, count) > room:
            count -= 1
        return np.sort(np.roll(tags, -count * block)[:count])

    def _single_group(self, problem: Problem, tags: Integers, scheduler: Scheduler) -> Group:
        """Let all tags speak at once, under one of the paper's precoders or the user's."""
        backward, forward = problem.backward[tags], problem.forward[tags]
        noise = float(problem.noise_covariance.diagonal().real.mean())
        precoder = self._plugins.precoder(backward, forward, problem.power, noise)
        if precoder is None:
            precoder = design_transceiver(
                backward, problem.power, noise, method=self._scheme.design, forward=forward,
                rng=self._rng,
            ).precoder  # fmt: skip
        precoder = _within_limits(precoder, problem.power)
        sinr = detect(problem, precoder, tags, self._scheme.detector).sinr
        assert scheduler.ladder is not None
        steps = (sinr[:, None] < scheduler.ladder.sinr[:-1]).sum(axis=1)
        return Group(tags, precoder, sinr, 1.0, steps)


def _within_limits(precoder: Complex, power: float) -> Complex:
    powers = np.abs(precoder) ** 2
    return precoder / math.sqrt(max(1.0, powers.sum() / power, powers.max()))
