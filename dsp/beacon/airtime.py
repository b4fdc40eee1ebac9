"""From the scheduler's shares of a block to turns that a plan can announce."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from dsp.arrays import Complex
from dsp.beacon.layout import RATE_STEPS, Layout
from dsp.beacon.messages import Call, Turn
from dsp.beacon.packets import OVERHEAD_BYTES
from dsp.design.schedule import Group, Ladder, Scheduler

# The SINR over a chip at which 1 packet of 170 bits in 200 fails, and 2 dB for what moves between
# a design and its use. Miller codes have 2, 4 or 8 times the chips, but half the distance.
_NEEDED_SINR = {1: 6.3, 2: 6.3, 4: 3.15, 8: 1.6}
# Of that, what the slowest step asks for. Three packets in four still pass, which beats silence.
_LAST_RESORT = 0.4
# In samples. Its square wave has 0.2 cycles a sample, the carrier's offset up to 0.25, and a
# radio's filter passes 0.45.
_SHORTEST_CHIP = 2.5
# Times the needed SINR, that tags must keep for a short chip to stay. The measured SINR leaves out
# what the radio's filters smear from chip to chip.
SHORT_CHIP_MARGIN = 1.3
_DEVIATIONS = 5.0  # of the noise, from a sequence of chips to the nearest other, at the needed SINR
_BEST_LOSS = 0.05  # of the packets, at a step's edge. To lose fewer costs more rate than it saves.


@dataclass(frozen=True, eq=False)
class Frame:
    """All that is needed to rebuild what one block transmitted."""

    call: Call
    turns: tuple[Turn, ...] = ()
    precoders: tuple[Complex, ...] = ()  # f of each turn, (N,)
    designed_in: int | None = None  # the block on whose slots the precoders were designed
    pilot_gain: float = 1.0  # on the beacon's and the pilots' amplitude, where they would clip
    beacon: Complex | None = None  # its beam, (N,), if it has one and not just the first antenna

    def with_turns(
        self, call: Call, turns: tuple[Turn, ...], precoders: tuple[Complex, ...]
    ) -> "Frame":
        """Return a frame that is otherwise the same."""
        return Frame(call, turns, precoders, self.designed_in, self.pilot_gain, self.beacon)


def needed_sinr(layout: Layout) -> float:
    """Return the linear SINR over one chip that a tag is planned to have."""
    return _NEEDED_SINR[layout.code.cycles]


def least_sinr(layout: Layout) -> float:
    """Return the SINR that pays best where nothing moves between a design and its use."""
    bits = 8 * (layout.payload_bytes + OVERHEAD_BYTES)
    return needed_sinr(layout) * (NormalDist().inv_cdf(_BEST_LOSS / bits) / _DEVIATIONS) ** 2


def relative_need(step: int, reference: int) -> float:
    """Return the SINR over the chip of `reference` that a step needs, where that one needs 1.

    A longer chip averages the noise away, but not another tag as slow. So a faster step is charged
    as if all were noise, and a slower one gets only half of its decibels.
    """
    speed = RATE_STEPS[reference] / RATE_STEPS[step]
    return max(speed, math.sqrt(speed))


def usable_steps(layout: Layout) -> list[int]:
    """Return the steps of the ladder at which a block has room for a byte."""
    room = layout.block_samples - layout.plan_start(0) - layout.plan_samples(1, 1) - layout.quantum
    chips = {step: RATE_STEPS[step] * layout.chip_samples for step in layout.steps}
    # Chips between 1 and 2 samples would smear into each other.
    return [s for s, chip in chips.items() if not s or (layout.burst_bytes(room, s) and chip >= 2)]


def short_steps(layout: Layout) -> list[int]:
    """Return the steps beyond the ladder that the radio's band has room for, slowest first."""
    chips = {step: RATE_STEPS[step] * layout.chip_samples for step in layout.short_steps}
    return [step for step, chip in chips.items() if chip >= _SHORTEST_CHIP]


def scheduler_for(
    layout: Layout, mode: str, steps: Sequence[int], reference: int, needed: float
) -> Scheduler:
    """Return a scheduler that knows this layout's overheads and offers `steps` of the ladder.

    Its problems must give the noise over one chip of the step `reference`. `needed` is the SINR to
    plan for over a chip.
    """
    room = layout.room(0)
    lengths = np.array([RATE_STEPS[step] for step in steps])
    # On average half a byte does not fit.
    wasted = layout.code.burst_chips(4) * layout.chip_samples * lengths
    sinr = needed * np.array([relative_need(step, reference) for step in steps])
    if layout.version > 1 and len(steps) > 1:
        sinr[-1] *= min(1.0, _LAST_RESORT * needed_sinr(layout) / needed)
    ladder = Ladder(sinr, 1 / lengths, wasted / room)
    _, per_turn, per_grant = layout.plan_costs
    return Scheduler(
        mode,
        ladder,
        group_overhead=(per_turn + 2 * layout.turn_guard) / room,
        grant_overhead=per_grant / room,
        max_groups=layout.tags,
    )


def to_frame(
    layout: Layout, opening: Frame, groups: Sequence[Group], steps: Sequence[int], block: int
) -> Frame:
    """Round `groups` to turns that fill `opening`. `steps` is what their scheduler offered."""
    call = opening.call
    kept = sorted(groups, key=lambda group: -group.share)
    while kept:
        sizes = [len(group.tags) for group in kept]
        lengths = layout.turn_quanta(call, [group.share for group in kept], sizes)
        turns = tuple(
            Turn(
                quanta, tuple(group.tags.tolist()), tuple([steps[s] for s in group.steps.tolist()])
            )
            for quanta, group in zip(lengths, kept, strict=True)
        )
        if sum(sizes) <= layout.most_grants and min(lengths) > 0:
            *_, start, stop = layout.turn_edges(call, turns)
            if layout.burst_bytes(stop - start, fastest(turns[-1].steps)):
                precoders = tuple([group.precoder for group in kept])
                return Frame(call, turns, precoders, block, opening.pilot_gain, opening.beacon)
        kept.pop()
    return opening


def fastest(steps: Sequence[int]) -> int:
    """Return the step with the shortest chip."""
    return min(steps, key=RATE_STEPS.__getitem__)
