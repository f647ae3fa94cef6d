"""Batch-first tensors, whose leading axes are all rows, as the rows of one fit."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.folds import random_labels
from .._core.inputs import NO_FLOAT64, ArrayLike, as_tensor, is_integer, is_traced
from .._core.labels import warn_of_shuffled_rows
from .._core.options import Options

BATCH_FIRST = "batch_first=True fits one model to all rows: features (..., K), and y (...) or (..., D)"


def to_device(values: Tensor, device: torch.device) -> Tensor:
    """In float32, if they are doubles and the device has none."""
    too_wide = values.dtype == torch.float64 and device.type in NO_FLOAT64
    return (values.float() if too_wide else values).to(device)


def spread_over(values: Tensor, shape: torch.Size, name: str) -> Tensor:
    """Give values of the leading axes of `shape` its other axes too."""
    if values.shape != shape[: values.ndim]:
        raise ValueError(
            f"{name} must have the target's shape {tuple(shape)} or its leading axes, "
            f"got {tuple(values.shape)}"
        )
    return values.reshape(values.shape + (1,) * (len(shape) - values.ndim)).expand(shape)


def flatten_rows(features: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None) -> tuple[Any, Any, Any]:
    """Features `(n, K)`, targets and row weights `([D,] n)`, with 0 for whatever has weight 0."""
    warn_of_shuffled_rows(features=features, y=y, sample_weight=sample_weight)
    tensors = [each for each in (features, y, sample_weight) if isinstance(each, Tensor)]
    device = tensors[0].device if tensors else torch.device("cpu")

    def tensor(value: ArrayLike, name: str) -> Tensor:
        return value if isinstance(value, Tensor) else to_device(as_tensor(value, name), device)

    X = tensor(features, "features")
    target = tensor(y, "y")
    leading = X.shape[:-1]
    if not leading or target.shape[: len(leading)] != leading or target.ndim > X.ndim:
        raise ValueError(f"{BATCH_FIRST}; got features {tuple(X.shape)} and y {tuple(target.shape)}")
    n = math.prod(leading)

    def by_target(values: Tensor) -> Tensor:
        return values.flatten(0, len(leading) - 1).movedim(0, -1)

    # A table stays one, so that it keeps its labels.
    rows = features if X.ndim == 2 else X.flatten(0, -2)
    if sample_weight is None:
        return rows, by_target(target), None
    weight = by_target(spread_over(tensor(sample_weight, "sample_weight"), target.shape, "sample_weight"))
    padding = (weight == 0).reshape(-1, n).all(0)
    if is_traced() or not X.isfinite().all():
        rows = X.flatten(0, -2).masked_fill(padding[:, None], 0)
    return rows, by_target(target).masked_fill(weight == 0, 0), weight


def with_row_folds(options: Options, leading: torch.Size, weight: Tensor | None) -> Options:
    """Folds for the flattened rows. Random ones are those that the rows would get without their padding."""
    folds = options.folds
    if is_integer(folds) and weight is not None and not weight.all():
        return replace(options, folds=labels_of_present_rows(weight, folds, options.seed))
    if len(leading) > 1 and getattr(folds, "shape", None) == leading:
        return replace(options, folds=folds.reshape(-1))
    return options


def labels_of_present_rows(weight: Tensor, folds: int, seed: int | None) -> Tensor:
    """Random fold labels `(n,)` that share out the rows with a positive `weight` `(..., n)`."""
    present = (weight > 0).reshape(-1, weight.shape[-1]).any(0).cpu()
    labels = torch.zeros(len(present), dtype=torch.int64, device="cpu")
    labels[present] = random_labels(int(present.sum()), folds, seed)
    return labels


def suits_batch_first(features: Any, y: Any, sample_weight: Any) -> bool:
    """Whether these arguments of a fit, which were refused, are in the batch-first layout."""
    if not all(hasattr(each, "shape") for each in (features, y)):
        return False
    try:
        X, target, _ = flatten_rows(features, y, sample_weight)
        finite = as_tensor(X, "features").isfinite().all() and target.isfinite().all()
    except (TypeError, ValueError, RuntimeError):
        return False
    has_gaps = as_tensor(features, "features").isnan().any() or as_tensor(y, "y").isnan().any()
    return bool(finite and (has_gaps or len(y.shape) > 1))


def without_crossing(predictions: Tensor, tau: tuple[float, ...]) -> Tensor:
    """Rearrange predictions `(..., T)` so that a higher level never has a lower one."""
    rising = sorted(range(len(tau)), key=tau.__getitem__)
    return predictions.sort(-1).values[..., [rising.index(place) for place in range(len(tau))]]
