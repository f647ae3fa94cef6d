"""What stands between a public function and its pipeline: offsets, compilers and `torch.func`."""

import functools
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

from .._autograd.transforms import call_batched
from .._core.errors import RankWarning, TableWarning, silenced
from .._core.inputs import (
    ArrayLike,
    Data,
    as_tensor,
    broadcast_batches,
    check_data,
    check_finite,
    check_penalty,
    check_per_row,
    without_padding,
)
from .._core.labels import warn_of_shuffled_rows
from .._core.offsets import shaped_offset
from .._core.options import Options

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Fields = dict[str, Any]

NOT_IN_A_GRAPH = (
    "a jcvma_torch fit cannot be part of one graph: compile with fullgraph=False, or fit outside the "
    "compiled or exported function. A fitted head's predictions and FlexibleLoss compile whole"
)
_BREAKS_HAVE_MESSAGES = torch.__version__ >= "2.7"


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep a fit out of torch's compilers, with an error that says what to do where they insist."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            _leave_the_graph()
        # The compiler takes a second to import, so it is left alone until someone else has loaded it.
        run = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        return run(*args, **kwargs)

    return call


def outside_graphs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `uncompiled`, for a fit that `torch.func` cannot pass through either."""

    @uncompiled
    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch._C._are_functorch_transforms_active():
            raise RuntimeError(
                "torch.func transforms cannot pass through this fit, which has no gradients. They pass "
                "through a fitted head's predictions, and through jcvma, regress, simplex_weights and "
                "their modules"
            )
        return function(*args, **kwargs)

    return call


def _leave_the_graph() -> None:
    if not torch.compiler.is_dynamo_compiling():  # `torch.export`, which cannot leave it
        raise RuntimeError(NOT_IN_A_GRAPH)
    if _BREAKS_HAVE_MESSAGES:
        torch._dynamo.graph_break(msg=NOT_IN_A_GRAPH)


class Given(NamedTuple):
    """A fit's rows, as the user gave them."""

    X: ArrayLike
    y: ArrayLike
    sample_weight: ArrayLike | None
    offset: Tensor | None = None
    has_levels: bool = False  # whether the offset, or else `X`, has an axis of levels


def with_offset(
    X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, offset: ArrayLike | None, options: Options
) -> Given:
    if offset is None:
        return Given(X, y, sample_weight)
    warn_of_shuffled_rows(X=X, offset=offset)
    matrix = _matrix(X)
    shapes = {"X": matrix.shape[:-2], "y": check_per_row(as_tensor(y, "y"), "y", matrix, "X").shape[:-1]}
    return Given(
        X, y, sample_weight, *shaped_offset(offset, matrix, broadcast_batches(**shapes), options.tau)
    )


def _matrix(X: ArrayLike) -> Tensor:
    matrix = as_tensor(X, "X")
    if matrix.ndim < 2:
        check_data(matrix, matrix, None, "auto")  # which says what is wrong
    return matrix


def fit_beside_offset(fit: Callable[[Data, Options], Fields], given: Given, options: Options) -> Fields:
    """The fields of a fit to what the offset leaves of `y`. The held-out predictions get it back."""
    data = check_data(given.X, given.y, given.sample_weight, options.engine)
    if given.offset is None:
        return fit(data, options) | {"_names": data.names, "_labels": data.labels}
    offset = given.offset.to(data.y.device)
    broadcast_batches(offset=offset.shape[: -1 - given.has_levels], y=data.y.shape[:-1], X=data.X.shape[:-2])
    if data.weighted:
        padding = data.weight == 0
        offset = without_padding(offset, padding[..., None, :] if given.has_levels else padding, "offset")
    check_finite(offset, "offset")

    def beside(offset: Tensor, options: Options) -> Fields:
        return fit(replace(data, y=data.y.double() - offset), options)

    if given.has_levels:
        fields = _level_by_level(beside, offset, options)
    else:
        fields = beside(offset, options)
        offset = offset[..., None, :] if isinstance(options.tau, tuple) else offset
    if "oof" in fields:
        fields["oof"] = fields["oof"] + data.result(offset.double())[..., None]
    return fields | {"_names": data.names, "_labels": data.labels}


def _level_by_level(fit: Callable[[Tensor, Options], Fields], offset: Tensor, options: Options) -> Fields:
    """Levels with responses of their own share no work. They do share the folds, and the warnings."""
    options = _seeded(options)
    assert isinstance(options.tau, tuple)
    parts = []
    for place, tau in enumerate(options.tau):
        with silenced(*(RankWarning, TableWarning) if place else ()):
            parts.append(fit(offset[..., place, :], replace(options, tau=tau)))
    axis = parts[0]["converged"].ndim
    return {
        name: torch.stack([part[name] for part in parts], axis) if isinstance(value, Tensor) else value
        for name, value in parts[0].items()
    }


def _seeded(options: Options) -> Options:
    """Options under which a second run draws the folds and bags of the first."""
    return (
        replace(options, seed=int(torch.randint(2**62, (), device="cpu")))
        if options.seed is None
        else options
    )


def through_transforms(fit: Callable[[Given, Any], Fields], given: Given, options: Options) -> Fields:
    """`fit(given, options)`, which under `torch.func` gets plain tensors, with `vmap`'s axes first."""
    if not torch._C._are_functorch_transforms_active():
        return fit(given, options)
    tensors = _with_every_batch_axis(given, options)
    fields: Fields = {}
    settled: list[Options] = []

    def on_plain_tensors(*plain: Tensor) -> tuple[Tensor, ...]:
        own: dict[str, Any] = dict(zip(tensors, plain, strict=True))
        for name in own.keys() & {"penalty", "l1"}:
            check_penalty(own[name], name)
        settled[:] = settled or [_seeded(options)]
        rows = given._replace(**{name: own.pop(name) for name in Given._fields if name in own})
        fields.update(fit(rows, replace(settled[0], **own)))
        results = tuple(value for value in fields.values() if isinstance(value, Tensor))
        fields.update({name: Tensor for name, value in fields.items() if isinstance(value, Tensor)})
        return results

    results = iter(call_batched(on_plain_tensors, *tensors.values()))
    return {name: next(results) if value is Tensor else value for name, value in fields.items()}


def _with_every_batch_axis(given: Given, options: Options) -> Mapping[str, Tensor]:
    """The arguments that may have batch axes, each with as many as the most."""
    matrix = _matrix(given.X)
    tensors = {} if hasattr(given.X, "columns") else {"X": matrix}  # a table keeps its names
    for name in ("y", "sample_weight"):
        if (value := getattr(given, name)) is not None:
            tensors[name] = check_per_row(as_tensor(value, name), name, matrix, "X")
    others = {"offset": given.offset} | {
        name: getattr(options, name) for name in ("penalty", "l1", "folds", "candidates")
    }
    tensors |= {name: value for name, value in others.items() if isinstance(value, Tensor)}
    core_axes = {
        "X": 2,
        "y": 1,
        "sample_weight": 1,
        "offset": 1,
        "penalty": 2,
        "l1": 2,
        "folds": 1,
        "candidates": 2,
    }
    core_axes["X" if given.offset is None else "offset"] += given.has_levels
    batch_axes = max(0, *(tensor.ndim - core_axes[name] for name, tensor in tensors.items()))
    return {
        name: tensor[(None,) * (batch_axes + core_axes[name] - tensor.ndim)]
        for name, tensor in tensors.items()
    }
