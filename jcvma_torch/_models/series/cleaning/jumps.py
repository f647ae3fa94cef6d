"""A jump puts all later rows far to one side of all earlier ones, and no predictor jumps with it."""

import torch
from torch import Tensor

from ..plan import Plan
from .shocks import LEAST_ROWS

LARGEST_FACTOR = 4.0  # rows that differ from others by more than this tell nothing of them


def are_outdated(plan: Plan, y: Tensor, present: Tensor, predictors: Tensor) -> Tensor:
    """`(S, n)`: the rows before a very large jump. The members follow a smaller one by themselves."""
    width = max(LEAST_ROWS // 2, plan.step.in_a_day)  # the rows that are compared on either side
    if y.shape[1] < 2 * width:
        return torch.zeros_like(present)
    seen = present.cumsum(1)
    roots = y.sign() * y.abs().sqrt()  # counts have the same noise at any level on this scale
    has_both_sides = ((seen >= width) & (seen[:, -1:] - seen >= width))[:, :-1] & present[:, 1:]
    gaps = _rise(roots, present).maximum(_rise(-roots, present))
    size, last_before = gaps.where(has_both_sides, 0).max(1, keepdim=True)

    earlier = torch.arange(y.shape[1], device=y.device) <= last_before
    is_near = present & ((seen - seen.gather(1, last_before) - 0.5).abs() < width)
    before = is_near & earlier
    after = is_near & ~earlier
    jumps = size[:, 0] > _range(roots, before).maximum(_range(roots, after)) / 2  # a steady trend gives 1 / 7
    if not jumps.any():
        return torch.zeros_like(present)

    shift = ((after.to(y.dtype) - before.to(y.dtype))[:, None] @ predictors)[:, 0].abs() / width
    ratio = (y * after).sum(1) / (y * before).sum(1)
    is_modest = (ratio.log().abs().exp() < LARGEST_FACTOR) & (y >= 0).all(1)
    return earlier & (jumps & (shift < 1).all(1) & ~is_modest)[:, None]


def _rise(values: Tensor, present: Tensor) -> Tensor:
    """`(S, n - 1)`: by how much the least value after each step exceeds the largest up to it."""
    largest_so_far = values.where(present, -torch.inf).cummax(1).values
    least_to_come = values.where(present, torch.inf).flip(1).cummin(1).values.flip(1)
    return least_to_come[:, 1:] - largest_so_far[:, :-1]


def _range(values: Tensor, chosen: Tensor) -> Tensor:
    return values.where(chosen, -torch.inf).amax(1) - values.where(chosen, torch.inf).amin(1)
