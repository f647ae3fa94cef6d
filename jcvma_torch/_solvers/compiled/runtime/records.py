"""Named tuples of arrays that kernels pass as one pointer.

Numba passes a tuple field by field and an array as seven or more words, so a workspace would be
hundreds of arguments to every call: slow to run, and minutes to compile.
"""

import hashlib
import struct
from array import array
from ctypes import addressof, c_char
from functools import cache
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, lower_getattr_generic, models, register_model, unbox
from numpy.typing import NDArray

Fields = TypeVar("Fields", bound=tuple[Any, ...])

StridedFloats = Annotated[NDArray[np.float64], "in any layout"]

_WORD = ir.IntType(64)
_ARRAY_WORDS = 5  # in Numba's array, before the shape and the strides


class _RecordType(types.Type):
    def __init__(self, name: str, fields: tuple[tuple[str, Any, int], ...]) -> None:
        self.fields = {field: (kind, offset) for field, kind, offset in fields}
        # Numba tells types apart by their names, in memory and in its cache, so the name spells the layout.
        layout = hashlib.sha256(repr(fields).encode()).hexdigest()[:12]
        super().__init__(name=f"jcvma_torch.{name}.{layout}")


class _Record:
    """The fields' machine words, and the tuple that keeps their memory alive."""

    address: int
    _numba_type_: _RecordType

    def __init__(self, fields: Any) -> None:
        words: list[int] = []
        kinds: list[Any] = []
        self.owners = list(fields)
        for place, value in enumerate(fields):
            if isinstance(value, np.ndarray):
                flags = value.flags
                if not (flags.c_contiguous or _is_strided(type(fields), place)):
                    raise ValueError(f"{fields._fields[place]} must be C-contiguous")
                kinds.append((value.dtype, value.ndim))
                plain = flags.carray and value.size  # then there is a far quicker way to the address
                address = addressof(c_char.from_buffer(cast(Any, value))) if plain else value.ctypes.data
                words += (0, 0, value.size, value.itemsize, address, *value.shape, *value.strides)
            elif isinstance(value, tuple):
                inner = self.owners[place] = _Record(value)
                kinds.append(inner._numba_type_)
                words.append(inner.address)
            else:
                kinds.append(float if isinstance(value, float) else int)
                words.append(struct.unpack("q", struct.pack("d", value))[0] if kinds[-1] is float else value)
        self.words = array("q", words)
        self.address = self.words.buffer_info()[0]
        self._numba_type_ = _record_type(cast(Any, type(fields)), tuple(kinds))


def _is_strided(fields: Any, place: int) -> bool:
    return fields.__annotations__[fields._fields[place]] is StridedFloats


@cache
def _record_type(fields: Any, kinds: tuple[Any, ...]) -> _RecordType:
    layout: list[tuple[str, Any, int]] = []
    offset = 0
    for place, (name, kind) in enumerate(zip(fields._fields, kinds, strict=True)):
        if isinstance(kind, tuple):
            dtype, axes = kind
            order: Any = "A" if _is_strided(fields, place) else "C"
            layout.append((name, types.Array(numba.from_dtype(dtype), axes, order), offset))
            offset += _ARRAY_WORDS + 2 * axes
        else:
            layout.append((name, {float: types.float64, int: types.int64}.get(kind, kind), offset))
            offset += 1
    return _RecordType(fields.__name__, tuple(layout))


def size_in_bytes(record: Any) -> int:
    return (
        sum(map(size_in_bytes, record.owners))
        if isinstance(record, _Record)
        else getattr(record, "nbytes", 0)
    )


def by_reference(fields: Fields) -> Fields:
    """A stand-in for the named tuple, whose fields a kernel reads by name.

    Arrays are C-contiguous, but for the fields that are annotated `StridedFloats`.
    """
    return cast(Fields, _Record(fields))


@register_model(_RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, record: _RecordType) -> None:
        super().__init__(manager, record, _WORD.as_pointer())


@unbox(_RecordType)
def _unbox(record: _RecordType, instance: Any, context: Any) -> NativeValue:
    address = context.pyapi.object_getattr_string(instance, "address")
    pointer = context.pyapi.long_as_voidptr(address)
    context.pyapi.decref(address)
    return NativeValue(context.builder.bitcast(pointer, _WORD.as_pointer()))


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record: _RecordType, name: str) -> Any:  # type: ignore[override]
        return record.fields[name][0] if name in record.fields else None


@lower_getattr_generic(_RecordType)
def _read_field(context: Any, builder: Any, record: _RecordType, pointer: Any, name: str) -> Any:
    kind, offset = record.fields[name]
    address = builder.bitcast(
        builder.gep(pointer, [_WORD(offset)]), context.get_value_type(kind).as_pointer()
    )
    value = builder.load(address)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so it can be hoisted out of loops
    return value
