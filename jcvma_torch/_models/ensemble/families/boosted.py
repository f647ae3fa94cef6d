"""Boosted trees that correct the additive fit, grown by scikit-learn: one set for each fold, all averaged."""

from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._core.errors import warn
from ..member import Fitted, LinearMember
from ..ridge import linear
from ..rows import RowForms
from ..sample import Sample, Split
from ..targets import common_patterns
from ..trees import Tree, TreeFeatures, Trees
from .additive import additive_starts, robust_weight

# A tree has a leaf for every so many rows, within the two limits. Its time grows with its leaves.
ROWS_FOR_A_LEAF, FEWEST_LEAVES, MOST_LEAVES = 150, 8, 64
# Averaging the folds smooths as a low learning rate would, so a high one saves time at little cost.
LEAST_ROWS_IN_A_LEAF, FEATURES_TRIED, LEARNING_RATE = 10, 0.5, 0.2
# The first fold finds the number of trees for all, by stopping once this many more have not helped.
MOST_TREES, PATIENCE = 160, 10
# The most bins that scikit-learn takes, and the rows that place them.
BINS, BINNED_ROWS = 255, 100_000
# Trees that were read are checked on this many rows, to this share of their leaves, which are float32.
CHECKED_ROWS, LEAF_ROUNDING = 32, 1e-5


class BoostedMember(LinearMember):
    features: TreeFeatures
    trees: Trees

    def is_whole(self) -> bool:
        return self.features.suits(self.trees)

    def forward(self, rows: RowForms) -> Tensor:
        correction = self.trees(self.features(rows)).to(self.coef.dtype).sum(0)
        return self.transform.back(linear(rows.terms, self.coef) + correction)


class JointBoostedMember(LinearMember):
    """Each target's additive fit, corrected by trees for the C patterns that the targets' errors share."""

    features: Sequence[TreeFeatures]
    trees: Sequence[Trees]
    patterns: Tensor  # (targets, C)

    def forward(self, rows: RowForms) -> Tensor:
        corrections = [
            trees(features(rows)).to(self.coef.dtype).sum(0)
            for features, trees in zip(self.features, self.trees, strict=True)
        ]
        return self.transform.back(linear(rows.terms, self.coef) + self.patterns @ torch.stack(corrections))


class _Correction(NamedTuple):
    """Trees for what the folds' additive fits leave of one response."""

    features: TreeFeatures
    trees: Trees
    constant: float
    held_out: Tensor  # (tested rows,)


def boosted_members(samples: Sequence[Sample]) -> list[Fitted]:
    first = samples[0]
    if not len(first.layout.kind):
        return []
    turns = first.rotation()
    transform, z, coefs = additive_starts(samples, turns)
    terms = first.rows.terms
    patterns = common_patterns(z - linear(terms, coefs.mean(0)))
    corrections = [_correction(first, turns, pattern @ z, pattern @ coefs) for pattern in patterns.T]
    found = [each for each in corrections if each is not None]
    if not found or len(found) < len(corrections):
        return []

    coef = coefs.mean(0)
    coef[:, 0] += patterns @ z.new_tensor([each.constant for each in found])
    starts = ((split.test, linear(terms[split.test], own)) for split, own in zip(turns, coefs, strict=True))
    held_out = first.held_out(starts) + patterns @ torch.stack([each.held_out for each in found])
    shared: dict[str, Any] = {
        "family": "boosted",
        "transform": transform,
        "middles": (transform.describe("boosted"),),
    }
    if len(samples) == 1:
        member = BoostedMember(**shared, coef=coef, features=found[0].features, trees=found[0].trees)
        return [Fitted(member, transform.back(held_out))]
    joint_member = JointBoostedMember(
        **shared,
        coef=coef[None],
        features=[each.features for each in found],
        trees=[each.trees for each in found],
        patterns=patterns,
    )
    return [Fitted(joint_member, transform.back(held_out[None]))]


def _correction(sample: Sample, turns: list[Split], z: Tensor, coefs: Tensor) -> _Correction | None:
    """For a response `z` and its additive fit in each turn. None if scikit-learn's trees cannot be read."""
    features = TreeFeatures.of(sample, coefs.unbind())
    values = features(sample.rows).numpy(force=True)
    table, edges = _binned(values)

    trees, constants, held_out = [], [], []
    count = None
    for turn, (split, coef) in enumerate(zip(turns, coefs, strict=True)):
        weight = robust_weight(sample.rows.terms, z, coef, split).numpy(force=True)
        residual = (z - linear(sample.rows.terms, coef)).numpy(force=True)
        train = split.train.numpy(force=True)
        test = split.test.numpy(force=True)
        own = features.of_fit(turn, len(turns))
        checked = {} if count else {"X_val": table[test][:, own], "y_val": residual[test]}
        model = _regressor(len(train), count, sample.distinct.seed + turn)
        model.fit(table[train][:, own], residual[train], weight, **checked)
        count = model.n_iter_

        if (read := read_trees(model, values, own, edges, 1 / len(turns))) is None:
            return None
        trees += read[0]
        constants.append(read[1])
        held_out.append((split.test, z.new_tensor(model.predict(table[test][:, own]))))
    return _Correction(features, Trees.of(trees), sum(constants), sample.held_out(iter(held_out)))


def read_trees(
    model: Any, values: np.ndarray, features: np.ndarray, edges: np.ndarray, share: float
) -> tuple[list[Tree], float] | None:
    """A model's trees and its constant, times `share`. It was fitted to the bins of `values[:, features]`.

    scikit-learn keeps them private, so they are checked against its own predictions of a few rows. If they
    cannot be read, or differ, this warns and gives None.
    """
    some = values[:CHECKED_ROWS]
    bins = np.column_stack([edges[feature].searchsorted(some[:, feature]) for feature in features])
    expected = share * model.predict(bins)
    with suppress(Exception):  # a private layout can change in any way
        trees = [_tree(each.nodes, features, edges, share) for (each,) in model._predictors]
        constant = share * model._baseline_prediction.item()
        leaves = Trees.of(trees)(torch.tensor(some)).numpy(force=True)
        if np.allclose(constant + leaves.sum(0), expected, atol=LEAF_ROUNDING * np.abs(leaves).sum(0).max()):
            return trees, constant
    warn(
        f"the boosted trees of scikit-learn {version('scikit-learn')} cannot be read, so they are left out: "
        "upgrade jcvma_torch, or install an earlier scikit-learn",
        RuntimeWarning,
    )
    return None


def _binned(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's bin `(n, F)`, and the bins' upper edges `(F, BINS)`, which lie between the rows' values.

    scikit-learn would do this for each fold, and with row weights it takes longer than growing the trees.
    """
    bins = np.empty(table.shape, np.uint8)
    edges = np.full((table.shape[1], BINS), np.inf)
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
