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
    add_column,
    fetch,
    grow,
    rate_at,
    revise,
    set_cost,
    store,
)
from dsp.design.kernels.parts import inlined, part
from dsp.design.kernels.records import MARGIN, ONE_AT_A_TIME, RATE, SHARE, TOGETHER, Record
from dsp.design.kernels.scene import power_of
from dsp.design.kernels.search import fill_antennas, search
from dsp.design.kernels.service import serve
from dsp.jit import kernel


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


@inlined
def _design_alone(w: Record, p: Record) -> int:
    """Fill each tag's own column and set its demand. Return how many tags can be served."""
    served = 0
    w.goal = MARGIN
    w.size = 1
    w.need[0] = w.top_need if p.steps else 1.0
    for tag in range(w.tags):
        p.alone[tag] = p.demand[tag] = p.best_airtime[tag] = 0.0
        p.size[tag] = 0
        if p.present[tag]:
            w.member[0] = tag
            for i in range(w.antennas):
                w.f[i] = w.forward[tag, i].conjugate()
            fill_antennas(w)
            ascend(w, 8 if w.limits + w.hums else 0, 0.003, 0.0 if p.steps else math.inf)
            p.alone[tag] = rate_at(p, w.sinr[0])
            store(w, p, tag)
            if p.alone[tag] > 0.0:
                p.demand[tag] = w.weight[tag] / p.alone[tag]
                served += 1
    return served


@inlined
def _design_together(w: Record, p: Record, warm: bool) -> None:
    """Fill the column of all tags at once."""
    fetch(w, p, w.tags)
    warm = warm and w.size > 0
    w.size = 0
    for tag in range(w.tags):
        if p.demand[tag] > 0.0:
            w.member[w.size] = tag
            w.need[w.size] = w.weight[tag]
            w.size += 1
    w.goal = RATE if w.weighted and p.steps == 0 else MARGIN
    if w.size > 16:
        search(w, warm, 1 if warm else 4, 1, 2 if warm else 8, 0.01)
    elif p.steps:
        search(w, warm, 2 if warm else 6, 1, 4 if warm else 6, 0.01)
    else:
        search(w, warm, 4 if warm else 16, 1 if warm else 4, 12, 0.001)
    store(w, p, w.tags)


@part
def _assess_plain(w: Record, p: Record, together: bool) -> None:
    """Assess all at once, or one at a time."""
    for tag in range(w.tags):
        p.airtime[tag] = 0.0 if together else p.demand[tag]
    p.airtime[w.tags] = min(airtime_needed(p, w.tags), 1e100) if together else 0.0
    assess(w, p)


@part
def _cannot_improve(w: Record, p: Record) -> bool:
    """Tell whether some tag already has what it would get with the block to itself."""
    for tag in range(w.tags):
        if p.demand[tag] > 0.0:
            spare = 1.0 - p.overhead[tag] - (w.size - 1) * p.grant_overhead * _GRANTS_FORGIVEN
            if p.best_value * p.demand[tag] >= 0.995 * spare and p.best_airtime[w.tags] > 0.0:
                return True
    return False


_GRANTS_FORGIVEN = 1.0


@inlined
def _reuse_groups(w: Record, p: Record, columns: int) -> None:
    """Bring the last block's groups up to date, and move them to the front."""
    for column in range(w.tags + 1, columns):
        if p.best_airtime[column] > 0.0 and w.effort > 0.0:
            fetch(w, p, column)
            if w.size > 1:
                scale_to_limits(w)
                w.goal = MARGIN
                ascend(w, 2 if p.steps else 1, 0.005, 0.0 if p.steps else math.inf)
                add_column(w, p)


@inlined
def _offer_groups(w: Record, p: Record, revising: bool) -> None:
    """One round of new columns at the present prices."""
    scale = p.step_rate[0] if p.steps else 1.0 / math.log(2.0)
    for tag in range(w.tags):
        p.taken[tag] = FREE
        w.price[tag] = max(p.price[tag], 0.0) * scale / p.alone[tag] if p.alone[tag] else 0.0
    while w.effort > 0.0:
        seed, best = -1, 1e-3
        for tag in range(w.tags):
            urgency = p.price[tag] * (1.0 + (tag * 0.618 + w.seed * 1e-3) % 1.0)
            if p.taken[tag] == FREE and p.demand[tag] > 0.0 and urgency > best:
                seed, best = tag, urgency
        if seed < 0:
            break
        grow(w, p, seed)
    for row in range(w.tags if revising else 0):
        if p.basis[row] >= w.tags and w.effort > 0.0:
            revise(w, p, p.basis[row])


@inlined
def _share_time(w: Record, p: Record, old_columns: int, effort: float) -> None:
    """Alternate between the programme and new columns, for about `effort`."""
    for column in range(p.columns):
        set_cost(p, column)
    _reuse_groups(w, p, old_columns)
    start_basis(w, p)
    stop = w.effort - effort
    stalls = 0
    for _ in range(12):
        before = p.best_value
        solve_airtime(w, p)
        stalls = stalls + 1 if p.best_value < 1.002 * before else 0
        if stalls == 3 or w.effort <= max(stop, 0.0):
            break
        # Keep back a part of a time budget, or the programme could not use the new columns.
        reserve = 0.2 * w.effort
        w.effort -= reserve
        _offer_groups(w, p, True)
        w.effort = max(w.effort, 0.0) + reserve
    for _ in range(6):
        if not charge_overheads(w, p):
            break
        solve_airtime(w, p)


@inlined
def _widen_margins(w: Record, p: Record) -> None:
    """With the steps settled, give each chosen group's spare SINR to its weakest margin."""
    w.goal = MARGIN
    for group in range(p.groups):
        column = p.chosen[group]
        fetch(w, p, column)
        if column != w.tags and w.size + min(w.limits + w.hums, w.size) > 1 and w.effort > 0.0:
            ascend(w, 3, 0.02, math.inf)
            for k in range(w.size):
                p.sinr[column, k] = w.sinr[k]
            for i in range(w.antennas):
                p.f[column, i] = w.f[i]


@kernel
def plan_block(w: Record, p: Record, effort: float) -> float:
    """Schedule the tags `p.present` of the loaded scene. Return the effort spent."""
    w.effort = effort
    w.seed = 1 + (p.blocks + 1) * 7919 % 2147483646
    w.top_need = p.step_need[0] if p.steps else 0.0
    warm = _is_warm(w, p)
    old_columns = p.columns if warm else 0
    p.columns = w.tags + 1
    p.best_value, p.stretch = -1.0, 1.0
    p.best_airtime[w.tags] = 0.0
    served = _design_alone(w, p)
    if served == 1 or (served > 1 and p.mode != TOGETHER):
        _assess_plain(w, p, False)
    if served > 1 and p.mode != ONE_AT_A_TIME:
        _design_together(w, p, warm)
        _assess_plain(w, p, True)
        if p.mode == SHARE and not _cannot_improve(w, p):
            size = served * (1.0 + (w.antennas * min(w.antennas, served) / 16.0) ** 1.2)
            _share_time(w, p, old_columns, size * (5e3 if p.steps or warm else 4e4))
    serve(w, p)
    if p.steps:
        _widen_margins(w, p)
    p.blocks += 1
    return effort - w.effort
