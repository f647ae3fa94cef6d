"""A training loop passes the same folds and candidates at every step, so what follows from them is kept."""

import ctypes
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")

# Beside the fit that a larger tensor belongs to, the saving would be nothing.
MOST_ENTRIES = 4096
KEPT_CALLS = 16


class _Values(NamedTuple):
    memory: bytes
    shape: torch.Size
    dtype: torch.dtype

    def tensor(self) -> Tensor:
        return torch.frombuffer(bytearray(self.memory), dtype=self.dtype).view(self.shape)


def remembered(function: Callable[..., Result]) -> Callable[..., Result]:
    """Cache a function by the values of its small CPU tensors. No one may change what it returns."""

    @lru_cache(maxsize=KEPT_CALLS)
    def cached(*key: Any) -> Result:
        with torch.inference_mode(False):  # a later call may save the result for its backward pass
            return function(*(each.tensor() if isinstance(each, _Values) else each for each in key))

    @wraps(function)
    def call(*arguments: Any) -> Result:
        key = list(arguments)
        for place, each in enumerate(arguments):
            if isinstance(each, Tensor):
                if not each.is_cpu or not 0 < each.numel() <= MOST_ENTRIES:
                    return function(*arguments)
                dense = each.contiguous()
                key[place] = _Values(ctypes.string_at(dense.data_ptr(), dense.nbytes), each.shape, each.dtype)
        return cached(*key)

    return call
