"""Nelder and Mead's simplex search on the spread of the tags' rates, compiled.

A point holds the real parts of a precoder, then its imaginary parts; its length does not matter.
The steps, the first simplex and the stopping rule are the usual ones, as in SciPy and MATLAB.
"""

import math

import numpy as np

from dsp.arrays import Complex, Real
from dsp.jit import kernel

_TOLERANCE = 1e-4
_EVALUATIONS_PER_DIMENSION = 200


@kernel
def rate_spread(point: Real, forward: Complex, gram: Complex, work: Complex) -> float:
    """Return the standard deviation of log2(1 + SINR_k) behind the MMSE detector.

    `forward` (M, N) has rows sqrt(snr_k) v_k, `gram` (M, M) is u_i^H u_j, and `work` is
    (M + 2, M). With B = I + Q^1/2 gram Q^1/2 = L L^H, 1 + SINR_k is 1 / [B^-1]_kk.
    """
    tags, antennas = forward.shape
    length = 0.0
    for n in range(2 * antennas):
        length += point[n] * point[n]
    level, column = tags, tags + 1  # the spare rows of `work`
    for k in range(tags):
        total = 0j
        for n in range(antennas):
            total += forward[k, n] * complex(point[n], point[antennas + n])
        work[level, k] = math.sqrt((total.real**2 + total.imag**2) / length)
    for i in range(tags):
        for j in range(i + 1):
            total = gram[i, j] * (work[level, i].real * work[level, j].real)
            for m in range(j):
                total -= work[i, m] * work[j, m].conjugate()
            if j < i:
                work[i, j] = total * work[j, j].real
            else:  # B >= I, so no pivot is below one. The diagonal keeps the inverse of L's.
                work[i, i] = 1.0 / math.sqrt(1.0 + max(total.real, 0.0))
    mean, scatter = 0.0, 0.0
    for k in range(tags):
        work[column, k] = work[k, k]
        error = work[k, k].real ** 2
        for i in range(k + 1, tags):
            total = 0j
            for m in range(k, i):
                total -= work[i, m] * work[column, m]
            total *= work[i, i].real
            work[column, i] = total
            error += total.real**2 + total.imag**2
        step = -math.log2(error) - mean
        mean += step / (k + 1)
        scatter += step * step * k / (k + 1)
    return math.sqrt(scatter / tags)


@kernel
def minimise_spread(start: Real, forward: Complex, gram: Complex) -> Real:
    """Return the point, (2 N,), at which the simplex search from `start` ends."""
    size, tags = len(start), len(gram)
    work = np.zeros((tags + 2, tags), dtype=np.complex128)
    points, values = np.empty((size + 1, size)), np.empty(size + 1)
    centre, reflected, trial = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size + 1):
        _blend(points[i], start, start, 0.0)
        if i > 0:
            points[i, i - 1] = 1.05 * start[i - 1] if start[i - 1] != 0 else 0.00025
        values[i] = rate_spread(points[i], forward, gram, work)
    _sort(points, values)
    worst, evaluations = points[size], size + 1
    while evaluations < _EVALUATIONS_PER_DIMENSION * size and not _converged(points, values):
        _centroid(centre, points)
        _blend(reflected, centre, worst, -1.0)
        value = rate_spread(reflected, forward, gram, work)
        evaluations += 1
        chosen = reflected
        if value < values[0] or value >= values[size - 1]:
            expand = value < values[0]
            reach = -2.0 if expand else -0.5 if value < values[size] else 0.5
            _blend(trial, centre, worst, reach)
            second = rate_spread(trial, forward, gram, work)
            evaluations += 1
            if second < min(value, values[size]):
                chosen, value = trial, second
            elif not expand:
                for i in range(1, size + 1):
                    _blend(points[i], points[0], points[i], 0.5)
                    values[i] = rate_spread(points[i], forward, gram, work)
                evaluations += size
                chosen, value = worst, values[size]
        _blend(worst, chosen, chosen, 0.0)
        values[size] = value
        _sort(points, values)
    return points[0]


@kernel
def _blend(out: Real, origin: Real, target: Real, share: float) -> None:
    for n in range(len(out)):
        out[n] = origin[n] + share * (target[n] - origin[n])


@kernel
def _centroid(out: Real, points: Real) -> None:
    """Average every point but the last."""
    size = len(out)
    for n in range(size):
        out[n] = 0.0
    for i in range(size):
        for n in range(size):
            out[n] += points[i, n] / size


@kernel
def _sort(points: Real, values: Real) -> None:
    for i in range(1, len(values)):
        while i > 0 and values[i] < values[i - 1]:
            values[i], values[i - 1] = values[i - 1], values[i]
            for n in range(points.shape[1]):
                points[i, n], points[i - 1, n] = points[i - 1, n], points[i, n]
            i -= 1


@kernel
def _converged(points: Real, values: Real) -> bool:
    if values[-1] - values[0] > _TOLERANCE:
        return False
    for i in range(1, len(values)):
        for n in range(points.shape[1]):
            if abs(points[i, n] - points[0, n]) > _TOLERANCE:
                return False
    return True
