"""Improve a precoder f by prox-linear ascent of the least score, within the power limits.

Each step maximises the least of the linearised scores, less a quadratic form of the step. The
form weights a change of each tag's illumination by that illumination, so a near tag that has
been nulled stays nulled while the beam moves on.
"""

import math
from typing import Annotated, NamedTuple

from dsp.arrays import Complex
from dsp.design.kernels import linear_algebra as la
from dsp.design.kernels.compiling import Out
from dsp.design.kernels.linear_algebra import abs2
from dsp.design.kernels.mmse_detector import Group, Mmse, receive
from dsp.design.kernels.objective import MAX_SUM_RATE, RateTable, Scores, add_gradient, score
from dsp.design.kernels.quadratic_programme import Programme, solve_dual
from dsp.design.kernels.whitening import ANTENNAS, Link
from dsp.design.kernels.work import linearisation_work, reception_work
from dsp.jit import matrix_kernel, subroutine

NO_POWER = 1e-200  # a precoder this weak has no direction that can be trusted
_NEAR_LIMIT = 0.3  # a limit that is less used than this will not bind within one step
# The first step guesses what binds: limits that are this much used, and scores within so many
# nepers of the least. The antennas' limits start with half as much weight as the total power.
_AT_LIMIT, _NEAR_LEAST, _ANTENNAS_DUAL = 0.999, 0.2, 0.5
# The form's weights. Scores that do not bind yet get a little, so that a step does not ruin them.
_SLACK_WEIGHT, _LENGTH_WEIGHT, _ILLUMINATION_WEIGHT = 0.05, 0.1, 0.2
_LEAST_CURVATURE, _DEEPEST_NULL = 1e-9, 1e-13  # keep the form definite, and within doubles
_HARMLESS = 1e-3  # of the noise after G; a weaker disturbance need not shape the step
# A trust region's usual rule: the step grows if it kept most of its promise, and shrinks if little.
_MOST, _GROWTH, _LITTLE, _SHRINKAGE = 0.7, 1.8, 0.25, 0.3


class Stop(NamedTuple):
    """An ascent ends after `steps`, or when a step promises less than `tolerance` nepers."""

    steps: int
    tolerance: float


class Solver:
    """A search's budget and random state, and the ascent's memory, which holds no result."""

    work_left: float
    seed: int
    trial_f: Annotated[Complex, ANTENNAS]
    mmse: Mmse
    scores: Scores
    programme: Programme


@subroutine
def uniform(solver: Out[Solver]) -> float:
    """The next number in (0, 1) of Park and Miller's generator."""
    solver.seed = solver.seed * 48271 % 2147483647
    return solver.seed / 2147483647.0


@subroutine
def _scale_to_limits(link: Link, f: Out[Complex]) -> None:
    """Scale `f` until the tightest limit is just met. More power never lowers an SINR."""
    n = link.antennas
    used = la.norm2(f, n)
    if not NO_POWER < used < math.inf:
        la.fill(f, 1 + 0j, n)
        used = float(n)
    for limit in range(link.limits):
        used = max(used, abs2(la.inner(link.limit[limit], f, n)))
    la.scale(f, 1.0 / math.sqrt(used), f, n)


@subroutine
def _start_rows(
    link: Link, group: Group, least: float, first: bool, scores: Out[Scores], qp: Out[Programme]
) -> None:
    """Give the programme a row for each score, for the total power and for each near limit."""
    n, f, dual, level, total = link.antennas, group.f, qp.dual, qp.level, 0.0
    qp.scores = rows = 1 if group.goal == MAX_SUM_RATE else group.count
    for row in range(rows):
        la.fill(qp.gradient[row], 0j, n)
        la.fill(scores.curvature[row], 0.0, group.count + link.disturbances)
        level[row] = above = scores.value[row] - least
        if first:
            dual[row] = above < _NEAR_LEAST
        total += dual[row]
    for row in range(rows):
        dual[row] /= total
    sent = la.norm2(f, n)
    la.scale(qp.gradient[rows], -2.0, f, n)
    level[rows] = 1.0 - sent
    if first:
        dual[rows] = sent > _AT_LIMIT
    for limit in range(link.limits):
        value = la.inner(link.limit[limit], f, n)
        used = abs2(value)
        if first:
            qp.limit_dual[limit] = _ANTENNAS_DUAL / n if used > _AT_LIMIT else 0.0
        weight = qp.limit_dual[limit]
        if used > _NEAR_LIMIT or weight > 0.0:
            rows += 1
            la.scale(qp.gradient[rows], -2.0 * value, link.limit[limit], n)
            level[rows], dual[rows], qp.limit_of[rows] = 1.0 - used, weight, limit
    qp.rows = rows + 1


