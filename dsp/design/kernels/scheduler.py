"""One block's schedule in a single compiled call. Start at `plan_block`."""

import math
from typing import Annotated

from dsp.arrays import Complex, Flags, Integers
from dsp.design.kernels import column_generation as cg
from dsp.design.kernels import linear_algebra as la
from dsp.design.kernels import linear_programme as lp
from dsp.design.kernels.column_generation import Pricing, add_column, copy_served, set_rates
from dsp.design.kernels.compiling import Out, Ref
from dsp.design.kernels.linear_algebra import abs2
from dsp.design.kernels.linear_programme import Groups, Rules, Schedule, Simplex
from dsp.design.kernels.local_search import break_up, pack
from dsp.design.kernels.mmse_detector import Group
from dsp.design.kernels.objective import MAX_MIN_MARGIN, RateTable, rate_at
from dsp.design.kernels.precoder_ascent import Solver, Stop, ascend
from dsp.design.kernels.precoder_search import FEW, MANY, Search, Starts, matched_beam, search
from dsp.design.kernels.round_robin import Turns, choose_turns
from dsp.design.kernels.whitening import Link
from dsp.jit import matrix_kernel, subroutine

_SIMILAR = 0.85  # the channels' mean squared correlation, above which the last f is a good start
_EVALUATE = Stop(0, 0.0)
_ALONE = Stop(8, 0.003)  # only limits and disturbances move a lone tag's f off the matched beam
_UPDATE_LADDER, _UPDATE_SHANNON = Stop(2, 0.005), Stop(1, 0.005)  # the channels have hardly moved
_WIDEN = Stop(3, 0.02)  # a margin of less than 0.1 dB saves no packet
# The search for all tags at once, (cold, warm). With many tags each step is dear, and with a few on
# a ladder a longer search gains under 1 %. A Shannon rate gains from every last bit of SINR.
_MANY_TAGS = Search(4, 1, Stop(8, 0.01)), Search(1, 1, Stop(2, 0.01))
_FEW_ON_LADDER = Search(6, 1, Stop(6, 0.01)), Search(2, 1, Stop(4, 0.01))
_LADDER = Search(10, 2, Stop(6, 0.01)), Search(2, 1, Stop(4, 0.01))
_SHANNON = Search(16, 4, Stop(12, 0.001)), Search(4, 1, Stop(12, 0.001))
# Many tags at once are tried only in every so-manyth block while their rate is this far behind.
_REST_BLOCKS, _FAR_BEHIND = 16, 0.5
_OPTIMAL = 0.999  # of an upper bound; no search is worth the rest
_LONGEST_AIRTIME = 1e100  # keeps the airtime of a tag without a rate finite
# The work allowed for each tag: in a rate study, where nothing waits; for a few tags on fresh
# channels, which is the shortest block; and otherwise. It doubles at so many entries of a group's
# channel matrix, and ends at about 15 ms.
_STUDY_WORK, _BRIEF_WORK, _USUAL_WORK, _DOUBLING_ENTRIES, _MOST_WORK = 6e4, 3e3, 9e3, 16.0, 1e7
_COSTLY = 0.02  # of a block; with less overhead the linear programme is nearly exact
_PACKING_WINS = 6  # beyond so many tags, local search beats the programme once overheads count
# Column generation ends after so many rounds, or when so many in a row gained less than this.
_ROUNDS, _STALLS, _PROGRESS = 20, 4, 1.002
_RESERVE = 0.2  # of a time budget is kept back, or the programme could not use the new columns
# The local search varies its moves: it breaks up 1 to 3 groups, and 3 times in 4 it offers their
# tags to 4 others before it starts new ones.
_MOVES_PER_TAG, _MOST_BROKEN, _HOSTS = 2, 3, 4


class Workspace:
    """The memory of the algorithms that `plan_block` calls. Nothing in it outlasts the call."""

    solver: Solver
    starts: Starts
    simplex: Simplex
    pricing: Pricing
    kept: Annotated[Integers, lp.MAX_COLUMNS]


@subroutine
def _is_warm(link: Link, present: Flags, last_beams: Out[Complex]) -> bool:
    """Tell whether the channels are still close to the last block's, and remember them."""
    excess = 0.0
    for tag in range(link.tags):
        last, now = last_beams[tag], link.beam[tag]
        excess += present[tag] * (abs2(la.inner(last, now, link.antennas)) - _SIMILAR)
        la.copy(last, now, link.antennas)
    return excess > 0.0


