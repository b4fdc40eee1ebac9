"""Find groups that are worth their airtime at the linear programme's prices."""

import math
from typing import Annotated

from dsp.arrays import Integers, Real
from dsp.design.kernels import linear_algebra as la
from dsp.design.kernels import linear_programme as lp
from dsp.design.kernels import objective
from dsp.design.kernels.compiling import Out
from dsp.design.kernels.linear_algebra import TINY, abs2
from dsp.design.kernels.linear_programme import Groups, Rules, Schedule, Simplex
from dsp.design.kernels.mmse_detector import Group
from dsp.design.kernels.objective import MAX_MIN_MARGIN, RateTable, rate_at, step_for
from dsp.design.kernels.precoder_ascent import Solver, Stop, ascend, uniform
from dsp.design.kernels.whitening import TAGS, Link
from dsp.design.kernels.work import recruiting_work
from dsp.jit import subroutine

FREE, TAKEN, TRIED = range(3)
USELESS_OVERHEAD = 0.95  # a group that would lose more of the block is not sent
_PROHIBITIVE = 1e30  # the cost of such a group
_LEAST_PRICE = 1e-3  # a cheaper tag is served well enough already
# A recruit is better if the beam reaches it and its signature is unlike the members'. These offsets
# keep either from ruling a tag out. In packing, equal strengths suit each other, but count less.
_BEAM_OFFSET, _CLASH_OFFSET, _LIKENESS_EXPONENT = 0.5, 1.3, 0.3
# A recruit starts with this part of an equal share of the beam, or with twice the top step's SINR.
_RECRUIT_SHARE, _RECRUIT_MARGIN = 0.6, 2.0
_MISSES = 3  # then a group stops growing; each miss also divides the recruits of a try by this
# A trial group starts from a good f and most are discarded, so their ascents are short. A ladder's
# steps are coarse, so it needs less precision than a Shannon rate.
_GROWING_STEPS, _REVISING_STEPS, _LADDER_TOLERANCE, _SHANNON_TOLERANCE = 2, 3, 0.01, 0.002
_PACKING, _ROUNDING = Stop(4, 0.01), Stop(3, 0.005)
_WITHIN_REACH = 1.15  # so few steps can find about 0.6 dB for a tag that is just below a step
_IDLE_SHARE = 0.01  # of an equal part of a group's cost; a tag that earns less leaves the group
_WORTHWHILE = 1.001  # a revised group must earn a little more than its airtime


class Pricing:
    """What serving each tag is worth, and which tags may still join a group."""

    packing: bool  # a price is then for a tag's whole demand, and else for a unit of it
    price: Annotated[Real, TAGS]
    status: Annotated[Integers, TAGS]


@subroutine
def copy_served(rates: RateTable, schedule: Schedule, old: Group, n: int, new: Out[Group]) -> None:
    """Copy a group without the tags that are not served, and aim at the rates that it has."""
    count = 0
    for k in range(old.count):
        new.tags[count] = tag = old.tags[k]
        new.need[count] = (
            rates.sinr[old.step[k]] if rates.steps else old.sinr[k] + objective.LEAST_SINR
        )
        count += schedule.demand[tag] > 0.0
    new.count, new.goal = count, MAX_MIN_MARGIN
    la.copy(new.f, old.f, n)


@subroutine
def aim_at_fairness(link: Link, rates: RateTable, group: Out[Group]) -> None:
    """Make the group's goal its least weighted rate."""
    group.goal = objective.MAX_MIN_RATE if link.weighted and rates.steps == 0 else MAX_MIN_MARGIN
    for k in range(group.count):
        group.need[k] = link.weight[group.tags[k]] * (rates.sinr[0] if rates.steps else 1.0)


@subroutine
def set_rates(rules: Rules, schedule: Schedule, group: Out[Group]) -> None:
    """Set a group's steps, gains and overhead from its SINRs."""
    burst = 0.0
    for k in range(group.count):
        sinr, alone = group.sinr[k], schedule.rate_alone[group.tags[k]]
        group.step[k] = step = step_for(rules.rates, sinr)
        group.gain[k] = rate_at(rules.rates, sinr) / alone if alone > 0.0 else 0.0
        burst = max(burst, rules.rates.burst_overhead[step])
    group.overhead = rules.group_overhead + group.count * rules.grant_overhead + burst


