"""Decision trees as arrays that tensors can walk, and the columns in a form that suits trees."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.inputs import is_traced
from ..part import Part
from .basis import Kind
from .rows import RowForms
from .sample import Sample

# A gap lies below all standardised numbers, so that one split sets it apart. It is no further below, since a
# random tree draws its thresholds from the whole range.
GAP = -3.0
# From this many walks on, compiled code pays for its loading. It is twenty times as fast as tensors are.
MANY_WALKS = 2**18


class Tree(NamedTuple):
    """Nodes in depth-first order, so that a left child follows its parent."""

    feature: np.ndarray
    value: np.ndarray  # a split's threshold, up to which a row goes left, or a leaf's forecast
    jump: np.ndarray  # how far on the right child stands; 0 for a leaf
    depth: int


class Trees(Part):
    """The nodes of N trees, one tree after another."""

    feature: Tensor
    value: Tensor
    jump: Tensor
    roots: Tensor  # (N,)
    depth: int
    _precision: ClassVar[torch.dtype] = torch.float32

    @classmethod
    def of(cls, trees: Sequence[Tree]) -> "Trees":
        feature, value, jump = (np.concatenate(each) for each in list(zip(*trees, strict=True))[:3])
        narrow = value.astype(np.float32)
        # A threshold is rounded down, so that every float32 stays on its side.
        narrow = np.where((jump > 0) & (narrow > value), np.nextafter(narrow, -np.inf), narrow)
        return cls(
            feature=torch.tensor(np.where(jump > 0, feature, 0), dtype=torch.int16),
            value=torch.tensor(narrow),
            jump=torch.tensor(jump, dtype=torch.int32),
            roots=torch.tensor(np.cumsum([0, *(len(tree.jump) for tree in trees[:-1])])),
            depth=int(max(tree.depth for tree in trees)),
        )

    def is_whole(self) -> bool:
        """Whether it has all its nodes: each tree has one more leaf than it has splits."""
        nodes = len(self.jump)
        splits = int((self.jump > 0).sum())
        return len(self.feature) == len(self.value) == nodes == 2 * splits + len(self.roots)

    def forward(self, features: Tensor) -> Tensor:
        """Each tree's forecast `(N, n)` for features `(n, F)`. Between splits its gradient is 0."""
        features = features.detach().float().contiguous()
        is_eager = not is_traced() and not torch.jit.is_tracing()
        if is_eager and features.is_cpu and len(features) * len(self.roots) >= MANY_WALKS:
            found = features.new_empty(len(self.roots), len(features))
            arrays = (features, self.feature, self.value, self.jump, self.roots, found)
            _compiled_walk()(*(each.numpy() for each in arrays), self.depth)
            return found
        node = self.roots[:, None].expand(-1, features.shape[0])
        for _ in range(self.depth):
            jump = self.jump[node]
            goes_right = features.T.gather(0, self.feature[node].long()) > self.value[node]
            node = node + torch.where(goes_right, jump, jump.clamp(max=1))
        return self.value[node]


def _walk(
    features: np.ndarray,
    feature: np.ndarray,
    value: np.ndarray,
    jump: np.ndarray,
    roots: np.ndarray,
    found: np.ndarray,
    depth: int,
) -> None:
    """The walk of `Trees.forward`, a row at a time. Its indices are checked, as they come from a file."""
    for tree, root in enumerate(roots):
        for row in range(len(features)):
            node = root
            for _ in range(depth):
                if jump[node] == 0:
                    break
                node += jump[node] if features[row, feature[node]] > value[node] else 1
            found[tree, row] = value[node]


@cache
def _compiled_walk() -> Callable[..., None]:
    import numba

    try:
        return numba.njit(nogil=True, boundscheck=True, cache=True)(_walk)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(nogil=True, boundscheck=True)(_walk)


class TreeFeatures(Part):
    """The numbers, with their gaps set apart, and then some *effects*, which are linear in the terms.

    A column of categories is seen as its effect in an additive fit. One split then parts the high categories
    from the low ones, and a rare category stands among the average ones.
    """

    gap_flags: Tensor  # (d,): for each number, the variable that marks its gaps, or -1
    gap: float
    effects: Tensor  # (D, effects)

    @classmethod
    def of(cls, sample: Sample, additive_coefs: Sequence[Tensor]) -> "TreeFeatures":
        """With the effects of each of several additive fits in turn: each category's, and their sum's."""
        layout = sample.layout
        numbers = sample.basis.numbers
        flags = sample.columns.gap_flags
        variables = [] if numbers is None else numbers.variables.tolist()
        categories = layout.variable[layout.kind == Kind.CATEGORY].unique()
        belongs = torch.nn.functional.pad(layout.variable[:, None] == categories, (0, 1), value=True)
        return cls(
            gap_flags=torch.tensor([flags.get(variable, -1) for variable in variables], dtype=torch.int64),
            gap=GAP,
            effects=torch.cat([coef[1:, None] * belongs for coef in additive_coefs], 1),
        )

    def suits(self, trees: Trees) -> bool:
        """Whether it has every feature that the trees split on."""
        return int(trees.feature.max()) < len(self.gap_flags) + self.effects.shape[1]

    def forward(self, rows: RowForms) -> Tensor:
        is_gap = (rows.variables[:, self.gap_flags] > 0) & (self.gap_flags >= 0)
        numbers = rows.inputs[:, : len(self.gap_flags)].masked_fill(is_gap, self.gap)
        return torch.cat([numbers, rows.terms @ self.effects.to(rows.terms.dtype)], 1).float()

    def of_fit(self, fit: int, fits: int) -> np.ndarray:
        """The places of the features that belong to one of the additive fits."""
        numbers = len(self.gap_flags)
        effects = self.effects.shape[1] // fits
        return np.r_[:numbers, numbers + fit * effects : numbers + (fit + 1) * effects]
