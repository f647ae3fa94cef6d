"""Several targets share one ensemble, unless one of them does clearly better with an ensemble of its own."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._core.inputs import Data
from .fitting import FittedEnsemble

# Sharing takes about as long as two separate fits, one of which is the check.
FEWEST_SHARING = 3
# A target leaves if its own ensemble has this share less loss. Smaller differences are mostly chance.
GAIN_OF_LEAVING = 0.04
# What a target's errors still hold is looked for by a few small trees, in so many rows and features.
PROBE_TREES, PROBE_LEAVES, PROBE_ROWS, PROBE_FEATURES = 12, 8, 4_000, 100
# It is fitted alone only if they explain this share of the errors' variance. Of noise they explain none.
LEAST_PROMISE = 0.02

# Fits the data, whose `y` holds the targets of these numbers.
FitTargets = Callable[[Data, Sequence[int]], FittedEnsemble]


def fit_sharing(data: Data, fit: FitTargets) -> list[tuple[list[int], FittedEnsemble]]:
    """Each fit with its targets. A target that is in two takes its forecasts from the later one.

    The data have targets `(D, n)`, and weights `(n,)` or `(D, n)`. Only targets with equal weights can share.
    """
    weights = data.weight.expand(data.y.shape)

    def fit_some(targets: Sequence[int]) -> FittedEnsemble:
        found = fit(replace(data, y=data.y[list(targets)], weight=weights[targets[0]]), targets)
        return found._replace(details=None)  # which would hold all its candidates' forecasts

    fits = []
    for targets in _with_equal_weights(weights):
        if len(targets) < FEWEST_SHARING:
            fits += [([target], fit_some([target])) for target in targets]
            continue
        shared = fit_some(targets)
        alone = _better_alone(data, targets, shared, fit_some)
        if len(alone) < len(targets):
            fits.append((targets, shared))
        fits += [([target], own) for target, own in alone.items()]
    return fits


def _with_equal_weights(weights: Tensor) -> list[list[int]]:
    groups: list[list[int]] = []
    for target, own in enumerate(weights):
        group = next((each for each in groups if torch.equal(weights[each[0]], own)), None)
        if group is None:
            groups.append([target])
        else:
            group.append(target)
    return groups


def _better_alone(
    data: Data,
    targets: Sequence[int],
    shared: FittedEnsemble,
    fit_some: Callable[[Sequence[int]], FittedEnsemble],
) -> dict[int, FittedEnsemble]:
    """Targets are fitted alone, the most promising first, until one gains too little by it."""
    promise = _promise(data.X, data.y[list(targets)], shared)
    found = {}
    for place in np.argsort(-promise, kind="stable").tolist():
        if promise[place] < LEAST_PROMISE:
            break
        own = fit_some([targets[place]])
        ratio = (own.validations[0].loss / shared.validations[place].loss).nan_to_num(1).mean()
        if ratio > 1 - GAIN_OF_LEAVING:
            break
        found[targets[place]] = own
    return found


def _promise(X: Tensor, y: Tensor, shared: FittedEnsemble) -> np.ndarray:
    """For each target, the share of its held-out errors' variance that a few trees explain on other rows."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    findings = shared.findings
    rows = findings.shuffled[findings.fold[findings.shuffled] >= 0][:PROBE_ROWS]
    forms = shared.ensemble.expand(X[rows].double())
    features = torch.cat([forms.inputs, forms.components], 1)[:, :PROBE_FEATURES].numpy(force=True)
    train = slice(2 * len(rows) // 3)
    test = slice(train.stop, None)
    promise = np.zeros(len(y))
    for target, validation in enumerate(shared.validations):
        errors = (y[target, rows] - validation.forecasts[:, rows].mean(0)).numpy(force=True)
        if not features.size or not errors[test].var() > 0:
            continue
        trees = HistGradientBoostingRegressor(
            learning_rate=0.3, max_iter=PROBE_TREES, max_leaf_nodes=PROBE_LEAVES, max_bins=32, random_state=0
        )
        promise[target] = trees.fit(features[train], errors[train]).score(features[test], errors[test])
    return promise
