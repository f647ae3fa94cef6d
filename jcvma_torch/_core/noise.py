"""Columns that a fit would scale up, and give an enormous coefficient, though they hold nothing usable.

Some are 0 but for rounding, such as the sine of the hour at midnight and noon. Size alone cannot tell them
from columns in tiny units, so they must also show one of three marks of rounding. Others are the dead
dimensions of an embedding, which stand out because all its other dimensions share one scale.
"""

import torch
from torch import Tensor

from .batching import distinct, row_blocks
from .whitening import whiten

# Only entries up to this size are suspected, for data in float64 and for narrower data. The first is the
# rounding of numbers up to a million; the second, of numbers up to ten.
LARGEST_NOISE = 1e-10
LARGEST_NARROW_NOISE = 1e-6
# The rounding of numbers near 1 is no smaller than this.
SMALLEST_NOISE = 2.0**-56

# An embedding has at least this many dimensions of one scale. A narrower set may be a table's columns.
LEAST_DIMENSIONS = 24
# Dimensions share a scale if their ranges are within this factor of the median range, and an embedding has
# this share of such dimensions. Sparse features after a ReLU are the most uneven, and still have 0.85.
SCALE_FACTOR = 10.0
LEAST_SHARE_ON_SCALE = 0.75
# A dead dimension's range is below this, both in itself and as a share of the median range. It is about the
# smallest normal number of float16, so such a dimension does not survive a cast or a change of hardware.
DEAD_RANGE = 1e-4


def dead_columns(X: Tensor, weight: Tensor | None = None) -> Tensor:
    """Bool `(..., K)`: the dimensions of embeddings `X` `(..., n, K)` that are constant, or all but constant.

    Columns that do not share a scale are a table's, in units of their own, and none of them is dead.
    Rows whose `weight` `(..., n)` is 0 are no evidence, and may hold NaN.
    """
    if X.shape[-1] <= LEAST_DIMENSIONS or not X.is_floating_point():
        return X.new_zeros((*X.shape[:-2], X.shape[-1]), dtype=torch.bool)
    X = X.detach()
    if weight is not None and not weight.all():
        X, present = torch.broadcast_tensors(X, weight[..., None] > 0)
        first_present = X.gather(-2, present.byte().argmax(-2, keepdim=True))
        X = torch.where(present, X, first_present)
    ranges = X.amax(-2).float() - X.amin(-2).float() if X.itemsize < 4 else X.amax(-2) - X.amin(-2)
    if not (tiny := ranges < DEAD_RANGE).any():
        return tiny
    return tiny & (ranges < DEAD_RANGE * _shared_scale(X, ranges))


def is_embedding(X: Tensor) -> bool:
    """Whether the columns of `X` `(n, K)` share one scale, as learned features do."""
    return bool(_shared_scale(X, X.amax(-2) - X.amin(-2)) > 0)


def _shared_scale(X: Tensor, ranges: Tensor) -> Tensor:
    """`(..., 1)`: the median of the columns' ranges, or 0 unless they are an embedding's."""
    # Dummies and counts share a scale too, but no network made them.
    learned = (X.frac() != 0).any(-2) & (ranges > 0)
    middle = (learned.sum(-1, keepdim=True) - 1).clamp(min=0) // 2  # CUDA has no deterministic `median`
    scale = torch.where(learned, ranges, torch.inf).sort(-1).values.gather(-1, middle)
    on_scale = learned & (ranges > scale / SCALE_FACTOR) & (ranges < scale * SCALE_FACTOR)
    needed = (LEAST_SHARE_ON_SCALE * learned.sum(-1, keepdim=True)).clamp(min=LEAST_DIMENSIONS)
    return torch.where(on_scale.sum(-1, keepdim=True) >= needed, scale, 0)


def _is_coarse(tiny: Tensor, precision: Tensor) -> Tensor:
    """What a subtraction leaves of equal numbers has few binary digits: here, at most a third of them all."""
    peak = tiny.abs().amax(1, keepdim=True).clamp(min=SMALLEST_NOISE)
    return (tiny % (peak * precision ** (1 / 3)).log2().floor().exp2() == 0).all(1)


