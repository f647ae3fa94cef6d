"""Named tuples of tensors, kept for the backward pass in the way that autograd can watch and free."""

from typing import Any

from torch import Tensor


def save_records(ctx: Any, *records: Any, others: list[Tensor | None]) -> None:
    """Pass the tuples' tensors and some `others` to `save_for_backward`, and keep the rest on `ctx`."""
    fields = (field.detach() for record in records for field in record if isinstance(field, Tensor))
    ctx.save_for_backward(*fields, *others)
    ctx.records = [
        record._make(Tensor if isinstance(field, Tensor) else field for field in record) for record in records
    ]


def saved_records(ctx: Any) -> list[Any]:
    """The tuples again, and a list of the others. It is an error if a tensor has changed since."""
    tensors = iter(ctx.saved_tensors)
    records = [
        record._make(next(tensors) if field is Tensor else field for field in record)
        for record in ctx.records
    ]
    return [*records, list(tensors)]
