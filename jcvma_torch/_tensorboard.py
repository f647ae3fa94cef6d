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

from ._loss import flexible_loss
from ._splits import row_splits

# TensorBoard draws a chart for each tag and a line for each run; past these it is of no use.
MAX_CANDIDATES = 64
MAX_FOLD_RUNS = 20
MAX_NAME_LENGTH = 48
OVERALL = "overall"
REPORT_SUFFIX = ".report"


@dataclass(frozen=True)
class Snapshot:
    """Out-of-fold predictions ([T,] n, M) and their weights ([T,] M) at one step."""

    step: int
    oof: Tensor
    weights: Tensor


@dataclass(frozen=True)
class Scorer:
    """Turns predictions of the responses `y` into the scalars that are logged."""

    y: Tensor
    tau: Any
    p: int
    sample_weight: Tensor | None = None

    def loss(self, predictions: Tensor, rows: Tensor) -> Tensor:
        """Mean loss (T, M) over `rows` of predictions ([T,] n, M)."""
        residuals = self._residuals(predictions, rows)
        losses = [flexible_loss(r, tau, self.p) for r, tau in zip(residuals, levels(self.tau), strict=True)]
        return self._mean(torch.stack(losses), rows)

    def scalars(self, snapshot: Snapshot, rows: Tensor, names: Mapping[int, str]) -> dict[str, float]:
        """The criterion, the coverage and the named candidates' losses, over `rows`."""
        average = snapshot.oof.double() @ snapshot.weights.double().unsqueeze(-1)
        values = {"cv_loss": self.loss(average, rows)[:, 0]}
        if self.p == 1:
            values["coverage/observed"] = self._mean(self._residuals(average, rows) <= 0, rows)[:, 0]
            values["coverage/tau"] = torch.tensor(levels(self.tau))
        losses = self.loss(snapshot.oof, rows)
        values |= {f"candidate_loss/{name}": losses[:, m] for m, name in names.items()}
        return self.by_level(values)

    def weight_scalars(self, weights: Tensor, names: Mapping[int, str]) -> dict[str, float]:
        return self.by_level({f"weight/{name}": weights[..., m] for m, name in names.items()})

    def by_level(self, values: Mapping[str, Tensor]) -> dict[str, float]:
        """One tag for each value and level."""
        return {
            level_tag(tag, tau, self.tau): value
            for tag, row in values.items()
            for tau, value in zip(levels(self.tau), row.reshape(-1).tolist(), strict=True)
        }

    def shown(self, snapshot: Snapshot, rows: Tensor, names: Sequence[str]) -> dict[int, str]:
        """Numbered names of the candidates to chart: those with weight first, then the lowest losses."""
        weight = snapshot.weights.reshape(-1, len(names)).sum(0).tolist()
        loss = self.loss(snapshot.oof, rows).sum(0).tolist()
        best = sorted(range(len(names)), key=lambda m: (-weight[m], loss[m]))[:MAX_CANDIDATES]
        return {m: f"{m:0{len(str(len(names) - 1))}} {_tag_safe(names[m])}" for m in sorted(best)}

    def _residuals(self, predictions: Tensor, rows: Tensor) -> Tensor:
        by_level = predictions.double().reshape(-1, *predictions.shape[-2:])
        return self.y[rows, None] - by_level[:, rows]

    def _mean(self, values: Tensor, rows: Tensor) -> Tensor:
        if self.sample_weight is None:
            return values.double().mean(1)
        weight = self.sample_weight[rows].double()
        return weight @ values.double() / weight.sum()


def levels(tau: Any) -> list[float]:
    return torch.as_tensor(tau, dtype=torch.float64).reshape(-1).tolist()


def level_tag(tag: str, level: float, tau: Any) -> str:
    """`tag` itself when `tau` is a single level, and otherwise one that names `level`."""
    return tag if len(levels(tau)) == 1 else f"{tag}/tau={level:g}"


