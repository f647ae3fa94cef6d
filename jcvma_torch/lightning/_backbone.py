"""Running a user's network: its inputs' types, its modes, and the checks on what it returns."""

import copy
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from lightning.pytorch import seed_everything
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from .._api.batches import device_of
from .._api.fit_from import evaluating
from .._core.errors import RankWarning, silenced
from .._core.inputs import NO_FLOAT64

Factory = Callable[[], nn.Module]

_SEED_VARIABLES = ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")
_GENERATORS_LOCK = threading.RLock()


def build(factory: Factory) -> nn.Module:
    if isinstance(factory, nn.Module) or not callable(factory):
        raise TypeError(
            f"backbone must be a function that returns a fresh nn.Module, got a {type(factory).__name__}. "
            "To start every fold from one network, pass `lambda: copy.deepcopy(network)`"
        )
    backbone = factory()
    if not isinstance(backbone, nn.Module):
        raise TypeError(f"backbone() must return an nn.Module, got {type(backbone).__name__}")
    return backbone


def trainable(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def to_device(batch: Any, device: torch.device) -> Any:
    return move_data_to_device(_cast(batch, torch.float32) if device.type in NO_FLOAT64 else batch, device)


def _cast(batch: Any, dtype: torch.dtype) -> Any:
    return tree_map_only(Tensor, lambda x: x.to(dtype) if x.is_floating_point() else x, batch)


def features_of(backbone: nn.Module, inputs: Any) -> Tensor:
    """The features (n, D) of a batch, whose floating tensors are cast to the parameters' type."""
    first = next(backbone.parameters(), None)
    if first is not None and first.is_floating_point():
        inputs = _cast(inputs, first.dtype)
    features = backbone(inputs)
    if not isinstance(features, Tensor) or features.ndim != 2 or features.shape[1] == 0:
        got = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
        raise ValueError(f"the backbone must return features of shape (rows, D), got {got}")
    return features


def extract(backbone: nn.Module, batches: Iterable[Any]) -> list[Tensor]:
    """Turn batches `(inputs, *columns)` into `[features, *columns]` for all their rows, on the CPU.

    The backbone runs in evaluation mode and without autocast, so a row has the same features when a
    head is fitted as when it predicts. Training's random numbers are left as they were.
    """
    device = device_of(backbone)
    parts = []
    with (
        generators_kept(),
        evaluating([backbone]),
        torch.no_grad(),
        torch.autocast(device.type, enabled=False),
    ):
        for inputs, *columns in batches:
            features = features_of(backbone, to_device(inputs, device))
            parts.append([features.cpu(), *(column.cpu().reshape(-1) for column in columns)])
    return [torch.cat(part) for part in zip(*parts, strict=True)]


def finite(features: Tensor) -> Tensor:
    if not features.isfinite().all():
        raise ValueError(
            "the backbone returned features that are not finite: look for NaN in its inputs, "
            "or lower lr if training diverged"
        )
    return features


def frozen_parts(module: nn.Module) -> list[nn.Module]:
    """The submodules that have parameters, none of which is trained."""
    return [part for part in module.modules() if list(part.parameters()) and not trainable(part)]


@contextmanager
def holding(module: nn.Module, state: Mapping[str, Any]) -> Iterator[None]:
    """Give the module another state for a block, and then its own again."""
    own = copy.deepcopy(module.state_dict())
    module.load_state_dict(state)
    try:
        yield
    finally:
        module.load_state_dict(own)


def generators_kept() -> AbstractContextManager[None]:
    """Put the global generators back after a block.

    Reading CUDA's generators would start CUDA, after which `ddp_notebook` could no longer fork.
    """
    return isolate_rng(include_cuda=torch.cuda.is_initialized())


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators for a block, and put them back after it. Threads take turns."""
    with _GENERATORS_LOCK, generators_kept():
        own_seed = torch.initial_seed()
        cuda_started = torch.cuda.is_initialized()
        before = {name: os.environ.get(name) for name in _SEED_VARIABLES}
        seed_everything(seed, workers=True, verbose=False)
        try:
            yield
        finally:
            if not cuda_started:  # its generators had only the caller's seed, and setting that starts nothing
                torch.cuda.manual_seed_all(own_seed)
            for name, value in before.items():
                if value is None:
                    os.environ.pop(name, None)
                else:
                    os.environ[name] = value


def redundant_features_allowed() -> AbstractContextManager[None]:
    """Dead or collinear features are usual in a network; they get coefficient 0 without a warning."""
    return silenced(RankWarning)
