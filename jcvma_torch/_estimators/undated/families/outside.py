"""Any scikit-learn regressor as a member. It sees the standardised numbers and a column for each category."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from torch import Tensor

from ..basis import Rows
from ..member import Member
from ..sample import Sample, Split


@dataclass(frozen=True, eq=False)
class Outside(Member):
    """`coef` is zeros, one for each term that the regressors see."""

    regressors: list[Any] = field(default_factory=list)  # one for each level, or one for the middle

    def predict(self, rows: Rows, centres: Rows) -> Tensor:
        if not self.regressors:
            raise ValueError(f"the member {self.family} is not in the model file: only a pickle can hold it")
        X = rows.terms[:, : len(self.coef)].double().numpy()
        found = np.array(
            [np.ravel(each.predict(X)) if len(X) else [] for each in self.regressors], dtype=float
        )
        if not np.isfinite(found).all():
            raise ValueError(f"the member {self.family} predicted NaN or infinity")
        found = found.clip(self.transform.low, self.transform.high)
        return torch.from_numpy(found[:, None] if self.labels else found[0])

    def entry(self) -> dict[str, Any]:
        return super().entry() | {"outside": True}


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


def outside(sample: Sample, regressor: Any, name: str) -> list[tuple[Member, Tensor]]:
    (prefix, last), width = _last_step(regressor), sample.basis.plain
    by_level = [
        _level_parameters(last, tau, sample.options.p) for tau in np.ravel(sample.options.tau).tolist()
    ]
    labels = ["at its own level"] if by_level[0] else []

    def fit(_: int, split: Split) -> tuple[Member, Tensor]:
        rows, weights = split.train, {f"{prefix}sample_weight": split.weight.numpy()}
        if (split.weight == split.weight.round()).all():  # not every regressor takes weights
            rows, weights = rows.repeat_interleave(split.weight.long()), {}
        X, y = sample.rows.terms[rows, :width].double().numpy(), sample.y[rows].numpy()
        fitted = [
            clone(regressor).set_params(**{prefix + key: each[key] for key in each}).fit(X, y, **weights)
            for each in (by_level if labels else [{}])
        ]
        member = Outside(
            name, sample.transforms[0], sample.y.new_zeros(width), labels=labels, regressors=fitted
        )
        return member, member.predict(sample.rows.at(split.test), sample.rows)

    return [sample.cross_fit(fit)]
