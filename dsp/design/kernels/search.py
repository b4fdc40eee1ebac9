"""The search for a group's best precoder: many starts, of which ever fewer climb ever further."""

import math

from dsp.design.kernels.ascent import ascend, scale_to_limits
from dsp.design.kernels.parts import part
from dsp.design.kernels.records import MARGIN, Record
from dsp.design.kernels.scene import power_of
from dsp.design.kernels.step import factor_metric, reset_metric, solve_lower, solve_upper, stiffen
from dsp.jit import kernel


@part
def uniform(w: Record) -> float:
    """The next number in (0, 1) of Park and Miller's generator."""
    w.seed = w.seed * 48271 % 2147483647
    return w.seed / 2147483647.0


@part
def fill_antennas(w: Record) -> None:
    """Turn `w.f` into the precoder within the power limits that has most in common with it."""
    n = w.antennas
    if w.antenna_cap < 1.0:
        # Water-filling: raise the gain until the power is used, holding antennas at their cap.
        gain = 0.0
        for _ in range(n):
            spare, free = 1.0, 1e-200
            for i in range(n):
                if gain * power_of(w.f[i]) >= w.antenna_cap:
                    spare -= w.antenna_cap
                else:
                    free += power_of(w.f[i])
            if spare / free <= gain:
                break
            gain = spare / free
        for i in range(n):
            w.f[i] *= math.sqrt(min(gain, w.antenna_cap / (power_of(w.f[i]) + 1e-200)))
    scale_to_limits(w)


@part
def _prepare_start(w: Record) -> None:
    """Factor a fit of the illuminations to those that would make all tags equally strong.

    The optima differ above all in which near tags are nulled, so that is drawn at random.
    """
    highest = 0.0
    for k in range(w.size):
        need = w.need[k] if w.goal == MARGIN else w.weight[w.member[k]]
        w.target[k] = math.sqrt(need / (w.snr[w.member[k]] + 1e-30))
        highest = max(highest, w.target[k])
    reset_metric(w, 0.25 * math.exp(4.0 * (uniform(w) - 0.5)))
    for k in range(w.size):
        w.target[k] = target = max(w.target[k] / highest, 1e-6)
        w.pull[k] = 1.0 / (target * target) if uniform(w) < 0.5 else target
        for i in range(w.antennas):
            w.vector[i] = w.forward[w.member[k], i]
        stiffen(w, w.pull[k])
    factor_metric(w)


@part
def _draw_start(w: Record) -> None:
    """Fit the targets with random phases, then again with the phases that came out."""
    n = w.antennas
    _prepare_start(w)
    for k in range(w.size):
        w.aim[k] = complex(uniform(w) - 0.5, uniform(w) - 0.5) * 1e-9
    for _ in range(2):
        for i in range(n):
            w.slope[0, i] = 0.0
        for k in range(w.size):
            stretch = w.target[k] / math.sqrt(power_of(w.aim[k]) + 1e-60)
            aim = w.aim[k] * (w.pull[k] * (stretch if w.pull[k] > 1.0 else max(stretch, 1.0)))
            for i in range(n):
                w.slope[0, i] += aim * w.forward[w.member[k], i].conjugate()
        solve_lower(w, 0)
        for i in range(n):
            w.vector[i] = w.slope[0, i]
        solve_upper(w)
        for k in range(w.size):
            lit = 0j
            for i in range(n):
                lit += w.forward[w.member[k], i] * w.vector[i]
            w.aim[k] = lit
    for i in range(n):
        w.f[i] = w.vector[i]
    scale_to_limits(w)
    w.effort -= 100.0 + n * (n + 2 * w.size) * (4.0 + 0.3 * n)


@part
def _take_best(w: Record, starts: int, stage: int) -> int:
    """Put the best start that has come as far as `stage` in `w.f`, and return it, or -1.

    Starts that are much like it fall behind, since they would climb to the same optimum.
    """
    best = -1
    for start in range(starts):
        waiting = w.start_stage[start] == stage
        if waiting and (best < 0 or w.start_score[start] > w.start_score[best]):
            best = start
    if best < 0:
        return best
    sent = 0.0
    for i in range(w.antennas):
        w.f[i] = w.start_f[best, i]
        sent += power_of(w.f[i])
    for start in range(starts):
        if w.start_stage[start] == stage:
            overlap = 0j
            for i in range(w.antennas):
                overlap += w.f[i] * w.start_f[start, i].conjugate()
            if power_of(overlap) > 0.85 * sent * sent:
                w.start_score[start] -= 1.0
    return best


@part
def _keep(w: Record, start: int, stage: int, score: float) -> None:
    w.start_stage[start] = stage
    w.start_score[start] = score
    for i in range(w.antennas):
        w.start_f[start, i] = w.f[i]


@part
def search(
    w: Record, warm: bool, starts: int, climbers: int, steps: int, tolerance: float
) -> float:
    """Leave the best precoder found in `w.f` and its SINRs in `w.sinr`; return its least score.

    Of `starts` starts, which include `w.f` if `warm`, the best `climbers` take a few steps, a
    third of those take more, and the winner takes up to `steps`.
    """
    drawn = 0
    while drawn == 0 or (drawn < starts and w.effort > 0.0):
        if warm and drawn == 0:
            scale_to_limits(w)
        else:
            _draw_start(w)
        _keep(w, drawn, 0, ascend(w, 0, tolerance, math.inf) if starts > 1 else 0.0)
        drawn += 1
    score = 0.0
    for stage in range(3):
        count = climbers if stage == 0 else ((climbers + 2) // 3 if stage == 1 else 1)
        length = steps if count == 1 else (steps // 3 if stage else 3)
        for place in range(count):
            start = _take_best(w, drawn, stage) if place == 0 or w.effort > 0.0 else -1
            if start < 0:
                break
            score = ascend(w, length, tolerance, math.inf)
            _keep(w, start, stage + 1, score)
        if count == 1:
            break
    return score


@kernel
def design_for_all(work: Record, warm: bool, seed: int, effort: float) -> float:
    """Find the max-min precoder for every tag that has a channel. Return the effort spent."""
    w = work[0]
    w.seed = seed
    w.effort = effort
    w.goal = MARGIN
    w.size = 0
    for tag in range(w.tags):
        if w.snr[tag] > 0.0:
            w.member[w.size] = tag
            w.need[w.size] = 1.0
            w.size += 1
    if w.size == 0:
        scale_to_limits(w)
    elif w.size == 1 or w.antennas == 1:
        for i in range(w.antennas):
            w.f[i] = w.forward[w.member[0], i].conjugate()
    else:
        # Optima multiply with the tags, until the cost of a step forbids looking for them all.
        climbers = 3 if warm else (9 if w.size <= 4 else (15 if w.size <= 16 else 9))
        search(w, warm, 2 * climbers, climbers, 15 if w.size <= 4 else 21, 3e-4)
    w.size = w.tags
    for tag in range(w.tags):
        w.member[tag] = tag
    return effort - w.effort
