"""Write a cross-validated fit as TensorBoard runs: one for the whole, and one for each fold."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams as hparams_summaries

from ._inputs import as_tensor
from ._loss import flexible_loss
from ._splits import Splits

# TensorBoard draws a chart for each tag and a line for each run; past these it is of no use.
MAX_CANDIDATES = 64
MAX_FOLD_RUNS = 20
MAX_NAME_LENGTH = 48
OVERALL = "overall"
# Event files with these endings are ours, and may be replaced.
LIVE_SUFFIX, REPORT_SUFFIX = ".jcvma", ".report.jcvma"


@dataclass(frozen=True)
class Snapshot:
    """The tests' predictions ([T,] N, M) and their weights ([T,] M) at one step."""

    step: int
    predictions: Tensor
    weights: Tensor

    @property
    def average(self) -> Tensor:
        """([T,] N, 1)"""
        return self.predictions.double() @ self.weights.double()[..., None]


@dataclass(frozen=True)
class Scorer:
    """Turns predictions of the responses `y` (N,) into the scalars that are logged."""

    y: Tensor
    tau: Any
    p: int
    sample_weight: Tensor | None = None

    def at(self, rows: Tensor) -> "Scorer":
        weight = None if self.sample_weight is None else self.sample_weight[rows]
        return Scorer(self.y[rows], self.tau, self.p, weight)

    def loss(self, predictions: Tensor) -> Tensor:
        """The mean loss ([T,] M) of predictions ([T,] N, M)."""
        residuals = self.y - predictions.double().movedim(-1, 0)
        return self._mean(flexible_loss(residuals, self.tau, self.p)).movedim(0, -1)

    def scalars(self, snapshot: Snapshot, names: Mapping[int, str]) -> dict[str, float]:
        """The criterion, the coverage and the named candidates' losses."""
        average, losses = snapshot.average, self.loss(snapshot.predictions)
        values = {"cv_loss": self.loss(average)}
        if self.p == 1:
            values["coverage/observed"] = self._mean(self.y <= average[..., 0])
            values["coverage/tau"] = torch.tensor(levels(self.tau))
        values |= {f"loss_by_candidate/{name}": losses[..., m] for m, name in names.items()}
        return self.by_level(values)

    def weight_scalars(self, weights: Tensor, names: Mapping[int, str]) -> dict[str, float]:
        return self.by_level({f"weight/{name}": weights[..., m] for m, name in names.items()})

    def by_level(self, values: Mapping[str, Tensor]) -> dict[str, float]:
        """One tag for each value and level."""
        suffixes = [f"/tau={tau:g}" for tau in levels(self.tau)] if levels(self.tau)[1:] else [""]
        return {
            tag + suffix: value
            for tag, row in values.items()
            for suffix, value in zip(suffixes, row.reshape(-1).tolist(), strict=True)
        }

    def shown(self, snapshot: Snapshot, names: Sequence[str]) -> dict[int, str]:
        """Numbered names of the candidates to chart: those with weight first, then the lowest losses."""
        weight = snapshot.weights.reshape(-1, len(names)).sum(0).tolist()
        loss = self.loss(snapshot.predictions).reshape(-1, len(names)).sum(0).tolist()
        best = sorted(range(len(names)), key=lambda m: (-weight[m], loss[m]))[:MAX_CANDIDATES]
        return {m: f"{m:0{len(str(len(names) - 1))}} {_tag_safe(names[m])}" for m in sorted(best)}

    def _mean(self, values: Tensor) -> Tensor:
        if self.sample_weight is None:
            return values.double().mean(-1)
        return values.double() @ self.sample_weight.double() / self.sample_weight.sum()


def levels(tau: Any) -> list[float]:
    return torch.as_tensor(tau, dtype=torch.float64).reshape(-1).tolist()


def fold_name(fold: int, count: int) -> str:
    """The run of a fold, counted from 1 and padded so that the runs sort."""
    return f"fold-{fold + 1:0{len(str(count))}}"