@subroutine
def _design_alone(
    link: Link, rules: Rules, present: Flags, groups: Out[Groups], schedule: Out[Schedule],
    solver: Out[Solver],
) -> int:  # fmt: skip
    """Design each tag's own group, and set its demand. Return how many tags can be served."""
    rates, served = rules.rates, 0
    stop = _ALONE if link.limits + link.disturbances else _EVALUATE
    for tag in range(link.tags):
        group, rate = groups[tag], 0.0
        group.count, group.goal, group.tags[0] = present[tag], MAX_MIN_MARGIN, tag
        if group.count:
            group.need[0] = rates.sinr[0] if rates.steps else 1.0
            matched_beam(link, tag, group.f)
            ascend(link, rates, stop, 0.0 if rates.steps else math.inf, group, solver)
            rate = rate_at(rates, group.sinr[0])
        schedule.rate_alone[tag], schedule.best_airtime[tag] = rate, 0.0
        schedule.demand[tag] = link.weight[tag] / rate if rate > 0.0 else 0.0
        set_rates(rules, schedule, group)
        served += rate > 0.0
    return served


@subroutine
def _design_together(
    link: Link, rules: Rules, warm: bool, group: Out[Group], schedule: Out[Schedule],
    memory: Out[Workspace],
) -> None:  # fmt: skip
    """Design the group of all served tags, and put it on trial."""
    copy_served(rules.rates, schedule, group, link.antennas, group)
    warm, group.count = warm and group.count > 0, 0
    for tag in range(link.tags):
        group.tags[group.count], schedule.airtime[tag] = tag, 0.0
        group.count += schedule.demand[tag] > 0.0
    cg.aim_at_fairness(link, rules.rates, group)
    on_ladder = _LADDER if group.count > FEW else _FEW_ON_LADDER
    extents = _MANY_TAGS if group.count > MANY else (on_ladder if rules.rates.steps else _SHANNON)
    search(link, rules.rates, extents[int(warm)], warm, group, memory.starts, memory.solver)
    set_rates(rules, schedule, group)
    schedule.airtime[link.tags] = min(lp.airtime_needed(group, schedule), _LONGEST_AIRTIME)


@subroutine
def _can_improve(rules: Rules, groups: Groups, schedule: Schedule, served: int) -> bool:
    """Not if a tag already has its best rate for all of the block but the others' grants."""
    for tag in range(schedule.tags):
        spare = 1.0 - groups[tag].overhead - (served - 1) * rules.grant_overhead
        if schedule.best_rate * schedule.demand[tag] >= _OPTIMAL * spare > 0.0:
            return False
    return True


@subroutine
def _reuse_groups(
    link: Link, rules: Rules, old_columns: int, groups: Out[Groups], schedule: Out[Schedule],
    solver: Out[Solver],
) -> None:  # fmt: skip
    """Put the last block's groups on trial, brought up to date and moved to the front."""
    rates = rules.rates
    stop, enough = (_UPDATE_LADDER, 0.0) if rates.steps else (_UPDATE_SHANNON, math.inf)
    for column in range(schedule.columns):
        schedule.cost[column], schedule.airtime[column] = (
            cg.first_cost(groups[column], schedule),
            0.0,
        )
    for column in range(link.tags + 1, old_columns):
        if schedule.best_airtime[column] > 0.0 and solver.work_left > 0.0:
            group = groups[schedule.columns]
            copy_served(rates, schedule, groups[column], link.antennas, group)
            if group.count > 1:
                ascend(link, rates, stop, enough, group, solver)
                if add_column(rules, group, schedule):
                    schedule.airtime[schedule.columns - 1] = lp.airtime_needed(group, schedule)