@subroutine
def first_cost(group: Group, schedule: Schedule) -> float:
    """The cost of a new column, which is prohibitive if it cannot be used."""
    usable = group.overhead < USELESS_OVERHEAD
    for k in range(group.count):
        usable &= group.gain[k] > 0.0
    return (
        lp.cost_of(group, lp.airtime_needed(group, schedule), schedule) if usable else _PROHIBITIVE
    )


@subroutine
def add_column(rules: Rules, group: Out[Group], schedule: Out[Schedule]) -> bool:
    """Make a column of the group that was designed in the next place, if it can be used."""
    column = schedule.columns
    if column == lp.MAX_COLUMNS:
        return False
    set_rates(rules, schedule, group)
    schedule.cost[column] = cost = first_cost(group, schedule)
    schedule.airtime[column] = schedule.best_airtime[column] = 0.0
    schedule.columns += cost < _PROHIBITIVE
    return cost < _PROHIBITIVE


@subroutine
def _worth(group: Group, cost: float, schedule: Schedule, pricing: Pricing) -> float:
    """What a group delivers for its cost."""
    if not pricing.packing:
        return lp.worth_at(pricing.price, group) / cost
    worth, airtime = 0.0, lp.airtime_needed(group, schedule)
    for k in range(group.count):
        worth += pricing.price[group.tags[k]]
    return worth / (airtime * lp.cost_of(group, airtime, schedule))


@subroutine
def _aim_at_prices(schedule: Schedule, pricing: Pricing, group: Out[Group]) -> None:
    group.goal = objective.MAX_SUM_RATE
    for k in range(group.count):
        tag = group.tags[k]
        group.price[k] = max(pricing.price[tag], 0.0) / (schedule.rate_alone[tag] + TINY)


@subroutine
def _aim_at_near_steps(rates: RateTable, group: Out[Group]) -> bool:
    """Aim each tag at the step that it is nearly on, and tell whether any falls short of it."""
    group.goal, short = MAX_MIN_MARGIN, False
    for k in range(group.count):
        group.need[k] = need = rates.sinr[step_for(rates, _WITHIN_REACH * group.sinr[k])]
        short |= group.sinr[k] < need
    return short


@subroutine
def _design_for_prices(
    link: Link, rates: RateTable, schedule: Schedule, pricing: Pricing, steps: int, to_beat: float,
    group: Out[Group], solver: Out[Solver],
) -> bool:  # fmt: skip
    """Design the group for the most worth, and tell whether it may beat `to_beat`."""
    _aim_at_prices(schedule, pricing, group)
    stop = Stop(steps, _LADDER_TOLERANCE if rates.steps else _SHANNON_TOLERANCE)
    promising = not math.exp(ascend(link, rates, stop, math.inf, group, solver)) < to_beat
    if promising and rates.steps and _aim_at_near_steps(rates, group):
        ascend(link, rates, _ROUNDING, 0.0, group, solver)
    return promising


@subroutine
def _recruit(
    link: Link, rates: RateTable, group: Out[Group], pricing: Out[Pricing], solver: Out[Solver]
) -> None:
    """Add the free tag that promises most, and turn some of the beam towards it."""
    n, best, best_appeal, best_illumination = link.antennas, -1, 0.0, 0j
    for tag in range(link.tags):
        price = pricing.price[tag]
        if pricing.status[tag] == FREE and (pricing.packing or price > _LEAST_PRICE):
            illumination, clash = la.inner(link.beam[tag], group.f, n), 0.0
            for k in range(group.count):
                clash = max(clash, abs2(link.gram[tag, group.tags[k]]))
            appeal = (_BEAM_OFFSET + abs2(illumination)) * (_CLASH_OFFSET - clash)
            appeal *= 1.0 + uniform(solver)
            ratio = link.snr[tag] / link.snr[group.tags[0]]
            appeal *= min(ratio, 1.0 / ratio) ** _LIKENESS_EXPONENT if pricing.packing else price
            if appeal > best_appeal:
                best, best_appeal, best_illumination = tag, appeal, illumination
    solver.work_left -= recruiting_work(n, group.count, link.tags)
    if best < 0:
        return
    pricing.status[best], group.tags[group.count] = TRIED, best
    group.count += 1
    wanted = _RECRUIT_SHARE / group.count
    if rates.steps:
        wanted = min(wanted, _RECRUIT_MARGIN * rates.sinr[0] / link.snr[best])
    lack = max(math.sqrt(wanted / (abs2(best_illumination) + TINY)) - 1.0, 0.0)
    la.add(group.f, lack * best_illumination, link.beam[best], n)


