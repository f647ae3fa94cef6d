"""JCVMA's rivals as a function, and their result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._averaging.rivals import fit_rules, parse_methods
from .._core.candidates import Candidates
from .._core.folds import FoldSpec
from .._core.inputs import ArrayLike, Levels, check_data
from .._core.options import Options
from .results import RegressionResult


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MethodResult(RegressionResult):
    """One method's linear model, and the weights and candidates behind it, shaped as in `jcvma`.

    >>> equal = jt.baselines.fit_methods(torch.randn(40, 3), torch.randn(40), methods="EWA")["EWA"]
    >>> equal.weights.tolist()
    [0.25, 0.25, 0.25, 0.25]
    """

    weights: Tensor
    """`(..., M)`; all zero for `"sample"`, which uses no candidate."""
    candidates: Tensor
    candidate_coef: Tensor
    candidate_intercept: Tensor


MethodResult.__module__ = "jcvma_torch.baselines"  # the path by which pickles name it


def fit_methods(
    X: ArrayLike,
    y: ArrayLike,
    *,
    methods: str | Sequence[str] = ("JCVMA", "SAIC", "SBIC", "EWA"),
    tau: Levels = 0.5,
    p: int = 1,
    candidates: Candidates = "nested",
    order: str | None = None,
    folds: FoldSpec = 5,
    smoothing: float | str = "auto",
    intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    seed: int | None = 0,
    engine: str = "auto",
    order_on: str = "all",
) -> dict[str, MethodResult]:
    """Each method's model, by name, from one shared set of candidate fits. Other options as in `jcvma`.

    >>> list(jt.baselines.fit_methods(torch.randn(40, 3), torch.randn(40), methods=["JCVMA5", "SBIC"]))
    ['JCVMA5', 'SBIC']

    Args:
        X, y: `(..., n, K)` and `(..., n)`.
        methods: Any of these. The first three use `folds`, or a number of their own as in `"JCVMA10"`.
            `"JCVMA"`: the weights of least cross-validation loss.
            `"MAP"`: the weights of least squared error on the same out-of-fold predictions.
            `"CV"`: the one candidate of least cross-validation loss.
            `"JMA"`: JCVMA with one row in each fold.
            `"JCVMA-bag16"`, `"JCVMA10-bag8"`, `"JMA-bag16"`: these with that number of bags as `bagging`.
            `"SAIC"`, `"SBIC"`: weights in proportion to `exp(-AIC / 2)` or `exp(-BIC / 2)`.
            `"AIC"`, `"BIC"`: the one candidate with the least criterion.
            `"EWA"`: equal weights.
            `"largest"`: the candidate with the most columns.
            `"sample"`: the exact quantile or expectile of `y`.
    """
    parsed, options = parse_methods(methods), Options.among(locals())
    data = check_data(X, y, sample_weight, engine)
    fits: dict[str, dict[str, Any]] = fit_rules(data, options, parsed)
    return {
        name: MethodResult(**fits[name], tau=options.tau, p=options.p, _names=data.names, _labels=data.labels)
        for name in fits
    }
