"""From the best schedule to this block's groups and shares."""

import math

from dsp.design.kernels.airtime import MOST_OVERHEAD
from dsp.design.kernels.parts import part
from dsp.design.kernels.records import TOGETHER, Record

# The share of a block for a tag that is below the slowest step, and how far below it may be.
_BEST_EFFORT = 0.05
_BEST_EFFORT_SHORTFALL = 2.0


@part
def _choose_most_owed(w: Record, p: Record) -> None:
    """Of a schedule that needs several blocks, choose the groups of the tags furthest behind."""
    for tag in range(w.tags):
        p.taken[tag] = p.demand[tag] == 0.0
    overhead = 0.0
    while p.groups < p.max_groups:
        owed = -1
        for tag in range(w.tags):
            if not p.taken[tag] and (owed < 0 or p.served[tag] < p.served[owed]):
                owed = tag
        best, most = -1, 0.0
        for column in range(p.columns):
            for k in range(p.size[column] if p.best_airtime[column] > 0.0 else 0):
                given = p.best_airtime[column] * p.gain[column, k]
                if p.member[column, k] == owed and given > most:
                    best, most = column, given
        if best < 0 or (p.groups > 0 and overhead + p.overhead[best] > MOST_OVERHEAD):
            break
        overhead += p.overhead[best]
        p.chosen[p.groups] = best
        p.groups += 1
        for k in range(p.size[best]):
            p.taken[p.member[best, k]] = 1


@part
def _carry_deficits(w: Record, p: Record) -> None:
    """Keep each tag's lead, in weighted bits, over the one that is furthest behind."""
    most = 0.0
    for group in range(p.groups):
        column = p.chosen[group]
        for k in range(p.size[column]):
            tag = p.member[column, k]
            given = (p.share[column] - p.overhead[column]) * p.gain[column, k] / p.demand[tag]
            p.served[tag] += given
            most = max(most, given)
    least = math.inf
    for tag in range(w.tags):
        if p.demand[tag] > 0.0:
            least = min(least, p.served[tag])
    # A lead is capped, or a tag that once had it easy would wait for long afterwards.
    longest = 2.0 * max(most, p.stretch * p.best_value) if p.stretch > 1.0 else 0.0
    for tag in range(w.tags):
        p.served[tag] = min(max(p.served[tag] - least, 0.0), longest)


@part
def _best_effort_tag(w: Record, p: Record) -> int:
    """The tag just below the slowest step whose turn it is, or -1."""
    if p.steps == 0:
        return -1
    enough = p.step_need[p.steps - 1] / _BEST_EFFORT_SHORTFALL
    count = 0
    for tag in range(w.tags):
        if p.present[tag] and p.demand[tag] == 0.0 and p.sinr[tag, 0] >= enough:
            p.taken[count] = tag
            count += 1
    return p.taken[p.blocks % count] if count else -1


@part
def serve(w: Record, p: Record) -> None:
    """Set `p.chosen` and the shares of those columns."""
    p.groups = 0
    if p.stretch > 1.0:
        _choose_most_owed(w, p)
    else:
        for column in range(p.columns):
            if p.best_airtime[column] > 0.0:
                p.chosen[p.groups] = column
                p.groups += 1
    spare, airtime = 1.0 - 1e-12, 0.0
    for group in range(p.groups):
        spare -= p.overhead[p.chosen[group]]
        airtime += p.best_airtime[p.chosen[group]]
    extra = _best_effort_tag(w, p)
    if p.groups == 0 and extra < 0:
        for tag in range(w.tags):
            if p.present[tag] and (extra < 0 or p.sinr[tag, 0] > p.sinr[extra, 0]):
                extra = tag
    elif p.groups > 0 and extra >= 0:
        room = p.mode != TOGETHER and p.groups < p.max_groups and spare >= 1.0 - MOST_OVERHEAD
        if room and p.overhead[extra] < 0.8 * _BEST_EFFORT:
            spare -= _BEST_EFFORT
        else:
            extra = -1
    for group in range(p.groups):
        column = p.chosen[group]
        p.share[column] = p.overhead[column] + spare * p.best_airtime[column] / airtime
    _carry_deficits(w, p)
    if extra >= 0:
        p.share[extra] = _BEST_EFFORT if p.groups else spare
        p.chosen[p.groups] = extra
        p.groups += 1
