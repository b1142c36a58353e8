"""Moves between the lanes of vectors."""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from tcbo_torch._backends.cpu.lanes import Vector, elementwise, in_eight, larger, shuffle

# Each stage merges two vectors into one. The lanes of the second are numbered from 8.
_STAGES = (
    ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
    ([0, 1, 10, 11, 4, 5, 14, 15], [2, 3, 8, 9, 6, 7, 12, 13]),
    ([0, 1, 2, 3, 12, 13, 14, 15], [4, 5, 6, 7, 8, 9, 10, 11]),
)


def _slid(step: int) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        count = value.type.count
        picks = [(lane + step) % (2 * count) for lane in range(count)]
        # As integers, because x86 has a shift across two vectors only for those.
        bits = ir.VectorType(ir.IntType(64 if value.type.element == ir.DoubleType() else 32), count)
        own, edge = (builder.bitcast(x, bits) for x in (value, value.type([-math.inf] * count)))
        return builder.bitcast(shuffle(builder, own, picks, edge), value.type)

    return emit


@intrinsic
def from_below(_: Any, vector: Any) -> Any:
    """Each lane gets the one before it, and the first gets -inf."""
    return elementwise(_slid(-1), vector)


@intrinsic
def from_above(_: Any, vector: Any) -> Any:
    """Each lane gets the one after it, and the last gets -inf."""
    return elementwise(_slid(1), vector)


def _of_each(rows: Any, combine: Callable[..., Any]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.bitcast(values[0], context.get_value_type(rows.item).as_pointer())
        size = rows.dtype.bitwidth // 8
        places = (builder.gep(values[0], [ir.IntType(32)(n * rows.stride)]) for n in range(8))
        loaded = (builder.load(builder.bitcast(x, start.type), align=size) for x in places)
        parts = [in_eight(builder, combine, value) for value in loaded]
        for stage in _STAGES:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [
                combine(builder, *(shuffle(builder, a, x, b) for x in stage)) for a, b in pairs
            ]
        return parts[0]

    return Vector(rows.dtype, 8)(rows), emit


@intrinsic
def largest_of_each(_: Any, rows: Any) -> Any:
    """Eight lanes: lane i is the largest lane of `rows[i]`. No lane may be NaN."""
    return _of_each(rows, larger)


@intrinsic
def total_of_each(_: Any, rows: Any) -> Any:
    """Like `largest_of_each`."""
    return _of_each(rows, ir.IRBuilder.fadd)
