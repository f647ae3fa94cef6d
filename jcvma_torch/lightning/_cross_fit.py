"""The fold loop with the backbone inside it, and the weights over what the folds predicted."""

import inspect
import os
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor, nn

from .._autograd.constraints import polytope_of
from .._core.candidates import Candidates
from .._core.files import local_folder
from .._core.folds import FoldSpec, Splits
from .._core.inputs import Levels, check_choice, check_count
from .._core.labels import column_labels, column_names, single_precision, warn_of_shuffled_rows
from .._core.noise import dead_columns
from .._core.options import Constraints, Options
from . import _store
from ._backbone import Factory, build, extract, seeded, trainable
from ._data import FoldDataModule
from ._ensembles import AnyHeads, EnsembleHeads
from ._fold import Recipe, run_fold, trainer_options
from ._heads import Heads, Record
from ._history import history_of, scores_of, write_reports
from ._result import CrossFit, restore
from ._rows import Collate, InputRows, as_numbers
from ._targets import Targets
from ._training import check_optimizer

# These many rows are enough to learn a backbone's width, and to recognise it again.
PROBE_ROWS = 8
HASHED_BATCH = 64
TRAINABLE = "the number of trainable parameters"


def cross_fit(
    X: Any,
    y: Any = None,
    *,
    backbone: Factory | None = None,
    logdir: str | os.PathLike[str] | None = None,
    raw: Any = None,
    tau: Levels = 0.5,
    p: int = 1,
    candidates: Candidates = "nested",
    order: str | None = None,
    order_on: str = "all",
    folds: FoldSpec = 5,
    smoothing: float | str = "auto",
    intercept: bool = True,
    sample_weight: Any = None,
    seed: int = 0,
    engine: str = "auto",
    penalty: Any = None,
    bagging: int = 0,
    constraints: Constraints | None = None,
    head: Literal["linear", "ensemble"] = "linear",
    objective: Literal["head", "jcv"] = "head",
    standardize: bool = False,
    lr: float = 1e-2,
    weight_decay: float = 1e-2,
    batch_size: int = 256,
    validation_fraction: float = 0.0,
    num_workers: int = 0,
    collate_fn: Collate | None = None,
    evaluations: int = 10,
    progress: bool | None = None,
    **trainer: Any,
) -> CrossFit:
    """JCVMA over raw columns and learned features, with a fresh backbone trained inside each fold.

    >>> X = torch.randn(60, 3)
    >>> fit = cross_fit(X, X[:, 0].abs(), backbone=lambda: nn.Linear(3, 2), tau=[0.1, 0.9], max_epochs=1)
    >>> fit.weights.shape, fit.predict(X[:5]).shape  # (T, M) and (T, n_new)
    (torch.Size([2, 6]), torch.Size([2, 5]))

    Args:
        X: A table, a tensor `(n, ...)`, or a `Dataset` of inputs or of `(input, response)` tuples.
        y: `(n,)`, or `(n, targets)` for several, which share each fold's network; by default the Dataset's
            responses.
        backbone: A function that returns a fresh module, which maps a batch to features `(rows, D)`.
        logdir: A folder for TensorBoard runs, finished folds and the result. A run in it is resumed.
        raw: The `(n, K)` columns for linear candidates: by default `X` if it is a table; False for none.
        candidates: As in `jcvma`, over the `K` raw columns followed by the `D` features. If none uses a
            feature, two are added: the features alone, and the features with all raw columns.
        penalty: As in `jcvma`, for candidates and columns `(M, K + D)`.
        head: With `"ensemble"` the candidates are the network's own output, an `EnsembleHead` on its features
            and one on the raw columns. The options of linear candidates then do not apply.
        objective: Train the backbone through a linear `"head"`, or on the `"jcv"` criterion of each batch.
        standardize: Centre and scale the table that the backbone sees, by each fold's training rows.
        validation_fraction: The share of each fold's training rows that gives `val_loss`.
        evaluations: How often in training the criterion is logged, if there is a `logdir`.
        progress: Show a bar for each fold; by default only on a terminal or in a notebook.
        **trainer: Options for each fold's `Trainer`, which gets its own copy of them.

    The other options are those of `jcvma`, `FoldDataModule` and `torch.optim.AdamW`.
    """
    options = Options.among(locals())
    check_choice(head, "head", ("linear", "ensemble"))
    check_choice(objective, "objective", ("head", "jcv"))
    check_optimizer(lr, weight_decay)
    check_count(evaluations, "evaluations")
    path = None if logdir is None else local_folder(logdir, "logdir")
    trainer = trainer_options(trainer, inspect.signature(cross_fit).parameters)
    recipe = Recipe(objective, lr, weight_decay, trainer, evaluations, progress)

    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        data = FoldDataModule(
            X,
            y,
            folds=options.folds,
            sample_weight=sample_weight,
            validation_fraction=validation_fraction,
            batch_size=batch_size,
            num_workers=num_workers,
            collate_fn=collate_fn,
            seed=seed,
        )
        rows = data._rows
        splits = data._splits
        standardize = standardize and backbone is not None
        if standardize and rows.table is None:
            raise ValueError("standardize=True needs X to be a table (n, K)")
        table = _raw_table(rows, raw, needed=backbone is None)
        raw_given = X if raw is None else raw
        warn_of_shuffled_rows(X=X, raw=raw)
        targets = Targets(data._y.movedim(0, -1), options.tau, options.p, data._weight)
        if objective == "jcv" and targets.y.ndim > 1:
            raise ValueError('objective="jcv" trains for one target, and y has several: use "head"')
        width, identity = (0, {}) if backbone is None else _inspect(backbone, rows)
        heads: AnyHeads
        if head == "ensemble":
            heads = EnsembleHeads(table, width, bool(identity.get(TRAINABLE)), targets, options)
        else:
            heads = Heads(
                table, column_names(raw_given), width, targets, options, single_precision(raw_given)
            )
        if constraints is not None:  # refuse them before the training, not after it
            polytope_of(constraints, len(heads.mask))

        shaping = ("tau", "p", "order", "order_on", "smoothing", "intercept", "seed")
        hparams = {name: getattr(options, name) for name in shaping} | {"head": head}
        if backbone is not None:
            hparams |= {
                "objective": objective,
                "standardize": standardize,
                "batch_size": batch_size,
                "lr": lr,
            }
            hparams |= {"weight_decay": weight_decay, "validation_fraction": validation_fraction}
            hparams |= _store.trainer_settings(recipe.trainer)
        hparams = {name: _store.describe(value) for name, value in hparams.items()}
        folder = None
        if path is not None:
            settings = hparams | identity | _hashes(rows, splits, heads)
            folder = _store.RunFolder(path, settings, splits.count)

        heads.start(folder)
        records = _run_folds(data, backbone, heads, recipe, folder, standardize)
        history = history_of(records, splits, heads)
        result = CrossFit(
            **scores_of(history[-1], splits, heads),
            **heads.model(records, history[-1]),
            backbones=restore(backbone, (record["backbone"] for record in records)),
            _scaling=torch.stack([record["scaling"] for record in records]) if standardize else None,
            _raw_is_input=raw is None,
            _input_names=list(column_labels(X) or ()) or None,
            _raw_names=list(column_labels(raw_given) or ()) or None,
            _settings={} if folder is None else folder.settings,
        )
    if folder is not None and is_first_rank():
        result.save(folder.path / _store.RESULT_FILE)
        hparams |= {"folds": splits.count, "candidates": len(heads.mask), "features": width}
        write_reports(folder.path, history, targets.at(splits.rows), splits, result.candidate_names, hparams)
    return result