def candidate_names(candidates: Tensor, columns: Sequence[str] | None) -> list[str]:
    """Name each row of a mask ([T,] M, K); one that extends the row before is named by what it adds."""
    columns = columns or [f"x{k}" for k in range(candidates.shape[-1])]
    names = []
    before: set[int] = set()
    for mask in candidates if candidates.ndim == 2 else candidates[0]:
        used = set(mask.nonzero()[:, 0].tolist())
        extends = bool(before) and before < used
        listed = ", ".join(dict.fromkeys(columns[k] for k in sorted(used - before if extends else used)))
        names.append(f"+ {listed}" if extends else listed or "intercept")
        before = used
    return names


def write_report(
    folder: Path,
    history: Sequence[Snapshot],
    scorer: Scorer,
    splits: Splits,
    names: Sequence[str],
    hparams: Mapping[str, Any],
) -> None:
    """Write the runs under `folder`. `scorer` holds the tests' responses; `history` ends with the result."""
    shown, average = scorer.shown(history[-1], names), history[-1].average
    with _writer(folder / OVERALL, hparams) as overall:
        for snapshot in history:
            _add(overall, scorer.scalars(snapshot, shown), snapshot.step)
            _add(overall, scorer.weight_scalars(snapshot.weights, shown), snapshot.step)
        for fold in range(splits.count):
            tests = splits.tests(fold)
            part = scorer.at(tests)
            _add(overall, part.by_level({"fold_loss": part.loss(average[..., tests, :])}), fold + 1)
            if splits.count > MAX_FOLD_RUNS:
                continue
            with _writer(folder / fold_name(fold, splits.count), hparams) as writer:
                for snapshot in history:
                    held_out = Snapshot(snapshot.step, snapshot.predictions[..., tests, :], snapshot.weights)
                    _add(writer, part.scalars(held_out, shown), snapshot.step)


def log_fit(
    logdir: str | os.PathLike[str],
    fit: Any,
    y: Any,
    *,
    tau: Any,
    p: int,
    folds: Any,
    seed: int = 0,
    sample_weight: Any = None,
    columns: Sequence[str] | None = None,
    hparams: Mapping[str, Any] | None = None,
) -> Path:
    """Log what `jcvma` returned for one data set in a new folder `logdir/fit-N`, and return that folder.

    A row that several folds test is scored by its mean prediction, which is what `fit.oof` keeps.
    """
    y = as_tensor(y, "y").detach().cpu().reshape(-1)
    weight = None if sample_weight is None else as_tensor(sample_weight, "sample_weight").cpu().reshape(-1)
    splits = Splits(folds, y, weight, seed)
    shown_tau = levels(tau) if levels(tau)[1:] else levels(tau)[0]
    settings = {"tau": shown_tau, "p": p, "folds": splits.count, "seed": seed, **(hparams or {})}
    snapshot = Snapshot(0, fit.oof.detach().cpu()[..., splits.rows, :], fit.weights.detach().cpu())
    scorer = Scorer(y, tau, p, weight).at(splits.rows)
    folder = _new_folder(Path(logdir).expanduser())
    write_report(folder, [snapshot], scorer, splits, candidate_names(fit.candidates, columns), settings)
    return folder


def _new_folder(logdir: Path) -> Path:
    logdir.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        folder = logdir / f"fit-{number}"
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def _writer(run: Path, hparams: Mapping[str, Any]) -> SummaryWriter:
    """Replace the run's report, and start the new one with the hyperparameters."""
    for old in run.glob(f"events.out.tfevents.*{REPORT_SUFFIX}"):
        old.unlink()
    writer = SummaryWriter(str(run), filename_suffix=REPORT_SUFFIX)
    plain = {key: value if isinstance(value, int | float) else str(value) for key, value in hparams.items()}
    # `add_hparams` would start a run named by the clock, and declare columns that hide other runs' settings.
    _, start, end = hparams_summaries(plain, {})
    for summary in (start, end):
        writer._get_file_writer().add_summary(summary)
    return writer


def _add(writer: SummaryWriter, scalars: Mapping[str, float], step: int) -> None:
    for tag, value in scalars.items():
        writer.add_scalar(tag, value, step)


def _tag_safe(name: str) -> str:
    """A slash would open a group of charts, and a control character hides the rest of the name."""
    name = re.sub(r"[/\x00-\x1f]", "_", name)
    return name if len(name) <= MAX_NAME_LENGTH else f"{name[: MAX_NAME_LENGTH - 3]}..."
