"""Eight complex numbers in single precision that a kernel keeps in vector registers.

The compiler puts a loop on vectors only if it can prove that its arrays do not overlap, which fails
for a butterfly, and it spends much of a short loop on the remainder. `Lanes` say it outright, and
LLVM turns them into whatever the processor has. They exist only within kernels.

They add to and subtract from each other, and multiply with each other or with a number on the
right. In memory, eight real parts lie in a row, and so do the imaginary parts. Offsets count the
entries of a contiguous float32 array, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dsp.jit import FASTMATH

WIDTH = 8
Lanes = Any
_Value = Any  # of LLVM

_INDEX, _VECTOR = ir.IntType(32), ir.VectorType(ir.FloatType(), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FAST, _BACKWARDS = {"flags": sorted(FASTMATH)}, list(range(WIDTH))[::-1]


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PAIR))


class _Code:
    """Writes the instructions of one operation."""

    def __init__(self, context: Any, builder: Any, signature: Any) -> None:
        self.context, self.builder, self.kinds = context, builder, signature.args

    def parts(self, pair: _Value) -> list[_Value]:
        return [self.builder.extract_value(pair, k) for k in range(2)]

    def pair(self, real: _Value, imag: _Value) -> _Value:
        return self.builder.insert_value(self.builder.insert_value(_PAIR(None), real, 0), imag, 1)

    def shuffled(self, order: list[int], first: _Value, second: _Value = None) -> _Value:
        mask = ir.VectorType(_INDEX, WIDTH)(order)
        return self.builder.shuffle_vector(first, second or first, mask)

    def spread(self, number: _Value, kind: Any) -> list[_Value]:
        parts = self.parts(self.context.cast(self.builder, number, kind, types.complex64))
        firsts = [self.builder.insert_element(_VECTOR(None), part, _INDEX(0)) for part in parts]
        return [self.shuffled([0] * WIDTH, first) for first in firsts]

    def places(self, array: _Value, *offsets: _Value) -> list[_Value]:
        data = self.context.make_array(self.kinds[0])(self.context, self.builder, array).data
        entries = [self.builder.gep(data, [offset]) for offset in offsets]
        return [self.builder.bitcast(entry, _VECTOR.as_pointer()) for entry in entries]


def _operation(result: Any) -> Callable[[Callable[..., _Value]], Any]:
    """Make a function of kernels from one that writes its instructions."""

    def define(write: Callable[..., _Value]) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> _Value:
            return write(_Code(context, builder, signature), *values) or context.get_dummy_value()

        def typed(*kinds: Any) -> Any:
            if isinstance(kinds[0], types.Array):
                if (kinds[0].dtype, kinds[0].layout) != (types.float32, "C"):
                    return None
                kinds = (kinds[0], types.intp, types.intp, *kinds[3:])
            return result(*kinds), lower

        typers: dict[int, Callable[..., Any]] = {  # Numba counts their arguments
            1: lambda context, a: typed(a),
            3: lambda context, a, b, c: typed(a, b, c),
            4: lambda context, a, b, c, d: typed(a, b, c, d),
        }
        return intrinsic(typers[write.__code__.co_argcount - 1])

    return define


def _operator(*operators: Any) -> Callable[[Callable[..., _Value]], None]:
    """As `_operation`, for `a + b` and `a += b` and the like."""

    def define(write: Callable[..., _Value]) -> None:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> _Value:
            return write(_Code(context, builder, signature), *values)

        def typer(left: Any, right: Any) -> Any:
            return _LANES if left == _LANES and isinstance(right, rights) else None

        rights = (_LanesType, types.Number) if operator.mul in operators else (_LanesType,)
        for one in operators:
            type_callable(one)(lambda context: typer)
            for right in rights:
                lower_builtin(one, _LanesType, right)(lower)

    return define


@_operator(operator.add, operator.iadd)
def _sum(code: _Code, left: _Value, right: _Value) -> _Value:
    pairs = zip(code.parts(left), code.parts(right), strict=True)
    return code.pair(*[code.builder.fadd(a, b, **_FAST) for a, b in pairs])


@_operator(operator.sub, operator.isub)
def _difference(code: _Code, left: _Value, right: _Value) -> _Value:
    pairs = zip(code.parts(left), code.parts(right), strict=True)
    return code.pair(*[code.builder.fsub(a, b, **_FAST) for a, b in pairs])


@_operator(operator.mul, operator.imul)
def _product(code: _Code, left: _Value, right: _Value) -> _Value:
    (a, b), kind, builder = code.parts(left), code.kinds[1], code.builder
    c, d = code.parts(right) if kind == _LANES else code.spread(right, kind)
    real, imag = builder.fmul(a, c, **_FAST), builder.fmul(b, c, **_FAST)
    if not isinstance(kind, types.Float):
        real = builder.fsub(real, builder.fmul(b, d, **_FAST), **_FAST)
        imag = builder.fadd(imag, builder.fmul(a, d, **_FAST), **_FAST)
    return code.pair(real, imag)


@_operation(_LANES)
def spread(code: _Code, number: _Value) -> _Value:
    """Return a number in every lane."""
    return code.pair(*code.spread(number, code.kinds[0]))


@_operation(_LANES)
def load(code: _Code, array: _Value, real_at: _Value, imag_at: _Value) -> _Value:
    """Read lanes from an array."""
    return code.pair(*[code.builder.load(p, align=4) for p in code.places(array, real_at, imag_at)])


@_operation(types.none)
def store(code: _Code, array: _Value, real_at: _Value, imag_at: _Value, lanes: _Value) -> None:
    """Write lanes to an array."""
    for place, part in zip(code.places(array, real_at, imag_at), code.parts(lanes), strict=True):
        code.builder.store(part, place, align=4)


@_operation(_LANES)
def conjugate(code: _Code, lanes: _Value) -> _Value:
    """Return the complex conjugates."""
    real, imag = code.parts(lanes)
    return code.pair(real, code.builder.fneg(imag, **_FAST))


@_operation(_LANES)
def times_i(code: _Code, lanes: _Value) -> _Value:
    """Return the lanes times i, which takes no multiplication."""
    real, imag = code.parts(lanes)
    return code.pair(code.builder.fneg(imag, **_FAST), real)


@_operation(_LANES)
def backwards(code: _Code, lanes: _Value) -> _Value:
    """Return the lanes in the opposite order."""
    return code.pair(*[code.shuffled(_BACKWARDS, part) for part in code.parts(lanes)])


@_operation(_LANES)
def imag_backwards(code: _Code, lanes: _Value) -> _Value:
    """Return the real parts as they are, and the imaginary parts in the opposite order."""
    real, imag = code.parts(lanes)
    return code.pair(real, code.shuffled(_BACKWARDS, imag))


@_operation(types.complex64)
def total(code: _Code, lanes: _Value) -> _Value:
    """Return the sum of the lanes."""
    real, imag = code.parts(lanes)
    halves = [code.shuffled([*range(k, k + 4), *range(k + 8, k + 12)], real, imag) for k in (0, 4)]
    sums = code.builder.fadd(*halves)
    for step in (2, 1):
        sums = code.builder.fadd(sums, code.shuffled([k ^ step for k in range(WIDTH)], sums))
    number = code.context.make_complex(code.builder, types.complex64)
    number.real, number.imag = (code.builder.extract_element(sums, _INDEX(k)) for k in (0, 4))
    return number._getvalue()


@_operation(types.none)
def transpose(code: _Code, array: _Value, real_at: _Value, imag_at: _Value) -> None:
    """Transpose two 8 x 8 matrices in place, each 64 entries in a row."""
    for first in code.places(array, real_at, imag_at):
        places = [code.builder.gep(first, [_INDEX(k)]) for k in range(WIDTH)]
        rows = [code.builder.load(place, align=4) for place in places]
        for step in (1, 2, 4):  # swap this bit between the row's number and the column's
            low = [k + WIDTH - step if k & step else k for k in range(WIDTH)]
            high = [k + step for k in low]
            rows = [
                code.shuffled(high if k & step else low, rows[k & ~step], rows[k | step])
                for k in range(WIDTH)
            ]
        for row, place in zip(rows, places, strict=True):
            code.builder.store(row, place, align=4)
