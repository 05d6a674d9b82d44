"""A SIMD vector of doubles as a numba value.

Each lane holds its own problem, so code on `Lanes` reads like scalar code and a lane's bits do not
depend on its neighbours. Memory is a flat float64 array, addressed in slots of WIDTH doubles.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from assim.kernels.jit import inline

WIDTH = 8 if binding.get_host_cpu_features().get("avx512f") else 4

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)

Lanes = Any
Quad = tuple[Lanes, Lanes, Lanes, Lanes]


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"Lanes{WIDTH}")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def allocate(slots: int) -> np.ndarray:
    """Uninitialised memory for `slots` vectors, aligned to a cache line."""
    memory = np.empty(slots * WIDTH + 8)
    skip = -memory.__array_interface__["data"][0] % 64 // 8
    return memory[skip : skip + slots * WIDTH]


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _lanes:
        return value
    scalar = context.cast(builder, value, numba_type, types.float64)
    vector = builder.insert_element(_VECTOR(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, WIDTH)(None))


def _emit(result: Any, operands: tuple[Any, ...], build: Callable[..., Any]) -> Any:
    """Signature and code for an operation on vectors, in which a scalar stands for all lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return result(*operands), generate


def _llvm(name: str) -> Callable[..., Any]:
    def build(builder: Any, *vectors: Any) -> Any:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, vectors)

    return build


def _define_operator(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _emit(_lanes, (a, b), lambda builder, x, y: getattr(builder, instruction)(x, y))

    @overload(symbol, jit_options={"forceinline": True})
    def choose(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if _lanes in (a, b) else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _emit(_lanes, (value,), lambda builder, x: x)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """c + a·b"""
    return _emit(_lanes, (a, b, c), _llvm("fmuladd"))


@intrinsic
def fnma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """c − a·b"""
    return _emit(_lanes, (a, b, c), lambda builder, x, y, z: _llvm("fmuladd")(builder, builder.fneg(x), y, z))


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _emit(_lanes, (a,), _llvm("sqrt"))


@intrinsic
def copysign(_: Any, magnitude: Any, sign: Any) -> Any:
    return _emit(_lanes, (magnitude, sign), _llvm("copysign"))


@intrinsic
def where_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where a > b; `otherwise` elsewhere, which includes NaN."""

    def build(builder: Any, x: Any, y: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", x, y), yes, no)

    return _emit(_lanes, (a, b, then, otherwise), build)


@intrinsic
def lane_of(_: Any, vector: Any, lane: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(vector, types.intp), generate


def _data(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, values[0]).data


def _slot_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = builder.bitcast(_data(context, builder, signature, values), _VECTOR.as_pointer())
    return builder.gep(first, [values[1]], inbounds=True)


@intrinsic
def load(_: Any, memory: Any, slot: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_slot_address(context, builder, signature, values), align=8)

    return _lanes(memory, types.intp), generate


@intrinsic
def store(_: Any, memory: Any, slot: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _slot_address(context, builder, signature, values), align=8)

    return types.void(memory, types.intp, _lanes), generate


def _lane_addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    first = builder.gep(_data(context, builder, signature, values), [values[2]], inbounds=True)
    return [
        builder.gep(first, [offset], inbounds=True) for offset in cgutils.unpack_tuple(builder, values[1])
    ]


@intrinsic
def gather(_: Any, array: Any, offsets: Any, shift: Any) -> Any:
    """array.flat[offsets[lane] + shift], for a contiguous array and a tuple of WIDTH offsets."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _VECTOR(ir.Undefined)
        for lane, address in enumerate(_lane_addresses(context, builder, signature, values)):
            vector = builder.insert_element(vector, builder.load(address), _INDEX(lane))
        return vector

    return _lanes(array, offsets, types.intp), generate


@intrinsic
def scatter(_: Any, array: Any, offsets: Any, shift: Any, vector: Any) -> Any:
    """The reverse of `gather`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for lane, address in enumerate(_lane_addresses(context, builder, signature, values)):
            builder.store(builder.extract_element(values[3], _INDEX(lane)), address)

    return types.void(array, offsets, types.intp, _lanes), generate


# Four vectors at a time: enough independent work to hide the latency of an FMA.


@inline
def load4(memory: np.ndarray, slot: int, step: int) -> Quad:
    return (
        load(memory, slot),
        load(memory, slot + step),
        load(memory, slot + 2 * step),
        load(memory, slot + 3 * step),
    )


@inline
def store4(memory: np.ndarray, slot: int, step: int, quad: Quad) -> None:
    store(memory, slot, quad[0])
    store(memory, slot + step, quad[1])
    store(memory, slot + 2 * step, quad[2])
    store(memory, slot + 3 * step, quad[3])


@inline
def zeros4() -> Quad:
    zero = splat(0.0)
    return zero, zero, zero, zero


@inline
def fma4(a: Lanes, b: Quad, c: Quad) -> Quad:
    """c + a·b"""
    return fma(a, b[0], c[0]), fma(a, b[1], c[1]), fma(a, b[2], c[2]), fma(a, b[3], c[3])


@inline
def fnma4(a: Lanes, b: Quad, c: Quad) -> Quad:
    """c − a·b"""
    return fnma(a, b[0], c[0]), fnma(a, b[1], c[1]), fnma(a, b[2], c[2]), fnma(a, b[3], c[3])


@inline
def multiply4(a: Quad, b: Quad) -> Quad:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]


@inline
def dot4(a: Quad, b: Quad, total: Lanes) -> Lanes:
    """total + Σ aᵢbᵢ"""
    return fma(a[3], b[3], fma(a[2], b[2], fma(a[1], b[1], fma(a[0], b[0], total))))
