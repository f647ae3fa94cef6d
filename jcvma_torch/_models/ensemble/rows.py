"""The columns that an ensemble is given, and the forms in which its members see a row."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

# Rows are expanded and predicted this many at a time, so that their terms and kernels stay small.
CHUNK_ROWS = 4_096


@dataclass(frozen=True)
class Columns:
    """What each of a table's *variables* is. A variable is a number, or the code of a category."""

    is_number: list[bool]
    blocks: list[list[int]] = field(default_factory=list)  # variables that are known to form a block
    gap_flags: dict[int, int] = field(default_factory=dict)  # for a number, the variable that marks its gaps


class RowForms(NamedTuple):
    variables: Tensor  # (n, V), as given
    terms: Tensor  # (n, D): lines, curves and categories, which members are linear in
    inputs: Tensor  # (n, Z): standardised numbers and categories, for distances and networks
    block: Tensor  # (n, B): learned features on their shared scale
    components: Tensor  # (n, C): the block's principal components

    def at(self, index: Tensor | slice) -> "RowForms":
        return RowForms(*(form[index] for form in self))


def in_chunks(predict: Callable[[Tensor], Tensor], rows: Tensor, size: int = CHUNK_ROWS) -> Tensor:
    """`predict(rows)`, whose last axis is the rows', made `size` rows at a time.

    A traced graph takes them all at once, so that it serves any number of rows.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or len(rows) <= size:
        return predict(rows)
    return torch.cat([predict(chunk) for chunk in rows.split(size)], -1)
