"""Finding groups that are worth their airtime at the linear programme's prices."""

import math

from dsp.design.kernels.airtime import airtime_needed, cost_of
from dsp.design.kernels.ascent import ascend, scale_to_limits
from dsp.design.kernels.parts import inlined, part
from dsp.design.kernels.records import MARGIN, MAX_COLUMNS, TOTAL, Record
from dsp.design.kernels.scene import power_of
from dsp.design.kernels.search import uniform

FREE, TAKEN, TRIED = range(3)


@part
def step_for(p: Record, sinr: float) -> int:
    """The fastest step that `sinr` supports, or else the slowest."""
    step = 0
    while step < p.steps - 1 and sinr < p.step_need[step]:
        step += 1
    return step


@part
def rate_at(p: Record, sinr: float) -> float:
    """The rate that `sinr` supports."""
    if p.steps == 0:
        return math.log1p(sinr) / math.log(2.0) if sinr > 1e-20 else 0.0
    step = step_for(p, sinr)
    return p.step_rate[step] if sinr >= p.step_need[step] else 0.0


@part
def store(w: Record, p: Record, column: int) -> None:
    """Write the group just designed into a column."""
    p.size[column] = w.size
    burst = 0.0
    for k in range(w.size):
        tag = w.member[k]
        p.member[column, k] = tag
        p.sinr[column, k] = w.sinr[k]
        p.step[column, k] = step = step_for(p, w.sinr[k])
        p.gain[column, k] = rate_at(p, w.sinr[k]) / p.alone[tag] if p.alone[tag] > 0.0 else 0.0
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
    p.cost[column] = cost_of(p, column, airtime_needed(p, column)) if usable else 1e30


@part
def add_column(w: Record, p: Record) -> float:
    """Offer the working group to the programme. Return its worth over its cost."""
    column = p.columns
    if column == MAX_COLUMNS:
        return 0.0
    store(w, p, column)
    set_cost(p, column)
    if p.cost[column] == 1e30:
        return 0.0
    p.columns += 1
    worth = 0.0
    for k in range(w.size):
        worth += p.price[w.member[k]] * p.gain[column, k]
    return worth / p.cost[column]


@inlined
def settle(w: Record, p: Record, steps: int, to_beat: float) -> float:
    """Design the working group for the prices, and add it if it may beat `to_beat`.

    With a ladder, each tag is then aimed at the step that it is nearly on.
    """
    w.goal = TOTAL
    worth = math.exp(ascend(w, steps, 0.01 if p.steps else 0.002, math.inf))
    if worth < to_beat:
        return 0.0
    if p.steps:
        short = False
        for k in range(w.size):
            w.need[k] = p.step_need[step_for(p, 1.2 * w.sinr[k])]
            short = short or w.sinr[k] < w.need[k]
        if short:
            w.goal = MARGIN
            ascend(w, 3, 0.005, 0.0)
    return add_column(w, p)


@part
def _recruit(w: Record, p: Record) -> bool:
    """Add the free tag that promises most, and turn some of the beam towards it."""
    best, best_appeal, best_lit = -1, 0.0, 0j
    for tag in range(w.tags):
        if p.taken[tag] == FREE and p.price[tag] > 1e-3:
            lit = 0j
            for i in range(w.antennas):
                lit += w.forward[tag, i] * w.f[i]
            clash = 0.0
            for k in range(w.size):
                clash = max(clash, power_of(w.gram[tag, w.member[k]]))
            appeal = p.price[tag] * (0.5 + power_of(lit)) * (1.3 - clash) * (1.0 + uniform(w))
            if appeal > best_appeal:
                best, best_appeal, best_lit = tag, appeal, lit
    w.effort -= w.tags * (4.0 + w.antennas + w.size)
    if best < 0:
        return False
    p.taken[best] = TRIED
    w.member[w.size] = best
    w.size += 1
    wanted = 0.6 / w.size
    if p.steps:
        wanted = min(wanted, 2.0 * w.top_need / w.snr[best])
    lack = math.sqrt(wanted / (power_of(best_lit) + 1e-30)) - 1.0
    if lack > 0.0:
        for i in range(w.antennas):
            w.f[i] += lack * best_lit * w.forward[best, i].conjugate()
    return True


@inlined
def grow(w: Record, p: Record, seed: int) -> None:
    """Grow a group from the tag `seed` for as long as its worth rises, and mark its tags taken."""
    fetch(w, p, seed)
    p.taken[seed] = TAKEN
    best, best_worth = seed, p.price[seed] / p.cost[seed]
    batch, misses = 1, 0
    while misses < 2 and w.effort > 0.0:
        size = w.size
        for _ in range(batch):
            _recruit(w, p)
        if w.size == size:
            break
        scale_to_limits(w)
        worth = settle(w, p, 2, best_worth)
        if worth > best_worth:
            best, best_worth = p.columns - 1, worth
            for k in range(size, w.size):
                p.taken[w.member[k]] = TAKEN
            batch = max(1, w.size // 2) if misses == 0 else batch
        else:
            misses += 1
            batch = (batch + 2) // 3
            fetch(w, p, best)
    for tag in range(w.tags):
        if p.taken[tag] == TRIED:
            p.taken[tag] = FREE


@inlined
def revise(w: Record, p: Record, column: int) -> None:
    """Redesign a column for the new prices, without the tags that are now worth nothing to it."""
    fetch(w, p, column)
    size = 0
    for k in range(w.size):
        if p.price[w.member[k]] * p.gain[column, k] > 0.01 * p.cost[column] / w.size:
            w.member[size] = w.member[k]
            size += 1
    w.size = size
    if size > 1:
        settle(w, p, 3, 1.001)
