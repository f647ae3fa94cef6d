"""The public functions: check the inputs once, then run the pipeline.

`...` stands for any leading batch axes, which broadcast. Inputs may be tensors, arrays or data frames.
Results are tensors on the inputs' device, in their floating dtype, and carry gradients to `X`, `y` and
`sample_weight`. If `tau` is a sequence, every result gains an axis of levels after the batch axes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._averaging.choice import fit_chosen, without_dead_dimensions
from .._averaging.pipeline import fit_candidates, fit_weights
from .._core.candidates import Candidates
from .._core.dependence import warn_of_dependent_rows
from .._core.folds import Folds, FoldSpec, make_folds
from .._core.inputs import ArrayLike, Data, Levels, check_data
from .._core.labels import warn_of_shuffled_rows
from .._core.options import Constraints, Options, WeightsOptions
from .calls import Fields, Given, fit_beside_offset, through_transforms, uncompiled, with_offset
from .calls import outside_graphs as outside_graphs
from .results import CandidatesResult, JCVMAResult, RegressionResult

Result = TypeVar("Result")


def _check_independence(data: Data, folds: Folds, fields: Fields, has_levels: bool) -> None:
    """Look at the first sample's held-out errors, as their mean over the levels."""

    def first(values: Tensor, axes: int = 1) -> np.ndarray:
        own = values[(0,) * (values.ndim - axes)]
        return own.cpu().double().numpy(force=True)

    y = first(data.y)
    forecasts = first(fields["oof"], 2 + has_levels) @ first(fields["weights"], 1 + has_levels)[..., None]
    errors = y - forecasts.reshape(-1, len(y)).mean(0)
    fold = first(folds.label)
    if folds.rows is not None:
        tests = fold
        fold = np.zeros_like(y)
        fold[folds.rows.cpu().numpy()] = tests
    counted = (first(data.weight) > 0) & ~np.isnan(errors)
    warn_of_dependent_rows(y[counted], errors[counted], fold[counted])


def _validate(data: Data, options: Options, averaged: bool) -> Fields:
    folds = make_folds(options.folds, options.seed, data)
    fields = fit_chosen(data, options, folds, averaged=averaged)
    # A training loop is spared the check, and so is a device, which would have to wait for it.
    if averaged and not fields["weights"].requires_grad and data.engine != "tensor":
        _check_independence(data, folds, fields, isinstance(options.tau, tuple))
    return fields


@uncompiled
def cross_validate(
    X: ArrayLike,
    y: ArrayLike,
    sample_weight: ArrayLike | None,
    options: Options,
    kind: Callable[..., Result],
    offset: ArrayLike | None = None,
) -> Result:
    """A `CandidatesResult`, or with the weights and the average a `JCVMAResult`."""
    warn_of_shuffled_rows(X=X, folds=options.folds)
    fit = partial(fit_beside_offset, partial(_validate, averaged=kind is not CandidatesResult))
    fields = through_transforms(fit, with_offset(X, y, sample_weight, offset, options), options)
    if offset is not None:
        fields["_has_offset"] = True
    return kind(**fields, tau=options.tau, p=options.p)


@uncompiled
def jcvma(
    X: ArrayLike,
    y: ArrayLike,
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
    *,
    order_on: str = "all",
    bagging: int = 0,
    constraints: Constraints | None = None,
    penalty: ArrayLike | None = None,
    l1: ArrayLike | None = None,
    always: Any = None,
    offset: ArrayLike | None = None,
) -> JCVMAResult:
    """Average candidate regressions with the simplex weights that minimise the cross-validation loss.

    >>> X = torch.randn(100, 3)
    >>> fit = jt.jcvma(X, X[:, 0] + torch.randn(100), tau=[0.1, 0.9])
    >>> fit.weights.shape, fit.predict(X[:5]).shape  # (T, M) and (T, n_new)
    (torch.Size([2, 4]), torch.Size([2, 5]))

    Args:
        X: `(..., n, K)`, without a column for the intercept.
        y: `(..., n)`.
        tau: The cost of under-prediction, against `1 - tau` for over-prediction; or a sequence of levels.
        p: 1 for quantile regression, 2 for expectile regression.
        candidates: `"nested"` (no column, then one more at a time), `"subsets"`, a bool mask `(..., M, K)`,
            or a list of lists of column numbers. For many columns: `"components"`, `"ridge"`, `"lasso"`, or
            `"auto"` for all three. These four have no gradients.
        order: Nest the columns of each batch item by `"correlation"` or `"pvalue"`, not as they stand.
        folds: The number of random folds (`n` is leave-one-out), labels `(..., n)`, `(train, test)` pairs,
            or for rows in time order a `BlockedFolds`.
        smoothing: `"auto"`, or a bandwidth in the units of `y`; 0 gives the paper's exact estimator.
        intercept: Whether every candidate has one.
        sample_weight: Non-negative `(..., n)`. A weight of 2 counts a row twice; at 0 it may hold NaN.
        seed: Fixes the random folds and bags, which all batch items share. None takes torch's generator.
        engine: `"compiled"` (CPU), `"tensor"` (any device), or `"auto"` to choose by device.
        order_on: The rows that set the `order`: `"all"` as in the paper, or `"train"` for each fold's own, so
            that the criterion does not flatter columns that fit the held-out rows by chance.
        bagging: Take the mean of the weights over this many draws of row weights, such as 16, which makes
            them less noisy. 0 gives the paper's weights.
        constraints: A function from a cvxpy variable of the `M` weights to linear constraints on it, such as
            `lambda w: [w <= 0.5, w[0] >= 0.1]`.
        penalty: Adds `sum(penalty * coef**2) / 2` to each fit's summed loss; the intercept is free. A number,
            or a tensor that broadcasts to `(..., M, K)`. It has a gradient.
        l1: Likewise adds `sum(l1 * abs(coef))`: the lasso, or with a `penalty` the elastic net.
        always: Columns, by number or by name, that every candidate holds, without any penalty.
        offset: A known part of the prediction, `(..., n)`, or for each level `(..., T, n)`.
    """
    return cross_validate(X, y, sample_weight, Options.among(locals()), JCVMAResult, offset)


