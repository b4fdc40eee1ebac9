"""Decorators for the parts of a kernel, which keep its compile time down.

Numba compiles a function once for each constant that it is called with, and optimises all of its
callees again inside it. With `@kernel` on every part, this package takes four times as long.
"""

from typing import cast

import numba
from numba.extending import register_jitable

from dsp.jit import _FASTMATH, Function


def part(function: Function) -> Function:
    """A function that only kernels call, and that is compiled once. It may not allocate."""
    options = {"fastmath": _FASTMATH, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(Function, register_jitable(_nrt=False, **options)(function))


def inlined(function: Function) -> Function:
    """A function that is pasted into its callers, for short ones with large callees."""
    return cast(Function, numba.njit(inline="always")(function))
