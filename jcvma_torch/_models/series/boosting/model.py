"""One set of trees for the middle of any series' next steps, and one for the size of its errors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...averaging import location
from ...ensemble.families.boosted import _binned, read_trees
from ...ensemble.trees import Trees
from ...part import Part
from ..observations import Observations
from ..plan import LEADS, Plan
from ..predictors import Steps, recorded_steps
from ..weighing import importance_of
from .features import Features

_LEAST_ROWS = 500  # trees that learn from fewer do not earn their time
_MOST_ROWS = 20_000  # they learn from a sample of this many forecasts; twice as many gained under 1%


class Growth(NamedTuple):
    """Parameters of scikit-learn's boosting."""

    loss: str
    learning_rate: float
    max_iter: int
    max_leaf_nodes: int  # with the most rows; fewer rows get fewer


# The median suits the pinball loss, and holidays and mistyped values do not pull it.
_MIDDLE = Growth("absolute_error", 0.1, 120, 48)
_SPREAD = Growth("squared_error", 0.3, 15, 8)


class Boosted(Part):
    start: float
    trees: Trees

    def forward(self, features: Tensor) -> Tensor:
        """`(N, 1)`"""
        return self.start + self.trees(features).sum(0, dtype=torch.float64)[:, None]


class GlobalTrees(Part):
    features: Features
    middle: Boosted
    spread: Boosted  # of the logarithm of the errors' size
    errors: Tensor  # evenly spaced quantiles of held-out errors, each over its expected size
    horizon: int
    p: int

    def forward(self, observations: Observations, steps: Steps, levels: Sequence[float]) -> Tensor:
        """`(N, T)`, with NaN where the trees have nothing to say.

        That is so outside the leads that they learned, and where a predictor is a gap.
        """
        distance = location(self.errors, None, tuple(levels), self.p)
        found = distance.new_full((len(steps.series), len(levels)), torch.nan)
        is_served = (steps.lead >= 1) & (steps.lead <= self.horizon) & ~steps.X.isnan().any(1)
        for rows in is_served.nonzero()[:, 0].split(_MOST_ROWS):
            features, scale = self.features(observations, steps.at(rows))
            found[rows] = scale.back(self.middle(features) + distance * self.spread(features).exp())
        return found.where(found.isfinite(), torch.nan)


def fit_trees(plan: Plan, observations: Observations, end: int) -> GlobalTrees | None:
    """From the rows up to the position `end`; None if those are too few."""
    steps = _training_steps(plan, observations, end)
    if steps is None:
        return None
    features = Features.of(plan)
    table, scale = features(observations, steps)
    z = scale.to(observations.y_at(steps.series, steps.position)[:, None])[:, 0]
    # Every sixth horizon is held out, to tell when to stop and how large the errors are.
    is_held_out = steps.position // plan.horizon % 6 == 0
    train = z.isfinite() & ~is_held_out
    test = z.isfinite() & is_held_out
    if train.sum() < _LEAST_ROWS / 2 or not test.any():
        return None
    grower = _Grower(table, train, test, plan.seed)

    middle = grower.grow(z, _MIDDLE)
    if middle is None:
        return None
    errors = z - middle(table)[:, 0]
    sizes = errors.abs() + errors[train].abs().mean() / 4 + 1e-9  # a logarithm needs a floor
    spread = grower.grow(sizes.log(), _SPREAD)
    if spread is None:
        return None
    relative = (errors / spread(table)[:, 0].exp())[test]
    shares = (torch.arange(200).to(z) + 0.5) / 200
    return GlobalTrees(
        features=features,
        middle=middle,
        spread=spread,
        errors=relative.quantile(shares),
        horizon=plan.horizon,
        p=plan.p,
    )


def _training_steps(plan: Plan, observations: Observations, end: int) -> Steps | None:
    """Rows up to the end, each with a few origins, drawn at random within a horizon before it."""
    series, position = observations.places()
    series = series[position <= end]
    position = position[position <= end]
    if len(series) < _LEAST_ROWS:
        return None
    # A systematic sample, in which small series count for less, as they do in the loss.
    size = series.bincount(observations.y_at(series, position).abs()) / series.bincount()
    chance = importance_of(size)[series].cumsum(0)
    count = min(LEADS * len(series), _MOST_ROWS)
    random = np.random.default_rng(plan.seed)
    draws = torch.from_numpy((np.arange(count) + random.random(count)) / count)
    rows = torch.searchsorted(chance, draws * chance[-1])
    lead = torch.from_numpy(random.integers(1, plan.horizon + 1, count))
    position = position[rows]
    return recorded_steps(
        observations, plan.predictors, series[rows], position - lead, position, plan.clock(position)
    )


class _Grower:
    """Grows trees by scikit-learn, on features that are binned once."""

    def __init__(self, table: Tensor, train: Tensor, test: Tensor, seed: int) -> None:
        self.values = table.numpy()
        self.bins, self.edges = _binned(self.values)
        self.train = train.numpy()
        self.test = test.numpy()
        self.seed = seed

    def grow(self, target: Tensor, growth: Growth) -> Boosted | None:
        """None, with a warning, if this version of scikit-learn keeps its trees in another way."""
        from sklearn.ensemble import HistGradientBoostingRegressor

        leaves = max(8, growth.max_leaf_nodes * len(target) // _MOST_ROWS)
        model: Any = HistGradientBoostingRegressor(
            **growth._replace(max_leaf_nodes=leaves)._asdict(),
            max_features=0.4,
            early_stopping=True,
            n_iter_no_change=5,
            random_state=self.seed % 2**32,
        )
        y = target.numpy()
        model.fit(self.bins[self.train], y[self.train], X_val=self.bins[self.test], y_val=y[self.test])
        found = read_trees(model, self.values, np.arange(self.bins.shape[1]), self.edges, 1.0)
        return None if found is None else Boosted(start=found[1], trees=Trees.of(found[0]))
