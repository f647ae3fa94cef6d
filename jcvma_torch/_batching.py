"""Broadcast batch axes and levels as one flat list of problems, worked through in chunks."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

# The floats that a chunk may hold at once. A CPU is fastest while a chunk's tensors fit its last cache.
CPU_CHUNK_FLOATS = 2**23
DEVICE_CHUNK_FLOATS = 2**26


def chunk_size(floats_each: int, device: torch.device) -> int:
    return max(1, (CPU_CHUNK_FLOATS if device.type == "cpu" else DEVICE_CHUNK_FLOATS) // max(floats_each, 1))


class Batch:
    """The problems of one call: every batch item at every level, in the order of the results."""

    def __init__(
        self, axes: tuple[int, ...], tau: float | tuple[float, ...], floats_each: int, device: torch.device
    ):
        levels = torch.tensor(tau, dtype=torch.float64, device=device)
        self.axes, self.levels = axes, levels.numel()
        self.shape = (*axes, *levels.shape)
        self.count = math.prod(self.shape)
        chunks = -(-self.count // chunk_size(floats_each, device))
        self.size = -(-self.count // chunks)
        self.tau = levels.expand(self.shape).flatten().split(self.size)

    def split(self, tensor: Tensor, core_axes: int) -> Iterator[Tensor]:
        """Chunks of a tensor whose last `core_axes` axes belong to one problem. A shared tensor is not copied."""
        own, core = tensor.shape[: tensor.ndim - core_axes], tensor.shape[tensor.ndim - core_axes :]
        flat = tensor.reshape(math.prod(own), *core)
        if len(flat) in (1, self.count):
            yield from flat.expand(self.count, *core).split(self.size)
            return
        source = torch.arange(len(flat), device=tensor.device).view(own).expand(self.axes)
        for index in source.flatten().repeat_interleave(self.levels).split(self.size):
            yield flat.index_select(0, index)

    def join(self, chunks: Sequence[Tensor]) -> Tensor:
        whole = chunks[0].contiguous() if len(chunks) == 1 else torch.cat(list(chunks))
        return whole.reshape((*self.shape, *whole.shape[1:]))
