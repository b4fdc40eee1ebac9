"""Who speaks when, how fast and under which precoder, for the best least weighted rate."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dsp.arrays import Complex, Flags, Integers, Real
from dsp.design.effort import Pace
from dsp.design.kernels.airtime import MOST_OVERHEAD
from dsp.design.kernels.planner import plan_block
from dsp.design.kernels.records import MAX_STEPS, MAX_TAGS, PLAN, Memory
from dsp.design.problem import Problem, as_array, as_tags, load

MODES = ("share", "together", "one-at-a-time")

# A burst that would lose more of the block than this to overheads is not sent.
_USELESS_OVERHEAD = 0.95


@dataclass(frozen=True, eq=False)
class Ladder:
    """The R rates that a tag can send at, fastest first.

    Attributes:
        sinr: (R,), the linear SINR that each step needs.
        rates: (R,), its bit rate, in any unit.
        burst_overhead: (R,), the share of a block that a burst at this step loses to its preamble.
    """

    sinr: Real
    rates: Real
    burst_overhead: Real

    def __post_init__(self) -> None:
        sinr = as_array("the ladder's sinr", self.sinr, float, None)
        if sinr.ndim != 1 or not 1 <= sinr.size <= MAX_STEPS:
            raise ValueError(f"a ladder needs a list of 1 to {MAX_STEPS} steps, not {sinr.shape}")
        rates = as_array("the ladder's rates", self.rates, float, sinr.shape)
        overhead = as_array("the ladder's burst_overhead", self.burst_overhead, float, sinr.shape)
        for name, values in (("sinr", sinr), ("rates", rates)):
            if not (np.all((values > 0) & (values < math.inf)) and np.all(np.diff(values) <= 0)):
                raise ValueError(f"the ladder's {name} must be positive and falling: {values}")
        if not np.all(overhead >= 0):
            raise ValueError(f"the ladder's burst_overhead must be 0 or more: {overhead}")
        self.__dict__.update(sinr=sinr, rates=rates, burst_overhead=overhead)


class Group(NamedTuple):
    """K tags that speak together.

    Attributes:
        tags: (K,), rows of the problem's channels.
        precoder: f, (N,).
        sinr: (K,), linear, as `detect` predicts it.
        share: Of the block, with the group's overheads.
        steps: (K,), each tag's step of the ladder, or zeros without one.
    """

    tags: Integers
    precoder: Complex
    sinr: Real
    share: float
    steps: Integers


class Scheduler:
    """Plans one block after another, each starting from the last where the channels allow.

    Args:
        mode: "share" divides the time among groups, "together" makes one group of all, and
            "one-at-a-time" serves each tag alone in its own best beam.
        ladder: The rates on offer. Without one, a rate is log2(1 + SINR).
        group_overhead: The share of a block that each group costs.
        grant_overhead: The share that each tag of each group costs.
        max_groups: In one block.
    """

    def __init__(
        self,
        mode: str = "share",
        ladder: Ladder | None = None,
        group_overhead: float = 0.0,
        grant_overhead: float = 0.0,
        max_groups: int = 64,
    ) -> None:
        if mode not in MODES:
            raise ValueError(f"mode must be one of {', '.join(MODES)}, not {mode!r}")
        if not (group_overhead >= 0 and grant_overhead >= 0):
            raise ValueError("group_overhead and grant_overhead must be shares of 0 or more")
        if not max_groups >= 1:
            raise ValueError(f"max_groups must be 1 or more, not {max_groups}")
        bursts = np.zeros(1) if ladder is None else ladder.burst_overhead
        fits = group_overhead + grant_overhead + bursts < _USELESS_OVERHEAD
        if not fits[0]:
            raise ValueError("one tag's overheads fill the whole block: make the block longer")
        self.mode, self.ladder = mode, ladder
        self.group_overhead, self.grant_overhead = group_overhead, grant_overhead
        self.max_groups = int(min(max_groups, MAX_TAGS))
        self._steps = len(fits) if fits.all() else int(np.argmin(fits))
        self._pace = Pace()
        self.reset()

    def reset(self) -> None:
        """Forget the earlier blocks."""
        self._memory = Memory(PLAN)
        self._shape: tuple[int, ...] = ()
        field = self._memory.field
        field["mode"][()] = MODES.index(self.mode)
        field["max_groups"][()] = self.max_groups
        field["group_overhead"][()] = self.group_overhead
        field["grant_overhead"][()] = self.grant_overhead
        if self.ladder is not None:
            field["steps"][()] = steps = self._steps
            field["step_need"][:steps] = self.ladder.sinr[:steps]
            field["step_rate"][:steps] = self.ladder.rates[:steps]
            gaps = np.diff(np.log([self.ladder.rates, self.ladder.sinr]))[:, : steps - 1]
            field["step_exponent"][:steps] = [1, *(gaps[0] / np.minimum(gaps[1], -1e-3))]
            field["step_overhead"][:steps] = self.ladder.burst_overhead[:steps]

    def plan(
        self, problem: Problem, tags: ArrayLike | None = None, budget_s: float | None = None
    ) -> tuple[Group, ...]:
        """The groups of the next block, for the `tags` that are present (by default all).

        The shares sum to at most 1. A tag may be in several groups, or in none: if it has no
        channel, is below the slowest step, or has to wait for a later block. With `budget_s`,
        the best plan so far is returned after about that time.
        """
        began_s = time.perf_counter()
        present = np.zeros(len(problem.backward), bool)
        present[as_tags(tags, len(present))] = True
        return self.plan_unchecked(problem, present, budget_s, began_s)

    def plan_unchecked(
        self, problem: Problem, present: Flags, budget_s: float | None, began_s: float
    ) -> tuple[Group, ...]:
        """`plan` for a loop that has built its arguments itself. `present` is (M,)."""
        shape = problem.backward.shape
        if shape != self._shape:
            if self._shape:
                self.reset()
            self._shape = shape
        field = self._memory.field
        field["present"][: shape[0]] = present
        if self.mode == "together" and self.grant_overhead:
            self._take_turns(shape[0])
        scene = load(problem)
        effort = self._pace.allowance(budget_s, began_s)
        began_s = time.perf_counter()
        work = plan_block(scene.block, self._memory.block, effort)
        self._pace.learn(work, time.perf_counter() - began_s)
        # Rounding must not take the precoder over a limit.
        amplitude = math.sqrt(problem.power) * (1 - 1e-14)
        chosen = field["chosen"][: field["groups"].item()].tolist()
        return tuple([self._group(column, amplitude) for column in chosen])

    def rates(self, groups: Sequence[Group], tag_count: int) -> Real:
        """Each tag's predicted mean rate over a block of `groups`, after the overheads."""
        total = np.zeros(tag_count)
        for group in groups:
            airtime = group.share - self.group_overhead - len(group.tags) * self.grant_overhead
            if self.ladder is None:
                total[group.tags] += airtime * np.log1p(group.sinr) / math.log(2)
            else:
                sent = np.maximum(airtime - self.ladder.burst_overhead[group.steps], 0)
                heard = group.sinr >= self.ladder.sinr[group.steps] * (1 - 1e-9)
                total[group.tags] += sent * heard * self.ladder.rates[group.steps]
        return total

    def _group(self, column: int, amplitude: float) -> Group:
        field = self._memory.field
        size = field["size"].item(column)
        return Group(
            field["member"][column, :size].copy(),
            field["f"][column, : self._shape[1]] * amplitude,
            field["sinr"][column, :size].copy(),
            field["share"].item(column),
            field["step"][column, :size].copy(),
        )

    def _take_turns(self, tag_count: int) -> None:
        """Where one group cannot hold a grant for everybody, let the tags in by turns."""
        field = self._memory.field
        spare = _USELESS_OVERHEAD - self.group_overhead - field["step_overhead"][0]
        present = np.flatnonzero(field["present"][:tag_count])
        if len(present) * self.grant_overhead >= spare:
            room = max(int(MOST_OVERHEAD * spare / self.grant_overhead), 1)
            field["present"][np.roll(present, -room * int(field["blocks"]))[room:]] = 0
