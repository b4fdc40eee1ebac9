"""From the best schedule to this block's turns, by deficit round robin if it needs more blocks."""

import math
from typing import Annotated

from dsp.arrays import Flags, Integers, Real
from dsp.design.kernels.compiling import Out
from dsp.design.kernels.linear_programme import MOST_OVERHEAD, TOGETHER, Groups, Rules, Schedule
from dsp.design.kernels.whitening import TAGS
from dsp.jit import subroutine

# A tag up to 3 dB below the slowest step may still get packets through. Such tags take turns at a
# share too small to hurt the others, if its overheads leave a fifth of it for data.
_TRIAL_SHORTFALL, _TRIAL_SHARE, _TRIAL_OVERHEAD = 2.0, 0.05, 0.04
_LONGEST_LEAD = 2.0  # in rounds; or a tag that once had it easy would wait for long afterwards
_WHOLE_BLOCK = 1.0 - 1e-12  # rounding must not take the shares' sum over 1


class Turns:
    """One block's groups in the order of service, and what each tag has had until now."""

    count: int
    column: Annotated[Integers, TAGS]
    share: Annotated[Real, TAGS]
    lead: Annotated[Real, TAGS]  # in weighted bits, over the tag that is furthest behind
    listed: Annotated[Integers, TAGS]


@subroutine
def _choose_most_owed(rules: Rules, groups: Groups, schedule: Schedule, turns: Out[Turns]) -> None:
    """Choose the groups of the tags that are furthest behind."""
    waiting, overhead = turns.listed, 0.0
    for tag in range(schedule.tags):
        waiting[tag] = schedule.demand[tag] > 0.0
    while turns.count < rules.max_groups:
        owed, best, most = -1, -1, 0.0
        for tag in range(schedule.tags):
            if waiting[tag] and (owed < 0 or turns.lead[tag] < turns.lead[owed]):
                owed = tag
        for column in range(schedule.columns):
            group, airtime = groups[column], schedule.best_airtime[column]
            for k in range(group.count if airtime > 0.0 else 0):
                given = airtime * group.gain[k]
                if group.tags[k] == owed and given > most:
                    best, most = column, given
        group = groups[best]
        overhead += group.overhead
        if best < 0 or (turns.count > 0 and overhead > MOST_OVERHEAD):
            break
        turns.column[turns.count] = best
        turns.count += 1
        for k in range(group.count):
            waiting[group.tags[k]] = 0


@subroutine
def _carry_leads(groups: Groups, schedule: Schedule, turns: Out[Turns]) -> None:
    lead, demand, most, least = turns.lead, schedule.demand, 0.0, math.inf
    for turn in range(turns.count):
        group = groups[turns.column[turn]]
        for k in range(group.count):
            tag = group.tags[k]
            given = (turns.share[turn] - group.overhead) * group.gain[k] / demand[tag]
            lead[tag] += given
            most = max(most, given)
    for tag in range(schedule.tags):
        if demand[tag] > 0.0:
            least = min(least, lead[tag])
    one_round = max(most, schedule.blocks * schedule.best_rate) if schedule.blocks > 1.0 else 0.0
    for tag in range(schedule.tags):
        lead[tag] = min(max(lead[tag] - least, 0.0), _LONGEST_LEAD * one_round)


@subroutine
def _tag_on_trial(
    rules: Rules, groups: Groups, schedule: Schedule, present: Flags, block: int, turns: Out[Turns]
) -> int:
    """The tag just below the slowest step whose turn it is, or -1.

    In a block that would otherwise stay empty, the strongest tag is tried however weak it is.
    """
    rates, count, strongest, most = rules.rates, 0, -1, -1.0
    enough = rates.sinr[rates.steps - 1] / _TRIAL_SHORTFALL if rates.steps else math.inf
    for tag in range(schedule.tags):
        if present[tag] and schedule.demand[tag] == 0.0:
            turns.listed[count], sinr = tag, groups[tag].sinr[0]
            count += sinr >= enough
            if sinr > most:
                strongest, most = tag, sinr
    return turns.listed[block % count] if count else (-1 if turns.count else strongest)


@subroutine
def choose_turns(
    rules: Rules, groups: Groups, schedule: Schedule, present: Flags, block: int, turns: Out[Turns]
) -> None:
    """Set the turns of block number `block`."""
    turns.count, columns, spare, airtime = 0, turns.column, _WHOLE_BLOCK, 0.0
    if schedule.blocks > 1.0:
        _choose_most_owed(rules, groups, schedule, turns)
    else:
        for column in range(schedule.columns):
            columns[turns.count] = column
            turns.count += schedule.best_airtime[column] > 0.0
    count = turns.count
    for turn in range(count):
        spare -= groups[columns[turn]].overhead
        airtime += schedule.best_airtime[columns[turn]]
    extra = _tag_on_trial(rules, groups, schedule, present, block, turns)
    if count > 0 and extra >= 0:
        room = rules.mode != TOGETHER and count < rules.max_groups and spare >= 1.0 - MOST_OVERHEAD
        if room and groups[extra].overhead < _TRIAL_OVERHEAD:
            spare -= _TRIAL_SHARE
        else:
            extra = -1
    for turn in range(count):
        share = spare * schedule.best_airtime[columns[turn]] / airtime
        turns.share[turn] = groups[columns[turn]].overhead + share
    _carry_leads(groups, schedule, turns)
    if extra >= 0:
        columns[count], turns.share[count] = extra, _TRIAL_SHARE if count else spare
        turns.count += 1
