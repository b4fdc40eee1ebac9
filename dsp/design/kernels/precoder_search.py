"""The search for a group's best precoder f: many starts, of which ever fewer climb ever further."""

import math
from typing import Annotated, NamedTuple

from dsp.arrays import Complex, Integers, Real
from dsp.design.kernels import linear_algebra as la
from dsp.design.kernels.compiling import Out, Ref
from dsp.design.kernels.linear_algebra import TINY, abs2
from dsp.design.kernels.mmse_detector import Group
from dsp.design.kernels.objective import MAX_MIN_MARGIN, RateTable
from dsp.design.kernels.precoder_ascent import NO_POWER, Solver, Stop, ascend, uniform
from dsp.design.kernels.whitening import ANTENNAS, TAGS, Link
from dsp.design.kernels.work import start_work
from dsp.jit import matrix_kernel, subroutine

_MAX_STARTS = 32
# A start's fit is regularised by an amount that is drawn around this, over so many nepers, so that
# its nulls differ in depth. None is deeper than the last figure, as an amplitude.
_LOADING, _LOADING_SPREAD, _DEEPEST_TARGET = 0.25, 4.0, 1e-6
_UNLIT = 1e-9  # the first fit's illuminations are so weak that only their phases count
# Starts with more than this squared correlation climb to the same optimum, so the worse one is
# put back by one neper.
_ALIKE = 0.85
_FIRST_STEPS = 3  # enough to tell the promising starts
_THINNING = 3  # one climber in so many goes on, for that part of the winner's steps

# Optima multiply beyond a few tags, until with many the cost of a step forbids looking for all.
FEW, MANY = 4, 16
_CLIMBERS, _MORE_CLIMBERS, _WARM_CLIMBERS = 9, 15, 3
_STOP_FEW, _STOP_MANY = Stop(15, 3e-4), Stop(21, 3e-4)  # a thousandth of a decibel


class Search(NamedTuple):
    """Of `starts`, the best `climbers` take a few steps, and the winner climbs until `stop`."""

    starts: int
    climbers: int
    stop: Stop


# Where tags outnumber antennas, each choice of the tags to null is an optimum, and one search
# can miss the best in half of its tries. Many small searches find it more surely than a large one.
# They go on for about 10 ms of work, or until there were so many for each tag and null of f.
_RETRY, _RETRY_WORK, _RETRIES_EACH = Search(12, 6, Stop(15, 3e-4)), 1e7, 0.67
_POLISH = Search(1, 1, Stop(40, 1e-4))


class Starts:
    """The search's memory."""

    score: Annotated[Real, _MAX_STARTS]
    stage: Annotated[Integers, _MAX_STARTS]
    target: Annotated[Real, TAGS]  # the illumination that would make all tags equally strong
    weight: Annotated[Real, TAGS]  # of a tag in the fit
    illumination: Annotated[Complex, TAGS]
    f: Annotated[Complex, _MAX_STARTS, ANTENNAS]
    normal: Annotated[Complex, ANTENNAS, ANTENNAS]  # the fit's normal equations


@subroutine
def matched_beam(link: Link, tag: int, f: Out[Complex]) -> None:
    """Point `f` at one tag, as strongly as the antennas' limits allow."""
    n, cap, gain = link.antennas, link.antenna_power, 0.0
    la.copy(f, link.beam[tag], n)
    if cap >= 1.0:
        return
    # Water-filling: raise the gain until the power is used, holding antennas at their cap.
    for _ in range(n):
        spare, free = 1.0, NO_POWER
        for i in range(n):
            power = abs2(f[i])
            if gain * power >= cap:
                spare -= cap
            else:
                free += power
        if spare / free <= gain:
            break
        gain = spare / free
    for i in range(n):
        f[i] *= math.sqrt(min(gain, cap / (abs2(f[i]) + NO_POWER)))


@subroutine
def _draw_start(link: Link, group: Out[Group], starts: Out[Starts], solver: Out[Solver]) -> None:
    """Fit f to illuminations that make all tags equally strong, at random phases and then again.

    The optima differ above all in which near tags are nulled, so a coin says if a tag is held
    down to its target, or only drawn up to it.
    """
    n, f, normal, highest = link.antennas, group.f, starts.normal, 0.0
    targets, weights, illumination = starts.target, starts.weight, starts.illumination
    for k in range(group.count):
        tag = group.tags[k]
        targets[k] = target = math.sqrt(group.need[k] / (link.credit[tag] * link.snr[tag] + TINY))
        highest = max(highest, target)
    loading = _LOADING * math.exp(_LOADING_SPREAD * (uniform(solver) - 0.5))
    for i in range(n):
        la.fill(normal[i], 0j, i + 1)
    for k in range(group.count):
        targets[k] = target = max(targets[k] / highest, _DEEPEST_TARGET)
        weights[k] = weight = 1.0 / (target * target) if uniform(solver) < 0.5 else target
        la.add_outer(normal, weight, link.beam[group.tags[k]], n)
    la.cholesky(normal, loading, n)
    for fit in range(2):
        for k in range(group.count):
            if fit:
                illumination[k] = la.inner(link.beam[group.tags[k]], f, n)
            else:
                illumination[k] = complex(uniform(solver) - 0.5, uniform(solver) - 0.5) * _UNLIT
        la.fill(f, 0j, n)
        for k in range(group.count):
            now, weight = illumination[k], weights[k]
            ratio = targets[k] / math.sqrt(abs2(now) + TINY * TINY)
            aim = now * (weight * (ratio if weight > 1.0 else max(ratio, 1.0)))
            la.add(f, aim, link.beam[group.tags[k]], n)
        la.solve_lower(normal, f, n)
        la.solve_upper(normal, f, n)
    solver.work_left -= start_work(n, group.count)


