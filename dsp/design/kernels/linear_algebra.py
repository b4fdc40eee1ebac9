"""Vectors and Hermitian matrices that fill the first `n` places of larger arrays."""

import math
from typing import Any

from dsp.arrays import Complex
from dsp.design.kernels.compiling import Out
from dsp.jit import subroutine

TINY = 1e-30  # keeps a power or an SINR away from zero, where a division or a log would fail
_LEAST_PIVOT = 1e-14  # of its diagonal entry; anything smaller is rounding


@subroutine
def abs2(z: complex) -> float:
    """|z|^2."""
    return z.real * z.real + z.imag * z.imag


@subroutine
def norm2(x: Complex, n: int) -> float:
    """|x|^2."""
    total = 0.0
    for i in range(n):
        total += abs2(x[i])
    return total


@subroutine
def inner(x: Complex, y: Complex, n: int) -> complex:
    """x^H y."""
    total = 0j
    for i in range(n):
        total += x[i].conjugate() * y[i]
    return total


@subroutine
def fill(x: Out[Any], value: complex, n: int) -> None:
    """x = value."""
    for i in range(n):
        x[i] = value


@subroutine
def copy(y: Out[Any], x: Any, n: int) -> None:
    """y = x."""
    for i in range(n):
        y[i] = x[i]


@subroutine
def scale(y: Out[Complex], factor: complex, x: Complex, n: int) -> None:
    """y = factor x."""
    for i in range(n):
        y[i] = factor * x[i]


@subroutine
def add(y: Out[Any], factor: complex, x: Any, n: int) -> None:
    """y += factor x."""
    for i in range(n):
        y[i] += factor * x[i]


@subroutine
def add_outer(matrix: Out[Complex], weight: float, x: Complex, n: int) -> None:
    """matrix += weight x x^H, in the lower triangle."""
    for i in range(n):
        scaled = x[i] * weight
        for j in range(i + 1):
            matrix[i, j] += scaled * x[j].conjugate()


@subroutine
def cholesky(matrix: Out[Complex], loading: float, n: int) -> bool:
    """Factor matrix + loading I into L L^H in place, and tell whether it is positive definite.

    The diagonal of L is stored as its reciprocal.
    """
    definite = True
    for i in range(n):
        pivot = diagonal = matrix[i, i].real + loading
        for j in range(i):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k].conjugate()
            matrix[i, j] = entry = entry * matrix[j, j].real
            pivot -= abs2(entry)
        definite &= pivot > 0.0
        matrix[i, i] = 1.0 / math.sqrt(max(pivot, _LEAST_PIVOT * diagonal))
    return definite


@subroutine
def solve_lower(factor: Complex, x: Out[Complex], n: int) -> None:
    """x = inv(L) x, for the `factor` that `cholesky` left."""
    for i in range(n):
        entry = x[i]
        for j in range(i):
            entry -= factor[i, j] * x[j]
        x[i] = entry * factor[i, i].real


@subroutine
def solve_upper(factor: Complex, x: Out[Complex], n: int) -> None:
    """x = inv(L^H) x."""
    for done in range(n):
        i = n - 1 - done
        x[i] = entry = x[i] * factor[i, i].real
        for j in range(i):
            x[j] -= factor[i, j].conjugate() * entry
