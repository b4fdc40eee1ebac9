"""Share a block's time among candidate groups, which are the columns of a linear programme.

The programme finds the least airtime that gives every tag a weighted rate of 1: minimise cost @ x,
with gain @ x >= demand and x >= 0. A group's fixed overhead enters its cost, spread over the
airtime that the group had in the last solution. The revised simplex method solves it.
"""

import math
from collections.abc import Sequence
from typing import Annotated

from dsp.arrays import Integers, Real
from dsp.design.kernels import linear_algebra as la
from dsp.design.kernels.compiling import Out
from dsp.design.kernels.mmse_detector import Group
from dsp.design.kernels.objective import RateTable
from dsp.design.kernels.precoder_ascent import Solver
from dsp.design.kernels.whitening import MAX_TAGS, TAGS
from dsp.design.kernels.work import pivot_work
from dsp.jit import subroutine

SHARE, TOGETHER, ONE_AT_A_TIME = range(3)
MAX_COLUMNS = 10 * MAX_TAGS
# Each tag alone, then all together, then the groups that were found, then the one being designed.
Groups = Sequence[Group]

MOST_OVERHEAD = 0.5  # a schedule that would lose more of a block is spread over several blocks
_SPREAD_PENALTY = 0.9  # serving everybody in every block is worth a tenth of the rate
_CROWDING_COST = 1e-3  # where groups are limited in number, even one without overheads costs this
_HIGHEST_COST = 1e4  # of a group with next to no airtime; more would spoil the prices' precision
_NO_AIRTIME = 1e-300
# Tolerances: the saving that is worth a pivot, the entry that can be one, the part of a demand that
# is worth a turn, and the change of cost that is worth another solution.
_LEAST_SAVING, _LEAST_PIVOT, _LEAST_SERVICE, _LEAST_CHANGE = 1e-6, 1e-7, 1e-5, 0.01
# A ladder makes many demands equal, and on such ties the method can cycle. Multiples of the golden
# ratio part them, and the pivots are limited besides.
_PERTURBATION, _GOLDEN_RATIO, _PIVOTS_PER_TAG = 1e-7, 0.6180339887, 8
_REPRICINGS = 6  # each drops the groups that are not worth their overhead, and few are left by then


class Rules:
    """A `Scheduler`'s settings."""

    mode: int
    max_groups: int
    group_overhead: float
    grant_overhead: float
    rates: RateTable


class Schedule:
    """What the tags demand, and the airtime of each column: on trial, and the best so far."""

    tags: int
    columns: int
    best_rate: float  # the least weighted rate
    together_rate: float  # of all tags at once, when that was last tried
    blocks: float  # over which the best schedule is spread
    rate_alone: Annotated[Real, TAGS]
    demand: Annotated[Real, TAGS]  # airtime alone for a weighted rate of 1; 0 if not served
    covered: Annotated[Real, TAGS]  # of the demand, by the schedule on trial
    cost: Annotated[Real, MAX_COLUMNS]
    airtime: Annotated[Real, MAX_COLUMNS]
    best_airtime: Annotated[Real, MAX_COLUMNS]


class Simplex:
    """A basic solution. A basis entry below 0 stands for the surplus of tag -1 - entry."""

    price: Annotated[Real, TAGS]
    basis: Annotated[Integers, TAGS]
    amount: Annotated[Real, TAGS]
    entering: Annotated[Real, TAGS]
    inverse: Annotated[Real, TAGS, TAGS]


@subroutine
def cover(groups: Groups, schedule: Out[Schedule]) -> None:
    """Set how much of its demand each tag gets from the schedule on trial."""
    la.fill(schedule.covered, 0.0, schedule.tags)
    for column in range(schedule.columns):
        group, airtime = groups[column], schedule.airtime[column]
        if airtime > 0.0:
            for k in range(group.count):
                schedule.covered[group.tags[k]] += airtime * group.gain[k]


@subroutine
def assess(rules: Rules, groups: Groups, schedule: Out[Schedule]) -> float:
    """Return the least weighted rate of the schedule on trial, and keep it if it is the best."""
    cover(groups, schedule)
    least, total, overhead, count = math.inf, 0.0, 0.0, 0.0
    for column in range(schedule.columns):
        airtime = schedule.airtime[column]
        if airtime > 0.0:
            total, overhead, count = total + airtime, overhead + groups[column].overhead, count + 1
    for tag in range(schedule.tags):
        if schedule.demand[tag] > 0.0:
            least = min(least, schedule.covered[tag] / schedule.demand[tag])
    blocks = max(max(1.0, min(overhead / MOST_OVERHEAD, count)), count / rules.max_groups)
    rate = least * (1.0 - overhead / blocks) / total * (_SPREAD_PENALTY if blocks > 1.0 else 1.0)
    if rate > schedule.best_rate:
        schedule.best_rate, schedule.blocks = rate, blocks
        la.copy(schedule.best_airtime, schedule.airtime, schedule.columns)
    return rate


