"""From a batch, in any of the usual forms, to rows of features and targets."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from .._core.inputs import as_tensor
from .rows import spread_over, to_device

Backbone = Callable[..., Any]

# The keys under which the usual tools put things in a batch, or in a network's output. The first counts.
TARGET_KEYS = ("labels", "label", "y", "target", "targets")
WEIGHT_KEYS = ("sample_weight", "weight", "weights")
FEATURE_KEYS = ("sentence_embedding", "features", "last_hidden_state")
# A mask marks the real positions, as in transformers; a padding mask marks the others, as in torch.
MASK_KEYS = ("attention_mask", "mask")
PADDING_KEYS = ("padding_mask", "key_padding_mask", "src_key_padding_mask")


class FeatureRows(NamedTuple):
    features: Tensor  # (n, K)
    y: Tensor  # (n,) or (n, D)
    weight: Tensor | None  # (n,), or the shape of y

    @classmethod
    def joined(cls, parts: Iterable["FeatureRows"]) -> "FeatureRows":
        """The rows of all parts. If some have weights, the others' rows have weight 1."""
        parts = list(parts)
        if not any(len(part.y) for part in parts):
            raise ValueError("the loader gave no rows; an iterator can be gone through only once")
        if len(shapes := {(part.features.shape[1], *part.y.shape[1:]) for part in parts}) > 1:
            raise ValueError(f"all batches must have the same numbers of features and targets, got {shapes}")
        features = torch.cat([part.features for part in parts])
        y = torch.cat([part.y for part in parts])
        given = [part.weight for part in parts if part.weight is not None]
        if not given:
            return cls(features, y, None)
        ones = (given[0].new_ones(len(part.y), *given[0].shape[1:]) for part in parts)
        weights = [one if part.weight is None else part.weight for one, part in zip(ones, parts, strict=True)]
        return cls(features, y, torch.cat(weights))


class Gathered(NamedTuple):
    """The rows of some batches, and for each the number of the item that it came from, such as a sequence."""

    rows: FeatureRows
    item: Tensor  # (n,), on the CPU

    @classmethod
    def joined(cls, parts: Iterable["Gathered"]) -> "Gathered":
        parts = list(parts)
        rows = FeatureRows.joined(part.rows for part in parts)
        lengths = torch.cat([part.item.unique_consecutive(return_counts=True)[1] for part in parts])
        return cls(rows, torch.repeat_interleave(lengths))


def module_of(backbone: Backbone) -> nn.Module:
    """The backbone, or the module whose method it is. A plain function has none, and gets an empty one."""
    owner = getattr(backbone, "__self__", backbone)
    return owner if isinstance(owner, nn.Module) else nn.Module()


def device_of(module: nn.Module) -> torch.device:
    return next((each.device for each in chain(module.parameters(), module.buffers())), torch.device("cpu"))


def batch_rows(backbone: Backbone, batch: Any) -> Gathered:
    """One batch's rows, without its padding."""
    inputs, y, weight = _parts_of(batch)
    features = _features_in(
        _call(backbone, _moved_to(module_of(backbone), inputs), isinstance(batch, Mapping))
    )

    def beside_features(values: Any, name: str) -> Tensor:
        return to_device(as_tensor(values, name).detach(), features.device)

    y = beside_features(y, "y")
    positions = features.shape[:-1]
    real = _real_positions(inputs, positions)
    real = None if real is None else real.to(features.device)
    if features.ndim == 3 and y.shape[:2] != positions:
        features = _mean_over_positions(features, real)
        real = None
    leading = features.shape[:-1]
    if y.shape[: len(leading)] != leading or y.ndim > features.ndim:
        raise ValueError(
            f"the backbone gave features {tuple(features.shape)}, so y must have shape {tuple(leading)}, "
            f"or one more axis for several targets; got {tuple(y.shape)}"
        )
    kept = torch.ones(leading, dtype=torch.bool, device=features.device) if real is None else real
    if weight is not None:
        weight = beside_features(weight, "sample_weight")
        weight = spread_over(weight, y.shape if weight.ndim > len(leading) else leading, "sample_weight")
        kept = kept & (weight != 0).reshape(*leading, -1).any(-1)
    rows = FeatureRows(features[kept], y[kept], None if weight is None else weight[kept])
    return Gathered(rows, kept.nonzero()[:, 0].cpu())


