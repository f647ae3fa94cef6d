"""Keeping a head fitted to a network that is being trained, as `FitHead` and `JCVMAModule` both do."""

from collections.abc import Callable, MutableMapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
import torch.distributed
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch import nn

from ._backbone import generators_kept, holding, redundant_features_allowed

Checkpoint = MutableMapping[str, Any]
# The step and the sum of each parameter. A callback may change those without a step.
NetworkState = list[float]


class Refit(NamedTuple):
    network_state: NetworkState
    result: Any  # of the function that fitted the head


def refit(
    trainer: Trainer | None,
    network: nn.Module,
    head: nn.Module,
    fit: Callable[[], Any],
    fitted_to: NetworkState | None,
) -> Refit | None:
    """Call `fit` on every process, during training, unless the network is as it was `fitted_to`."""
    if trainer is None or not is_fitting(trainer):
        return None
    state = [trainer.global_step, *(float(each.detach().float().sum()) for each in network.parameters())]
    if state == fitted_to:
        return None
    trainer.fit_loop.setup_data()  # the sanity check runs before the training data is loaded
    with torch.inference_mode(False), generators_kept(), redundant_features_allowed():
        _agree_on_buffers(trainer, network)
        # Every process solves the same problem, so that bad data stops them all and none is left waiting.
        result = fit()
        _agree_on_head(trainer, head)
    return Refit(state, result)


def is_fitting(trainer: Trainer | None) -> bool:
    """After training in forked or spawned processes, a module in the main one has never had a trainer."""
    return trainer is not None and trainer.state.fn == "fit" and not trainer.state.finished


def _agree_on_buffers(trainer: Trainer, network: nn.Module) -> None:
    """Batch statistics drift apart on the last step, so every process takes the first one's."""
    if trainer.world_size > 1:
        for buffer in network.buffers():
            torch.distributed.broadcast(buffer, src=0)


def _agree_on_head(trainer: Trainer, head: nn.Module) -> None:
    """It goes by the CPU: a pickled tensor on the first GPU would make every process open that one."""
    if trainer.world_size > 1:
        head.load_state_dict(trainer.strategy.broadcast(move_data_to_device(head.state_dict(), "cpu")))


def holds_average(checkpoint: Checkpoint) -> bool:
    """`WeightAveraging` stores its average as the model, and the present state beside it."""
    return "current_model_state" in checkpoint


def as_stored(module: nn.Module, checkpoint: Checkpoint) -> AbstractContextManager[None]:
    """Within this block, the module has the parameters that the checkpoint stores as its model."""
    return holding(module, checkpoint["state_dict"]) if holds_average(checkpoint) else nullcontext()


def store_head(state: Checkpoint, name: str, head: nn.Module) -> None:
    """Lightning takes a module's state before its hooks can fit the head, so those entries are replaced."""
    for key in [key for key in state if key.startswith(f"{name}.")]:
        del state[key]
    state.update(head.state_dict(prefix=f"{name}."))


def refuse_newer(version: int, known: int) -> None:
    if version > known:
        raise ValueError("this checkpoint was written by a newer jcvma_torch; upgrade to load it")
