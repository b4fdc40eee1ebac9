"""Local search among schedules in which a group meets the whole demand of its tags.

The linear programme likes to serve a tag in several groups, and each of them costs a grant. Where
overheads are large, taking a few groups apart and packing their tags anew does better.
"""

from dsp.design.kernels.airtime import airtime_needed, assess, cost_of, cover
from dsp.design.kernels.groups import FREE, TAKEN, grow
from dsp.design.kernels.parts import part
from dsp.design.kernels.records import MAX_COLUMNS, Record
from dsp.design.kernels.search import uniform


@part
def _weakest_free_tag(w: Record, p: Record) -> int:
    """One of the weakest, or -1 if none is free."""
    found, most = -1, 0.0
    for tag in range(w.tags):
        if p.taken[tag] == FREE:
            weakness = (1.0 + uniform(w)) * w.weight[tag] / w.snr[tag]
            if weakness > most:
                found, most = tag, weakness
    return found


@part
def complete(w: Record, p: Record, hosts: int) -> None:
    """Find groups for the tags that `p.airtime` leaves short, and assess the result.

    They are first offered to the first `hosts` columns of `p.chosen`.
    """
    cover(w, p)
    for tag in range(w.tags):
        p.taken[tag] = FREE if p.covered[tag] < 0.999 * p.demand[tag] else TAKEN
        if p.demand[tag] > 0.0:
            p.worth[tag] = p.demand[tag] * cost_of(p, tag, p.demand[tag])
    for group in range(hosts):
        host = p.chosen[group]
        grown = grow(w, p, host, True)
        if grown != host:
            p.airtime[host] = 0.0
            p.airtime[grown] = airtime_needed(p, grown)
    seed = _weakest_free_tag(w, p)
    while seed >= 0:
        p.taken[seed] = TAKEN
        grown = grow(w, p, seed, True)
        p.airtime[grown] = airtime_needed(p, grown)
        seed = _weakest_free_tag(w, p)
    w.effort -= 100.0 + 6.0 * p.columns + 20.0 * w.tags
    assess(w, p)


@part
def repack(w: Record, p: Record, count: int, hosts: int) -> None:
    """Try the best schedule with `count` random groups taken apart, and `hosts` others enlarged."""
    columns, before = p.columns, p.best_value
    groups = 0
    for column in range(columns):
        p.airtime[column] = p.best_airtime[column]
        if p.airtime[column] > 0.0:
            place = int(uniform(w) * (groups + 1))
            p.chosen[groups] = p.chosen[place]
            p.chosen[place] = column
            groups += 1
    kept = max(groups - count, 0)
    for group in range(kept, groups):
        p.airtime[p.chosen[group]] = 0.0
    complete(w, p, min(hosts, kept))
    if p.best_value == before and 2 * p.columns > MAX_COLUMNS:
        p.columns = columns
