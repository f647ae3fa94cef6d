"""Broadcast batch axes and levels as one flat list of problems, worked through in chunks."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")

# The floats that a chunk may hold at once. On a CPU, more would spend its time in page faults.
CPU_CHUNK_FLOATS = 2**24
# On any other device a chunk may take this share of the free memory: the sizes that callers give are rough.
DEVICE_SHARE = 0.4
ASSUMED_FREE_BYTES = 2**31  # of a device that cannot tell
LEAST_BLOCK_ROWS = 1_024  # so that a batch of small problems is one block


def free_bytes(device: torch.device) -> int | None:
    """What is free on a device, with what torch keeps there for reuse. A CPU's chunks do not follow it."""
    if device.type == "cpu":
        return None
    backend = getattr(torch, device.type, None)
    if backend is None or not hasattr(backend, "mem_get_info"):
        return ASSUMED_FREE_BYTES
    return (
        backend.mem_get_info(device)[0] + backend.memory_reserved(device) - backend.memory_allocated(device)
    )


def chunk_size(floats_each: int, device: torch.device, cpu_share: int = 1) -> int:
    """How many things of this size make a chunk; on a CPU, a chunk `cpu_share` times smaller than usual."""
    free = free_bytes(device)
    budget = CPU_CHUNK_FLOATS // cpu_share if free is None else int(DEVICE_SHARE * free) // 8
    return max(1, budget // max(floats_each, 1))


def _is_out_of_memory(error: Exception) -> bool:
    # For the CPU's memory torch raises a plain RuntimeError.
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "can't allocate memory" in str(error)


def in_chunks(
    work: Callable[[slice], Result], whole: slice, size_at: Callable[[int], int] | None = None
) -> list[Result]:
    """The results of `work` on slices that make up the `whole`; `size_at` a start says how long each may be.

    A slice that runs out of memory is begun again at half its length, which no later one then exceeds.
    """
    results, start, most = [], whole.start, whole.stop - whole.start
    while start < whole.stop:
        size = min(most, whole.stop - start, size_at(start) if size_at else most)
        try:
            results.append(work(slice(start, start + size)))
            start += size
        except (RuntimeError, MemoryError) as error:
            if size == 1 or not _is_out_of_memory(error):
                raise
            most = (size + 1) // 2
    return results


def halving(work: Callable[..., Result], *tensors: Tensor) -> list[Result]:
    """The results of `work(start, *tensors)`: one, unless memory runs out and the tensors must be split."""
    whole = slice(0, len(tensors[0]))

    def on_slice(some: slice) -> Result:
        return work(some.start, *(tensors if some == whole else (tensor[some] for tensor in tensors)))

    return in_chunks(on_slice, whole)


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
        if self.size >= self.levels:  # a problem's levels share work, so they stay together
            self.size += -self.size % self.levels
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