def _raw_table(rows: InputRows, raw: Any, *, needed: bool) -> Tensor:
    table = rows.table if raw is None else None if raw is False else as_numbers(raw, "raw")
    if table is None:
        if needed:
            raise ValueError("without a backbone, X or raw must be a table (n, K) of columns to fit")
        return torch.empty(len(rows), 0)
    if table.ndim != 2 or len(table) != len(rows):
        raise ValueError(
            f"raw must have shape ({len(rows)}, K), a row for each of X, got {tuple(table.shape)}"
        )
    return table


def _inspect(factory: Factory, rows: InputRows) -> tuple[int, dict[str, Any]]:
    """The number of features, and settings by which to know this backbone again."""
    with seeded(0):
        backbone = build(factory)
        other = build(factory)
        features = extract(
            backbone, rows.loader(torch.arange(min(PROBE_ROWS, len(rows))), batch_size=PROBE_ROWS)
        )[0]
    if _storage(backbone) & _storage(other):
        raise ValueError(
            "backbone() must return a fresh module, but two calls share trainable parameters, through which "
            "one fold would leak into the next; use `lambda: copy.deepcopy(network)`"
        )
    sizes = [
        value.double().abs().sum().item()
        for value in backbone.state_dict().values()
        if isinstance(value, Tensor)
    ]
    counted = sum(parameter.numel() for parameter in trainable(backbone))
    start = torch.tensor(sizes + features.flatten().tolist())
    identity = {"the backbone": _store.describe(backbone), "the backbone's initial state": start}
    return features.shape[1], identity | {TRAINABLE: counted}


