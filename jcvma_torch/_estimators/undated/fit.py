"""From a table of undated rows to a fitted model."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._api.ensemble_fit import fit_with_progress, notify_of_findings, notify_of_time_order
from ..._core.inputs import check_data
from ..._core.options import Options
from ..._encoding.encoding import Encoding
from ..._encoding.leaks import notify_leaks
from ..._models.context import plain_torch
from ..._models.ensemble.model import Ensemble
from ..base import Training
from .effects import ROWS, Effects
from .model import EnsembleModel
from .settings import families_of
from .variables import Variables


class HeldOut(NamedTuple):
    """The candidates' held-out predictions `(T, n, M)` of the rows given, and their weights, for the logs."""

    make_oof: Callable[[], Tensor]
    weights: Tensor

    @property
    def oof(self) -> Tensor:
        return self.make_oof()


def fit_undated(
    training: Training, members: Any, limits: tuple[float, float]
) -> tuple[EnsembleModel, np.ndarray, HeldOut]:
    settings = training.settings
    families = families_of(members)
    encoding = Encoding.learn(training.counted, training.kinds, coded=True, with_text=True)
    variables = Variables.learn(encoding, training.counted)
    table = variables.table(training.values)
    if training.named:
        notify_leaks(table.numpy(), training.y, encoding)
    training.release()

    given = {
        "tau": np.ravel(settings["tau"]).tolist(),
        "folds": training.folds,
        "seed": settings["random_state"],
    }
    data = check_data(table, training.y, training.weight, "auto")
    fit = fit_with_progress(data, variables.columns, families, Options.among(settings | given), [limits])
    notify_of_findings([fit], variables.names)
    notify_of_time_order(fit, data.y[None])
    ensemble, (found,), findings, details = fit
    assert details is not None
    if (weightless := data.weight == 0).any():  # such a row is new to the model of all rows
        found.forecasts[:, weightless] = ensemble(table[weightless])
    explained = table[findings.shuffled[:ROWS]].numpy()
    linear_loss = details.linear_loss()
    model = EnsembleModel(
        **training.description(encoding),
        weights=found.weights.numpy(),
        cv_loss=found.loss.numpy(),
        candidate_cv_loss=found.candidate_loss.numpy(),
        converged=np.full(len(ensemble.tau), found.converged),
        variables=variables,
        zones={each.name: training.zones.get(each.name) for each in encoding.columns if each.kind == "date"},
        ensemble=ensemble,
        linear_loss=None if linear_loss is None else linear_loss.numpy(),
        explained=partial(
            Effects.measure, partial(_predict, ensemble), explained, variables, findings.blocks
        ),
    )
    return model, found.forecasts.numpy(), HeldOut(details.candidates, found.weights)


def _predict(ensemble: Ensemble, variables: np.ndarray) -> np.ndarray:
    with plain_torch():
        return ensemble(torch.from_numpy(variables)).numpy()