@subroutine
def _take_best(count: int, stage: int, n: int, starts: Out[Starts], f: Out[Complex]) -> int:
    """Put the best start that has come as far as `stage` in `f`, and return it, or -1."""
    best, scores = -1, starts.score
    for start in range(count):
        if starts.stage[start] == stage and (best < 0 or scores[start] > scores[best]):
            best = start
    if best >= 0:
        chosen = starts.f[best]
        la.copy(f, chosen, n)
        alike = _ALIKE * la.norm2(chosen, n) ** 2
        for start in range(count):
            if starts.stage[start] == stage and abs2(la.inner(starts.f[start], chosen, n)) > alike:
                scores[start] -= 1.0
    return best


@subroutine
def search(
    link: Link, rates: RateTable, extent: Search, warm: bool, group: Out[Group],
    starts: Out[Starts], solver: Out[Solver],
) -> None:  # fmt: skip
    """Leave the best f found, and its SINRs, in `group`. If `warm`, its f is one of the starts."""
    n, f, drawn = link.antennas, group.f, 0
    while drawn == 0 or (drawn < extent.starts and solver.work_left > 0.0):
        if drawn or not warm:
            _draw_start(link, group, starts, solver)
        score = 0.0
        if extent.starts > 1:
            score = ascend(link, rates, Stop(0, 0.0), math.inf, group, solver)
        starts.stage[drawn], starts.score[drawn] = 0, score
        la.copy(starts.f[drawn], f, n)
        drawn += 1
    count, (most, tolerance) = extent.climbers, extent.stop
    for stage in range(3):
        steps = most if count == 1 else (most // _THINNING if stage else _FIRST_STEPS)
        for place in range(count):
            if place and solver.work_left <= 0.0:
                break
            start = _take_best(drawn, stage, n, starts, f)
            if start < 0:
                break
            score = ascend(link, rates, Stop(steps, tolerance), math.inf, group, solver)
            starts.stage[start], starts.score[start] = stage + 1, score
            la.copy(starts.f[start], f, n)
        if count == 1:
            break
        count = 1 if stage else (count + _THINNING - 1) // _THINNING


@matrix_kernel
def max_min_precoder(
    link_ref: Ref[Link], rates_ref: Ref[RateTable], warm: bool, seed: int, work: float,
    group_ref: Out[Ref[Group]], starts_ref: Out[Ref[Starts]], solver_ref: Out[Ref[Solver]],
    f: Out[Complex],
) -> float:  # fmt: skip
    """Find f for every tag that has a channel, from `f` too if `warm`. Return the work done."""
    link, group, solver = link_ref[0], group_ref[0], solver_ref[0]
    solver.seed, solver.work_left, count, n = seed, work, 0, link.antennas
    for tag in range(link.tags):
        group.tags[count], group.need[count] = tag, 1.0
        count += link.snr[tag] > 0.0
    group.count, group.goal, group.by_need = count, MAX_MIN_MARGIN, False
    if count <= 1 or n == 1:
        matched_beam(link, group.tags[0], f)
        return 0.0
    climbers = _MORE_CLIMBERS if FEW < count <= MANY else _CLIMBERS
    climbers = _WARM_CLIMBERS if warm else climbers
    extent = Search(2 * climbers, climbers, _STOP_MANY if count > FEW else _STOP_FEW)
    retries = int(_RETRIES_EACH * count * (n - 1)) if count > max(n, FEW) and not warm else 0
    best = -1.0
    for done in range(retries + 2):
        la.copy(group.f, f, n)
        search(link, rates_ref[0], extent, warm, group, starts_ref[0], solver)
        least = math.inf
        for k in range(count):
            least = min(least, group.sinr[k])
        if not least <= best:
            best = least
            la.copy(f, group.f, n)
        spent = work - solver.work_left > _RETRY_WORK or solver.work_left <= 0.0
        if warm or (done == 0 and (spent or retries == 0)):
            break
        warm = spent or done == retries
        extent = _POLISH if warm else _RETRY
    return work - solver.work_left
