"""Call a subroutine's machine code from a test, where Python would run it as plain Python."""

from functools import cache

import numba

from dsp.jit import FASTMATH


@cache
def compiled(subroutine):
    return numba.njit(subroutine, fastmath=FASTMATH, error_model="numpy")
