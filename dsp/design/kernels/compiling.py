"""How the design's kernels are given memory.

A 4 x 4 design has no time to allocate arrays. So each algorithm declares its variables as a struct
of the largest size, which reaches a function as one pointer. A function writes only to the
arguments that are marked `Out`, and may read those too.
"""

import threading
from collections.abc import Sequence
from functools import cache
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from dsp.arrays import Complex, Integers, Real

_Argument = TypeVar("_Argument")
Out = Annotated[_Argument, "is written"]
# An array of one struct, which Python hands to a kernel 20 times faster than the struct itself.
Ref = Sequence

_ELEMENTS: dict[Any, type] = {Complex: np.complex128, Real: np.float64, Integers: np.int64}
_ALIGNMENT = 32  # bytes; vector instructions are a fifth slower on arrays that straddle it


@cache
def _dtype(hint: Any) -> np.dtype[Any]:
    if get_origin(hint) is Annotated:
        array, *shape = get_args(hint)
        return np.dtype((_ELEMENTS[array], tuple(shape)))
    if hint in (bool, int, float):
        return np.dtype(hint)
    fields, size = {}, 0
    for name, of in get_type_hints(hint, include_extras=True).items():
        size += -size % min(_dtype(of).itemsize, _ALIGNMENT)
        fields[name], size = (_dtype(of), size), size + _dtype(of).itemsize
    formats, offsets = zip(*fields.values(), strict=True)
    layout: Any = {"names": list(fields), "formats": formats, "offsets": offsets}
    layout["itemsize"] = size + -size % _ALIGNMENT
    return np.dtype((np.record, np.dtype(layout, align=True)))


def allocate(struct: type, count: int = 1) -> Any:
    """Return zeroed structs. A field is a scalar, a struct or `Annotated[array type, *shape]`."""
    memory = np.zeros(count * _dtype(struct).itemsize + _ALIGNMENT, np.uint8)
    return np.frombuffer(memory, _dtype(struct), count, -memory.ctypes.data % _ALIGNMENT)


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.of = cache(allocate)


# `scratch.of(struct)` is this thread's one instance of `struct`.
scratch = _PerThread()