def _storage(module: nn.Module) -> set[int]:
    made = (each for each in trainable(module) if not nn.parameter.is_lazy(each) and each.numel())
    return {parameter.data_ptr() for parameter in made}


def _hashes(rows: InputRows, splits: Splits, heads: AnyHeads) -> dict[str, bytes]:
    with seeded(0):  # a Dataset may augment at random
        inputs = _store.digest(batch[0] for batch in rows.loader(batch_size=HASHED_BATCH))
    sides = (side(fold) for fold in range(splits.count) for side in (splits.train_rows, splits.test_rows))
    hashed = {"y": heads.targets.y, "sample_weight": heads.targets.sample_weight, "raw": heads.raw}
    hashed |= {"candidates": heads.mask} | ({} if heads.penalty is None else {"penalty": heads.penalty})
    return {"X": inputs, "folds": _store.digest(sides)} | {k: _store.digest([v]) for k, v in hashed.items()}


def _run_folds(
    data: FoldDataModule,
    factory: Factory | None,
    heads: AnyHeads,
    recipe: Recipe,
    folder: _store.RunFolder | None,
    standardize: bool,
) -> list[Record]:
    records: dict[int, Record] = {} if folder is None else dict(folder.finished)
    if folder is not None and is_first_rank():
        folder.prepare()
    for fold in range(data.n_folds):
        if fold in records:
            continue
        part = data.with_fold(fold)
        scaling = None
        if standardize:
            scaling = _center_and_scale(data._rows.X[part.train_rows])
            part._rows = data._rows.standardized(*scaling)
        # Each fold has a seed of its own, so its result does not depend on which folds ran before it.
        with seeded(int(np.random.SeedSequence([data._seed, fold]).generate_state(1)[0])):
            backbone = None if factory is None else build(factory)
            if backbone is not None:  # lazy layers get their shapes
                extract(backbone, part._in_order(part.train_rows[:PROBE_ROWS]))
            record, trainer = run_fold(part, backbone, heads, recipe, folder.run(fold) if folder else None)
        records[fold] = record | {"scaling": scaling}
        if folder is not None and trainer.is_global_zero:
            folder.save_fold(fold, records[fold])
        trainer.strategy.barrier()
    return [records[fold] for fold in range(data.n_folds)]


def _center_and_scale(table: Tensor) -> Tensor:
    spread = torch.where((table != table[0]).any(0), table.double().std(0, correction=0), 1.0)
    spread[dead_columns(table)] = torch.inf  # standardised, their rounding errors would swamp the others
    return torch.stack([table.double().mean(0), spread])


def is_first_rank() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0
