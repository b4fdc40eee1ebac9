"""Give tags that have SINR to spare at step 0 a shorter chip than the ladder offers."""

import math
from collections.abc import Sequence

from dsp.beacon.airtime import SHORT_CHIP_MARGIN, Frame, needed_sinr
from dsp.beacon.layout import RATE_STEPS, Layout
from dsp.beacon.messages import Turn
from reader.beacon.receiver import Reception

_TO_GAIN = 2.0  # times the needed SINR, that a shorter chip must promise
_UNREADABLE_SINR = 1.0  # of a burst that was sent at another rate
_BEARABLE_LOSSES = 1  # packets of one tag in one block
# Blocks before another try: after a loss or a fade, and after a tag did not follow. Each further
# failure doubles the wait, and so many good blocks at the shortest chip end that.
_FADE_WAIT, _REFUSAL_WAIT, _LONGEST_WAIT, _PROOF_BLOCKS = 16, 256, 4096, 64
_PLAN_SHARE = 0.025  # of the air time, that may go to plans which only shorten chips
# Designs with a slow tag, after which the short chips must prove themselves anew.
_LONGEST_PAUSE = 3
_LONGEST_PLAN = 0.25  # of a block


class ShortChips:
    """Moves each tag along `steps`, from step 0 to the shortest chip that has proved to work.

    The reader is not told how fast a tag can switch, nor what the radio's filters pass. A tag that
    cannot follow stays at step 0, so its burst is unreadable, and it is not asked again for long.
    """

    def __init__(self, layout: Layout, steps: Sequence[int]) -> None:
        self._layout, self._steps, self._needed = layout, [0, *steps], needed_sinr(layout)
        self._levels = [0] * layout.tags  # each tag's place in `_steps`
        self._good_blocks, self._waits, self._not_before = ([0] * layout.tags for _ in range(3))
        self._ready: list[int] = []  # tags that the last block showed fit for a shorter chip
        self._block = self._next_plan = self._paused = 0
        self._changed = False

    def note(self, frame: Frame, reception: Reception) -> None:
        """Take in how the tags fared under `frame`."""
        self._block, self._ready = self._block + 1, []
        grants = [grant for turn in frame.turns for grant in zip(*turn[1:], strict=True)]
        if any(step != self._steps[self._levels[tag]] for tag, step in grants):
            return  # the frame is older than the levels, or has a slow tag
        sinrs = {
            tag: 0.0 if math.isnan(sinr) else sinr for tag, (_, sinr) in reception.sinr.items()
        }
        for tag in reception.silent:
            if not self._levels[tag]:  # it has left, or missed the plan
                sinrs.pop(tag, None)
        troubled = [
            tag for tag, sinr in sinrs.items()
            if sinr < SHORT_CHIP_MARGIN * self._needed or reception.failed[tag] > _BEARABLE_LOSSES
        ]  # fmt: skip
        if troubled:
            self._back_off(troubled, sinrs)
            return
        for tag, sinr in sinrs.items():
            level = self._levels[tag]
            self._good_blocks[tag] += 1
            if level + 1 < len(self._steps):
                gain = RATE_STEPS[self._steps[level]] / RATE_STEPS[self._steps[level + 1]]
                if sinr > gain * _TO_GAIN * self._needed and self._block >= self._not_before[tag]:
                    self._ready += [] if reception.failed[tag] else [tag]
            elif self._good_blocks[tag] == _PROOF_BLOCKS:
                self._waits[tag] = 0

    def _back_off(self, troubled: list[int], sinrs: dict[int, float]) -> None:
        """Lengthen the chips of those who are most likely the cause of the trouble."""
        short = [tag for tag in sinrs if self._levels[tag]]
        # A burst that cannot be read cannot be cancelled either, and takes others with it.
        refusing = [tag for tag in short if sinrs[tag] < _UNREADABLE_SINR]
        for tag in refusing or [tag for tag in short if tag in troubled] or short:
            least = _REFUSAL_WAIT if refusing else _FADE_WAIT
            self._waits[tag] = min(max(2 * self._waits[tag], least), _LONGEST_WAIT)
            self._not_before[tag] = self._block + self._waits[tag]
            self._move(tag, self._levels[tag] - 1)

    def _move(self, tag: int, level: int) -> None:
        self._levels[tag], self._good_blocks[tag], self._changed = level, 0, True

    def shorten(self, turns: tuple[Turn, ...]) -> tuple[tuple[Turn, ...], bool]:
        """Return `turns` with each tag's own chip, and whether the last plan is now out of date."""
        layout, grants = self._layout, sum(len(turn.tags) for turn in turns)
        # The layout expects a plan in every other block, and a short chip takes two grants.
        plan_share = 2 * layout.plan_samples(len(turns), 2 * grants) / layout.block_samples
        # While a tag is slower than step 0, the highest rate is not what holds the weakest back.
        if any(any(turn.steps) for turn in turns) or plan_share > _LONGEST_PLAN:
            self._paused += 1
            outdated = self._paused == 1 and (self._changed or any(self._levels))
            if self._paused == _LONGEST_PAUSE:
                self._levels = [0] * layout.tags
            self._ready, self._changed = [], any(self._levels)
            return turns, outdated
        self._paused = 0
        if self._ready and self._block >= self._next_plan:
            self._next_plan = self._block + round(plan_share / _PLAN_SHARE)
            for tag in self._ready:
                self._move(tag, self._levels[tag] + 1)
            self._ready = []
        outdated, self._changed = self._changed, False
        steps = [self._steps[level] for level in self._levels]
        return tuple(
            Turn(turn.quanta, turn.tags, tuple([steps[tag] for tag in turn.tags])) for turn in turns
        ), outdated
