"""Extremely randomised trees (Geurts, Ernst and Wehenkel, 2006), grown by scikit-learn.

Each tree is grown until a leaf holds about one row, so the trees' forecasts are a sample of the targets of
similar rows. Its quantiles or expectiles forecast each level directly (Meinshausen, 2006), which suits a
target that has several humps or many ties. Each fold grows its share of the trees, and all are kept.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..member import Fitted, Member
from ..rows import RowForms
from ..sample import Sample, Split
from ..targets import common_patterns
from ..trees import Tree, TreeFeatures, Trees
from .additive import additive_starts

# More trees hardly help, and fewer are grown if they would pass this many rows in all, or the model would
# take too much room. A tree on more rows than the third number takes a random part of them.
MOST_TREES, ROWS_IN_ALL, ROWS_FOR_A_TREE = 100, 1_200_000, 30_000
# On fewer rows than this, half as many trees forecast as well, and a tree's time is mostly overhead.
FEW_ROWS = 1_000
# A split is the best of one random threshold in each of this share of the features, and at most so many.
FEATURES_TRIED, MOST_TRIED = 0.6, 16
# A tree is seldom deeper by itself, and a forecast takes a step for each level.
MAX_DEPTH = 32
# Newton's method finds a sample's expectile in a few steps.
EXPECTILE_STEPS = 6


class ForestMember(Member):
    tau: tuple[float, ...]
    p: int
    steps: int
    features: TreeFeatures
    trees: Trees
    targets: Tensor | None = (
        None  # (D, training rows), if there are several: a leaf then holds a row's number
    )

    def is_whole(self) -> bool:
        return self.features.suits(self.trees)

    def forward(self, rows: RowForms) -> Tensor:
        return self.outputs(self.trees(self.features(rows)).to(self.features.effects.dtype))

    def outputs(self, leaves: Tensor) -> Tensor:
        """From the trees' forecasts `(N, n)`, on the transform's scale."""
        if self.targets is not None:
            leaves = self.targets[:, leaves.long()].transpose(0, 1)
        ordered = leaves.sort(0).values
        median = _quantiles(ordered, (0.5,))
        targets = self.transform.back(ordered)
        at_levels = (
            _quantiles(targets, self.tau) if self.p == 1 else _expectiles(targets, self.tau, self.steps)
        )
        middles = self.transform.back(torch.cat([ordered.mean(0, keepdim=True), median]))
        return torch.cat([at_levels, middles, (ordered - median).abs().mean(0, keepdim=True)])


def _quantiles(ordered: Tensor, levels: tuple[float, ...]) -> Tensor:
    """The k-th of N values stands at k / (N + 1), so that few trees cover as many outcomes as many do."""
    count = len(ordered)
    places = [min(max(level * (count + 1) - 1, 0), count - 1) for level in levels]
    return torch.stack([ordered[int(at)].lerp(ordered[min(int(at) + 1, count - 1)], at % 1) for at in places])


def _expectiles(values: Tensor, levels: tuple[float, ...], steps: int) -> Tensor:
    found = []
    for level in levels:
        expectile = values.mean(0)
        for _ in range(steps):
            cost = torch.full_like(values, level).where(values > expectile, 1 - level)
            expectile = (cost * values).sum(0) / cost.sum(0)
        found.append(expectile)
    return torch.stack(found)


def forest_members(samples: Sequence[Sample]) -> list[Fitted]:
    """The trees of several targets are grown on the patterns that they share, if there are any."""
    first = samples[0]
    if not len(first.layout.kind):
        return []
    turns = first.rotation()
    transform, z, coefs = additive_starts(samples, turns)
    patterns = common_patterns(z).T
    if not len(patterns):
        return []
    features = TreeFeatures.of(first, (patterns @ coefs).flatten(0, 1).unbind())
    table = features(first.rows).numpy(force=True)
    responses = (patterns @ z).T.numpy(force=True)
    random = np.random.default_rng(first.distinct.seed)

    trees, leaves = [], []
    for turn, split in enumerate(turns):
        own = features.of_fit(turn, len(turns))
        X = table[:, own]
        tested = X[split.test.numpy(force=True)]
        forecasts = []
        for seed in random.integers(2**31, size=_trees_in_a_turn(len(first.y), turns)):
            grown, rows = _grow(X, responses, split, seed, random)
            tree = _tree(grown.tree_, own)
            if len(samples) > 1:  # a leaf names one of its rows, which has all targets
                tree.value[grown.apply(X[rows], check_input=False)] = rows
            trees.append(tree)
            forecasts.append(tree.value[grown.apply(tested, check_input=False)])
        leaves.append(z.new_tensor(np.stack(forecasts)))

    name = transform.describe("forest")
    member = ForestMember(
        family="forest",
        transform=transform,
        levelled=(f"{name}, at its own level",),
        middles=(f"mean of the {name}", f"median of the {name}"),
        has_spread=True,
        tau=first.levels,
        p=first.options.p,
        steps=EXPECTILE_STEPS,
        features=features,
        trees=Trees.of(trees),
        targets=None if len(samples) == 1 else z.float().double(),
    )
    outputs = ((split.test, member.outputs(own)) for split, own in zip(turns, leaves, strict=True))
    return [Fitted(member, first.held_out(outputs))]


def _trees_in_a_turn(rows: int, turns: list[Split]) -> int:
    most = MOST_TREES // 2 if rows < FEW_ROWS else MOST_TREES
    rows_for_a_tree = min(len(turns[0].train), ROWS_FOR_A_TREE)
    return math.ceil(min(most, ROWS_IN_ALL // rows_for_a_tree) / len(turns))


def _grow(
    X: np.ndarray, responses: np.ndarray, split: Split, seed: int, random: np.random.Generator
) -> tuple[Any, np.ndarray]:
    """One tree, and the rows that it was grown on."""
    from sklearn import config_context
    from sklearn.tree import ExtraTreeRegressor

    some = random.permutation(len(split.train))[:ROWS_FOR_A_TREE]
    rows = split.train.numpy(force=True)[some]
    weight = split.weight.numpy(force=True)[some]
    is_weighted = weight.min() < weight.max()  # checking weights takes as long as growing a small tree
    tried = min(max(round(FEATURES_TRIED * X.shape[1]), 1), MOST_TRIED)
    tree = ExtraTreeRegressor(max_features=tried, max_depth=MAX_DEPTH, random_state=seed)
    with config_context(skip_parameter_validation=True):  # and so does this
        tree.fit(X[rows], responses[rows], weight if is_weighted else None, check_input=False)
    return tree, rows


def _tree(nodes: Any, features: np.ndarray) -> Tree:
    """From scikit-learn's record of a tree, which stands in depth-first order."""
    is_leaf = nodes.children_right < 0
    jump = np.where(is_leaf, 0, nodes.children_right - np.arange(nodes.node_count))
    value = np.where(is_leaf, nodes.value[:, 0, 0], nodes.threshold)
    return Tree(features[nodes.feature.clip(min=0)], value, jump, nodes.max_depth)
