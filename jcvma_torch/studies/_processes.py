"""The processes that share a study: this one alone, or all that `torchrun` started."""

import atexit
import os
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as distributed

from ._common import usable_device

Item = TypeVar("Item")


@dataclass(frozen=True)
class Team:
    device: torch.device
    rank: int = 0
    size: int = 1

    def gather(self, item: Item) -> list[Item]:
        """Every process's item, in order of rank, on every process."""
        items: list[Any] = [item] * self.size
        if self.size > 1:
            distributed.all_gather_object(items, item)
        return items


def join_team(device: str | torch.device) -> Team:
    """Under `torchrun`, Lightning Fabric connects the processes and gives each its own device.

    They stay connected until they exit: a second group would read the addresses that the first one left in
    the launcher's store, and hang or crash.
    """
    chosen, size = usable_device(device), int(os.environ.get("WORLD_SIZE", 1))
    if size == 1 or not distributed.is_torchelastic_launched():
        return Team(chosen)
    if chosen.index is not None:
        raise ValueError(
            f"under torchrun each process takes its own device: give {chosen.type!r}, not '{chosen}'"
        )

    from lightning.fabric import Fabric

    local, connected = int(os.environ["LOCAL_WORLD_SIZE"]), distributed.is_initialized()
    fabric = Fabric(accelerator=chosen.type, strategy="ddp", devices=local, num_nodes=size // local)
    fabric.launch()
    if not connected:
        atexit.register(_disconnect)
    return Team(fabric.device, fabric.global_rank, fabric.world_size)


def _disconnect() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()
