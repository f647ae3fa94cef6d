"""Going through a Trainer's data once more, with each row once, on however many processes there are."""

from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import BatchSampler, DataLoader, IterableDataset, RandomSampler, WeightedRandomSampler

from ._backbone import generators_kept

Share = TypeVar("Share")


def over_all_rows(
    trainer: Trainer, loader: Any, work: Callable[[Iterable[Any]], Share], most_batches: int | None = None
) -> list[Share]:
    """What `work` makes of each process's share of the loader's batches, in the data set's order.

    The batches take the route to the device that training batches take, so the user's transfer hooks apply.
    A stream may be endless, and gives `most_batches`.
    """
    if isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset):
        loader = _own_share(trainer, loader)
    elif not isinstance(loader, list | tuple):
        loader = islice(loader, most_batches)
    prepare = trainer.lightning_module._on_before_batch_transfer
    return _gather(trainer, work(trainer.strategy.batch_to_device(prepare(batch)) for batch in loader))


def training_batches(trainer: Trainer) -> int | None:
    """The most batches that the Trainer takes from a stream in an epoch, if it has a limit."""
    limits = [trainer.limit_train_batches] if isinstance(trainer.limit_train_batches, int) else []
    if trainer.max_steps > 0:
        limits.append(trainer.max_steps * trainer.accumulate_grad_batches)
    return min(limits, default=None)


def validation_batches(trainer: Trainer) -> int | None:
    limit = trainer.limit_val_batches
    return limit if isinstance(limit, int) and limit > 0 else None


def listed_loaders(loaders: Any) -> list[Any]:
    """The Trainer takes one loader, or several in a list, a dict or a `CombinedLoader`."""
    if isinstance(loaders, CombinedLoader):
        return loaders.flattened
    if isinstance(loaders, Mapping):
        return list(loaders.values())
    return list(loaders) if isinstance(loaders, list | tuple) else [loaders]


def validation_loader(trainer: Trainer) -> Any:
    """The first validation loader of a fit, or None if it has none."""
    if not trainer.enable_validation:
        return None
    trainer.fit_loop.epoch_loop.val_loop.setup_data()
    return next(iter(listed_loaders(trainer.val_dataloaders)), None)


def _own_share(trainer: Trainer, loader: DataLoader) -> DataLoader:
    """This process's part of the rows that `loader` can draw, without shuffling, padding or dropping any."""
    with generators_kept():
        drawn, size = _drawn_rows(loader.sampler if loader.batch_sampler is None else loader.batch_sampler)
    rows = sorted({int(row) for share in _gather(trainer, drawn) for row in share})
    # Whole batches are shared out, so that features round alike on any number of processes.
    step = size or 1
    starts = np.array_split(range(0, len(rows), step), trainer.world_size)[trainer.global_rank]
    batches = [rows[start : start + step] for start in starts]
    order: dict[str, Any] = {"batch_sampler": batches}
    if loader.batch_sampler is None:  # each item of the data set is a batch, or it takes a list of rows
        order = {"batch_size": None, "sampler": batches if size else [row for (row,) in batches]}
    return DataLoader(
        loader.dataset,
        **order,
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
    )


def _drawn_rows(sampler: Any) -> tuple[list[int], int | None]:
    """The rows that a sampler can draw, and how many it gives at a time if it gives lists."""
    # On several processes, Lightning wraps the user's sampler.
    sampler = getattr(getattr(sampler, "dataset", None), "_sampler", sampler)
    if type(sampler) is BatchSampler:
        return _drawn_rows(sampler.sampler)[0], sampler.batch_size
    if isinstance(sampler, WeightedRandomSampler):
        return sampler.weights.nonzero()[:, 0].tolist(), None
    if isinstance(sampler, RandomSampler):
        return list(range(len(sampler.data_source))), None
    drawn = list(sampler)
    if drawn and np.ndim(drawn[0]):
        return [row for batch in drawn for row in batch], max(map(len, drawn))
    return drawn, None


def _gather(trainer: Trainer, value: Any) -> list[Any]:
    values = [value] * trainer.world_size
    if len(values) > 1:
        torch.distributed.all_gather_object(values, value)
    return values
