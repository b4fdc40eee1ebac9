"""Whether the tags should go on with the plan that they hold, or be sent a new one."""

from collections.abc import Sequence

import numpy as np

from dsp.arrays import Complex, Real
from dsp.beacon.airtime import Frame, fastest, relative_need
from dsp.beacon.layout import Layout
from dsp.beacon.messages import Call, Turn
from dsp.beacon.packets import OVERHEAD_BYTES
from dsp.design.precoder import full_amplitude, improved_precoder
from dsp.design.problem import Problem, whitened
from reader.beacon.channel_state import ChannelState
from reader.beacon.rate_control import expected_bytes

_COSTLY = 0.15  # of a block; a longer plan is worth a design for its own turns, to keep it
# Under such a plan: how much of a block's bytes one tag may lose in all, and in every block.
_MOST_SHORTFALL, _BEARABLE_SHORTFALL = 1.5, 0.1


class PlanKeeper:
    """Chooses between two frames: one with a new plan, and one that repeats the old turns."""

    def __init__(self, layout: Layout, detector: str, weights: Real) -> None:
        self._layout, self._detector, self._weights = layout, detector, weights
        self._plan_id = -1
        self._shortfalls = np.zeros(layout.tags)  # of weighted bytes, under that plan so far

    def note_losses(self, frame: Frame, failed: Sequence[int]) -> None:
        """Take in how many of each tag's packets failed under `frame`."""
        if frame.call.plan_id == self._plan_id:
            packet_bytes = self._layout.payload_bytes + OVERHEAD_BYTES
            self._shortfalls += packet_bytes * np.array(failed) / self._weights

    def choose(
        self, new: Frame, last: Frame, repeat: Call, state: ChannelState, after_blocks: float,
        credits: Real,
    ) -> Frame:  # fmt: skip
        """Return `new`, or the turns of `last` under new precoders and the call `repeat`."""
        if last.turns == new.turns:
            return new.with_turns(repeat, new.turns, new.precoders)
        layout, served = self._layout, sorted({tag for turn in new.turns for tag in turn.tags})
        start, start_without = (layout.turn_edges(one, new.turns)[0] for one in (new.call, repeat))
        cost = (start - start_without) / (layout.block_samples - start_without)
        pairs = zip(last.turns, last.precoders, strict=True)
        if cost > _COSTLY:
            if not {tag for turn in last.turns for tag in turn.tags}.issuperset(served):
                return new
            precoders = [
                self._steered(turn, f, state.problem(fastest(turn.steps), credits, after_blocks))
                for turn, f in pairs
            ]
        else:
            fresh = {frozenset(t.tags): f for t, f in zip(new.turns, new.precoders, strict=True)}
            if frozenset(last.turns[0].tags) not in fresh:  # the longest turn always gets a new f
                return new
            precoders = [fresh.get(frozenset(turn.tags), f) for turn, f in pairs]
        kept = new.with_turns(repeat, last.turns, tuple(precoders))
        old_rates, new_rates = (
            expected_bytes(frame, layout, state, self._detector, after_blocks, credits)[served]
            / self._weights[served]
            for frame in (kept, new)
        )
        if cost <= _COSTLY:
            return kept if old_rates.min() >= new_rates.min() else new

        # Among many tags one is always in a fade, so the weakest of one block is no guide. The
        # plan stays until it has lost as much as a new one takes.
        if repeat.plan_id != self._plan_id:
            self._plan_id, self._shortfalls[:] = repeat.plan_id, 0
        due = float(np.median(new_rates)) / (1 - cost)
        change = np.maximum(due - old_rates, 0) - _BEARABLE_SHORTFALL * due
        self._shortfalls[served] = shortfalls = np.maximum(self._shortfalls[served] + change, 0)
        worn = shortfalls.mean() > cost * due or shortfalls.max() > _MOST_SHORTFALL * due
        return new if worn else kept

    def _steered(self, turn: Turn, old: Complex, problem: Problem) -> Complex:
        """Return a precoder for a turn whose tags and rates are fixed."""
        quickest = fastest(turn.steps)
        needs = np.array([relative_need(step, quickest) for step in turn.steps])
        amplitude, tags = full_amplitude(problem.power), np.array(turn.tags)
        return amplitude * improved_precoder(whitened(problem), tags, needs, old / amplitude)