def _is_vanished_sine(tiny: Tensor, small: Tensor, X: Tensor) -> Tensor:
    """Where a sine or cosine vanishes, its partner in the next or the previous column is 1 or -1."""
    at_peak = torch.nn.functional.pad(X.abs() == 1, (1, 1))
    partnered = (at_peak[..., :-2] | ~small).all(1) | (at_peak[..., 2:] | ~small).all(1)
    return partnered & (torch.where(small, tiny, 1).amin(1) <= 0)  # most real measurements are positive


def _is_spanned(X: Tensor, suspect: Tensor, present: Tensor, intercept: bool, precision: Tensor) -> Tensor:
    """Whether the columns of ordinary size explain a suspect one, though they cannot explain everything."""
    others = torch.nn.functional.pad(X * ~suspect[:, None], (1, 0), value=float(intercept)).mT
    rows = present.sum(1, keepdim=True)
    q, _, kept = whiten(
        others, present.double() / rows, intercept, torch.nn.functional.pad(precision, (1, 0))
    )
    unit = X / X.abs().amax(1, keepdim=True).clamp(min=1e-300)
    remainder = unit - q.mT @ (q @ unit) / rows[..., None]
    return (remainder.abs().amax(1) < precision**0.5) & (kept.sum(1, keepdim=True) < rows)


def left_out_as_dead(X: Tensor, weight: Tensor, intercept: bool) -> Tensor:
    """As `dead_columns`, for a linear fit. If that has no intercept, a constant column may serve as one."""
    dead = dead_columns(X, weight)
    if intercept or not dead.any():
        return dead
    return dead & ((X.detach().abs() < DEAD_RANGE) | (weight[..., None] == 0)).all(-2)


def _without_dead(X: Tensor, weight: Tensor, intercept: bool) -> Tensor:
    if X.shape[-1] <= LEAST_DIMENSIONS:
        return X
    dead = left_out_as_dead(distinct(X), distinct(weight), intercept)
    if not dead.any():
        return X
    return torch.where(dead[:, None], 0, X if X.requires_grad else distinct(X)).expand_as(X)


def without_noise(X: Tensor, weight: Tensor, intercept: bool, precision: Tensor) -> Tensor:
    """`X` `(B, n, K)` in float64, with zeros for the noise. Rows of weight 0 are no evidence."""
    X = X.double() if X.dtype == torch.float64 or X.requires_grad else distinct(X).double().expand_as(X)
    X = _without_dead(X, weight, intercept)
    values, narrow = X.detach(), max(precision.tolist(), default=0) >= LARGEST_NOISE
    bound, items = LARGEST_NARROW_NOISE if narrow else LARGEST_NOISE, distinct(values)
    blocks = [items[:, rows] for rows in parts] if len(parts := row_blocks(items)) > 1 else [items]
    if all(torch.equal(block.hardshrink(bound), block) for block in blocks):
        return X
    largest = torch.where(
        precision < LARGEST_NOISE, precision.new_tensor(LARGEST_NOISE), LARGEST_NARROW_NOISE
    )
    present = weight > 0
    values = values * present[..., None]
    small = (values.abs() <= largest) & present[..., None]
    tiny, count, rows = values * small, small.sum(1), present.sum(1, keepdim=True)
    # A column with a few real entries is still nothing but noise to a fold that lacks them.
    suspect = (2 * count > rows) & (tiny.abs().amax(1) >= SMALLEST_NOISE)
    noise = suspect & (_is_coarse(tiny, precision) | _is_vanished_sine(tiny, small, values))
    wholly = (count == rows) & tiny.any(1)
    if (wholly & ~noise).any():
        noise |= wholly & _is_spanned(values, wholly, present, intercept, precision)
    return torch.where(noise[:, None] & small & (X != 0), 0, X)