def fold_name(fold: int, count: int) -> str:
    """The run of a fold, counted from 1 and padded so that the runs sort."""
    return f"fold-{fold + 1:0{len(str(count))}}"


def candidate_names(candidates: Tensor, columns: Sequence[str]) -> list[str]:
    """Name each row of a mask (M, K); one that extends the row before is named by what it adds."""
    names = []
    before: set[int] = set()
    for mask in candidates:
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
    held_out: Sequence[Tensor],
    names: Sequence[str],
    hparams: Mapping[str, Any],
) -> None:
    """Write the runs under `folder`. `held_out` has each fold's rows; `history` ends with the result."""
    tested = torch.cat(list(held_out)).unique()
    final = history[-1]
    shown = scorer.shown(final, tested, names)
    with _writer(folder / OVERALL, scorer, {**hparams, "run": OVERALL}) as writer:
        for snapshot in history:
            _add(writer, scorer.scalars(snapshot, tested, shown), snapshot.step)
            _add(writer, scorer.weight_scalars(snapshot.weights, shown), snapshot.step)
        average = final.oof.double() @ final.weights.double().unsqueeze(-1)
        for fold, rows in enumerate(held_out):
            _add(writer, scorer.by_level({"fold_loss": scorer.loss(average, rows)}), fold + 1)
    if len(held_out) > MAX_FOLD_RUNS:
        return
    for fold, rows in enumerate(held_out):
        run = fold_name(fold, len(held_out))
        with _writer(folder / run, scorer, {**hparams, "run": run}) as writer:
            for snapshot in history:
                _add(writer, scorer.scalars(snapshot, rows, shown), snapshot.step)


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
    """Log what `jcvma` returned for one data set in a new folder `logdir/fit-N`, and return that folder."""
    weight = None if sample_weight is None else _column(sample_weight)
    scorer = Scorer(_column(y), tau, p, weight)
    held_out = [test for _, test in row_splits(folds, len(scorer.y), seed)]
    masks = fit.candidates.cpu().reshape(-1, *fit.candidates.shape[-2:])[0]
    names = candidate_names(masks, columns or [f"x{k}" for k in range(masks.shape[1])])
    settings = {"tau": tau, "p": p, "folds": len(held_out), "seed": seed, **(hparams or {})}
    folder = _new_folder(Path(logdir).expanduser())
    snapshot = Snapshot(0, fit.oof.detach().cpu(), fit.weights.detach().cpu())
    write_report(folder, [snapshot], scorer, held_out, names, settings)
    return folder


def _column(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().cpu().double().reshape(-1)
    return torch.tensor(values.tolist() if hasattr(values, "tolist") else values, dtype=torch.float64).ravel()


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


def _writer(run: Path, scorer: Scorer, hparams: Mapping[str, Any]) -> SummaryWriter:
    """Replace the run's report, and start the new one with the hyperparameters."""
    for old in run.glob(f"events.out.tfevents.*{REPORT_SUFFIX}"):
        old.unlink()
    writer = SummaryWriter(str(run), filename_suffix=REPORT_SUFFIX)
    plain = {key: value if isinstance(value, int | float) else str(value) for key, value in hparams.items()}
    metrics = dict.fromkeys(level_tag("cv_loss", level, scorer.tau) for level in levels(scorer.tau))
    # `add_hparams` would put them in a run of their own, named by the clock.
    for summary in hparams_summaries(plain, metrics):
        writer.file_writer.add_summary(summary)  # type: ignore[union-attr]
    return writer


def _add(writer: SummaryWriter, scalars: Mapping[str, float], step: int) -> None:
    for tag, value in scalars.items():
        writer.add_scalar(tag, value, step)


def _tag_safe(name: str) -> str:
    """A slash would open a group of charts, and a control character hides the rest of the name."""
    name = re.sub(r"[/\x00-\x1f]", "_", name)
    return name if len(name) <= MAX_NAME_LENGTH else f"{name[: MAX_NAME_LENGTH - 3]}..."
