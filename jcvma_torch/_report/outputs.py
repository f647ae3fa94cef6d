"""What `jcvma fit` can write about an estimator that has just been fitted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from .._estimators.base import Training
from .._estimators.undated.fit import HeldOut


class Outputs(NamedTuple):
    report: Callable[..., None]  # takes the page's path, and its `source`, `folds` and `notes`
    log: Callable[[str], None]  # takes a folder for TensorBoard
    intervals: Any = None  # the frame of `conf_int`, if that was asked for


def undated_outputs(regressor: Any, training: Training, fit: Any) -> Outputs:
    def report(path: str, **about: Any) -> None:
        from .page import write_report

        write_report(path, regressor, regressor.oof_prediction_, training.y, training.weight, **about)

    def log(folder: str) -> None:
        hparams = {"target": training.target}
        if regressor._model.KIND == "linear":
            hparams["smoothing"] = regressor.smoothing
            labels = {"columns": list(regressor.term_names_)}
        else:
            labels = {"names": regressor.candidates_}
        _log(
            folder,
            regressor,
            fit,
            training.y,
            training.weight,
            hparams=hparams,
            folds=training.folds,
            **labels,
        )

    return Outputs(report, log)


def dated_outputs(forecaster: Any) -> Outputs:
    """Its held-out rows may be sums, or zeros that the table left out."""
    model = forecaster._model
    validation = forecaster._validation

    def report(path: str, **about: Any) -> None:
        from .page import write_report

        write_report(
            path, forecaster, model.shaped(validation.average).T, validation.y, validation.weight, **about
        )

    def log(folder: str) -> None:
        """Weights differ by series and origin, so the model's own forecasts are logged beside the others."""
        forecasts = np.dstack([validation.average, validation.naive, validation.candidates])
        # One row without a forecast stands for all the earlier ones, on which the single fold trains.
        oof = torch.from_numpy(np.concatenate([np.full_like(forecasts[:, :1], np.nan), forecasts], 1))
        weights = torch.eye(1, oof.shape[-1], dtype=oof.dtype).repeat(len(oof), 1)
        _log(
            folder,
            forecaster,
            HeldOut(lambda: oof, weights),
            np.r_[validation.y[0], validation.y],
            np.r_[validation.weight[0], validation.weight],
            hparams={"target": model.target},
            folds=[(np.arange(1), np.arange(1, oof.shape[1]))],
            names=["ensemble", "seasonal naive", *forecaster.candidates_][: oof.shape[-1]],
        )

    return Outputs(report, log)


def _log(
    folder: str, estimator: Any, fit: Any, y: np.ndarray, weight: np.ndarray | None, **given: Any
) -> None:
    from .tensorboard import log_fit

    model = estimator._model
    seed = model.settings["random_state"]
    log_fit(folder, fit, y, sample_weight=weight, tau=model.levels, p=model.settings["p"], seed=seed, **given)


def json_result(estimator: Any, notes: list[str]) -> dict[str, Any]:
    """With several levels, each number becomes a list with one item for each."""
    model = estimator._model
    arrays = ("cv_loss", "weights", "candidate_cv_loss", "converged")
    return {
        "target": model.target,
        "rows": model.rows,
        "tau": model.settings["tau"],
        "p": model.settings["p"],
        **{name: model.shaped(getattr(model, name)).tolist() for name in arrays},
        **model.results(),
        "candidates": estimator.candidates_,
        "notes": [*notes, model.caution] if model.caution else notes,
    }
