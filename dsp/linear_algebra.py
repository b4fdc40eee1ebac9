"""Kernels for matrices so small that a call of LAPACK would cost more than its work."""

import math
from typing import Any

import numpy as np

from dsp.arrays import Complex, Real
from dsp.jit import matrix_kernel, subroutine

_POWER_STEPS = 8
_CONVERGED = 1e-3  # the rise of a Rayleigh quotient in one step
_MOST_SWEEPS = 12


@matrix_kernel
def invert(matrix: Complex, loading: float) -> None:
    """Invert a positive semidefinite matrix in place, after adding `loading` to its diagonal."""
    size = len(matrix)
    for i in range(size):
        matrix[i, i] += loading
    # Gauss and Jordan's elimination. A positive definite matrix needs no pivoting.
    for i in range(size):
        scale = 1 / max(matrix[i, i].real, 0.1 * loading)
        matrix[i, i] = 1
        for j in range(size):
            matrix[i, j] = complex(matrix[i, j].real * scale, matrix[i, j].imag * scale)
        for row in range(size):
            if row != i:
                factor, matrix[row, i] = matrix[row, i], 0
                for j in range(size):
                    matrix[row, j] -= factor * matrix[i, j]


@subroutine
def multiply(matrix: Complex, vector: Complex, out: Complex) -> float:
    """Fill `out` with matrix @ vector, and return the real part of vector^H out."""
    form = 0.0
    for i in range(len(out)):
        total = 0j
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        out[i] = total
        form += vector[i].real * total.real + vector[i].imag * total.imag
    return form


@subroutine
def dot(left: Any, right: Any) -> Any:
    """Return left^T right, for real or complex vectors, over the length of the first."""
    total = left[0] * right[0]
    for i in range(1, len(left)):
        total += left[i] * right[i]
    return total


@subroutine
def squared_norm(vector: Complex) -> float:
    """Return vector^H vector."""
    total = 0.0
    for i in range(len(vector)):
        total += vector[i].real * vector[i].real + vector[i].imag * vector[i].imag
    return total


@subroutine
def reject_strong(covariance: Complex, floor: float, edge: float, out: Complex) -> None:
    """Fill `out` with floor * covariance^-1, with eigenvalues up to `edge` * floor taken as floor.

    The strong directions are few, so power iteration takes them out one by one. What it leaves is
    below the edge even if it has not converged, so no strong direction can leak through `out`.
    """
    size = len(covariance)
    rest = np.empty((size, size), np.complex128)
    probe, image = np.empty(size, np.complex128), np.empty(size, np.complex128)
    for i in range(size):
        for j in range(size):
            rest[i, j], out[i, j] = covariance[i, j] * (1 / floor), i == j
    for _ in range(size):
        largest, level, last = 0, 0.0, -1.0
        for i in range(size):
            largest = i if rest[i, i].real > rest[largest, largest].real else largest
        for i in range(size):
            image[i] = rest[i, largest]
        for _ in range(_POWER_STEPS):
            scale = 1 / np.sqrt(squared_norm(image) + 1e-300)
            for i in range(size):
                probe[i] = image[i] * scale
            last, level = level, multiply(rest, probe, image)
            if level - last < _CONVERGED * level:
                break
        if not level > edge:
            break
        # The part image image^H / level moves over, by Sherman and Morrison's formula.
        weight = 1 / (level * level / (level - 1) + multiply(out, image, probe))
        for i in range(size):
            taken, rejected = image[i] * (1 / level), probe[i] * weight
            for j in range(size):
                rest[i, j] -= taken * image[j].conjugate()
                out[i, j] -= rejected * probe[j].conjugate()


@subroutine
def diagonalise(matrix: Real, directions: Real, size: int, tolerance: float) -> None:
    """Leave a symmetric matrix's eigenvalues on its diagonal, by Jacobi's rotations.

    The rows of `directions` are rotated alike, so from the identity they become the eigenvectors.
    Only the first `size` rows and columns count. An entry is left alone if its square is within
    `tolerance` of the product of the two on the diagonal.
    """
    for _ in range(_MOST_SWEEPS):
        done = True
        for p in range(size):
            for q in range(p + 1, size):
                upper, lower, off = matrix[p, p], matrix[q, q], matrix[p, q]
                if not off * off > tolerance * abs(upper * lower):
                    continue
                done, gap = False, (lower - upper) / 2
                tangent = off / (gap + math.copysign(math.sqrt(gap * gap + off * off), gap))
                cosine = 1 / math.sqrt(1 + tangent * tangent)
                sine = tangent * cosine
                for k in range(size):
                    a, b = matrix[p, k], matrix[q, k]
                    matrix[p, k] = matrix[k, p] = cosine * a - sine * b
                    matrix[q, k] = matrix[k, q] = sine * a + cosine * b
                matrix[p, p], matrix[q, q] = upper - tangent * off, lower + tangent * off
                matrix[p, q] = matrix[q, p] = 0
                for k in range(directions.shape[1]):
                    a, b = directions[p, k], directions[q, k]
                    directions[p, k], directions[q, k] = (
                        cosine * a - sine * b,
                        sine * a + cosine * b,
                    )
        if done:
            break