def _first_key(mapping: Mapping[str, Any], keys: tuple[str, ...]) -> str | None:
    return next((key for key in keys if key in mapping), None)


def _parts_of(batch: Any) -> tuple[Any, Any, Any]:
    """A batch's inputs, its targets, and its row weights or None."""
    if isinstance(batch, tuple | list) and len(batch) in (2, 3):
        return batch[0], batch[1], batch[2] if len(batch) == 3 else None
    if isinstance(batch, Mapping) and (target := _first_key(batch, TARGET_KEYS)):
        weight = _first_key(batch, WEIGHT_KEYS)
        inputs = {key: value for key, value in batch.items() if key not in (target, weight)}
        return inputs, batch[target], batch[weight] if weight else None
    got = type(batch).__name__
    if isinstance(batch, Mapping | tuple | list):
        got += f" with the keys {list(batch)}" if isinstance(batch, Mapping) else f" of length {len(batch)}"
    raise ValueError(
        "a batch must be (inputs, y), (inputs, y, sample_weight), or a dict with the target under one of "
        f"{', '.join(map(repr, TARGET_KEYS))}; got a {got}"
    )


def _moved_to(module: nn.Module, inputs: Any) -> Any:
    """The inputs on the module's device, with floats in its parameters' type."""
    first = next(chain(module.parameters(), module.buffers()), None)
    if first is None:
        return inputs
    dtype = next((each.dtype for each in module.parameters() if each.is_floating_point()), None)
    if isinstance(inputs, Mapping):  # such as a tokeniser's output, which `tree_map` would not look into
        inputs = dict(inputs)
    return tree_map_only(
        Tensor, lambda x: x.to(first.device, dtype if x.is_floating_point() else None), inputs
    )


def _call(backbone: Backbone, inputs: Any, from_dict: bool) -> Any:
    """Pass a dict as keywords and a tuple as several arguments, if the backbone takes them so."""
    if not isinstance(inputs, Mapping | tuple | list):
        return backbone(inputs)
    function = backbone.forward if isinstance(backbone, nn.Module) else backbone
    parameters = inspect.signature(function).parameters
    kinds = [parameter.kind for parameter in parameters.values()]
    if not isinstance(inputs, Mapping):
        has_room = kinds.count(inspect.Parameter.POSITIONAL_OR_KEYWORD) >= len(inputs)
        is_text = any(isinstance(each, str) for each in inputs)
        return backbone(*inputs) if has_room and not is_text else backbone(inputs)
    takes_any = inspect.Parameter.VAR_KEYWORD in kinds
    keywords = {key: value for key, value in inputs.items() if takes_any or key in parameters}
    required = [
        name
        for name, each in parameters.items()
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    if keywords and all(name in keywords for name in required):
        return backbone(**keywords)
    others = [value for key, value in inputs.items() if key not in (*MASK_KEYS, *PADDING_KEYS)]
    return backbone(others[0], **keywords) if from_dict and len(others) == 1 else backbone(inputs)


def _features_in(output: Any) -> Tensor:
    if isinstance(output, Mapping) and (key := _first_key(output, FEATURE_KEYS)):
        output = output[key]
    if not isinstance(output, Tensor) or output.ndim not in (2, 3):
        got = tuple(output.shape) if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise ValueError(
            f"the backbone must return features (rows, K) or (rows, positions, K), got {got}: "
            "wrap it in a module that picks or flattens them"
        )
    return output


def _real_positions(inputs: Any, positions: torch.Size) -> Tensor | None:
    """Bool of shape `positions`, if the inputs have such a mask. Otherwise it was the backbone's to apply."""
    if not isinstance(inputs, Mapping) or not (key := _first_key(inputs, MASK_KEYS + PADDING_KEYS)):
        return None
    mask = as_tensor(inputs[key], key)
    if mask.shape != positions:
        return None
    return mask != 0 if key in MASK_KEYS else mask == 0


def _mean_over_positions(features: Tensor, real: Tensor | None) -> Tensor:
    if real is None:
        return features.mean(1)
    return features.masked_fill(~real[..., None], 0).sum(1) / real.sum(1, keepdim=True).clamp(min=1)
