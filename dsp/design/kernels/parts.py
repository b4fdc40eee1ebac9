"""Decorators for the parts of a kernel, which keep its compile time down.

Numba compiles a function once for each constant that it is called with, and optimises and
emits all of its callees again inside it. With `@kernel` on every part, this package takes twice
as long to compile. A part is instead added to the module of the kernel that uses it.

A part may not allocate. Its scalar arguments and its result have their annotated types.
"""

from functools import cache
from typing import Any, get_args, get_type_hints

from llvmlite import binding  # type: ignore[import-untyped]
from numba import types
from numba.core import compiler, cpu
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from dsp.jit import FASTMATH, Function

_SCALARS = {
    type(None): types.none,
    bool: types.boolean,
    int: types.int64,
    float: types.float64,
    complex: types.complex128,
}


def part(function: Function) -> Function:
    """A function for kernels to call, compiled for size."""
    _register(function, small=True)
    return function


def hot_part(function: Function) -> Function:
    """A function for kernels to call, whose loops are worth unrolling and vectorising."""
    _register(function, small=False)
    return function


def _register(function: Any, small: bool) -> None:
    hints = get_type_hints(function)
    returned = hints.pop("return")
    result = _SCALARS.get(returned) or types.Tuple([_SCALARS[kind] for kind in get_args(returned)])

    class Typing(AbstractTemplate):
        key = function

        def generic(self, given: Any, _keywords: Any) -> Any:
            return result(*map(_SCALARS.get, hints.values(), given))

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        compiled = vars(context.active_code_library).setdefault("parts", {})
        if (function, signature) not in compiled:
            compiled[function, signature] = _compile(context, function, signature, small)
        return context.call_internal(builder, compiled[function, signature], signature, arguments)

    infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(call)


@cache
def _can_ask_for_size() -> bool:
    """Older llvmlite puts a function's attribute on its result, which then aborts the process."""
    module = binding.parse_assembly("define i32 @probe() { ret i32 0 }")
    module.get_function("probe").add_function_attribute("optsize")
    return "attributes #0 = { optsize }" in str(module)


def _compile(context: Any, function: Any, signature: Any, small: bool) -> Any:
    """Translate `function` into the module that is being built, and return its descriptor."""
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    flags.nrt = False
    flags.error_model = "numpy"
    flags.fastmath = cpu.FastMathOptions(FASTMATH)
    library = context.active_code_library
    arguments, result = signature.args, signature.return_type
    descriptor = compiler.compile_internal(
        context.typing_context, context, library, function, arguments, result, flags, {}
    ).fndesc
    if small and _can_ask_for_size():
        library.get_function(descriptor.llvm_func_name).add_function_attribute("optsize")
    return descriptor
