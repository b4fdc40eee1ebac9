"""The precoder f that gives the weakest tag the highest SINR. `paper` has the paper's own."""

import math
import time

import numpy as np

from dsp.arrays import Complex, Integers, Real
from dsp.design.kernels.compiling import Ref, scratch
from dsp.design.kernels.mmse_detector import Group
from dsp.design.kernels.objective import MAX_MIN_MARGIN, RateTable
from dsp.design.kernels.precoder_ascent import Solver, Stop, ascend
from dsp.design.kernels.precoder_search import Starts, max_min_precoder
from dsp.design.kernels.whitening import Link
from dsp.design.time_budget import WorkClock

_clock = WorkClock()
_FOLLOW = Stop(12, 0.005)  # the channels have hardly moved


def full_amplitude(power: float) -> float:
    """The length of a precoder at `power`, short enough that rounding cannot pass a limit."""
    return math.sqrt(power) * (1 - 1e-14)


def unit_precoder(
    link: Ref[Link], antennas: int, start: Complex | None, seed: int, budget_s: float | None,
    began_s: float,
) -> Complex:  # fmt: skip
    """Search for f, of length 1, until `budget_s` after `began_s`. `start` is overwritten."""
    f = np.zeros(antennas, complex) if start is None else start
    memory = scratch.of(Group), scratch.of(Starts), scratch.of(Solver)
    work, began_s = _clock.allowance(budget_s, began_s), time.perf_counter()
    work = max_min_precoder(link, scratch.of(RateTable), start is not None, seed, work, *memory, f)
    _clock.learn(work, time.perf_counter() - began_s)
    return f


def improved_precoder(link: Ref[Link], tags: Integers, needs: Real, start: Complex) -> Complex:
    """Climb from `start`, of length 1, to the nearest f with the best least SINR / need.

    Its kernel is a part of the scheduler's, so a loop never has to wait for it to compile.
    """
    group, solver, count = scratch.of(Group), scratch.of(Solver), len(tags)
    group["count"], group["goal"], group["by_need"] = count, MAX_MIN_MARGIN, True
    group["tags"][0, :count], group["need"][0, :count] = tags, needs
    group["f"][0, : len(start)], solver["work_left"] = start, math.inf
    ascend(link[0], scratch.of(RateTable)[0], _FOLLOW, math.inf, group[0], solver[0])
    return np.array(group["f"][0, : len(start)])
