"""Parts that hold something for each series, so that series can be fitted in batches and then joined."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..part import Part


class BySeries(Part):
    """A part whose every tensor has the series on its first axis. What they share goes in a plain `Part`."""

    def take(self, series: Tensor) -> Self:
        return _combined([self], lambda tensors: tensors[0][series])

    @classmethod
    def joined(cls, batches: Sequence[Self]) -> Self:
        return _combined(batches, torch.cat)


def _combined(values: Sequence[Any], combine: Callable[[list[Tensor]], Tensor]) -> Any:
    first = values[0]
    if isinstance(first, Tensor):
        return combine(list(values))
    if isinstance(first, nn.ModuleList):
        return [_combined(alike, combine) for alike in zip(*values, strict=True)]
    if isinstance(first, BySeries):
        fields = {name: [getattr(each, name) for each in values] for name in first._fields}
        return type(first)(**{name: _combined(alike, combine) for name, alike in fields.items()})
    return first