@subroutine
def cost_of(group: Group, airtime: float, schedule: Schedule) -> float:
    """The cost of a unit of a group's airtime, if it gets `airtime` in all."""
    fixed = max(group.overhead, _CROWDING_COST * (schedule.blocks - 1.0))
    share = schedule.blocks * schedule.best_rate * airtime
    return 1.0 + min(fixed / (share + _NO_AIRTIME), _HIGHEST_COST)


@subroutine
def airtime_needed(group: Group, schedule: Schedule) -> float:
    """The airtime in which a group would meet the whole demand of each of its tags."""
    longest = 0.0
    for k in range(group.count):
        longest = max(longest, schedule.demand[group.tags[k]] / (group.gain[k] + _NO_AIRTIME))
    return longest


@subroutine
def worth_at(prices: Real, group: Group) -> float:
    """What a unit of the group's airtime delivers, at one price for each tag."""
    worth = 0.0
    for k in range(group.count):
        worth += prices[group.tags[k]] * group.gain[k]
    return worth


@subroutine
def start_basis(schedule: Schedule, simplex: Out[Simplex]) -> None:
    """Start from each tag alone."""
    for tag in range(schedule.tags):
        demand, row = schedule.demand[tag], simplex.inverse[tag]
        la.fill(row, 0.0, schedule.tags)
        simplex.basis[tag], row[tag] = (tag, 1.0) if demand > 0.0 else (-1 - tag, -1.0)
        simplex.amount[tag] = demand * (1.0 + _PERTURBATION * (tag * _GOLDEN_RATIO % 1.0))


@subroutine
def _entering_column(groups: Groups, schedule: Schedule, simplex: Out[Simplex]) -> int:
    """Set the prices. Return the column or surplus that saves most, or else MAX_COLUMNS."""
    tags, price = schedule.tags, simplex.price
    la.fill(price, 0.0, tags)
    for row in range(tags):
        if simplex.basis[row] >= 0:
            la.add(price, schedule.cost[simplex.basis[row]], simplex.inverse[row], tags)
    best, best_saving = MAX_COLUMNS, _LEAST_SAVING
    for tag in range(tags):
        if -price[tag] > best_saving:
            best, best_saving = -1 - tag, -price[tag]
    for column in range(schedule.columns):
        cost = schedule.cost[column]
        saving = worth_at(price, groups[column]) - cost
        if saving > best_saving * cost:
            best, best_saving = column, saving / cost
    return best


@subroutine
def _pivot(groups: Groups, column: int, tags: int, simplex: Out[Simplex]) -> bool:
    """Bring `column` into the basis, and tell whether that was possible."""
    inverse, amount, entering = simplex.inverse, simplex.amount, simplex.entering
    leaving, length = -1, math.inf
    for row in range(tags):
        entry = -inverse[row, -1 - column] if column < 0 else worth_at(inverse[row], groups[column])
        entering[row] = entry
        if entry > _LEAST_PIVOT and amount[row] < length * entry:
            leaving, length = row, amount[row] / entry
    if leaving < 0:
        return False
    pivot_row = inverse[leaving]
    for tag in range(tags):
        pivot_row[tag] /= entering[leaving]
    for row in range(tags):
        entry = entering[row]
        if entry != 0.0 and row != leaving:
            amount[row] = max(amount[row] - length * entry, 0.0)
            la.add(inverse[row], -entry, pivot_row, tags)
    amount[leaving], simplex.basis[leaving] = length, column
    return True


@subroutine
def solve_airtime(
    rules: Rules, groups: Groups, schedule: Out[Schedule], simplex: Out[Simplex],
    solver: Out[Solver],
) -> None:  # fmt: skip
    """Run the simplex method from the last basis, and assess the result."""
    tags = schedule.tags
    for _ in range(_PIVOTS_PER_TAG * (tags + 1)):
        column = _entering_column(groups, schedule, simplex)
        solver.work_left -= pivot_work(tags, schedule.columns)
        finished = column == MAX_COLUMNS or solver.work_left <= 0.0
        if finished or not _pivot(groups, column, tags, simplex):
            break
    la.fill(schedule.airtime, 0.0, schedule.columns)
    for row in range(tags):
        column, amount = simplex.basis[row], simplex.amount[row]
        if column >= 0:
            group = groups[column]
            for k in range(group.count):
                if amount * group.gain[k] > _LEAST_SERVICE * schedule.demand[group.tags[k]]:
                    schedule.airtime[column] = amount
    assess(rules, groups, schedule)


@subroutine
def charge_overheads(
    rules: Rules, groups: Groups, schedule: Out[Schedule], simplex: Out[Simplex],
    solver: Out[Solver],
) -> None:  # fmt: skip
    """Spread each overhead over the airtime that its group now has, and solve again."""
    for _ in range(_REPRICINGS):
        moved = False
        for column in range(schedule.columns):
            if schedule.airtime[column] > 0.0:
                cost = cost_of(groups[column], schedule.airtime[column], schedule)
                moved |= abs(cost - schedule.cost[column]) > _LEAST_CHANGE * cost
                schedule.cost[column] = cost
        if not moved:
            break
        solve_airtime(rules, groups, schedule, simplex, solver)
