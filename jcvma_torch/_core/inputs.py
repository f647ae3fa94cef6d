"""Users' values, checked and turned into tensors. Every error names the argument and what it received."""

import math
import numbers
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .labels import column_labels, column_names, single_precision, warn_of_shuffled_rows

ArrayLike = Any  # a tensor, an array, a data frame or nested lists
Levels = float | Sequence[float] | Tensor

# Devices that have no float64. Their data is solved on the CPU, and the results are sent back.
NO_FLOAT64 = ("mps",)
MAX_DENSE = 125_000_000  # numbers, or 1 GB, that a sparse matrix may become


def as_tensor(value: ArrayLike, name: str) -> Tensor:
    """A real tensor; anything that is not a tensor already lands on the CPU."""
    if isinstance(value, Tensor):
        if value.is_complex() or value.layout != torch.strided:
            raise TypeError(
                f"{name} must be a dense tensor of real numbers, got {value.dtype}, {value.layout}"
            )
        return value
    if hasattr(type(value), "toarray"):  # SciPy's sparse matrices
        if math.prod(value.shape) > MAX_DENSE:
            raise ValueError(f"sparse {name} is made dense, and {value.shape} is past {MAX_DENSE:,} numbers")
        value = value.toarray()
    if np.ma.is_masked(value):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and hasattr(value, "isna"):
            array = np.where(value.isna(), np.nan, array)  # pandas' own NA is not a float
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a dense array of numbers, got {type(value).__name__}: {error}"
        ) from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
    dtype = (
        np.float64
        if array.itemsize > 8 or (array.dtype.kind == "u" and int(array.max(initial=0)) >= 2**63)
        else np.int64
        if array.dtype.kind == "u"
        else array.dtype.newbyteorder("=")
    )
    if hasattr(type(value), "iloc"):
        with suppress(ValueError):  # pandas lends its memory as read-only; nothing here writes to it
            (array := array.view()).setflags(write=True)
    array = np.require(array, dtype, ["C", "W"])
    return torch.from_numpy(array if min(array.strides, default=0) >= 0 else array.copy())


def floating_dtype(*tensors: Tensor) -> torch.dtype:
    """The widest floating dtype among the tensors; float64 if all are integers."""
    floating = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    return reduce(torch.promote_types, floating) if floating else torch.float64


def refuse_where(bad: Tensor, values: Tensor, name: str, wanted: str) -> None:
    """Raise if any entry is bad, naming the first."""
    if bad.any():
        place = bad.nonzero()[0].tolist()
        raise ValueError(f"{name} must be {wanted}, got {values[tuple(place)].item()} at {name}{place or ''}")


def check_finite(values: Tensor, name: str) -> None:
    # A sum takes one pass, and allocates nothing.
    if values.is_floating_point() and not math.isfinite(values.detach().sum().item()):
        refuse_where(~values.isfinite(), values, name, "finite")


def without_padding(values: Tensor, padding: Tensor, name: str) -> Tensor:
    """Finite values, with 0 for NaN, which they may hold only where they are `padding` for every sample."""
    if not values.is_floating_point() or math.isfinite(values.detach().sum().item()):
        return values
    broadcast_batches(**{name: values.shape, "sample_weight": padding.shape})
    is_gap = values.isnan()
    counts = (is_gap & ~padding).sum_to_size(values.shape) > 0
    refuse_where(counts | values.isinf(), values, name, "finite")
    return values.masked_fill(is_gap, 0)