def _for_one_candidate(penalty: float | Tensor | None) -> float | Tensor | None:
    return penalty[..., None, :] if isinstance(penalty, Tensor) and penalty.ndim > 1 else penalty


def _regress(data: Data, options: Options) -> Fields:
    mask = torch.ones(1, data.X.shape[-1], dtype=torch.bool, device=data.X.device)
    fields = fit_candidates(data, options, without_dead_dimensions(mask, data, options), None, averaged=False)
    return {
        "coef": fields["candidate_coef"][..., 0, :],
        "intercept": fields["candidate_intercept"][..., 0],
        "converged": fields["converged"],
    }


@uncompiled
def regress(
    X: ArrayLike,
    y: ArrayLike,
    tau: Levels = 0.5,
    p: int = 1,
    smoothing: float | str = "auto",
    *,
    intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    engine: str = "auto",
    penalty: ArrayLike | None = None,
    l1: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> RegressionResult:
    """One quantile or expectile regression on all columns, for each batch item.

    `X` is `(..., n, K)` and `y` is `(..., n)`. Options as in `jcvma`; penalties broadcast to `(..., K)`.

    >>> jt.regress([[0.0], [1.0], [2.0], [3.0]], [1.0, 3.0, 5.0, 7.0], tau=0.9).coef.tolist()
    [2.0]
    """
    options = Options.among(locals())
    options = replace(options, penalty=_for_one_candidate(options.penalty), l1=_for_one_candidate(options.l1))
    fit = partial(fit_beside_offset, _regress)
    fields = through_transforms(fit, with_offset(X, y, sample_weight, offset, options), options)
    return RegressionResult(**fields, tau=options.tau, p=options.p, _has_offset=offset is not None)


def _weigh(given: Given, options: WeightsOptions) -> Fields:
    data = check_data(given.X, given.y, given.sample_weight, options.engine, "predictions", gaps=True)
    if data.X.shape[-1] == 0:
        raise ValueError(f"predictions must have at least one column, got shape {tuple(data.X.shape)}")
    return fit_weights(data, options, options.per_level)


@uncompiled
def weigh(
    predictions: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, options: WeightsOptions
) -> Tensor:
    given = Given(
        predictions, y, sample_weight, has_levels=options.per_level and isinstance(options.tau, tuple)
    )
    return through_transforms(_weigh, given, options)["weights"]


@uncompiled
def simplex_weights(
    predictions: ArrayLike,
    y: ArrayLike,
    tau: Levels = 0.5,
    p: int = 1,
    *,
    sample_weight: ArrayLike | None = None,
    engine: str = "auto",
    bagging: int = 0,
    seed: int | None = 0,
    constraints: Constraints | None = None,
    per_level: bool = False,
) -> Tensor:
    """The weights `(..., M)` on the simplex that give any models' predictions `(..., n, M)` the least loss.

    Options as in `jcvma`. `engine="diffcp"` uses the stock back end of cvxpylayers, for cross-checks.
    With `per_level`, each of the `T` levels in `tau` has predictions of its own, `(..., T, n, M)`. In rows
    whose `sample_weight` is 0, the predictions and `y` may be NaN.

    >>> jt.simplex_weights([[0.0, 4.0], [1.0, 5.0]], [1.0, 2.0]).tolist()  # one model is 1 low, one 3 high
    [0.75, 0.25]
    """
    return weigh(predictions, y, sample_weight, WeightsOptions.among(locals()))
