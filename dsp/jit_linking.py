"""Have Numba optimise a subroutine only within the kernels that call it.

By itself Numba optimises every function and generates its machine code, and then does both again
inside each caller. That is a third of the first run. Leaving it out needs some of Numba's
internals, so it is done only for the releases that it was tested with. Any other compiles the same
code, more slowly.
"""

from typing import Any

import numba
from numba.core.compiler import Compiler

_TESTED = ((0, 68),)


def subroutine_options() -> dict[str, Any]:
    """Return the options of `numba.njit` for a function that only other compiled ones call."""
    if numba.version_info.short not in _TESTED:
        return {"no_cpython_wrapper": True}
    return {"pipeline_class": _SubroutineCompiler}


class _SubroutineCompiler(Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        # Set here, it does not make Numba compile its own builtins once more for these callers.
        state.flags.no_cpython_wrapper = True
        state.library = library = state.targetctx.codegen().create_library(state.func_id.func_name)
        library._optimize_final_module = lambda: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        library.get_pointer_to_function = lambda name: 0
        library._codegen = _WithoutEnvironment(library._codegen)
        return super().define_pipelines()


class _WithoutEnvironment:
    """A code generator that does not store a function's Python objects in its machine code."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def set_env(self, name: str, environment: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)
