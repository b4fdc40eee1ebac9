"""The one place where Numba's options are chosen."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# Reordering sums lets loops vectorise. The flags that assume finite values stay off, because
# a faulty radio does deliver NaN.
FASTMATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile `function` on its first call and keep the machine code on disk."""
    compiler = numba.njit(
        cache=True, nogil=True, fastmath=FASTMATH, error_model="numpy", no_cfunc_wrapper=True
    )
    return cast(Function, compiler(function))
