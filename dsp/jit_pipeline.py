"""Numba's pipeline, less the work that the project's kernels do not need.

It needs some of Numba's internals, so `dsp.jit` imports it only for the releases that it was tested
with. Any other compiles the same code, more slowly.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType
from typing import Any

from llvmlite import binding
from numba.core import compiler, targetconfig
from numba.core.codegen import JITCodeLibrary
from numba.core.types.functions import BaseFunction

_CLOSURE_PASSES = ("InlineClosureLikes", "MakeFunctionToJitFunction")
_ARRAY_EXPRESSION_PASSES = ("NopythonRewrites",)
_signatures: dict[tuple[Any, ...], tuple[Any, Any]] = {}


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        # A light pass will do, since the whole kernel gets the full one.
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:  # Numba sets up its passes for those too
                passes, builder = self._codegen._function_pass_manager(opt=1)
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        # Kernels would otherwise share whichever copy of a function was loaded first. The copies
        # round differently, so a seeded run would depend on what was in the cache.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = "internal"
        self._optimise()

    def _optimise(self) -> None:
        super()._optimize_final_module()


class _ShortLoopLibrary(_KernelLibrary):
    def _optimise(self) -> None:
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _SubroutineLibrary(_KernelLibrary):
    """Gets no machine code of its own, since each kernel that calls it makes that anew."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(_WithoutEnvironment(codegen), name)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _WithoutEnvironment:
    """A code generator that does not store a function's Python objects in its machine code."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def set_env(self, name: str, environment: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)


class KernelCompiler(compiler.Compiler):
    """For a function that Python calls."""

    library_class: Any = _KernelLibrary
    idle_passes: tuple[str, ...] = ()

    def define_pipelines(self) -> Any:
        state, (pipeline,) = self.state, super().define_pipelines()
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        closures = any(isinstance(one, CodeType) for one in state.func_id.code.co_consts)
        idle = self.idle_passes + (() if closures else _CLOSURE_PASSES)
        pipeline.passes = [one for one in pipeline.passes if one[0].__name__ not in idle]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        with _remembering_signatures():
            return super().compile_extra(function)


class ShortLoopCompiler(KernelCompiler):
    """The same, with no loop vectorised or unrolled."""

    library_class, idle_passes = _ShortLoopLibrary, _ARRAY_EXPRESSION_PASSES


class SubroutineCompiler(KernelCompiler):
    """For a function that only other compiled ones call."""

    library_class, idle_passes = _SubroutineLibrary, _ARRAY_EXPRESSION_PASSES

    def define_pipelines(self) -> Any:
        # Set here, it does not make Numba compile its own builtins once more for these callers.
        self.state.flags.no_cpython_wrapper = True
        return super().define_pipelines()


@contextmanager
def _remembering_signatures() -> Iterator[None]:
    """Numba tries dozens of overloads for every `a + b` and `a[i]`, in every pass. Once will do."""
    functions: Any = BaseFunction
    search = functions.get_call_type

    def remembered(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        flags = targetconfig.ConfigStack.top_or_none()
        if keywords or flags is None:
            return search(function, context, arguments, keywords)
        key = function, context, flags.nrt, flags.error_model, bool(flags.fastmath), *arguments
        if key not in _signatures:
            found = search(function, context, arguments, keywords)
            _signatures[key] = found, function.get_impl_key(found)
        found, function._impl_keys[found.args] = _signatures[key]
        return found

    if search.__name__ != remembered.__name__:  # as it is where one function calls another
        functions.get_call_type = remembered
    try:
        yield
    finally:
        functions.get_call_type = search
