"""Whether a table's numbers are seen one by one, as a block of learned features, or in both ways.

A curve for each dimension of an embedding is wasted work, and one scale for the columns of a table is wrong.
Where it is not plain which the numbers are, both kinds of member are fitted, and the criterion decides.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.noise import dead_columns, is_embedding
from ..features.blocks import Block
from .ridge import leave_one_out
from .rows import Columns

# Fewer numbers than the first are no block. Up to the second, seeing them one by one is cheap enough to try
# in any case, and up to the third if some stand out. Up to the fourth it is worth its time only for columns
# in units of their own, and past that it is too slow, since its cost grows as their cube.
LEAST_BLOCK, ALWAYS_SINGLE, SINGLE_IF_SOME_STAND_OUT, MOST_SINGLE = 48, 100, 250, 1_000
# Otherwise a few columns that stand out may still be seen one by one. More are learned features.
MOST_STANDING_OUT = 16
# A column stands out if its association with the target is this many robust standard deviations of those of
# all columns. Among thousands of columns that are alike, chance gives about 4.
STANDING_OUT = 6.0
# The columns have units of their own if standardising them lowers a ridge fit's error by this share. On
# embeddings it changes that error by a percent or two, either way.
GAIN_OF_STANDARDISING = 0.05
# Both questions are settled on this many rows.
PROBE_ROWS, RANKED_ROWS = 500, 4_096
_NORMAL_MEDIAN_SIZE = 0.6745


class Views(NamedTuple):
    single: list[int]  # the variables that get terms of their own
    blocks: list[list[int]]
    dead: list[int]  # dimensions that are constant but for rounding, and are in neither
    standardise: bool = False  # whether each column of a block gets a scale of its own

    @property
    def overlap(self) -> bool:
        return bool(set(self.single) & {variable for block in self.blocks for variable in block})

    @property
    def is_seen_twice(self) -> bool:
        """Whether a whole block is also seen one by one."""
        return any(set(block) <= set(self.single) for block in self.blocks)


def choose_views(table: Tensor, y: Tensor, columns: Columns, wants_single: bool, wants_block: bool) -> Views:
    """From rows in random order and their targets `(D, n)`.

    The last two arguments say which kinds of family are to be fitted.
    """
    declared = {variable for block in columns.blocks for variable in block}
    free = [variable for variable in range(table.shape[1]) if variable not in declared]
    numbers = [variable for variable in free if columns.is_number[variable]]
    is_dead = dead_columns(table if len(numbers) == table.shape[1] else table[:, numbers]).tolist()
    dead = [variable for variable, found in zip(numbers, is_dead, strict=True) if found]
    numbers, single = (sorted(set(each) - set(dead)) for each in (numbers, free))
    others = sorted(set(single) - set(numbers))

    if not wants_block:
        return Views(sorted({*single, *declared}), [], dead)
    if not numbers or (wants_single and len(numbers) < LEAST_BLOCK):
        return Views(single, columns.blocks, dead)
    ranks = y[:, :RANKED_ROWS].argsort(stable=True).argsort().double()  # no outlier then decides
    ranks = (ranks - ranks.mean()) / ranks[0].std(correction=0).clamp(min=1)
    has_units = _gains_by_standardising(table[:PROBE_ROWS], ranks[:, :PROBE_ROWS], numbers)
    if wants_single and len(numbers) > ALWAYS_SINGLE:
        by_target = _standing_out(table[:RANKED_ROWS, numbers], ranks)
        standing_out = [numbers[place] for place in by_target.any(0).nonzero()[:, 0].tolist()]
        are_few = by_target.sum(1).max() <= MOST_STANDING_OUT and len(standing_out) <= ALWAYS_SINGLE
        most = SINGLE_IF_SOME_STAND_OUT if standing_out else ALWAYS_SINGLE
        if len(numbers) > (most if is_embedding(table[:RANKED_ROWS, numbers]) else MOST_SINGLE):
            single = sorted(others + standing_out) if are_few else others
    return Views(single if wants_single else others, [numbers, *columns.blocks], dead, has_units)


def _gains_by_standardising(table: Tensor, z: Tensor, numbers: list[int]) -> bool:
    penalties = torch.logspace(-4, 2, 13, dtype=torch.float64)
    errors = []
    for standardise in (False, True):
        features = Block.scaled(table, [numbers], standardise).features(table, table[:, :0])
        kernel = features @ features.T + 1  # the constant stands for the intercept
        residuals = leave_one_out(kernel, z, torch.ones_like(z[0]), penalties)
        errors.append(residuals.square().mean(-1).amin(0).sqrt().mean())
    return bool(errors[1] < (1 - GAIN_OF_STANDARDISING) * errors[0])


def _standing_out(values: Tensor, z: Tensor) -> Tensor:
    """Bool `(D, K)`: whether a column, or its distance from its mean, goes with a target unusually well."""
    values = values.double() / values.abs().amax(0).clamp(min=1e-30)
    centred = values - values.mean(0)
    distance = centred.abs() - centred.abs().mean(0)
    strengths = []
    for form in (centred, distance):
        association = (z @ form / form.norm(dim=0)).nan_to_num(0, 0, 0).abs()
        usual = association.sort().values[:, association.shape[1] // 2, None] / _NORMAL_MEDIAN_SIZE
        strengths.append(association / usual.clamp(min=1))  # 1 is what chance alone gives
    return torch.maximum(*strengths) > STANDING_OUT
