"""One block's schedule, by column generation, in a single compiled call."""

import math

from dsp.design.kernels.airtime import (
    airtime_needed,
    assess,
    charge_overheads,
    solve_airtime,
    start_basis,
)
from dsp.design.kernels.ascent import ascend, scale_to_limits
from dsp.design.kernels.groups import (
    FREE,
    TAKEN,
    add_column,
    aim_at_fairness,
    fetch,
    grow,
    revise,
    set_cost,
    store,
)
from dsp.design.kernels.packing import complete, repack
from dsp.design.kernels.parts import part
from dsp.design.kernels.records import MARGIN, ONE_AT_A_TIME, SHARE, TOGETHER, Record
from dsp.design.kernels.scene import power_of
from dsp.design.kernels.search import fill_antennas, search, uniform
from dsp.design.kernels.service import serve
from dsp.design.kernels.slopes import rate_at
from dsp.jit import kernel

# Up to this many tags on a ladder, a longer search of fresh channels gains under 1 %.
_HANDFUL = 4
# Beyond this many tags, packing beats the linear programme once overheads count.
_FEW = 6
# Beyond this many, a design for all at once takes most of the planner's time.
_CROWD = 16
_REST_BLOCKS = 16
# About 15 ms of search.
_MOST_EFFORT = 1e7


@part
def _is_warm(w: Record, p: Record) -> bool:
    """Tell whether the channels are still close to the last block's, and remember them."""
    likeness = count = 0.0
    for tag in range(w.tags):
        overlap = 0j
        for i in range(w.antennas):
            overlap += w.forward[tag, i] * p.last_forward[tag, i].conjugate()
            p.last_forward[tag, i] = w.forward[tag, i]
        likeness += p.present[tag] * power_of(overlap)
        count += p.present[tag]
    return likeness > 0.85 * count


@part
def _design_alone(w: Record, p: Record) -> int:
    """Fill each tag's own column and set its demand. Return how many tags can be served."""
    served = 0
    w.goal = MARGIN
    w.size = 1
    w.need[0] = p.step_need[0] if p.steps else 1.0
    for tag in range(w.tags):
        p.alone[tag] = p.demand[tag] = p.best_airtime[tag] = 0.0
        p.size[tag] = 0
        if p.present[tag]:
            w.member[0] = tag
            for i in range(w.antennas):
                w.f[i] = w.forward[tag, i].conjugate()
            fill_antennas(w)
            ascend(w, 8 if w.limits + w.hums else 0, 0.003, 0.0 if p.steps else math.inf)
            p.alone[tag] = rate_at(w, w.sinr[0])
            store(w, p, tag)
            if p.alone[tag] > 0.0:
                p.demand[tag] = w.weight[tag] / p.alone[tag]
                served += 1
    return served


@part
def _design_together(w: Record, p: Record, warm: bool) -> None:
    """Fill the column of all tags at once."""
    fetch(w, p, w.tags)
    warm = warm and w.size > 0
    w.size = 0
    for tag in range(w.tags):
        if p.demand[tag] > 0.0:
            w.member[w.size] = tag
            w.size += 1
    aim_at_fairness(w)
    if w.size > _CROWD:
        search(w, warm, 1 if warm else 4, 1, 2 if warm else 8, 0.01)
    elif p.steps and (warm or w.size <= _HANDFUL):
        search(w, warm, 2 if warm else 6, 1, 4 if warm else 6, 0.01)
    elif p.steps:
        search(w, warm, 10, 2, 6, 0.01)
    else:
        search(w, warm, 4 if warm else 16, 1 if warm else 4, 12, 0.001)
    store(w, p, w.tags)


@part
def _assess_plain(w: Record, p: Record, together: bool) -> float:
    """Assess all at once, or one at a time."""
    for tag in range(w.tags):
        p.airtime[tag] = 0.0 if together else p.demand[tag]
    p.airtime[w.tags] = min(airtime_needed(p, w.tags), 1e100) if together else 0.0
    return assess(w, p)


@part
def _cannot_improve(w: Record, p: Record, served: int) -> bool:
    """Tell whether a tag already has its best rate for all of the block but the others' grants."""
    for tag in range(w.tags):
        spare = 1.0 - p.overhead[tag] - (served - 1) * p.grant_overhead
        if p.demand[tag] > 0.0 and p.best_value * p.demand[tag] >= 0.999 * spare > 0.0:
            return True
    return False


@part
def _try_together(w: Record, p: Record, served: int, warm: bool) -> None:
    """Assess all at once. For a crowd that is dear, so it rests a while if it was far behind."""
    resting = p.mode == SHARE and warm and served > _CROWD and p.blocks % _REST_BLOCKS != 0
    if resting and p.together_value < 0.5 * p.last_value:
        p.size[w.tags] = 0
        return
    _design_together(w, p, warm)
    p.together_value = _assess_plain(w, p, True)


@part
def _reuse_groups(w: Record, p: Record, columns: int) -> None:
    """Bring the last block's groups up to date, and move them to the front."""
    for column in range(w.tags + 1, columns):
        if p.best_airtime[column] > 0.0 and w.effort > 0.0:
            fetch(w, p, column)
            if w.size > 1:
                scale_to_limits(w)
                w.goal = MARGIN
                ascend(w, 2 if p.steps else 1, 0.005, 0.0 if p.steps else math.inf)
                if add_column(w, p):
                    p.airtime[p.columns - 1] = airtime_needed(p, p.columns - 1)


