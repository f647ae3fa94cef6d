"""Blocks of learned features, such as an embedding: columns that share one scale and mean nothing alone.

Standardising each dimension would blow up the dead and the faint ones, so a block is only centred, and scaled
as a whole to a total variance of 1.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core.noise import dead_columns
from ..part import Part, rounded_for_storage

# More principal components made the networks slower and no better, on text and on image embeddings.
COMPONENTS = 256
# Means, scales and principal axes are settled well enough by this many rows.
LEARNING_ROWS = 4_096
# A component with less than this share of the first one's variance is the rounding of float32.
FAINTEST_COMPONENT = 1e-9
# A table's column beside a block gets about the variance of an embedding's first components.
COLUMN_VARIANCE = 0.04
# A value counts as at most this many times the block's whole spread from the centre, so no square overflows.
FARTHEST = 1e4


class Block(Part):
    """All blocks of a table side by side, and then the table's other columns: B features and C components."""

    columns: Tensor  # (K,): the blocks' columns among the variables
    centre: Tensor  # (K,)
    scale: Tensor  # (K,): 0 for a dead dimension
    others_scale: float  # of the other columns; 0 leaves them out
    farthest: float
    axes: Tensor  # (B, C): the principal axes, the widest first

    @classmethod
    def scaled(cls, table: Tensor, blocks: Sequence[Sequence[int]], standardise: bool) -> "Block":
        """The blocks' centres and scales, without principal axes."""
        values = [table[:, list(columns)].double() for columns in blocks]
        return cls(
            columns=torch.tensor([column for columns in blocks for column in columns]),
            centre=torch.cat([each.mean(0) for each in values]),
            scale=torch.cat([_scale(each, standardise and each is values[0]) for each in values]),
            others_scale=0.0,
            farthest=FARTHEST,
            axes=torch.empty(0),
        )

    @classmethod
    def learn(
        cls, table: Tensor, blocks: Sequence[Sequence[int]], others: Tensor | None, standardise: bool
    ) -> "Block":
        """From rows in random order. `others` `(n, Z)` are standardised columns that join the blocks.

        With `standardise`, each column of the first block gets a scale of its own.
        """
        table = table[:LEARNING_ROWS]
        block = cls.scaled(table, blocks, standardise)
        if others is not None:
            block = block.replace(others_scale=COLUMN_VARIANCE**0.5)
        features = block.features(table, table[:, :0] if others is None else others[:LEARNING_ROWS])
        return block.replace(axes=rounded_for_storage(_principal_axes(features).float()))

    def features(self, table: Tensor, others: Tensor) -> Tensor:
        centred = table.index_select(1, self.columns) - self.centre
        scaled = (centred * self.scale).clamp(-self.farthest, self.farthest)
        return torch.cat([scaled, self.others_scale * others], 1) if self.others_scale else scaled

    def forward(self, table: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        """The features `(n, B)` and their principal components `(n, C)`."""
        features = self.features(table, others)
        return features, features @ self.axes.to(features.dtype)


def _scale(values: Tensor, standardise: bool) -> Tensor:
    """The factor `(K,)` on each column that gives the block a total variance of 1."""
    alive = (values != values[0]).any(0) & ~dead_columns(values)
    peak = values.abs().amax(0).clamp(min=1e-300)  # taken out first, since a square might overflow
    spread = torch.where(alive, (values / peak).std(0, correction=0) * peak, 0)
    if not alive.any():
        return spread
    scale = torch.where(alive, 1 / (spread if standardise else spread.max()), 0)
    return scale / (scale * spread).norm()


def _principal_axes(features: Tensor) -> Tensor:
    """`(B, C)`, from the smaller of the two Gram matrices: more features than rows is usual."""
    centred = features - features.mean(0)
    is_wide = centred.shape[1] > len(centred)
    variances, vectors = torch.linalg.eigh(centred @ centred.T if is_wide else centred.T @ centred)
    count = min(COMPONENTS, int((variances > FAINTEST_COMPONENT * variances[-1].abs()).sum()))
    variances = variances.flip(0)[:count]
    vectors = vectors.flip(1)[:, :count]
    axes = centred.T @ vectors / variances.sqrt() if is_wide else vectors
    # An axis's sign is arbitrary, and would otherwise differ between linear algebra libraries.
    return axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