def is_traced() -> bool:
    """Whether a compiler or a `torch.func` transform is running this, and so cannot branch on values."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_count(value: Any, name: str, least: int = 1) -> int:
    if not is_integer(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def check_seed(seed: Any) -> int | None:
    if seed is not None and not (is_integer(seed) and 0 <= seed < 2**64):
        raise ValueError(f"seed must be None or an integer from 0 to 2**64 - 1, got {seed!r}")
    return None if seed is None else int(seed)


def check_levels(tau: Levels) -> float | tuple[float, ...]:
    if type(tau) is float and 0 < tau < 1:
        return tau
    if any(
        getattr(each, "requires_grad", False) for each in (tau if isinstance(tau, list | tuple) else [tau])
    ):
        raise ValueError(
            "tau requires a gradient, and a fit has none in its level: pass tau.detach(). "
            "Only FlexibleLoss and flexible_loss have one, given the levels as one tensor"
        )
    wanted = "tau must be a number strictly between 0 and 1, or a non-empty sequence of them"
    try:
        levels = as_tensor(tau, "tau")
    except TypeError:
        raise TypeError(f"{wanted}, got {tau!r}") from None
    values = levels.flatten().tolist()
    if levels.ndim > 1 or not values or not all(0 < level < 1 for level in values):
        hint = (
            f" (for {values[0]:g}%, write {values[0] / 100:g})"
            if len(values) == 1 and 1 < values[0] < 100
            else ""
        )
        raise ValueError(f"{wanted}, got {tau!r}{hint}")
    return tuple(values) if levels.ndim else values[0]


def check_power(p: int) -> int:
    if isinstance(p, bool) or not isinstance(p, numbers.Real) or p not in (1, 2):
        raise ValueError(f"p must be 1 (quantile) or 2 (expectile), got {p!r}")
    return int(p)


def check_smoothing(smoothing: float | str) -> float | str:
    if isinstance(smoothing, Tensor | np.ndarray) and smoothing.ndim == 0:
        smoothing = smoothing.item()
    if isinstance(smoothing, str) and smoothing == "auto":
        return smoothing
    if (
        isinstance(smoothing, numbers.Real)
        and not isinstance(smoothing, bool)
        and 0 <= float(smoothing) < math.inf
    ):
        return float(smoothing)
    raise ValueError(f'smoothing must be "auto" or a finite bandwidth of at least 0, got {smoothing!r}')


def check_penalty(penalty: ArrayLike | None, name: str = "penalty") -> float | Tensor | None:
    """A number stays one, and a tensor keeps its gradient."""
    if penalty is None:
        return None
    values = as_tensor(penalty, name)
    if values.dtype == torch.bool:
        raise TypeError(f"{name} must be a number of at least 0, or a tensor of them, got {penalty!r}")
    if not is_traced():  # else the fit looks, once it has plain tensors
        refuse_where(~(values.isfinite() & (values >= 0)), values, name, "finite and at least 0")
    return float(penalty) if isinstance(penalty, numbers.Real) else values


def check_choice(value: Any, name: str, choices: tuple[Any, ...]) -> Any:
    if not (value is None or isinstance(value, str | bool | np.bool_)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def check_flag(value: Any, name: str) -> bool:
    return bool(check_choice(value, name, (True, False)))


def broadcast_batches(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The common batch shape of the named arguments."""
    given = {tuple(shape) for shape in shapes.values() if shape} or {()}
    try:
        batch = given.pop() if len(given) == 1 else np.broadcast_shapes(*given)
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the batch axes must broadcast, got {listed}") from None
    if 0 in batch:
        raise ValueError(f"the batch must not be empty, got batch axes {batch}")
    return batch


def check_per_row(values: Tensor, name: str, matrix: Tensor, matrix_name: str) -> Tensor:
    """One value for each row of the matrix; a single column counts as that."""
    n = matrix.shape[-2]
    if values.shape[-2:] == (n, 1) and (n > 1 or values.ndim == matrix.ndim):
        values = values.squeeze(-1)
    if values.shape[-1:] != (n,):
        raise ValueError(
            f"{name} must have shape (..., {n}) to match {matrix_name} of shape {tuple(matrix.shape)}, "
            f"got {tuple(values.shape)}"
        )
    return values