@subroutine
def _apply_metric(link: Link, group: Group, mmse: Mmse, scores: Scores, qp: Out[Programme]) -> None:
    """Factor the form, which stands in for the Lagrangian's curvature, and set the overlaps."""
    n, metric, dual, gradient = link.antennas, qp.metric, qp.dual, qp.gradient
    for i in range(n):
        la.fill(metric[i], 0j, i + 1)
    total = _LEAST_CURVATURE
    for j in range(group.count + link.disturbances):
        curvature = 0.0
        for row in range(qp.scores):
            curvature += (dual[row] + _SLACK_WEIGHT / qp.scores) * scores.curvature[row, j]
        if j < group.count:
            total += curvature
            weight = _ILLUMINATION_WEIGHT * curvature / (abs2(mmse.illumination[j]) + _DEEPEST_NULL)
            la.add_outer(metric, weight, link.beam[group.tags[j]], n)
        elif curvature > _HARMLESS:
            # The beam that excites this disturbance. With this weight, a step can just null it.
            beam = gradient[qp.rows]
            for i in range(n):
                beam[i] = la.inner(link.disturbance[j - group.count, i], mmse.signature[j], n)
            excited = abs2(la.inner(beam, group.f, n)) + _DEEPEST_NULL * la.norm2(beam, n)
            la.add_outer(metric, 2.0 * curvature / excited, beam, n)
    for row in range(qp.scores + 1, qp.rows):
        if dual[row] > 0.0:
            la.add_outer(metric, dual[row], link.limit[qp.limit_of[row]], n)
    la.cholesky(metric, dual[qp.scores] + _LENGTH_WEIGHT * total, n)
    for row in range(qp.rows):
        la.solve_lower(metric, gradient[row], n)
        for other in range(row + 1):
            overlap = 0.0
            for i in range(n):
                a, b = gradient[row, i], gradient[other, i]
                overlap += a.real * b.real + a.imag * b.imag
            qp.overlap[row, other] = qp.overlap[other, row] = overlap


@matrix_kernel
def ascend(
    link: Link, rates: RateTable, stop: Stop, enough: float, group: Out[Group], solver: Out[Solver]
) -> float:
    """Improve the group's f for its goal, set its SINRs, and return its least score.

    Besides at `stop`, it ends when that score reaches `enough` or the budget is spent.
    """
    n, f = link.antennas, solver.trial_f
    mmse, scores, qp = solver.mmse, solver.scores, solver.programme
    best, step_size, promised = -math.inf, 1.0, 0.0
    la.copy(f, group.f, n)
    for trial in range(stop.steps + 1):
        _scale_to_limits(link, f)
        receive(link, group, f, mmse)
        least = score(link, rates, group, mmse, scores)
        solver.work_left -= reception_work(n, group.count + link.disturbances, link.cancel)
        if trial > 0 and least - best > _MOST * promised:
            step_size *= _GROWTH
        elif trial > 0 and not least - best > _LITTLE * promised:
            step_size *= _SHRINKAGE
        better = least > best or trial == 0
        if better:
            best = least
            la.copy(group.f, f, n)
            la.copy(group.sinr, mmse.sinr, group.count)
        if trial == stop.steps or not best < enough or solver.work_left <= 0.0 or n == 1:
            break
        if better:
            _start_rows(link, group, least, trial == 0, scores, qp)
            for k in range(group.count):
                row = min(k, qp.scores - 1)
                add_gradient(link, group, mmse, k, row, scores, qp.gradient[row])
            _apply_metric(link, group, mmse, scores, qp)
            solver.work_left -= linearisation_work(n, group.count, qp.rows)
        promised, work = solve_dual(step_size, qp)
        solver.work_left -= work
        if not promised > stop.tolerance:
            break
        la.fill(f, 0j, n)
        for row in range(qp.rows):
            if row > qp.scores:
                qp.limit_dual[qp.limit_of[row]] = qp.dual[row]
            if qp.dual[row] > 0.0:
                la.add(f, step_size * qp.dual[row], qp.gradient[row], n)
        la.solve_upper(qp.metric, f, n)
        la.add(f, 1.0, group.f, n)
    return best
