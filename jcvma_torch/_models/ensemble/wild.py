"""Wild targets: a few values, such as mistyped ones, that a wide gap parts from all others."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..averaging import Bounds
from .member import Fitted
from .sample import Sample

# They are at most this share of the rows, and the gap is so many times the range of the middle ones.
WILD_SHARE, WILD_GAP = 0.05, 5.0
# More wild rows than this on one side can teach each other, so forecasts may follow them.
MOST_IGNORED = 3


def ordinary_range(y: Tensor) -> Bounds:
    """The least and the largest target that is not wild."""
    ordered = y.sort().values
    tail = math.ceil(WILD_SHARE * len(y))
    span = float(ordered[-1 - tail] - ordered[tail]) if len(y) > 2 * tail else 0.0
    if span <= 0:
        return float(ordered[0]), float(ordered[-1])

    def last_before_gap(outward: Tensor) -> float:
        gaps = (outward.diff().abs() > WILD_GAP * span).nonzero()[:, 0]
        return float(outward[gaps[0] if len(gaps) else -1])

    return last_before_gap(ordered[: tail + 1].flip(0)), last_before_gap(ordered[-1 - tail :])


def unforeseen_rows(sample: Sample, fitted: Sequence[Fitted]) -> Tensor:
    """Bool `(n,)`: wild rows that say nothing of any quantile, since they are few and no member foresaw them.

    A member that has seen such a row gives wild forecasts near it, and no fold can show that. A row was
    foreseen if most members' held-out forecasts of it lie beyond all ordinary targets.
    """
    found = torch.zeros_like(sample.y, dtype=torch.bool)
    low, high = ordinary_range(sample.y)
    if sample.options.p != 1 or (low <= sample.y.min() and sample.y.max() <= high):
        return found
    outputs = torch.cat([each.held_out for each in fitted])
    forecast = outputs.sort(0).values[len(outputs) // 2]
    sides = [
        (sample.y > high, forecast > high, 1 - max(sample.levels)),
        (sample.y < low, forecast < low, min(sample.levels)),
    ]
    for is_wild, is_foreseen, tail in sides:
        is_few = is_wild.sum() <= min(MOST_IGNORED, max(1, tail * len(sample.y) / 2))
        is_tested_wild = is_wild[sample.tested]
        if is_few and is_tested_wild.any() and not is_foreseen[is_tested_wild].any():
            found |= is_wild
    return found