@part
def _offer_groups(w: Record, p: Record) -> None:
    """One round of new columns at the present prices."""
    for tag in range(w.tags):
        p.taken[tag] = FREE
        w.price[tag] = max(p.price[tag], 0.0) / p.alone[tag] if p.alone[tag] else 0.0
    while w.effort > 0.0:
        seed, best = -1, 1e-3
        for tag in range(w.tags):
            urgency = p.price[tag] * (1.0 + uniform(w))
            if p.taken[tag] == FREE and p.demand[tag] > 0.0 and urgency > best:
                seed, best = tag, urgency
        if seed < 0:
            break
        p.taken[seed] = TAKEN
        grow(w, p, seed, False)
    for row in range(w.tags):
        if p.basis[row] >= w.tags and w.effort > 0.0:
            revise(w, p, p.basis[row])


@part
def _generate_columns(w: Record, p: Record, effort: float) -> None:
    """Alternate between the programme and new columns for about `effort`; then shed overheads."""
    start_basis(w, p)
    stop = max(w.effort - effort, 0.0)
    stalls = 0
    for _ in range(20):
        before = p.best_value
        solve_airtime(w, p)
        stalls = stalls + 1 if p.best_value < 1.002 * before else 0
        if stalls == 4 or w.effort <= stop:
            break
        # Keep back a part of a time budget, or the programme could not use the new columns.
        reserve = 0.2 * w.effort
        w.effort -= reserve
        _offer_groups(w, p)
        w.effort = max(w.effort, 0.0) + reserve
    for _ in range(6):
        if not charge_overheads(w, p):
            break
        solve_airtime(w, p)


@part
def _share_time(w: Record, p: Record, served: int, old_columns: int) -> None:
    """Search for the best schedule, with an effort that suits the size of the problem."""
    size = served * (1.0 + w.antennas * min(w.antennas, served) / 16.0)
    # Shannon rates on fresh channels are a rate study, where nothing waits for the answer.
    patient = p.steps == 0 and old_columns == 0
    brief = old_columns == 0 and served <= _HANDFUL
    effort = min(size * (6e4 if patient else (3e3 if brief else 9e3)), _MOST_EFFORT)
    costly = served * (p.group_overhead + p.grant_overhead + p.step_overhead[0]) > 0.02
    for column in range(p.columns):
        set_cost(p, column)
        p.airtime[column] = 0.0
    _reuse_groups(w, p, old_columns)
    complete(w, p, 0)
    if not (costly and p.steps > 0 and served > _FEW):
        effort *= 0.5 if costly else 1.0
        _generate_columns(w, p, effort)
    if costly or p.steps > 0:
        stop = max(w.effort - effort, 0.0)
        for attempt in range(2 * served):
            if w.effort > stop:
                repack(w, p, 1 + attempt % 3, 0 if attempt % 4 == 3 else 4)
        _generate_columns(w, p, 0.0)


@part
def _finish_groups(w: Record, p: Record) -> None:
    """Set the chosen groups' SINRs. With a ladder, spare SINR first goes to the least margin."""
    w.goal = MARGIN
    for group in range(p.groups):
        column = p.chosen[group]
        fetch(w, p, column)
        widen = column != w.tags and w.size + w.limits + w.hums > 1 and w.effort > 0.0
        if w.size > 0 and (widen or p.steps == 0):
            ascend(w, 3 if p.steps else 0, 0.02, math.inf)
            for k in range(w.size):
                p.sinr[column, k] = w.sinr[k]
            for i in range(w.antennas):
                p.f[column, i] = w.f[i]


@part
def _swap_snrs(w: Record) -> None:
    """Change between the expected gains and the fitted ones, on which Shannon rates are planned.

    A ladder's step fails if it is chosen too high, so it needs the expected gain. A Shannon rate
    takes what comes, and there it costs more to underrate the weakest tag, which holds every other
    down to its level, than to overrate it.
    """
    for tag in range(w.tags):
        w.snr[tag], w.other_snr[tag] = w.other_snr[tag], w.snr[tag]


@kernel
def plan_block(work: Record, plan: Record, effort: float) -> float:
    """Schedule the tags `p.present` of the loaded scene. Return the effort spent."""
    w, p = work[0], plan[0]
    w.effort = effort
    w.seed = 1 + (p.blocks + 1) * 7919 % 2147483646
    w.steps = p.steps
    for step in range(p.steps):
        w.step_need[step] = p.step_need[step]
        w.step_rate[step] = p.step_rate[step]
        w.step_exponent[step] = p.step_exponent[step]
    if p.steps == 0:
        _swap_snrs(w)
    warm = _is_warm(w, p)
    old_columns = p.columns if warm else 0
    p.columns = w.tags + 1
    p.last_value = p.best_value
    p.best_value, p.stretch = -math.inf, 1.0
    p.best_airtime[w.tags] = 0.0
    served = _design_alone(w, p)
    if served == 1 or (served > 1 and p.mode != TOGETHER):
        _assess_plain(w, p, False)
    if served > 1 and p.mode != ONE_AT_A_TIME:
        _try_together(w, p, served, warm)
        if p.mode == SHARE and not _cannot_improve(w, p, served):
            _share_time(w, p, served, old_columns)
    serve(w, p)
    if p.steps == 0:
        _swap_snrs(w)
    _finish_groups(w, p)
    p.blocks += 1
    return effort - w.effort
