"""A fitted part's `state_dict` as an entry of the model file, and back."""

import base64
import zlib
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._models.part import CONSTANTS_KEY, Part, narrowed, rebuilt, tensor_as_text, text_as_tensor
from .model import require

Kind = TypeVar("Kind", bound=Part)

# Little-endian on every machine. No other type is read, so the bytes can only become numbers.
_DTYPES = ("<f8", "<f4", "<f2", "<i8", "<i4", "<i2", "|u1", "|i1", "|b1")
# No array of a model comes near this, and a damaged shape must not ask for all the memory.
_MAX_ARRAY_BYTES = 8 * 10**9


def state_entry(part: Part) -> dict[str, Any]:
    """Constants are written as their JSON text, and arrays as compressed bytes in base 64."""
    return {
        key: tensor_as_text(value) if key.endswith(CONSTANTS_KEY) else _array_entry(value)
        for key, value in part.state_dict().items()
    }


def part_from(entry: Any, kind: type[Kind]) -> Kind:
    require(isinstance(entry, dict), "state")
    state = {
        key: text_as_tensor(value) if isinstance(value, str) else _array(value, key)
        for key, value in entry.items()
    }
    part = rebuilt(state)
    require(isinstance(part, kind), "state")
    return part


def _array_entry(tensor: Tensor) -> dict[str, Any]:
    """Floats are stored in the narrowest type that holds them exactly, and say which type they `widen_to`."""
    narrow = narrowed(tensor)
    array = narrow.numpy(force=True)
    array = array.astype(array.dtype.newbyteorder("<"), copy=False)
    packed = base64.b64encode(zlib.compress(array.tobytes(), level=1))
    entry = {"dtype": array.dtype.str, "shape": list(array.shape), "data": packed.decode()}
    return entry if narrow.dtype == tensor.dtype else entry | {"widen_to": f"<f{tensor.itemsize}"}


def _array(entry: dict[str, Any], key: str) -> Tensor:
    require(entry["dtype"] in _DTYPES and all(size >= 0 for size in entry["shape"]), key)
    dtype, shape = np.dtype(entry["dtype"]), [int(size) for size in entry["shape"]]
    size = dtype.itemsize * int(np.prod(shape, dtype=object))
    require(size <= _MAX_ARRAY_BYTES, key)
    try:
        data = zlib.decompressobj().decompress(base64.b64decode(entry["data"], validate=True), size + 1)
    except zlib.error:
        data = None
    require(data is not None and len(data) == size, key)
    require((widened := entry.get("widen_to", entry["dtype"])) in _DTYPES, key)
    array = np.frombuffer(data or b"", dtype).reshape(shape).astype(np.dtype(widened).newbyteorder("="))
    require(dtype.kind != "f" or not np.isnan(array).any(), key)
    return torch.from_numpy(array)
