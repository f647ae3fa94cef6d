"""Inputs, devices, chunks and progress, as every study needs them."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from .._core.batching import chunk_size
from .._core.candidates import Candidates, candidate_mask
from .._core.inputs import as_tensor, check_data, refuse_where

SET_CANDIDATES = 50  # about the most that a set such as "auto" has


def finite_array(value: Any, name: str, *, axes: tuple[int, ...], gaps: bool = False) -> np.ndarray:
    """A float64 array with one of these numbers of axes; NaN is allowed only with `gaps`."""
    if isinstance(value, pd.DataFrame) and not all(isinstance(dtype, np.dtype) for dtype in value.dtypes):
        value = value.astype(object).where(value.notna(), np.nan)  # pandas' own NA is not a float
    tensor = as_tensor(value, name).detach().cpu().double()
    if tensor.ndim == 2 and tensor.shape[1] == 1 and axes == (1,):
        tensor = tensor[:, 0]
    if tensor.ndim not in axes:
        wanted = " or ".join("(n,)" if count == 1 else "(n, columns)" for count in axes)
        raise ValueError(f"{name} must have shape {wanted}, got {tuple(tensor.shape)}")
    refuse_where(tensor.isinf() if gaps else ~tensor.isfinite(), tensor, name, "finite")
    return tensor.numpy()


def usable_device(device: str | torch.device) -> torch.device:
    try:
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"device must be one that can hold float64 here, got '{device}': {reason}") from None
    return torch.device(device)


def one_mask(candidates: Candidates, columns: int) -> torch.Tensor:
    """The mask `(M, K)` that every fit of a study shares."""
    mask = candidate_mask(candidates, None, True, check_data(np.zeros((1, columns)), [0], None, "auto"))
    if mask.ndim != 2:
        raise ValueError(f"candidates must be one mask (M, K) for every fit, got {tuple(mask.shape)}")
    return mask


def chunks(count: int, floats_each: int, limit: int | None = None) -> list[range]:
    """`range(count)` in nearly equal parts, of bounded memory and of at most `limit` items."""
    parts = -(-count // min(chunk_size(floats_each, torch.device("cpu"), cpu_share=4), limit or count or 1))
    return [
        range(start, stop) for start, stop in pairwise(count * part // parts for part in range(parts + 1))
    ]


def progress_bar(description: str, total: int, *, shown: bool) -> tqdm:
    """A bar on standard error, with the time remaining at the average pace so far."""
    layout = "{l_bar}{bar}| {elapsed} gone, {remaining} left" if total else "{desc}"
    return tqdm(
        desc=description, total=total, bar_format=layout, smoothing=0, mininterval=1, disable=not shown
    )
