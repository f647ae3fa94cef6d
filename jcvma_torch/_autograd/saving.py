"""Named tuples of tensors, kept for the backward pass in the way that autograd can watch and free."""

from typing import Any

from torch import Tensor


def save_records(ctx: Any, *records: Any) -> None:
    """Pass the tuples' tensors to `save_for_backward`, and keep only their other fields on `ctx`."""
    ctx.save_for_backward(*(field for record in records for field in record if isinstance(field, Tensor)))
    ctx.records = [
        record._make(Tensor if isinstance(field, Tensor) else field for field in record) for record in records
    ]


def saved_records(ctx: Any) -> list[Any]:
    """The tuples again. As with `ctx.saved_tensors`, it is an error if a tensor has changed since."""
    tensors = iter(ctx.saved_tensors)
    return [
        record._make(next(tensors) if field is Tensor else field for field in record)
        for record in ctx.records
    ]
