"""The linear average on features that were learned from some of the rows, and not from the others."""

from typing import Any

import torch
from torch import Tensor

from .._averaging.choice import fit_chosen
from .._averaging.pipeline import fit_weights
from .._core.candidates import average
from .._core.inputs import check_data
from .._core.loss import mean_loss
from .._core.options import Options
from .functions import outside_graphs, regress
from .results import JCVMAResult


@outside_graphs
def fit_with_held_out(training: tuple[Any, ...], held_out: tuple[Any, ...], options: Options) -> JCVMAResult:
    """Take the candidates' slopes from the training rows, and their intercepts and weights from the others.

    Each set of rows is `(features, y, sample_weight)`. The result's `oof` predicts the held-out rows.
    """
    data, held = (
        check_data(X, y, weight, options.engine, "features") for X, y, weight in (training, held_out)
    )
    if held.X.shape[-1] != data.X.shape[-1]:
        raise ValueError(f"the held-out rows must have {data.X.shape[-1]} features, got {held.X.shape[-1]}")
    fields: dict[str, Any] = fit_chosen(data, options, None, averaged=False)
    for of_training_rows in ("oof", "candidate_cv_loss"):
        fields.pop(of_training_rows, None)
    coef, intercept = fields["candidate_coef"], fields["candidate_intercept"]
    rows, y, weight = (data.result(each.double()) for each in (held.X, held.y, held.weight))

    slopes_alone = rows @ coef.mT  # (...[, T], n, M)
    if options.intercept:
        intercept = _shifts(slopes_alone, y, weight, options)
    oof = slopes_alone + intercept[..., None, :]
    weighed = fit_weights(check_data(oof, y, weight, options.engine, "predictions"), options, per_level=True)
    weights = weighed["weights"]
    if options.intercept:  # the average errs less than its parts, so their shifts are too wide for it
        correction = _shifts(oof @ weights[..., None], y, weight, options)
        oof, intercept = oof + correction[..., None], intercept + correction

    if isinstance(options.tau, tuple):
        y, weight = y[..., None, :], weight[..., None, :]
    fields |= {"candidate_intercept": intercept, "converged": fields["converged"] & weighed["converged"]}
    return JCVMAResult(
        **fields,
        oof=oof,
        weights=weights,
        coef=average(weights, coef),
        intercept=(weights * intercept).sum(-1),
        candidate_cv_loss=mean_loss(oof, y, weight, options.tau, options.p),
        cv_loss=mean_loss(oof @ weights[..., None], y, weight, options.tau, options.p)[..., 0],
        tau=options.tau,
        p=options.p,
    )


def _shifts(predictions: Tensor, y: Tensor, weight: Tensor, options: Options) -> Tensor:
    """`(...[, T], M)`: how far predictions `(...[, T], n, M)` must move to lie at their level of `y`."""

    def shift(at_level: Tensor, tau: float) -> Tensor:
        residuals, no_columns = y[..., None, :] - at_level.mT, y.new_empty(y.shape[-1], 0)
        return regress(
            no_columns,
            residuals,
            tau,
            options.p,
            0,
            sample_weight=weight[..., None, :],
            engine=options.engine,
        ).intercept

    if not isinstance(options.tau, tuple):
        return shift(predictions, options.tau)
    return torch.stack([shift(*each) for each in zip(predictions.unbind(-3), options.tau, strict=True)], -2)
