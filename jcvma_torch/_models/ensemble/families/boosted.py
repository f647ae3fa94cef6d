"""Boosted trees that correct the additive fit, grown by scikit-learn: one set for each fold, all averaged."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..member import Fitted, LinearMember
from ..ridge import linear
from ..rows import Rows
from ..sample import Sample
from ..trees import Tree, TreeFeatures, Trees
from .additive import additive_fit, best_additive_transform, robust_weight

# A tree has a leaf for every so many rows, within the two limits. Its time grows with its leaves.
ROWS_FOR_A_LEAF, FEWEST_LEAVES, MOST_LEAVES = 150, 8, 64
# Averaging the folds smooths as a low learning rate would, so a high one saves time at little cost.
LEAST_ROWS_IN_A_LEAF, FEATURES_TRIED, LEARNING_RATE = 10, 0.5, 0.2
# The first fold finds the number of trees for all, by stopping once this many more have not helped.
MOST_TREES, PATIENCE = 160, 10
# The most bins that scikit-learn takes, and the rows that place them.
BINS, BINNED_ROWS = 255, 100_000


class BoostedMember(LinearMember):
    features: TreeFeatures
    trees: Trees

    def forward(self, rows: Rows) -> Tensor:
        correction = self.trees(self.features(rows)).sum(0, dtype=self.coef.dtype)
        return self.transform.back(linear(rows.terms, self.coef) + correction)


def boosted_members(sample: Sample) -> list[Fitted]:
    if not len(sample.layout.kind):
        return []
    transform, turns = best_additive_transform(sample), sample.rotation()
    z, coefs = transform(sample.y), [additive_fit(sample, transform, split).coef for split in turns]
    features, terms = TreeFeatures.of(sample, coefs), sample.rows.terms
    table, edges = _binned(features(sample.rows).numpy(force=True))

    trees, mean_coef, held_out, count = [], torch.zeros_like(coefs[0]), [], None
    for turn, (split, coef) in enumerate(zip(turns, coefs, strict=True)):
        weight = robust_weight(terms, z, coef, split)
        start, own = linear(terms, coef), features.of_fit(turn, len(turns))
        residual, train, test = (each.numpy(force=True) for each in (z - start, split.train, split.test))
        checked = {} if count else {"X_val": table[test][:, own], "y_val": residual[test]}
        model = _regressor(len(train), count, sample.distinct.seed + turn)
        model.fit(table[train][:, own], residual[train], weight.numpy(force=True), **checked)
        count = model.n_iter_

        trees += [_tree(each.nodes, own, edges, 1 / len(turns)) for (each,) in model._predictors]
        mean_coef += coef / len(turns)
        mean_coef[0] += model._baseline_prediction.item() / len(turns)
        held_out.append((split.test, start[split.test] + z.new_tensor(model.predict(table[test][:, own]))))
    member = BoostedMember(
        family="boosted",
        transform=transform,
        middles=(transform.describe("boosted"),),
        coef=mean_coef[None],
        features=features,
        trees=Trees.of(trees),
    )
    return [Fitted(member, transform.back(sample.held_out(iter(held_out))[None]))]


def _binned(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's bin `(n, F)`, and the bins' upper edges `(F, BINS)`, which lie between the rows' values.

    scikit-learn would do this for each fold, and with row weights it takes longer than growing the trees.
    """
    bins, edges = np.empty(table.shape, np.uint8), np.full((table.shape[1], BINS), np.inf)
    for column, own_bins, own_edges in zip(table.T, bins.T, edges, strict=True):
        ordered = np.sort(column[:BINNED_ROWS]).astype(float)
        values = np.unique(ordered)
        below = np.arange(len(values) - 1)
        if len(values) > BINS:
            below = np.intersect1d(
                below, values.searchsorted(ordered[np.arange(1, BINS) * len(ordered) // BINS])
            )
        own_edges[: len(below)] = (values[below] + values[below + 1]) / 2
        own_bins[:] = own_edges.searchsorted(column)
    return bins, edges


def _regressor(rows: int, trees: int | None, seed: int) -> Any:
    from sklearn.ensemble import HistGradientBoostingRegressor

    return HistGradientBoostingRegressor(
        learning_rate=LEARNING_RATE,
        max_iter=trees or MOST_TREES,
        max_leaf_nodes=min(max(rows // ROWS_FOR_A_LEAF, FEWEST_LEAVES), MOST_LEAVES),
        max_depth=20,
        min_samples_leaf=LEAST_ROWS_IN_A_LEAF,
        max_features=FEATURES_TRIED,
        early_stopping=trees is None,
        n_iter_no_change=PATIENCE,
        random_state=seed % 2**32,
    )


def _tree(nodes: np.ndarray, features: np.ndarray, edges: np.ndarray, share: float) -> Tree:
    """From scikit-learn's record of a tree, which stands in depth-first order."""
    is_leaf = nodes["is_leaf"] > 0
    feature = features[nodes["feature_idx"]]
    value = np.where(is_leaf, share * nodes["value"], edges[feature, nodes["num_threshold"].astype(int)])
    jump = np.where(is_leaf, 0, nodes["right"].astype(int) - np.arange(len(nodes)))
    return Tree(feature, value, jump, nodes["depth"].max())
