"""Eight floats as one value, with `+`, `-` and `*`; LLVM maps it to the vector registers of any CPU.

The kernels' vectors are short, often under twenty entries, and at that length the loops that the
compiler vectorises by itself spend most of their time on set-up and remainders.
Nothing here checks bounds: every array is padded (see `linalg.padded_zeros`).
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import models, register_model

# An intrinsic is defined with a typing context that its callers do not pass.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="jcvma_torch.Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, _VECTOR)


def _shuffle(builder: Any, vector: Any, positions: list[int]) -> Any:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(_INDEX, len(positions)), positions)
    )


def _repeat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INDEX(0)), [0] * WIDTH)


def entry_pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, wraparound: bool) -> Any:
    """The address of `array[index]`, for a whole number or a tuple of them."""
    field = context.data_model_manager[kind].get_field_position
    shape, strides = (
        [builder.extract_value(array, [field(name), axis]) for axis in range(kind.ndim)]
        for name in ("shape", "strides")
    )
    data = builder.extract_value(array, field("data"))
    indices = [index] if isinstance(index.type, ir.IntType) else cgutils.unpack_tuple(builder, index)
    return cgutils.get_item_pointer2(context, builder, data, shape, strides, kind.layout, indices, wraparound)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    pointer = entry_pointer(context, builder, signature.args[0], args[0], args[1], wraparound=False)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The eight entries that start at `array[index]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _LANES(array, index), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write eight entries, starting at `array[index]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.none(array, index, lanes), generate


@intrinsic
def repeat(typing: Any, scalar: Any) -> Any:
    """The same number in every lane."""
    return _LANES(types.float64), lambda context, builder, signature, args: _repeat(builder, args[0])


@intrinsic
def first(typing: Any, lanes: Any, count: Any) -> Any:
    """The first `count` lanes, and zeros after them."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        positions = ir.Constant(ir.VectorType(args[1].type, WIDTH), list(range(WIDTH)))
        wanted = builder.icmp_signed("<", positions, _repeat(builder, args[1]))
        return builder.select(wanted, args[0], ir.Constant(_VECTOR, None))

    return _LANES(lanes, types.int64), generate


@intrinsic
def where_at_most(typing: Any, left: Any, right: Any, lanes: Any) -> Any:
    """The lanes where `left <= right`, and zeros elsewhere."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<=", *args[:2]), args[2], ir.Constant(_VECTOR, None))

    return _LANES(left, right, lanes), generate


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        while half := vector.type.count // 2:
            halves = [_shuffle(builder, vector, list(range(start, start + half))) for start in (0, half)]
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(lanes), generate


@intrinsic
def negative_bits(typing: Any, lanes: Any) -> Any:
    """An integer with a bit set for each lane that is below zero."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        below = builder.fcmp_ordered("<", args[0], ir.Constant(_VECTOR, None))
        return builder.zext(builder.bitcast(below, ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(lanes), generate


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The position of the lowest set bit of a non-zero integer."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.cttz(
        args[0], cgutils.true_bit
    )


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @infer_global(operation)
    class Typing(ConcreteTemplate):
        cases = (_LANES(_LANES, _LANES),)

    @extending.lower_builtin(operation, _Lanes, _Lanes)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
