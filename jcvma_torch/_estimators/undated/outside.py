"""Any scikit-learn regressor as a member.

It sees the table's columns in their order: each number standardised, and in a category's place a column for
each of its values. Flags for gaps and calendar terms follow.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from sklearn import config_context
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from torch import Tensor

from ..._models.ensemble.families import Family
from ..._models.ensemble.member import Fitted, Member
from ..._models.ensemble.rows import RowForms
from ..._models.ensemble.sample import Sample, Split


class OutsideMember(Member):
    design: Tensor  # which of the terms, the block's features and a column of zeros the regressors see

    @cached_property
    def regressors(self) -> list[Any]:
        """One for each level, or one for the middle. They are code, so the state does not hold them."""
        return []

    def inputs(self, rows: RowForms) -> np.ndarray:
        zeros = rows.terms.new_zeros(len(rows.terms), 1)
        return torch.cat([rows.terms, rows.block, zeros], 1)[:, self.design].double().numpy()

    def forward(self, rows: RowForms) -> Tensor:
        if not self.regressors:
            raise ValueError(f"the member {self.family} is not in the model file: only a pickle can hold it")
        X = self.inputs(rows)
        found = np.array(
            [np.ravel(each.predict(X)) if len(X) else [] for each in self.regressors], dtype=float
        )
        if not np.isfinite(found).all():
            raise ValueError(f"the member {self.family} predicted NaN or infinity")
        return torch.from_numpy(found.clip(self.transform.low, self.transform.high))


def outside_family(regressor: Any, name: str) -> Family:
    return Family(partial(_fit, regressor=regressor, name=name), "columns", name, is_named=True)


def _last_step(regressor: Any) -> tuple[str, Any]:
    """The regressor that ends any pipelines, and the prefix of its parameters."""
    if not isinstance(regressor, Pipeline):
        return "", regressor
    prefix, last = _last_step(regressor[-1])
    return f"{regressor.steps[-1][0]}__{prefix}", last


def name_of(regressor: Any) -> str:
    return type(_last_step(regressor)[1]).__name__


def _level_parameters(regressor: Any, tau: float, p: int) -> dict[str, Any]:
    """What makes a regressor aim at this level, by the names of its parameters; empty if nothing does."""
    names = set(regressor.get_params(deep=False))
    ways: list[tuple[set[str], dict[str, Any]]] = [
        ({"quantile", "loss"}, {"loss": "quantile", "quantile": tau}),  # HistGradientBoostingRegressor
        ({"quantile", "solver"}, {"quantile": tau}),  # QuantileRegressor
        ({"alpha", "loss", "n_estimators"}, {"loss": "quantile", "alpha": tau}),  # GradientBoostingRegressor
        ({"objective", "num_leaves"}, {"objective": "quantile", "alpha": tau}),  # LightGBM
    ]
    ways = [({"tau", "p"}, {"tau": tau, "p": p}), *(ways if p == 1 else [])]
    return next((parameters for marks, parameters in ways if marks <= names), {})


def _design(sample: Sample) -> Tensor:
    """A constant number keeps its place, as zeros, since a regressor's options may name columns by place."""
    own_terms = sample.layout.variable[: sample.layout.plain].tolist()
    in_block = [] if sample.block is None else sample.block.columns.tolist()
    places: dict[int, list[int]] = {}
    for place, variable in enumerate(own_terms):
        places.setdefault(variable, []).append(place)
    for place, variable in enumerate(in_block, sample.rows.terms.shape[1]):
        places.setdefault(variable, [place])
    zeros = [sample.rows.terms.shape[1] + sample.rows.block.shape[1]]
    return torch.tensor(
        [place for each in range(len(sample.columns.is_number)) for place in places.get(each, zeros)]
    )


def _fit(samples: Sequence[Sample], regressor: Any, name: str) -> list[Fitted]:
    (sample,) = samples  # an estimator has one target
    prefix, last = _last_step(regressor)
    design = _design(sample)
    by_level = [_level_parameters(last, tau, sample.options.p) for tau in sample.levels]
    labels: dict[str, Any] = (
        {"levelled": (f"{name}, at its own level",)} if by_level[0] else {"middles": (name,)}
    )

    def fit(split: Split) -> tuple[OutsideMember, Tensor]:
        rows = split.train
        weights = {f"{prefix}sample_weight": split.weight.numpy()}
        if (split.weight == split.weight.round()).all():  # not every regressor takes weights
            rows = rows.repeat_interleave(split.weight.long())
            weights = {}
        member = OutsideMember(family=name, transform=sample.transforms[0], design=design, **labels)
        X = member.inputs(sample.rows.at(rows))
        y = sample.y[rows].numpy()
        with config_context(enable_metadata_routing=False):  # the weights name their step themselves
            for parameters in by_level if by_level[0] else [{}]:
                aimed = clone(regressor).set_params(**{prefix + key: parameters[key] for key in parameters})
                member.regressors.append(aimed.fit(X, y, **weights))
        return member, member(sample.rows.at(split.test))

    return [Fitted(*sample.cross_fit(fit))]
