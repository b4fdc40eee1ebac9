"""Finding groups that are worth their airtime at the linear programme's prices."""

import math

from dsp.design.kernels.airtime import airtime_needed, cost_of
from dsp.design.kernels.ascent import ascend, scale_to_limits
from dsp.design.kernels.parts import part
from dsp.design.kernels.records import MARGIN, MAX_COLUMNS, RATE, TOTAL, Record
from dsp.design.kernels.scene import power_of
from dsp.design.kernels.search import uniform
from dsp.design.kernels.slopes import rate_at, step_for

FREE, TAKEN, TRIED = range(3)

_PROHIBITIVE = 1e30


@part
def store(w: Record, p: Record, column: int) -> None:
    """Write the group just designed into a column."""
    p.size[column] = w.size
    burst = 0.0
    for k in range(w.size):
        tag = w.member[k]
        p.member[column, k] = tag
        p.sinr[column, k] = w.sinr[k]
        p.step[column, k] = step = step_for(w, w.sinr[k])
        p.gain[column, k] = rate_at(w, w.sinr[k]) / p.alone[tag] if p.alone[tag] > 0.0 else 0.0
        burst = max(burst, p.step_overhead[step])
    for i in range(w.antennas):
        p.f[column, i] = w.f[i]
    p.overhead[column] = p.group_overhead + w.size * p.grant_overhead + burst
    p.best_airtime[column] = 0.0


@part
def fetch(w: Record, p: Record, column: int) -> None:
    """Make a column the working group, without the tags that are not served, and with its needs."""
    size = 0
    for k in range(p.size[column]):
        if p.demand[p.member[column, k]] > 0.0:
            w.member[size] = p.member[column, k]
            w.need[size] = p.step_need[p.step[column, k]] if p.steps else p.sinr[column, k] + 1e-20
            size += 1
    w.size = size
    for i in range(w.antennas):
        w.f[i] = p.f[column, i]


@part
def set_cost(p: Record, column: int) -> None:
    """Give a new column its cost, which is prohibitive if it cannot be used."""
    usable = p.overhead[column] < 0.95
    for k in range(p.size[column]):
        usable = usable and p.gain[column, k] > 0.0
    p.cost[column] = cost_of(p, column, airtime_needed(p, column)) if usable else _PROHIBITIVE


@part
def add_column(w: Record, p: Record) -> bool:
    """Offer the working group to the programme, if it can be used and there is room."""
    column = p.columns
    if column == MAX_COLUMNS:
        return False
    store(w, p, column)
    set_cost(p, column)
    if p.cost[column] == _PROHIBITIVE:
        return False
    p.airtime[column] = 0.0
    p.columns += 1
    return True


@part
def _worth(p: Record, column: int, whole: bool) -> float:
    """What a column delivers for its cost: at the prices, or in `whole` demands that it meets."""
    worth = 0.0
    for k in range(p.size[column]):
        tag = p.member[column, k]
        worth += p.worth[tag] if whole else p.price[tag] * p.gain[column, k]
    if whole:
        airtime = airtime_needed(p, column)
        return worth / (airtime * cost_of(p, column, airtime))
    return worth / p.cost[column]


@part
def _design_for_prices(w: Record, steps: int, to_beat: float) -> bool:
    """Design the working group for the most worth, and tell whether it may beat `to_beat`.

    With a ladder, each tag is then aimed at the step that it is nearly on.
    """
    w.goal = TOTAL
    if math.exp(ascend(w, steps, 0.01 if w.steps else 0.002, math.inf)) < to_beat:
        return False
    short = False
    for k in range(w.size if w.steps else 0):
        w.need[k] = w.step_need[step_for(w, 1.15 * w.sinr[k])]
        short = short or w.sinr[k] < w.need[k]
    if short:
        w.goal = MARGIN
        ascend(w, 3, 0.005, 0.0)
    return True


@part
def aim_at_fairness(w: Record) -> None:
    """Make the working group's goal its least weighted rate."""
    w.goal = RATE if w.weighted and w.steps == 0 else MARGIN
    for k in range(w.size):
        w.need[k] = w.weight[w.member[k]] * (w.step_need[0] if w.steps else 1.0)


@part
def _recruit(w: Record, p: Record, whole: bool) -> None:
    """Add the free tag that promises most, and turn some of the beam towards it."""
    best, best_appeal, best_lit = -1, 0.0, 0j
    for tag in range(w.tags):
        if p.taken[tag] == FREE and (whole or p.price[tag] > 1e-3):
            lit = 0j
            for i in range(w.antennas):
                lit += w.forward[tag, i] * w.f[i]
            clash = 0.0
            for k in range(w.size):
                clash = max(clash, power_of(w.gram[tag, w.member[k]]))
            appeal = (0.5 + power_of(lit)) * (1.3 - clash) * (1.0 + uniform(w))
            if whole:
                # Tags that are equally strong suit each other.
                ratio = w.snr[tag] / w.snr[w.member[0]]
                appeal *= min(ratio, 1.0 / ratio) ** 0.3
            else:
                appeal *= p.price[tag]
            if appeal > best_appeal:
                best, best_appeal, best_lit = tag, appeal, lit
    w.effort -= w.tags * (4.0 + w.antennas + w.size)
    if best < 0:
        return
    p.taken[best] = TRIED
    w.member[w.size] = best
    w.size += 1
    wanted = 0.6 / w.size
    if p.steps:
        wanted = min(wanted, 2.0 * w.step_need[0] / w.snr[best])
    lack = math.sqrt(wanted / (power_of(best_lit) + 1e-30)) - 1.0
    if lack > 0.0:
        for i in range(w.antennas):
            w.f[i] += lack * best_lit * w.forward[best, i].conjugate()


@part
def grow(w: Record, p: Record, column: int, whole: bool) -> int:
    """Add free tags to a column for as long as its worth rises. Return the last such column.

    If it grows, its tags are marked as taken.
    """
    fetch(w, p, column)
    for k in range(w.size):
        p.taken[w.member[k]] = TAKEN if p.taken[w.member[k]] == TAKEN else TRIED
    best_worth = _worth(p, column, whole)
    batch, misses = 1, 0
    while misses < 3 and w.effort > 0.0:
        size = w.size
        for _ in range(batch):
            _recruit(w, p, whole)
        if w.size == size:
            break
        scale_to_limits(w)
        if whole:
            aim_at_fairness(w)
            ascend(w, 4, 0.01, 0.0 if w.steps and not w.weighted else math.inf)
        added = (whole or _design_for_prices(w, 2, best_worth)) and add_column(w, p)
        worth = _worth(p, p.columns - 1, whole) if added else 0.0
        if worth > best_worth:
            column, best_worth = p.columns - 1, worth
            for k in range(w.size):
                p.taken[w.member[k]] = TAKEN
            batch = max(1, w.size // 2) if misses == 0 else batch
        else:
            p.columns -= 1 if added and whole else 0
            misses += 1
            batch = (batch + 2) // 3
            fetch(w, p, column)
    for tag in range(w.tags):
        if p.taken[tag] == TRIED:
            p.taken[tag] = FREE
    return column


@part
def revise(w: Record, p: Record, column: int) -> None:
    """Redesign a column for the new prices, without the tags that are now worth nothing to it."""
    fetch(w, p, column)
    size = 0
    for k in range(w.size):
        if p.price[w.member[k]] * p.gain[column, k] > 0.01 * p.cost[column] / w.size:
            w.member[size] = w.member[k]
            size += 1
    w.size = size
    if size > 1 and _design_for_prices(w, 3, 1.001):
        add_column(w, p)