@dataclass(frozen=True)
class Data:
    """Checked rows on the device that solves them, and what the results must be turned back into."""

    X: Tensor  # (..., n, K)
    y: Tensor  # (..., n)
    weight: Tensor  # (..., n), float64
    weighted: bool
    engine: str
    device: torch.device
    dtype: torch.dtype
    names: tuple[str, ...] | None
    labels: tuple[str, ...] | None  # of a table's columns, also if they are not names
    single: tuple[bool, ...]  # the columns that a table held in float32

    def result(self, tensor: Tensor) -> Tensor:
        dtype = self.dtype if tensor.dtype.is_floating_point else tensor.dtype
        return (
            tensor
            if (tensor.dtype, tensor.device) == (dtype, self.device)
            else tensor.to(dtype).to(self.device)
        )

    @property
    def observations(self) -> Tensor:
        """Row weights count repeats of rows; shares, whose mean is below 1, are scaled up to that mean."""
        if not self.weighted:
            return self.weight
        total, rows = self.weight.sum(-1, keepdim=True), (self.weight > 0).sum(-1, keepdim=True)
        return self.weight * (torch.maximum(total, rows.to(total)) / total)

    def on_rows(self, counts: Tensor) -> "Data":
        """The data for a fit that uses each row `counts` `(..., n)` times, as a fold does.

        The other rows stay in place, without response or weight, so that ties break as in a fold.
        """
        y = torch.where(counts > 0, self.y, 0)
        return replace(self, y=y, weight=self.observations * counts, weighted=False)


def check_data(
    X: ArrayLike,
    y: ArrayLike,
    sample_weight: ArrayLike | None,
    engine: str,
    name: str = "X",
    *,
    gaps: bool = False,
) -> Data:
    """Rows of weight 0 may hold NaN, which becomes 0. With `gaps` any may, and the caller must look where."""
    given = {name: X, "y": y} | ({} if sample_weight is None else {"sample_weight": sample_weight})
    warn_of_shuffled_rows(**given)
    devices = {key: value.device for key, value in given.items() if isinstance(value, Tensor)}
    if len(set(devices.values())) > 1:
        raise ValueError(
            f"tensors must share a device, got {', '.join(f'{k} on {d}' for k, d in devices.items())}"
        )
    device = next(iter(devices.values()), torch.device("cpu"))
    on_host = engine in ("compiled", "diffcp") or device.type in NO_FLOAT64
    solver_device = torch.device("cpu") if on_host else device
    if engine == "auto" and solver_device.type != "cpu":
        engine = "tensor"

    tensors = {key: as_tensor(value, key).to(solver_device) for key, value in given.items()}
    if any(tensor.requires_grad for tensor in tensors.values()):  # autograd cannot see an array being changed
        tensors = {key: tensor if key in devices else tensor.clone() for key, tensor in tensors.items()}
    matrix = tensors[name]
    if matrix.ndim < 2 or matrix.shape[-2] == 0:
        hint = f"; for a single column use {name}[:, None]" if matrix.ndim == 1 else ""
        raise ValueError(
            f"{name} must have shape (..., rows, columns) and some rows, got {tuple(matrix.shape)}{hint}"
        )
    for key in given:
        if key != name:
            tensors[key] = check_per_row(tensors[key], key, matrix, name)
    padding = None if sample_weight is None else tensors["sample_weight"] == 0
    for key in given:
        if gaps and key != "sample_weight":
            refuse_where(tensors[key].isinf(), tensors[key], key, "finite")
        elif key == "sample_weight" or padding is None:
            check_finite(tensors[key], key)
        else:
            tensors[key] = without_padding(tensors[key], padding[..., None] if key == name else padding, key)
    matrix = tensors[name]

    if sample_weight is None:
        weight = torch.ones(matrix.shape[-2], dtype=torch.float64, device=solver_device)
    else:
        weight = tensors["sample_weight"].double()
        refuse_where(weight < 0, weight, "sample_weight", "non-negative")
        if (empty := ~(weight > 0).any(-1)).any():
            place = f" in item {empty.nonzero()[0].tolist()}" if empty.ndim else ""
            raise ValueError(f"sample_weight must have a positive entry, got all weights zero{place}")
    # Whole numbers such as dates are large and exact, and their terms cancel against the intercept.
    wide_integers = not matrix.is_floating_point() and matrix.itemsize > 1
    dtype = torch.float64 if wide_integers else floating_dtype(matrix, tensors["y"])
    if dtype == torch.float64 and device.type in NO_FLOAT64:
        dtype = torch.float32
    about = column_names(X), column_labels(X), single_precision(X)
    return Data(matrix, tensors["y"], weight, sample_weight is not None, engine, device, dtype, *about)
