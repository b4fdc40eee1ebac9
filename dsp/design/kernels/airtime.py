"""Sharing a block's time among candidate groups, which are the columns of a linear programme.

The programme finds the least airtime that gives every tag a weighted rate of 1:
minimise cost @ x, with gain @ x >= demand and x >= 0. A group's fixed overhead enters its cost,
spread over the airtime that the group had in the last solution.
"""

import math

from dsp.design.kernels.parts import hot_part, part
from dsp.design.kernels.records import Record

# A schedule whose overheads would take more of a block than this is spread over several blocks.
MOST_OVERHEAD = 0.5

# Serving everybody in every block is worth this much rate.
_SPREAD_PENALTY = 0.9


@part
def start_basis(w: Record, p: Record) -> None:
    """Start from each tag alone. A basis entry below 0 stands for the surplus of tag -1 - entry."""
    for tag in range(w.tags):
        for other in range(w.tags):
            p.basis_inverse[tag, other] = 0.0
        served = p.demand[tag] > 0.0
        p.basis[tag] = tag if served else -1 - tag
        p.basis_inverse[tag, tag] = 1.0 if served else -1.0
        # A ladder makes many demands equal, and on such ties the simplex method can cycle.
        p.amount[tag] = p.demand[tag] * (1.0 + 1e-7 * (tag * 0.6180339887 % 1.0))


@hot_part
def _entering_column(w: Record, p: Record) -> int:
    """Set the prices; return the column or surplus that saves most, or p.columns if none does."""
    tags = w.tags
    for tag in range(tags):
        p.price[tag] = 0.0
    for row in range(tags):
        if p.basis[row] >= 0:
            cost = p.cost[p.basis[row]]
            for tag in range(tags):
                p.price[tag] += cost * p.basis_inverse[row, tag]
    best, best_saving = p.columns, 1e-6
    for tag in range(tags):
        if -p.price[tag] > best_saving:
            best, best_saving = -1 - tag, -p.price[tag]
    for column in range(p.columns):
        saving = -p.cost[column]
        for k in range(p.size[column]):
            saving += p.price[p.member[column, k]] * p.gain[column, k]
        if saving > best_saving * p.cost[column]:
            best, best_saving = column, saving / p.cost[column]
    return best


@hot_part
def _pivot(w: Record, p: Record, column: int) -> bool:
    tags = w.tags
    leaving, length = -1, math.inf
    for row in range(tags):
        entry = 0.0
        if column < 0:
            entry = -p.basis_inverse[row, -1 - column]
        else:
            for k in range(p.size[column]):
                entry += p.basis_inverse[row, p.member[column, k]] * p.gain[column, k]
        p.entering[row] = entry
        if entry > 1e-7 and p.amount[row] < length * entry:
            leaving, length = row, p.amount[row] / entry
    if leaving < 0:
        return False
    for tag in range(tags):
        p.covered[tag] = p.basis_inverse[leaving, tag] / p.entering[leaving]
    for row in range(tags):
        entry = p.entering[row]
        if entry != 0.0:
            p.amount[row] = max(p.amount[row] - length * entry, 0.0)
            for tag in range(tags):
                p.basis_inverse[row, tag] -= entry * p.covered[tag]
    for tag in range(tags):
        p.basis_inverse[leaving, tag] = p.covered[tag]
    p.amount[leaving] = length
    p.basis[leaving] = column
    return True


@part
def cover(w: Record, p: Record) -> None:
    """Set how much of its demand each tag gets from the schedule `p.airtime`."""
    for tag in range(w.tags):
        p.covered[tag] = 0.0
    for column in range(p.columns):
        for k in range(p.size[column] if p.airtime[column] > 0.0 else 0):
            p.covered[p.member[column, k]] += p.airtime[column] * p.gain[column, k]


@part
def assess(w: Record, p: Record) -> float:
    """Return the least weighted rate of `p.airtime`, and keep that schedule if it is the best."""
    cover(w, p)
    airtime = overhead = groups = 0.0
    for column in range(p.columns):
        if p.airtime[column] > 0.0:
            airtime += p.airtime[column]
            overhead += p.overhead[column]
            groups += 1.0
    least = math.inf
    for tag in range(w.tags):
        if p.demand[tag] > 0.0:
            least = min(least, p.covered[tag] / p.demand[tag])
    stretch = max(1.0, min(overhead / MOST_OVERHEAD, groups), groups / p.max_groups)
    value = least * (1.0 - overhead / stretch) / airtime
    if stretch > 1.0:
        value *= _SPREAD_PENALTY
    if value > p.best_value:
        p.best_value = value
        p.stretch = stretch
        for column in range(p.columns):
            p.best_airtime[column] = p.airtime[column]
    return value


@part
def cost_of(p: Record, column: int, airtime: float) -> float:
    """The cost of a unit of a column's airtime, if it gets `airtime` in all."""
    # Where groups are limited in number, each takes up at least its part of the block.
    fixed = max(p.overhead[column], 1e-3 * (p.stretch - 1.0))
    return 1.0 + min(fixed / (p.stretch * p.best_value * airtime + 1e-300), 1e4)


@part
def airtime_needed(p: Record, column: int) -> float:
    """The airtime in which a column would meet the whole demand of each of its tags."""
    longest = 0.0
    for k in range(p.size[column]):
        longest = max(longest, p.demand[p.member[column, k]] / (p.gain[column, k] + 1e-300))
    return longest


@part
def solve_airtime(w: Record, p: Record) -> None:
    """Run the simplex method from the last basis, and assess the result."""
    for _ in range(8 * w.tags + 8):
        column = _entering_column(w, p)
        w.effort -= 40.0 + 0.25 * w.tags * w.tags + 4.0 * p.columns
        if column == p.columns or w.effort <= 0.0 or not _pivot(w, p, column):
            break
    for column in range(p.columns):
        p.airtime[column] = 0.0
    for row in range(w.tags):
        column = p.basis[row]
        if column >= 0:
            for k in range(p.size[column]):
                if p.amount[row] * p.gain[column, k] > 1e-5 * p.demand[p.member[column, k]]:
                    p.airtime[column] = p.amount[row]
    assess(w, p)


@part
def charge_overheads(w: Record, p: Record) -> bool:
    """Spread each overhead over the airtime that its group now has. Tell if a cost has moved."""
    moved = False
    for row in range(w.tags):
        column = p.basis[row]
        if column >= 0 and p.airtime[column] > 0.0:
            cost = cost_of(p, column, p.airtime[column])
            moved = moved or abs(cost - p.cost[column]) > 0.01 * cost
            p.cost[column] = cost
    return moved
