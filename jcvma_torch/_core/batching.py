"""Broadcast batch axes and levels as one flat list of problems, worked through in chunks."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

# The floats that a chunk may hold at once. On a CPU, more would spend its time in page faults.
CPU_CHUNK_FLOATS = 2**24
DEVICE_CHUNK_FLOATS = 2**26
LEAST_BLOCK_ROWS = 1_024  # so that a batch of small problems is one block


def chunk_size(floats_each: int, device: torch.device, cpu_share: int = 1) -> int:
    """How many things of this size make a chunk; on a CPU, a chunk `cpu_share` times smaller than usual."""
    budget = CPU_CHUNK_FLOATS // cpu_share if device.type == "cpu" else DEVICE_CHUNK_FLOATS
    return max(1, budget // max(floats_each, 1))


def row_blocks(X: Tensor) -> list[slice]:
    """Slices of the rows of `X` `(..., n, K)`, for a pass whose temporary copies should stay small."""
    rows = max(chunk_size(X.numel() // max(X.shape[-2], 1), X.device, cpu_share=64), LEAST_BLOCK_ROWS)
    return [slice(start, start + rows) for start in range(0, X.shape[-2], rows)]


def distinct(tensor: Tensor) -> Tensor:
    """The items of a chunk, or the first alone if they all share their memory."""
    return tensor[:1] if tensor.shape[0] > 1 and tensor.stride(0) == 0 else tensor


class Batch:
    """The problems of one call: every batch item at every level, in the order of the results."""

    def __init__(
        self,
        axes: tuple[int, ...],
        tau: float | tuple[float, ...],
        floats_each: int,
        device: torch.device,
        threads: int = 1,
        least: int = 1,
    ) -> None:
        """`threads` is how many chunks may run at once; `self.threads` is how many will.

        A chunk has room for `least` problems, however large they are.
        """
        levels = tau if isinstance(tau, tuple) else (tau,)
        self.axes, self.shape = axes, (*axes, len(tau)) if isinstance(tau, tuple) else axes
        self.count, self.levels = math.prod(self.shape), len(levels)
        size = max(least, chunk_size(floats_each, device, min(threads, 4)))
        self.threads = threads if self.count >= threads * size else 1
        size = size if self.threads > 1 else max(least, chunk_size(floats_each, device))
        chunks = self.threads * -(-self.count // (self.threads * size))
        self.size = -(-self.count // chunks)
        self.starts = range(0, self.count, self.size)
        given = torch.tensor(levels, dtype=torch.float64, device=device)
        self.tau = self._chunks(
            given if self.count == self.levels else given.repeat(self.count // self.levels)
        )

    def _chunks(self, flat: Tensor) -> Sequence[Tensor]:
        return (flat,) if self.size == self.count else flat.split(self.size)

    def split(self, tensor: Tensor, core_axes: int, per_level: bool = False) -> Iterator[Tensor]:
        """Chunks of a tensor whose last `core_axes` axes are one problem's. A shared one is not copied."""
        own, core = tensor.shape[: tensor.ndim - core_axes], tensor.shape[tensor.ndim - core_axes :]
        flat = tensor.reshape(math.prod(own), *core)
        if (items := flat.shape[0]) in (1, self.count):
            yield from self._chunks(flat if items == self.count else flat.expand(self.count, *core))
            return
        source = torch.arange(items, device=tensor.device).view(own)
        source = source if per_level or self.shape == self.axes else source[..., None]
        for index in source.expand(self.shape).flatten().split(self.size):
            yield flat.index_select(0, index)

    def join(self, chunks: Sequence[Tensor]) -> Tensor:
        whole = chunks[0].contiguous() if len(chunks) == 1 else torch.cat(list(chunks))
        return whole.view(*self.shape, *whole.shape[1:]) if self.shape else whole.squeeze(0)
