"""Named tuples of arrays that kernels pass as one pointer.

Numba passes a tuple field by field and an array as seven or more words, so a workspace would be
hundreds of arguments to every call: slow to run, and minutes to compile.
"""

import hashlib
import struct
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
        layout, self.owners = [], list(fields)
        for name, value in zip(fields._fields, fields, strict=True):
            offset = len(words)
            if isinstance(value, np.ndarray):
                strided = type(fields).__annotations__[name] is StridedFloats
                if not (strided or value.flags.c_contiguous):
                    raise ValueError(f"{name} must be C-contiguous")
                kind: Any = (value.dtype, value.ndim, "A" if strided else "C")
                words += (0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides)
            elif isinstance(value, tuple):
                self.owners.append(inner := _Record(value))
                kind = inner._numba_type_
                words.append(inner.address)
            elif isinstance(value, float):
                kind = types.float64
                words += struct.unpack("q", struct.pack("d", value))
            else:
                kind = types.int64
                words.append(value)
            layout.append((kind, offset))
        self.words = np.array(words, np.int64)
        self.address = self.words.ctypes.data
        self._numba_type_ = _record_type(type(fields).__name__, fields._fields, tuple(layout))


@cache
def _record_type(title: str, names: tuple[str, ...], layout: tuple[tuple[Any, int], ...]) -> _RecordType:
    fields = tuple(
        (
            name,
            types.Array(numba.from_dtype(kind[0]), *kind[1:]) if isinstance(kind, tuple) else kind,
            offset,
        )
        for name, (kind, offset) in zip(names, layout, strict=True)
    )
    return _RecordType(title, fields)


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
