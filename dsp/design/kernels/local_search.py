"""Local search among schedules in which a group meets the whole demand of its tags.

The linear programme likes to serve a tag in several groups, and each of them costs a grant. Where
overheads are large, taking a few groups apart and packing their tags anew does better.
"""

from dsp.arrays import Integers
from dsp.design.kernels import linear_algebra as la
from dsp.design.kernels import linear_programme as lp
from dsp.design.kernels.column_generation import FREE, TAKEN, Pricing, grow
from dsp.design.kernels.compiling import Out
from dsp.design.kernels.linear_programme import Groups, Rules, Schedule
from dsp.design.kernels.precoder_ascent import Solver, uniform
from dsp.design.kernels.whitening import Link
from dsp.design.kernels.work import packing_work
from dsp.jit import subroutine

_MET = 0.999  # of a demand; what is missing then is not worth another group


@subroutine
def break_up(count: int, kept: Out[Integers], schedule: Out[Schedule], solver: Out[Solver]) -> int:
    """Try the best schedule without `count` random groups. Shuffle and count those `kept`."""
    la.copy(schedule.airtime, schedule.best_airtime, schedule.columns)
    used = 0
    for column in range(schedule.columns):
        if schedule.airtime[column] > 0.0:
            place = int(uniform(solver) * (used + 1))
            kept[used] = kept[place]
            kept[place] = column
            used += 1
    for place in range(max(used - count, 0), used):
        schedule.airtime[kept[place]] = 0.0
    return max(used - count, 0)


@subroutine
def _free_short_tags(groups: Groups, schedule: Out[Schedule], pricing: Out[Pricing]) -> None:
    """Free the tags that the schedule on trial leaves short, each at the cost of its own turn."""
    lp.cover(groups, schedule)
    pricing.packing = True
    for tag in range(schedule.tags):
        demand = schedule.demand[tag]
        pricing.status[tag] = FREE if schedule.covered[tag] < _MET * demand else TAKEN
        pricing.price[tag] = demand * lp.cost_of(groups[tag], demand, schedule)


@subroutine
def _take_weakest(link: Link, pricing: Out[Pricing], solver: Out[Solver]) -> int:
    """Take one of the weakest free tags, or return -1."""
    found, most = -1, 0.0
    for tag in range(link.tags):
        if pricing.status[tag] == FREE:
            weakness = (1.0 + uniform(solver)) * link.weight[tag] / link.snr[tag]
            if weakness > most:
                found, most = tag, weakness
    if found >= 0:
        pricing.status[found] = TAKEN
    return found


@subroutine
def pack(
    link: Link, rules: Rules, kept: Integers, hosts: int, groups: Out[Groups],
    schedule: Out[Schedule], pricing: Out[Pricing], solver: Out[Solver],
) -> None:  # fmt: skip
    """Find groups for the tags that the schedule on trial leaves short, and assess the result.

    They are first offered to the first `hosts` of the columns `kept`.
    """
    _free_short_tags(groups, schedule, pricing)
    for place in range(hosts + link.tags):
        column = kept[place] if place < hosts else _take_weakest(link, pricing, solver)
        if column < 0:
            break
        grown = grow(link, rules, column, groups, schedule, pricing, solver)
        if place < hosts and grown != column:
            schedule.airtime[column] = 0.0
        if place >= hosts or grown != column:
            schedule.airtime[grown] = lp.airtime_needed(groups[grown], schedule)
    solver.work_left -= packing_work(link.tags, schedule.columns)
    lp.assess(rules, groups, schedule)
