"""The one place where Numba's options are chosen, and its cache is kept fresh."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# Reordering sums lets loops vectorise. The flags that assume finite values stay off, because
# a faulty radio does deliver NaN.
FASTMATH = {"reassoc", "contract", "arcp", "nsz"}
_TESTED = ((0, 68),)  # releases of Numba, with `dsp.jit_pipeline`


def kernel(function: Function) -> Function:
    """Compile `function` on its first call and keep the machine code on disk.

    Numba notices a change in a kernel's own file only. It names the cache after the function, so
    a digest of the modules that the kernel may call goes into that name.
    """
    return _cached(function, "KernelCompiler")


def matrix_kernel(function: Function) -> Function:
    """As `kernel`, for loops over antennas or tags, which are too short to gain from vectors.

    They are neither vectorised nor unrolled, which about halves LLVM's time on them.
    """
    return _cached(function, "ShortLoopCompiler")


def _cached(function: Function, pipeline: str) -> Function:
    function.__qualname__ += "_" + _digest(function.__module__)
    compiler = numba.njit(
        fastmath=FASTMATH, error_model="numpy", no_cfunc_wrapper=True, nogil=True, _nrt=True,
        cache=True, **_options(pipeline),
    )  # fmt: skip
    return cast(Function, compiler(function))


def subroutine(function: Function) -> Function:
    """Compile `function` into the kernels that call it. From Python it runs as plain Python.

    It compiles faster than a kernel, and counts no references unless it calls `np.empty` itself.
    So it may not be handed a new array by a function that it calls.
    """
    compiled = numba.njit(
        fastmath=FASTMATH, error_model="numpy", no_cfunc_wrapper=True, nogil=True,
        _nrt="empty" in function.__code__.co_names,
        **_options("SubroutineCompiler") or {"no_cpython_wrapper": True},
    )(function)  # fmt: skip
    vars(function).update(compiled=compiled, _numba_type_=numba.typeof(compiled))
    return function


def _options(pipeline: str) -> dict[str, Any]:
    if numba.version_info.short not in _TESTED:
        return {}
    from dsp import jit_pipeline

    return {"pipeline_class": getattr(jit_pipeline, pipeline)}


@cache
def _digest(name: str) -> str:
    """Return a digest of a module's source, and of the project's modules that it imports."""
    source = inspect.getsource(sys.modules[name])
    digest, package = hashlib.sha256(source.encode()), name.partition(".")[0]
    for line in source.splitlines():
        match line.replace(",", " ").split(" "):  # an indented import does not match
            case ["from", parent, "import", *names] if parent.split(".")[0] in ("dsp", package):
                for module in (parent, *(f"{parent}.{child}" for child in names)):
                    if module in sys.modules and not hasattr(sys.modules[module], "__path__"):
                        digest.update(_digest(module).encode())
    return digest.hexdigest()[:8]
