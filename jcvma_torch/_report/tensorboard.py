"""All writing to TensorBoard. A cross-validated fit is one run for the whole, and one for each fold."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams as hparams_summaries

from .._api.rows import spread_over
from .._averaging.scoring import Scorer, Snapshot
from .._core.folds import Splits
from .._core.inputs import as_tensor
from .._core.loss import row_mean

# TensorBoard draws a chart for each tag and a line for each run; past these it is of no use.
MAX_CANDIDATES = 64
MAX_FOLD_RUNS = 20
MAX_LEVELS = 9
MAX_NAME_LENGTH = 48
OVERALL = "overall"
# TensorBoard sorts its groups of charts by name, and people read the first. It must be no training loss.
HELD_OUT = "1_held_out"
# Event files with these endings are ours, and may be replaced.
LIVE_SUFFIX, REPORT_SUFFIX = ".jcvma", ".report.jcvma"

Scalars = dict[str, float]


def scalars(scorer: Scorer, snapshot: Snapshot, names: Mapping[int, str], weights: bool = True) -> Scalars:
    """The criterion, the coverage, and the named candidates' losses and weights."""
    average, losses = snapshot.average, scorer.loss(snapshot.predictions)
    values = {"cv_loss": scorer.loss(average)}
    if scorer.p == 1:
        values |= {"coverage/observed": scorer.coverage(average), "coverage/tau": torch.tensor(scorer.levels)}
    values |= {f"loss_by_candidate/{name}": losses[..., m] for m, name in names.items()}
    values |= {f"weight/{name}": snapshot.weights[..., m] for m, name in names.items() if weights}
    return by_level(scorer.levels, values)


def head_scalars(fit: Any, y: Tensor, weight: Tensor | None, is_held_out: bool) -> Scalars:
    """The loss, coverage and family weights in a head's fit, whose last rows have targets `y` `(n[, D])`."""
    levels = torch.as_tensor(fit.tau, dtype=torch.float64).reshape(-1).tolist()
    families = getattr(fit, "family_weights", {})  # the linear head has none, and an `oof` for each candidate
    forecasts = fit.oof if families else (fit.oof @ fit.weights[..., None])[..., 0].movedim(-1, 0)
    values = {f"{HELD_OUT}/head_loss" if is_held_out else "head_training_loss": float(fit.cv_loss.mean())}
    values |= {f"family_weight/{name}": float(share.mean()) for name, share in families.items()}
    if fit.p == 2:
        return values
    below = y.reshape(-1, 1) <= forecasts[-len(y) :].reshape(-1, len(levels))
    weight = None if weight is None else spread_over(weight, y.shape, "sample_weight").flatten()
    shares = row_mean(below.float(), weight)
    # A grid of levels is charted by its ends and its middle.
    shown = range(len(levels)) if len(levels) <= MAX_LEVELS else [0, len(levels) // 2, -1]
    return values | by_level([levels[at] for at in shown], {"head_coverage": shares[list(shown)]})


def by_level(levels: list[float], values: Mapping[str, Tensor]) -> Scalars:
    """One tag for each value and level."""
    suffixes = [f"/tau={tau:g}" for tau in levels] if levels[1:] else [""]
    return {
        tag + suffix: value
        for tag, row in values.items()
        for suffix, value in zip(suffixes, row.reshape(-1).tolist(), strict=True)
    }


def charted(scorer: Scorer, snapshot: Snapshot, names: Sequence[str]) -> dict[int, str]:
    """Numbered names of the candidates to chart: those with weight first, then the lowest losses."""
    weight = snapshot.weights.reshape(-1, len(names)).sum(0).tolist()
    loss = scorer.loss(snapshot.predictions).reshape(-1, len(names)).sum(0).tolist()
    best = sorted(range(len(names)), key=lambda m: (-weight[m], loss[m]))[:MAX_CANDIDATES]
    return {m: f"{m:0{len(str(len(names) - 1))}} {_tag_safe(names[m])}" for m in sorted(best)}


def live_logger(root: str | os.PathLike[str], name: str, version: str | None = None) -> Any:
    """A Lightning logger for curves that are written as they grow, in `root/name/version`."""
    from lightning.pytorch.loggers import TensorBoardLogger

    return TensorBoardLogger(
        os.fspath(root), name, version, default_hp_metric=False, filename_suffix=LIVE_SUFFIX
    )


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
    shown, average = charted(scorer, history[-1], names), history[-1].average
    with _writer(folder / OVERALL, hparams) as overall:
        for snapshot in history:
            _add(overall, scalars(scorer, snapshot, shown), snapshot.step)
        for fold in range(splits.count):
            tests = splits.tests(fold)
            part = scorer.at(tests)
            _add(overall, by_level(part.levels, {"fold_loss": part.loss(average[..., tests, :])}), fold + 1)
            if splits.count > MAX_FOLD_RUNS:
                continue
            with _writer(folder / fold_name(fold, splits.count), hparams) as writer:
                for snapshot in history:
                    held_out = Snapshot(snapshot.step, snapshot.predictions[..., tests, :], snapshot.weights)
                    _add(writer, scalars(part, held_out, shown, weights=False), snapshot.step)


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
    names: Sequence[str] | None = None,
    hparams: Mapping[str, Any] | None = None,
) -> Path:
    """Log what `jcvma` returned for one data set in a new folder `logdir/fit-N`, and return that folder.

    A row that several folds test is scored by its mean prediction, which is what `fit.oof` keeps.
    The candidates are charted under their `names`, or else under those of their `columns`.
    """
    y = as_tensor(y, "y").detach().cpu().reshape(-1)
    weight = None if sample_weight is None else as_tensor(sample_weight, "sample_weight").cpu().reshape(-1)
    splits = Splits(folds, y, weight, seed)
    scorer = Scorer(y, tau, p, weight).at(splits.rows)
    shown_tau = scorer.levels if scorer.levels[1:] else scorer.levels[0]
    settings = {"tau": shown_tau, "p": p, "folds": splits.count, "seed": seed, **(hparams or {})}
    snapshot = Snapshot(
        0, fit.oof.detach().cpu()[..., splits.rows, :].nan_to_num(), fit.weights.detach().cpu()
    )
    folder = _new_folder(Path(logdir).expanduser())
    write_report(
        folder, [snapshot], scorer, splits, names or candidate_names(fit.candidates, columns), settings
    )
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


def _add(writer: SummaryWriter, values: Scalars, step: int) -> None:
    for tag, value in values.items():
        writer.add_scalar(tag, value, step)


def _tag_safe(name: str) -> str:
    """A slash would open a group of charts, and a control character hides the rest of the name."""
    name = re.sub(r"[/\x00-\x1f]", "_", name)
    return name if len(name) <= MAX_NAME_LENGTH else f"{name[: MAX_NAME_LENGTH - 3]}..."
