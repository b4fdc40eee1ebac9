"""The dual of one step of the precoder's ascent, solved by an active-set method.

Minimise level @ x + step_size / 2 x @ overlap @ x, where x >= 0 and the entries of the scores
sum to 1. The rows are the linearised scores, and after them the linearised power limits.
"""

import math
from typing import Annotated

from dsp.arrays import Complex, Integers, Real
from dsp.design.kernels.compiling import Out
from dsp.design.kernels.linear_algebra import TINY
from dsp.design.kernels.whitening import ANTENNAS, LIMITS, TAGS
from dsp.design.kernels.work import active_set_work
from dsp.jit import subroutine

_ROWS = TAGS + LIMITS + 1
_LEAST_PIVOT = 1e-9  # of its diagonal entry; rows are dependent when tags outnumber dimensions
_VIOLATION = 1e-6  # of a score, in nepers; less is not worth another iteration
_ACTIVE = 1e-300  # the least x of an active row, since 0 marks an inactive one


class Programme:
    """One step's problem, and the solution from which the next one starts."""

    scores: int
    rows: int
    count: int  # of the active rows
    factored: int  # how many of those the Cholesky factor still holds
    level: Annotated[Real, _ROWS]  # a score above the least, or the room left below a limit
    dual: Annotated[Real, _ROWS]  # x
    limit_of: Annotated[Integers, _ROWS]  # each limit row's place in `Link.limit`
    limit_dual: Annotated[Real, LIMITS]  # x again, by that place
    active: Annotated[Integers, _ROWS]
    minimiser: Annotated[Real, _ROWS]  # over the active rows
    is_score: Annotated[Real, _ROWS]
    metric: Annotated[Complex, ANTENNAS, ANTENNAS]  # L, of the form that penalises a step
    gradient: Annotated[Complex, _ROWS, ANTENNAS]  # after inv(L)
    overlap: Annotated[Real, _ROWS, _ROWS]  # of the gradients
    factor: Annotated[Real, _ROWS, _ROWS]  # Cholesky's, over the active rows


@subroutine
def _minimise(step_size: float, qp: Out[Programme]) -> float:
    """Set the minimiser over the active rows, and return the common level of their scores.

    Adding 1 to the overlap of any two scores changes nothing on the simplex, and makes the
    matrix positive definite.
    """
    active, factor, x, is_score = qp.active, qp.factor, qp.minimiser, qp.is_score
    for a in range(qp.factored, qp.count):
        for b in range(a + 1):
            row, other = active[a], active[b]
            entry = step_size * qp.overlap[row, other] + (max(row, other) < qp.scores)
            least = _LEAST_PIVOT * entry + TINY
            for c in range(b):
                entry -= factor[a, c] * factor[b, c]
            factor[a, b] = entry * factor[b, b] if b < a else 1.0 / math.sqrt(max(entry, least))
    along = length = 0.0
    for a in range(qp.count):
        free, one = -qp.level[active[a]], 1.0 if active[a] < qp.scores else 0.0
        for b in range(a):
            entry = factor[a, b]
            free -= entry * x[b]
            one -= entry * is_score[b]
        entry = factor[a, a]
        x[a] = free = free * entry
        is_score[a] = one = one * entry
        along += free * one
        length += one * one
    multiplier = (1.0 - along) / length
    for done in range(qp.count):
        a = qp.count - 1 - done
        x[a] = entry = (x[a] + multiplier * is_score[a]) * factor[a, a]
        for b in range(a):
            x[b] -= factor[a, b] * entry
    return multiplier - 1.0


@subroutine
def _most_violated(qp: Programme, step_size: float, promised: float) -> int:
    worst, worst_slack = -1, -_VIOLATION
    for row in range(qp.rows):
        if qp.dual[row] == 0.0:
            slack = qp.level[row] - (promised if row < qp.scores else 0.0)
            for a in range(qp.count):
                slack += step_size * qp.overlap[row, qp.active[a]] * qp.minimiser[a]
            if slack < worst_slack:
                worst, worst_slack = row, slack
    return worst


@subroutine
def solve_dual(step_size: float, qp: Out[Programme]) -> tuple[float, float]:
    """Solve from the last `dual`. Return the rise that the step promises, and the work done."""
    active, dual, x = qp.active, qp.dual, qp.minimiser
    qp.count = qp.factored = 0
    promised = work = 0.0
    for row in range(qp.rows):
        active[qp.count] = row
        qp.count += dual[row] > 0.0
    for _ in range(3 * qp.rows + 4):  # rounding can make the method cycle
        promised = _minimise(step_size, qp)
        work += active_set_work(qp.count, qp.count - qp.factored)
        qp.factored, fraction, blocked = qp.count, 1.0, -1
        for a in range(qp.count):
            now, aim = dual[active[a]], x[a]
            if aim <= 0.0 and now <= fraction * (now - aim):
                fraction, blocked = now / (now - aim + _ACTIVE), a
        for a in range(qp.count):
            now = dual[active[a]]
            dual[active[a]] = 0.0 if a == blocked else max(now + fraction * (x[a] - now), _ACTIVE)
        if blocked >= 0:
            qp.count, qp.factored = qp.count - 1, blocked
            for a in range(blocked, qp.count):
                active[a] = active[a + 1]
            continue
        active[qp.count] = entering = _most_violated(qp, step_size, promised)
        if entering < 0:
            break
        qp.count += 1
    return promised, work
