"""The folds' predictions and their weights at each epoch, as numbers and as logs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._averaging.pipeline import fit_weights
from .._averaging.scoring import Snapshot
from .._core.folds import Splits, by_row
from .._core.inputs import check_data, floating_dtype
from .._report.tensorboard import write_report
from ._ensembles import AnyHeads
from ._heads import Record
from ._targets import Targets


def history_of(records: Sequence[Record], splits: Splits, heads: AnyHeads) -> list[Snapshot]:
    """The predictions and weights at each evaluated epoch. A fold that stopped early stays as it ended."""
    curves: list[Mapping[int, Tensor]] = [record["predictions"] for record in records]
    start = max(min(curve) for curve in curves)
    places = torch.cat([splits.tests(fold) for fold in range(splits.count)]).argsort()
    tested = heads.targets.at(splits.rows)
    history = []
    for epoch in sorted({epoch for curve in curves for epoch in curve if epoch >= start}):
        latest = [curve[max(seen for seen in curve if seen <= epoch)] for curve in curves]
        predictions = heads.candidates(torch.cat(latest, -2)[..., places, :], splits.rows)
        data = check_data(predictions, tested.y, tested.sample_weight, heads.options.engine, "predictions")
        history.append(
            Snapshot(epoch, predictions, fit_weights(data, heads.options, per_level=True)["weights"])
        )
    return history


def scores_of(final: Snapshot, splits: Splits, heads: AnyHeads) -> dict[str, Any]:
    """The result's numbers, apart from its means to predict."""
    n = len(heads.raw)
    tested = heads.targets.at(splits.rows)
    oof = by_row(final.predictions.reshape(-1, *final.predictions.shape[-2:]), splits.rows, n)
    dtype = floating_dtype(heads.raw, tested.y)
    return {
        "tau": tested.tau,
        "p": tested.p,
        "_targets": len(tested.y) if tested.y.ndim > 1 else 0,
        "weights": final.weights.to(dtype),
        "cv_loss": tested.loss(final.average)[..., 0].to(dtype),
        "candidate_cv_loss": tested.loss(final.predictions).to(dtype),
        "oof": oof.reshape(*final.weights.shape[:-1], n, -1).to(dtype),
        "candidates": heads.mask,
        "candidate_names": heads.names(),
    }


def write_reports(
    path: Path,
    history: list[Snapshot],
    tested: Targets,
    splits: Splits,
    names: list[str],
    hparams: dict[str, Any],
) -> None:
    """Each of several targets gets its runs in a folder of its own."""
    scorers = tested.scorers()
    if len(scorers) == 1:
        write_report(path, history, scorers[0], splits, names, hparams)
        return
    for target, scorer in enumerate(scorers):
        own = [Snapshot(each.step, each.predictions[target], each.weights[target]) for each in history]
        write_report(path / f"target-{target}", own, scorer, splits, names, hparams)
