"""From a tag's N x N matrix to its channel vectors."""

import numpy as np

from dsp.arrays import Complex
from dsp.jit import matrix_kernel, subroutine

_ITERATIONS = 300
_TOLERANCE = 1e-20  # on the squared change of a unit vector


def fit_rank_one(matrices: Complex, *, reciprocal: bool) -> tuple[Complex, Complex]:
    """Return u and v, each (M, N), that minimise |X_k - u_k v_k^T| for X, (M, N, N).

    u and v have equal norms. With `reciprocal` they are one vector h, known up to its sign.
    This h is the principal eigenvector of the paper's real 2N x 2N matrix Z_k, found here as
    the first Takagi vector of the symmetric part of X_k, which costs less.
    """
    matrices, shape = np.ascontiguousarray(matrices, np.complex128), matrices.shape[:2]
    backward, forward = np.empty(shape, np.complex128), np.empty(shape, np.complex128)
    fit_each(matrices, bool(reciprocal), backward, forward)
    return backward, forward


@matrix_kernel
def fit_each(matrices: Complex, reciprocal: bool, backward: Complex, forward: Complex) -> None:
    """`fit_rank_one` for other kernels. `matrices` is contiguous, in double precision."""
    size = matrices.shape[1]
    scaled = np.empty((size, size), np.complex128)
    for k in range(len(matrices)):
        scale = 0.0
        for i in range(size):
            backward[k, i] = forward[k, i] = 0
            for j in range(size):
                entry = matrices[k, i, j]
                scaled[i, j] = 0.5 * (entry + matrices[k, j, i]) if reciprocal else entry
                scale = max(scale, abs(scaled[i, j].real), abs(scaled[i, j].imag))
        if not 0 < scale < np.inf:
            continue
        for i in range(size):
            for j in range(size):
                scaled[i, j] *= 1 / scale
        u, v = backward[k], forward[k]
        singular = _power_iteration(scaled, u, v)
        gain = complex(np.sqrt(singular * scale))
        if reciprocal:
            # X = singular * u v^T with v = turn * u, and h takes half of that turn.
            turn = 0j
            for i in range(size):
                turn += np.conj(u[i]) * v[i]
            gain *= np.sqrt(turn)
        for i in range(size):
            u[i] *= gain
            v[i] = u[i] if reciprocal else v[i] * gain


@subroutine
def _power_iteration(matrix: Complex, u: Complex, v: Complex) -> float:
    """Write the unit vectors of the best fit s u v^T into u and v, and return s."""
    size = len(u)
    for i in range(size):
        # Any fixed start could be orthogonal to the answer; uneven weights make that unlikely.
        u[i] = 0
        for j in range(size):
            u[i] += matrix[i, j] * complex(1 + 0.37 * j, 0.61 * j * j % 1.7)
    singular = 0.0
    for iteration in range(_ITERATIONS):
        change, norm = 0.0, 0.0
        for i in range(size):
            norm += u[i].real ** 2 + u[i].imag ** 2
        for i in range(size):
            u[i] *= 1 / np.sqrt(norm)
        singular = 0.0
        for j in range(size):
            total = 0j
            for i in range(size):
                total += np.conj(u[i]) * matrix[i, j]
            change += (total - v[j]).real ** 2 + (total - v[j]).imag ** 2
            singular += total.real**2 + total.imag**2
            v[j] = total
        if change <= _TOLERANCE * singular or iteration == _ITERATIONS - 1:
            break
        for i in range(size):
            total = 0j
            for j in range(size):
                total += matrix[i, j] * np.conj(v[j])
            u[i] = total
    singular = np.sqrt(singular)
    for j in range(size):
        v[j] *= 1 / singular
    return singular
