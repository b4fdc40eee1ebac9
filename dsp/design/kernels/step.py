"""The small dense solvers behind one step of the ascent."""

import math

from dsp.design.kernels.parts import hot_part
from dsp.design.kernels.records import Record
from dsp.design.kernels.scene import power_of


@hot_part
def reset_metric(w: Record, diagonal: float) -> None:
    """Start the quadratic form `diagonal` |d|^2."""
    for i in range(w.antennas):
        for j in range(i):
            w.metric[i, j] = 0.0
        w.metric[i, i] = diagonal


@hot_part
def stiffen(w: Record, weight: float) -> None:
    """Add `weight` |w.vector @ d|^2 to the form."""
    for i in range(w.antennas):
        scaled = w.vector[i].conjugate() * weight
        for j in range(i + 1):
            w.metric[i, j] += scaled * w.vector[j]


@hot_part
def factor_metric(w: Record) -> None:
    """Replace the form by its Cholesky factor L, with reciprocals on the diagonal."""
    for i in range(w.antennas):
        rest = w.metric[i, i].real
        least = 1e-14 * rest
        for j in range(i):
            entry = w.metric[i, j]
            for k in range(j):
                entry -= w.metric[i, k] * w.metric[j, k].conjugate()
            entry *= w.metric[j, j].real
            w.metric[i, j] = entry
            rest -= power_of(entry)
        w.metric[i, i] = 1.0 / math.sqrt(max(rest, least))


@hot_part
def solve_lower(w: Record, row: int) -> None:
    """Apply inv(L) to `w.slope[row]`."""
    for i in range(w.antennas):
        entry = w.slope[row, i]
        for j in range(i):
            entry -= w.metric[i, j] * w.slope[row, j]
        w.slope[row, i] = entry * w.metric[i, i].real


@hot_part
def solve_upper(w: Record) -> None:
    """Apply inv(L^H) to `w.vector`."""
    for back in range(w.antennas):
        i = w.antennas - 1 - back
        entry = w.vector[i] * w.metric[i, i].real
        w.vector[i] = entry
        for j in range(i):
            w.vector[j] -= w.metric[i, j].conjugate() * entry


@hot_part
def _solve_active(w: Record, count: int, factored: int, scores: int, reach: float) -> float:
    """Put the minimiser over the active rows in `w.towards`; return the common level of the scores.

    Adding 1 to the overlap of any two scores changes nothing on the simplex, and makes the
    matrix positive definite. The first `factored` rows of its Cholesky factor still hold.
    """
    for a in range(factored, count):
        row = w.active[a]
        for b in range(a + 1):
            entry = reach * w.overlap[row, w.active[b]]
            entry += 1.0 if max(row, w.active[b]) < scores else 0.0
            least = 1e-9 * entry + 1e-30
            for c in range(b):
                entry -= w.factor[a, c] * w.factor[b, c]
            w.factor[a, b] = entry * w.factor[b, b] if b < a else max(entry, least) ** -0.5
    along = length = 0.0
    for a in range(count):
        towards = -w.level[w.active[a]]
        balance = 1.0 if w.active[a] < scores else 0.0
        for b in range(a):
            towards -= w.factor[a, b] * w.towards[b]
            balance -= w.factor[a, b] * w.balance[b]
        w.towards[a] = towards = towards * w.factor[a, a]
        w.balance[a] = balance = balance * w.factor[a, a]
        along += towards * balance
        length += balance * balance
    multiplier = (1.0 - along) / length
    for a in range(count):
        w.towards[a] += multiplier * w.balance[a]
    for back in range(count):
        a = count - 1 - back
        w.towards[a] = entry = w.towards[a] * w.factor[a, a]
        for b in range(a):
            w.towards[b] -= w.factor[a, b] * entry
    w.effort -= 40.0 + count * count * (3.0 + 0.1 * (count - factored))
    return multiplier - 1.0


@hot_part
def _most_violated(w: Record, rows: int, count: int, scores: int, reach: float, at: float) -> int:
    worst, worst_slack = -1, -1e-6
    for row in range(rows):
        if w.dual[row] == 0.0:
            slack = w.level[row] - (at if row < scores else 0.0)
            for a in range(count):
                slack += reach * w.overlap[row, w.active[a]] * w.towards[a]
            if slack < worst_slack:
                worst, worst_slack = row, slack
    return worst


@hot_part
def solve_duals(w: Record, rows: int, scores: int, reach: float) -> float:
    """Minimise level @ x + reach / 2 x @ overlap @ x by active sets, from the last `w.dual`.

    All of x is non-negative, and its first `scores` entries sum to 1. This is the dual of the
    best step on the linearised scores and limits. Return the least score that the step promises.
    """
    count = factored = 0
    for row in range(rows):
        if w.dual[row] > 0.0:
            w.active[count] = row
            count += 1
    promised = 0.0
    for _ in range(3 * rows + 4):
        promised = _solve_active(w, count, factored, scores, reach)
        factored = count
        fraction, blocked = 1.0, -1
        for a in range(count):
            now = w.dual[w.active[a]]
            if w.towards[a] <= 0.0 and now <= fraction * (now - w.towards[a]):
                fraction, blocked = now / (now - w.towards[a] + 1e-300), a
        for a in range(count):
            row = w.active[a]
            w.dual[row] = max(w.dual[row] + fraction * (w.towards[a] - w.dual[row]), 1e-300)
        if blocked >= 0:
            w.dual[w.active[blocked]] = 0.0
            count -= 1
            factored = blocked
            for a in range(blocked, count):
                w.active[a] = w.active[a + 1]
            continue
        entering = _most_violated(w, rows, count, scores, reach, promised)
        if entering < 0:
            break
        w.active[count] = entering
        count += 1
    return promised
