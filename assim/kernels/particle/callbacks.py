"""A model's own compiled functions, which the cached kernels call through a pointer for each block.

A callback is f(x, stride, n, other, other_stride, y, parameters, t). It returns 1, or 0 if it raised.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic

from assim.kernels.jit import kernel

_POINTER = types.CPointer(types.float64)
_SIGNATURE = types.intp(
    _POINTER, types.intp, types.intp, _POINTER, types.intp, _POINTER, _POINTER, types.intp
)
_compile = numba.cfunc(_SIGNATURE, error_model="numpy")


@intrinsic
def call_back(
    _: Any, address: Any, x: Any, stride: Any, other: Any, other_stride: Any, y: Any, parameters: Any, t: Any
) -> Any:
    """`x` and `other` are the first rows of a block, and the strides lead to their next rows."""
    whole = types.intp
    signature = whole(whole, x, whole, other, whole, y, parameters, whole)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = {k: context.make_array(signature.args[k])(context, builder, args[k]) for k in (1, 3, 5, 6)}
        values = [arrays[k].data if k in arrays else args[k] for k in range(1, 8)]
        values.insert(2, builder.extract_value(arrays[1].shape, 0))
        prototype = ir.FunctionType(args[0].type, [value.type for value in values])
        return builder.call(builder.inttoptr(args[0], prototype.as_pointer()), values)

    return signature, generate


@kernel
def apply_callback(
    address: int, x: np.ndarray, other: np.ndarray, y: np.ndarray, parameters: np.ndarray, t: int
) -> bool:
    return call_back(address, x[0], x.shape[1], other[0], other.shape[1], y, parameters, t) == 1


def _addresses(builder: Any, place: Any, count: int) -> list[Any]:
    pointer, stride, i = place
    return [builder.gep(pointer, [builder.add(i, builder.mul(stride, stride.type(k)))]) for k in range(count)]


def _reader(count: int) -> Any:
    """Particles go to the model as tuples: those stay in registers, so the loop can vectorise."""
    result = types.UniTuple(types.float64, count)

    @intrinsic
    def read(_: Any, pointer: Any, stride: Any, i: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            loaded = [builder.load(address) for address in _addresses(builder, args, count)]
            return context.make_tuple(builder, result, loaded)

        return result(_POINTER, types.intp, types.intp), generate

    return read


def _writer(count: int) -> Any:
    @intrinsic
    def write(_: Any, pointer: Any, stride: Any, i: Any, values: Any) -> Any:
        is_tuple = isinstance(values, types.BaseTuple)
        kinds = list(values) if is_tuple else [values]
        if len(kinds) != count or not all(isinstance(kind, types.Integer | types.Float) for kind in kinds):
            raise TypingError(f"it must return a tuple of {count} numbers, not {values}")

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            parts = cgutils.unpack_tuple(builder, args[3]) if is_tuple else [args[3]]
            for address, part, kind in zip(_addresses(builder, args[:3], count), parts, kinds, strict=True):
                builder.store(context.cast(builder, part, kind, types.float64), address)

        return types.void(_POINTER, types.intp, types.intp, values), generate

    return write


@cache
def compile_callback(role: str, function: Callable[..., Any], dimension: int, width: int, count: int) -> Any:
    """The loop over a block around a function of one particle, with `count` parameters.

    "transition": `other` holds `width` rows of noise. "signal": it takes `width` rows.
    "log_likelihood": it is added to, and y has `width` values.
    """
    one = numba.njit(forceinline=True, error_model="numpy")(getattr(function, "py_func", function))
    read_state, read_other, read_parameters = _reader(dimension), _reader(width), _reader(count)
    write = _writer(dimension if role == "transition" else width)

    def transition(x: Any, stride: int, n: int, noise: Any, gap: int, y: Any, values: Any, t: int) -> int:
        parameters = read_parameters(values, 1, 0)
        for i in range(n):
            write(x, stride, i, one(read_state(x, stride, i), read_other(noise, gap, i), t, parameters))
        return 1

    def signal(x: Any, stride: int, n: int, out: Any, gap: int, y: Any, values: Any, t: int) -> int:
        parameters = read_parameters(values, 1, 0)
        for i in range(n):
            write(out, gap, i, one(read_state(x, stride, i), t, parameters))
        return 1

    def log_likelihood(x: Any, stride: int, n: int, out: Any, gap: int, y: Any, values: Any, t: int) -> int:
        parameters, observed = read_parameters(values, 1, 0), read_other(y, 1, 0)
        for i in range(n):
            out[i] += one(read_state(x, stride, i), observed, t, parameters)
        return 1

    return _compile({"transition": transition, "signal": signal, "log_likelihood": log_likelihood}[role])