@subroutine
def _mark(group: Group, status: int, pricing: Out[Pricing]) -> None:
    for k in range(group.count):
        if pricing.status[group.tags[k]] != TAKEN:
            pricing.status[group.tags[k]] = status


@subroutine
def grow(
    link: Link, rules: Rules, column: int, groups: Out[Groups], schedule: Out[Schedule],
    pricing: Out[Pricing], solver: Out[Solver],
) -> int:  # fmt: skip
    """Add free tags to a column while its worth rises, and take them. Return the last column."""
    rates, best, recruits, misses = rules.rates, groups[column], 1, 0
    best_worth = _worth(best, schedule.cost[column], schedule, pricing)
    _mark(best, TRIED, pricing)
    while misses < _MISSES and solver.work_left > 0.0:
        place = schedule.columns
        group, promising, worth = groups[place], True, 0.0
        copy_served(rates, schedule, best, link.antennas, group)
        for _ in range(recruits):
            _recruit(link, rates, group, pricing, solver)
        if group.count == best.count:
            break
        if pricing.packing:
            aim_at_fairness(link, rates, group)
            enough = 0.0 if rates.steps and not link.weighted else math.inf
            ascend(link, rates, _PACKING, enough, group, solver)
        else:
            promising = _design_for_prices(
                link, rates, schedule, pricing, _GROWING_STEPS, best_worth, group, solver
            )
        if promising and add_column(rules, group, schedule):
            worth = _worth(group, schedule.cost[place], schedule, pricing)
        if worth > best_worth:
            column, best, best_worth = place, group, worth
            _mark(group, TAKEN, pricing)
            recruits = recruits if misses else max(1, group.count // 2)
        else:
            recruits, misses = (recruits + _MISSES - 1) // _MISSES, misses + 1
            if pricing.packing:
                schedule.columns = place
    for tag in range(link.tags):
        if pricing.status[tag] == TRIED:
            pricing.status[tag] = FREE
    return column


@subroutine
def _take_dearest(schedule: Schedule, pricing: Out[Pricing], solver: Out[Solver]) -> int:
    """Take one of the dearest free tags, or return -1."""
    found, most = -1, _LEAST_PRICE
    for tag in range(schedule.tags):
        price = pricing.price[tag] * (1.0 + uniform(solver))
        if pricing.status[tag] == FREE and schedule.demand[tag] > 0.0 and price > most:
            found, most = tag, price
    if found >= 0:
        pricing.status[found] = TAKEN
    return found


@subroutine
def _copy_earners(old: Group, cost: float, pricing: Pricing, n: int, new: Out[Group]) -> None:
    """Copy a group without the tags that are worth nothing to it at these prices."""
    new.count = 0
    for k in range(old.count):
        new.tags[new.count] = tag = old.tags[k]
        new.count += pricing.price[tag] * old.gain[k] > _IDLE_SHARE * cost / old.count
    la.copy(new.f, old.f, n)


@subroutine
def offer_columns(
    link: Link, rules: Rules, simplex: Simplex, groups: Out[Groups], schedule: Out[Schedule],
    pricing: Out[Pricing], solver: Out[Solver],
) -> None:  # fmt: skip
    """At the present prices, grow new groups from the dearest tags and revise those in use."""
    pricing.packing = False
    la.copy(pricing.price, simplex.price, link.tags)
    la.fill(pricing.status, FREE, link.tags)
    while solver.work_left > 0.0:
        tag = _take_dearest(schedule, pricing, solver)
        if tag < 0:
            break
        grow(link, rules, tag, groups, schedule, pricing, solver)
    for row in range(link.tags):
        column, group = simplex.basis[row], groups[schedule.columns]
        if column >= link.tags and solver.work_left > 0.0:
            _copy_earners(groups[column], schedule.cost[column], pricing, link.antennas, group)
            if group.count > 1 and _design_for_prices(
                link, rules.rates, schedule, pricing, _REVISING_STEPS, _WORTHWHILE, group, solver
            ):
                add_column(rules, group, schedule)
