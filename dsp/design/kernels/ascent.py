"""Prox-linear ascent of the least score over the precoder, within the power limits.

Each step maximises the least of the linearised scores, less a quadratic form of the step. The
form weights a change of each tag's illumination by that illumination, so a near tag that has
been nulled stays nulled while the beam moves on.
"""

import math

from dsp.design.kernels.parts import hot_part
from dsp.design.kernels.records import Record
from dsp.design.kernels.scene import power_of
from dsp.design.kernels.slopes import differentiate, evaluate
from dsp.design.kernels.step import (
    factor_metric,
    reset_metric,
    solve_duals,
    solve_lower,
    solve_upper,
    stiffen,
)
from dsp.jit import kernel

# A limit enters the step once this much of it is used.
_NEAR_LIMIT = 0.3


@hot_part
def _limited(w: Record, limit: int) -> complex:
    value = 0j
    for i in range(w.antennas):
        value += w.limit[limit, i] * w.f[i]
    return value


@hot_part
def scale_to_limits(w: Record) -> None:
    """Scale `w.f` until the tightest limit is just met. More power never lowers an SINR."""
    used = 0.0
    for i in range(w.antennas):
        used += power_of(w.f[i])
    if not 1e-200 < used < math.inf:
        for i in range(w.antennas):
            w.f[i] = 1.0
        used = float(w.antennas)
    for limit in range(w.limits):
        used = max(used, power_of(_limited(w, limit)))
    scale = 1.0 / math.sqrt(used)
    for i in range(w.antennas):
        w.f[i] *= scale


@hot_part
def _limit_rows(w: Record, scores: int, fresh: bool) -> int:
    """Append the total power and the limits that are near, as rows. Return the number of rows."""
    n = w.antennas
    sent = 0.0
    for i in range(n):
        sent += power_of(w.f[i])
        w.slope[scores, i] = -2.0 * w.f[i]
    w.level[scores] = 1.0 - sent
    if fresh:
        w.dual[scores] = 1.0 if sent > 0.999 else 0.0
    rows = scores + 1
    for limit in range(w.limits):
        value = _limited(w, limit)
        if fresh:
            w.limit_dual[limit] = 0.5 / n if power_of(value) > 0.999 else 0.0
        if power_of(value) > _NEAR_LIMIT or w.limit_dual[limit] > 0.0:
            for i in range(n):
                w.slope[rows, i] = -2.0 * value * w.limit[limit, i].conjugate()
            w.level[rows] = 1.0 - power_of(value)
            w.dual[rows] = w.limit_dual[limit]
            w.row_limit[rows] = limit
            rows += 1
    return rows


@hot_part
def _shape_metric(w: Record, scores: int, rows: int) -> None:
    """Factor the form, which stands in for the curvature of the Lagrangian."""
    n = w.antennas
    total = 1e-9
    for j in range(w.size):
        bend = 0.0
        for row in range(scores):
            bend += (w.dual[row] + 0.05 / scores) * w.stiffness[row, j]
        w.target[j] = bend
        total += bend
    reset_metric(w, w.dual[scores] + 0.1 * total)
    for j in range(w.size):
        for i in range(n):
            w.vector[i] = w.forward[w.member[j], i]
        stiffen(w, 0.2 * w.target[j] / (power_of(w.lit[j]) + 1e-13))
    for row in range(scores + 1, rows):
        if w.dual[row] > 0.0:
            for i in range(n):
                w.vector[i] = w.limit[w.row_limit[row], i]
            stiffen(w, w.dual[row])
    factor_metric(w)


@hot_part
def _overlaps(w: Record, rows: int) -> None:
    for row in range(rows):
        for other in range(row + 1):
            overlap = 0.0
            for i in range(w.antennas):
                a, b = w.slope[row, i], w.slope[other, i]
                overlap += a.real * b.real + a.imag * b.imag
            w.overlap[row, other] = w.overlap[other, row] = overlap


@hot_part
def _linearise(w: Record, least: float, fresh: bool) -> tuple[int, int]:
    """Set up the step's programme at the point just evaluated. Return its scores and rows."""
    n = w.antennas
    scores = differentiate(w)
    total = 0.0
    for row in range(scores):
        w.level[row] = w.score[row] - least
        if fresh:
            w.dual[row] = 1.0 if w.level[row] < 0.2 else 0.0
        total += w.dual[row]
    for row in range(scores):
        w.dual[row] /= total
    rows = _limit_rows(w, scores, fresh)
    _shape_metric(w, scores, rows)
    for row in range(rows):
        solve_lower(w, row)
    _overlaps(w, rows)
    w.effort -= 200.0 + n * (rows + w.size + n) * (0.5 * n + w.size)
    return scores, rows


@hot_part
def _take_step(w: Record, scores: int, rows: int, reach: float) -> None:
    for i in range(w.antennas):
        w.vector[i] = 0.0
    for row in range(rows):
        if row > scores:
            w.limit_dual[w.row_limit[row]] = w.dual[row]
        if w.dual[row] > 0.0:
            for i in range(w.antennas):
                w.vector[i] += reach * w.dual[row] * w.slope[row, i]
    solve_upper(w)
    for i in range(w.antennas):
        w.f[i] = w.held_f[i] + w.vector[i]
    scale_to_limits(w)


@kernel
def _ascend(w: Record, steps: int, tolerance: float, enough: float) -> float:
    """A kernel of its own, so that it is translated once for all that call it."""
    best = -math.inf
    reach = 1.0
    promised = 0.0
    scores = rows = 0
    for trial in range(steps + 1):
        least = evaluate(w)
        better = least > best or trial == 0
        if trial > 0:
            gain = least - best
            reach *= 1.8 if gain > 0.7 * promised else (1.0 if gain > 0.25 * promised else 0.3)
        if better:
            best = least
            for i in range(w.antennas):
                w.held_f[i] = w.f[i]
            for k in range(w.size):
                w.held_sinr[k] = w.sinr[k]
        if trial == steps or not best < enough or w.effort <= 0.0 or w.antennas == 1:
            break
        if better:
            scores, rows = _linearise(w, least, trial == 0)
        promised = solve_duals(w, rows, scores, reach)
        if not promised > tolerance:
            break
        _take_step(w, scores, rows, reach)
    for i in range(w.antennas):
        w.f[i] = w.held_f[i]
    for k in range(w.size):
        w.sinr[k] = w.held_sinr[k]
    return best


@hot_part
def ascend(w: Record, steps: int, tolerance: float, enough: float) -> float:
    """Improve `w.f`, which is within the limits, set `w.sinr`, and return the least score.

    It stops after `steps` trials, when a step promises less than `tolerance`, when the score
    reaches `enough`, or when the effort is spent.
    """
    return _ascend(w, steps, tolerance, enough)