@subroutine
def _share_time(
    link: Link, rules: Rules, served: int, warm: bool, groups: Out[Groups],
    schedule: Out[Schedule], memory: Out[Workspace],
) -> None:  # fmt: skip
    """Search on from the schedule on trial: by column generation, by local search, or by both."""
    solver, simplex, pricing = memory.solver, memory.simplex, memory.pricing
    steps = rules.rates.steps
    size = served * (1.0 + link.antennas * min(link.antennas, served) / _DOUBLING_ENTRIES)
    cold_work = _STUDY_WORK if steps == 0 else (_BRIEF_WORK if served <= FEW else _USUAL_WORK)
    work = min(size * (_USUAL_WORK if warm else cold_work), _MOST_WORK)
    overhead = rules.group_overhead + rules.grant_overhead + rules.rates.burst_overhead[0]
    costly = served * overhead > _COSTLY
    pack(link, rules, memory.kept, 0, groups, schedule, pricing, solver)
    if not (costly and steps and served > _PACKING_WINS):
        work *= 0.5 if costly else 1.0
        stop, stalls = max(solver.work_left - work, 0.0), 0
        lp.start_basis(schedule, simplex)
        for _ in range(_ROUNDS):
            before = schedule.best_rate
            lp.solve_airtime(rules, groups, schedule, simplex, solver)
            stalls = stalls + 1 if schedule.best_rate < _PROGRESS * before else 0
            if stalls == _STALLS or solver.work_left <= stop:
                break
            reserve = _RESERVE * solver.work_left
            solver.work_left -= reserve
            cg.offer_columns(link, rules, simplex, groups, schedule, pricing, solver)
            solver.work_left = max(solver.work_left, 0.0) + reserve
        lp.charge_overheads(rules, groups, schedule, simplex, solver)
    if costly or steps:
        stop = max(solver.work_left - work, 0.0)
        for move in range(_MOVES_PER_TAG * served):
            if solver.work_left <= stop:
                break
            columns, before = schedule.columns, schedule.best_rate
            kept = break_up(1 + move % _MOST_BROKEN, memory.kept, schedule, solver)
            hosts = min(kept, _HOSTS) if (move + 1) % _HOSTS else 0
            pack(link, rules, memory.kept, hosts, groups, schedule, pricing, solver)
            if schedule.best_rate == before and 2 * schedule.columns > lp.MAX_COLUMNS:
                schedule.columns = columns
        lp.start_basis(schedule, simplex)
        lp.solve_airtime(rules, groups, schedule, simplex, solver)
        lp.charge_overheads(rules, groups, schedule, simplex, solver)


@subroutine
def _finish_groups(
    link: Link, rates: RateTable, schedule: Schedule, turns: Turns, groups: Out[Groups],
    solver: Out[Solver],
) -> None:  # fmt: skip
    """Set the chosen groups' SINRs. With a ladder, spare SINR first goes to the least margin."""
    for turn in range(turns.count):
        column = turns.column[turn]
        group = groups[column]
        free = column != link.tags and group.count + link.limits + link.disturbances > 1
        wanted = rates.steps == 0 or (free and solver.work_left > 0.0)
        if wanted and schedule.demand[group.tags[0]] > 0.0:
            copy_served(rates, schedule, group, link.antennas, group)
            ascend(link, rates, _WIDEN if rates.steps else _EVALUATE, math.inf, group, solver)


@matrix_kernel
def plan_block(
    rules_ref: Ref[Rules], present: Flags, block: int, seed: int, work: float,
    link_ref: Out[Ref[Link]], groups: Out[Groups], schedule_ref: Out[Ref[Schedule]],
    last_beams: Out[Complex], turns_ref: Out[Ref[Turns]], memory_ref: Out[Ref[Workspace]],
) -> float:  # fmt: skip
    """Schedule the tags that are `present`, with at most about `work`. Return the work done."""
    link, rules, schedule = link_ref[0], rules_ref[0], schedule_ref[0]
    memory, turns, everybody = memory_ref[0], turns_ref[0], groups[link.tags]
    rates, solver = rules.rates, memory.solver
    solver.work_left, solver.seed = work, seed
    if rates.steps == 0:
        # A ladder's step fails if it is chosen too high. A Shannon rate takes what comes, and it
        # costs more to underrate the weakest tag, which holds all others down, than to overrate it.
        la.copy(link.snr, link.fitted_snr, link.tags)
    warm = _is_warm(link, present, last_beams)
    old_columns, last_rate = schedule.columns if warm else 0, schedule.best_rate
    schedule.tags, schedule.columns = link.tags, link.tags + 1
    schedule.best_rate, schedule.blocks, schedule.best_airtime[link.tags] = -math.inf, 1.0, 0.0

    served = _design_alone(link, rules, present, groups, schedule, solver)
    if served == 1 or (served > 1 and rules.mode != lp.TOGETHER):
        la.copy(schedule.airtime, schedule.demand, link.tags)
        schedule.airtime[link.tags] = 0.0
        lp.assess(rules, groups, schedule)
    if served > 1 and rules.mode != lp.ONE_AT_A_TIME:
        may_rest = rules.mode == lp.SHARE and warm and served > MANY and block % _REST_BLOCKS != 0
        if may_rest and schedule.together_rate < _FAR_BEHIND * last_rate:
            everybody.count = 0
        else:
            _design_together(link, rules, warm, everybody, schedule, memory)
            schedule.together_rate = lp.assess(rules, groups, schedule)
        if rules.mode == lp.SHARE and _can_improve(rules, groups, schedule, served):
            _reuse_groups(link, rules, old_columns, groups, schedule, solver)
            _share_time(link, rules, served, warm, groups, schedule, memory)

    choose_turns(rules, groups, schedule, present, block, turns)
    la.copy(link.snr, link.expected_snr, link.tags)
    _finish_groups(link, rates, schedule, turns, groups, solver)
    return work - solver.work_left
