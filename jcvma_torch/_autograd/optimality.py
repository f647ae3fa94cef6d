"""What makes a fit optimal: the one condition from which all derivatives come, and its linear system.

It holds for `S` fits on each of `B` designs. The fits of the candidates obey it, and so do the weights, which
are a fit of `y` on the candidates' predictions. A fit's unknowns are its coefficients, and then a multiplier
for each row that it holds.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.batching import chunk_size


class HeldRows(NamedTuple):
    """The rows that exact quantile fits interpolate, in `h` slots each."""

    row: Tensor  # (B, S, h), and 0 in an empty slot
    is_held: Tensor  # (B, S, h)

    def of(self, values: Tensor) -> Tensor:
        """`(B, S, h, ...)` from the rows' values `(B, n, ...)`, with zeros in the empty slots."""
        item = torch.arange(len(values), device=values.device)[:, None, None]
        place = self.row + values.shape[1] * item
        picked = values.flatten(0, 1).index_select(0, place.flatten()).unflatten(0, place.shape)
        return picked * self.is_held.view(*place.shape, *[1] * (values.ndim - 2))

    def others(self, n: int) -> Tensor:
        """Bool `(B, S, n)`: the rows that are not held."""
        is_other = self.is_held.new_ones(*self.row.shape[:2], n + 1)
        return is_other.scatter_(2, self.row.where(self.is_held, n), False)[..., :n]


def imbalance(
    root: Tensor,
    design: Tensor,
    y: Tensor,
    scores: Callable[[Tensor], Tensor] | None,
    shrinkage: Callable[[Tensor], Tensor] | None,
    held: HeldRows | None,
) -> Tensor:
    """What keeps `root` `(B, S, k + h)` from being optimal for `design` `(B, n, k)` and `y` `(B, n)`.

    Each row pulls the coefficients with the `scores` of its residual, and a penalty pulls them towards 0 with
    its `shrinkage`. These pulls cancel. A held row has residual 0, and pulls as hard as it must. Where the
    held rows alone fix the fit, the scores may be left out. Along a direction in which the fit may not move,
    as for a coefficient that is held at 0, the pulls need not cancel, and the linear system ignores them.
    """
    coef, multiplier = root.tensor_split([design.shape[2]], 2)
    pull = torch.zeros_like(coef)
    if scores is not None:
        pull = scores(y[:, None] - coef @ design.mT) @ design
    if shrinkage is not None:
        pull = pull - shrinkage(coef)
    if held is None:
        return pull
    rows = held.of(design)
    residual = held.of(y) - (rows @ coef[..., None])[..., 0]
    if scores is not None or multiplier.requires_grad:  # else it is 0
        pull = pull - (multiplier[..., None, :] @ rows)[..., 0, :]
    return torch.cat([pull, residual], 2)


def solve_where_needed(
    solve_listed: Callable[[Tensor, Tensor, Tensor], Tensor], floats_each: int, vectors: Tensor
) -> Tensor:
    """Solve for `vectors` `(B, S, ...)`, but for zeros. `solve_listed` gets items, fits and vectors."""
    solutions = torch.zeros_like(vectors)
    listed = vectors.any(2).nonzero()
    for some in listed.split(chunk_size(floats_each, vectors.device)) if len(listed) else ():
        item, fit = some.unbind(1)
        solutions[item, fit] = solve_listed(item, fit, vectors[item, fit])
    return solutions
