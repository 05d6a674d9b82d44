"""A running maximum in vector registers. The scalar loop waits two cycles for each entry."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from assim.kernels.jit import routine

STRIDE = 16

_WORD = ir.IntType(32)
_VECTOR = ir.VectorType(_WORD, STRIDE)


@intrinsic
def _scan_vector(_: Any, values: Any, start: Any, carry: Any) -> Any:
    """Scan values[start : start + STRIDE] from `carry`, and return the last result."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def greater(a: Any, b: Any) -> Any:
            return builder.select(builder.icmp_unsigned(">", a, b), a, b)

        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())
        vector = builder.load(address, align=4)
        for shift in (1, 2, 4, 8):
            earlier = _VECTOR([max(lane - shift, 0) for lane in range(STRIDE)])
            vector = greater(vector, builder.shuffle_vector(vector, vector, earlier))
        before = builder.insert_element(_VECTOR(None), args[2], _WORD(0))
        builder.store(
            greater(vector, builder.shuffle_vector(before, before, _VECTOR(None))), address, align=4
        )
        return greater(args[2], builder.extract_element(vector, _WORD(STRIDE - 1)))

    return types.uint32(values, types.intp, types.uint32), generate


@routine
def running_maximum(values: np.ndarray, count: int) -> None:
    """In place, on uint32. It may also change the STRIDE entries after the first `count`."""
    carry = np.uint32(0)
    for start in range(0, count, STRIDE):
        carry = _scan_vector(values, start, carry)
