"""Going through a Trainer's data once more, with each row once, on however many processes there are."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from ._backbone import generators_kept

Share = TypeVar("Share")


def over_all_rows(trainer: Trainer, loader: Any, work: Callable[[Iterable[Any]], Share]) -> list[Share]:
    """What `work` makes of each process's share of the loader's batches, in the data set's order.

    The batches take the route to the device that training batches take, so the user's transfer hooks apply.
    """
    if isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset):
        loader = _own_share(trainer, loader)
    prepare = trainer.lightning_module._on_before_batch_transfer
    return _gather(trainer, work(trainer.strategy.batch_to_device(prepare(batch)) for batch in loader))


def is_fitting(trainer: Trainer | None) -> bool:
    """After training in forked or spawned processes, a module in the main one has never had a trainer."""
    return trainer is not None and trainer.state.fn == "fit" and not trainer.state.finished


def validation_loader(trainer: Trainer) -> Any:
    """The first validation loader of a fit, or None if it has none."""
    if not trainer.enable_validation:
        return None
    trainer.fit_loop.epoch_loop.val_loop.setup_data()
    loaders: Any = trainer.val_dataloaders
    if isinstance(loaders, list | tuple | dict):
        return next(iter(loaders.values() if isinstance(loaders, dict) else loaders), None)
    return loaders


def agree_on_buffers(trainer: Trainer, backbone: nn.Module) -> None:
    """Batch statistics drift apart on the last step, so every process takes the first one's."""
    if trainer.world_size > 1:
        for buffer in backbone.buffers():
            torch.distributed.broadcast(buffer, src=0)


def training_state(trainer: Trainer, backbone: nn.Module) -> list[float]:
    """Changes when the backbone does, alike on every process. A callback may do that without a step."""
    return [trainer.global_step, *(float(each.detach().float().sum()) for each in backbone.parameters())]


def _own_share(trainer: Trainer, loader: DataLoader) -> DataLoader:
    """This process's part of the rows that `loader` draws, without shuffling, padding or dropping any."""
    size: int | None
    with generators_kept():
        if loader.batch_size is None and loader.batch_sampler is not None:
            batches = list(loader.batch_sampler)
            drawn, size = [row for batch in batches for row in batch], max(map(len, batches))
        else:
            drawn, size = list(loader.sampler), loader.batch_size
    rows = sorted({int(row) for share in _gather(trainer, drawn) for row in share})
    # Whole batches are shared out, so that features round alike on any number of processes.
    step = size or 1
    starts = np.array_split(range(0, len(rows), step), trainer.world_size)[trainer.global_rank]
    return DataLoader(
        loader.dataset,
        batch_size=size,
        sampler=[row for start in starts for row in rows[start : start + step]],
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
    )


def _gather(trainer: Trainer, value: Any) -> list[Any]:
    values = [value] * trainer.world_size
    if len(values) > 1:
        torch.distributed.all_gather_object(values, value)
    return values
