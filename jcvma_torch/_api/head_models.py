"""The fitted ensembles of an `EnsembleHead`, and their stored form."""

import copy
import io
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._models.context import plain_torch
from .._models.ensemble.model import Ensemble
from .._models.part import CONSTANTS_KEY, Part, narrowed, rebuilt, text_as_tensor


class HeadModels(nn.Module):
    """Holds ensembles where torch does not see them, with a state that is one tensor of bytes.

    Their tensors are therefore no buffers, which other tools would average, cast or broadcast. And a loader
    such as `from_pretrained`, which fills only the entries that a fresh module has, can fill this one.
    """

    def __init__(self) -> None:
        super().__init__()
        self.ensembles: tuple[Ensemble, ...] = ()
        self.device = torch.device("cpu")
        self.largest_forecast = 0.0  # in size
        self._packed: bytes | None = b""  # None until the present ensembles are first stored

    def hold(self, ensembles: Sequence[Ensemble], device: torch.device) -> None:
        sizes = [abs(limit) for ensemble in ensembles for limits in ensemble.limits for limit in limits]
        self.largest_forecast = max(sizes, default=0.0)
        self.ensembles = tuple(ensemble.to(device) for ensemble in ensembles)
        self.device = device
        self._packed = None

    def on(self, device: torch.device) -> tuple[Ensemble, ...]:
        """The ensembles on this device. Some tools, such as `nn.DataParallel`, move buffers alone."""
        if device != self.device:
            self.hold(copy.deepcopy(self.ensembles), device)
        return self.ensembles

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.device = fn(torch.empty(0, dtype=torch.uint8, device=self.device)).device
        for ensemble in self.ensembles:
            ensemble._apply(fn)
        return self

    def packed(self) -> bytes:
        if self._packed is None:
            is_stored = self.ensembles and self.device.type != "meta"
            self._packed = pack(nn.ModuleList(self.ensembles).state_dict()) if is_stored else b""
        return self._packed

    def load(self, packed: bytes, device: torch.device) -> None:
        if packed != self._packed or device != self.device:
            with plain_torch():
                self.hold(unpack(packed), device)
            self._packed = packed

    def get_extra_state(self) -> Tensor:
        return bytes_as_tensor(self.packed())

    def set_extra_state(self, state: Tensor) -> None:
        self.load(tensor_as_bytes(state), torch.device("cpu") if self.device.type == "meta" else self.device)


def pack(state: Mapping[str, Tensor]) -> bytes:
    """The state of a list of ensembles, without loss. zlib adds a checksum."""
    torch.save({key: narrowed(value.cpu()) for key, value in state.items()}, file := io.BytesIO())
    return zlib.compress(file.getbuffer(), level=1)


def unpack(packed: bytes) -> list[Ensemble]:
    if not packed:
        return []
    try:
        state = torch.load(io.BytesIO(zlib.decompress(packed)), map_location="cpu", weights_only=True)
        return rebuilt({key: _widened(value) for key, value in state.items()})
    except Exception as error:  # damaged bytes can fail in almost any way
        raise damaged(error) from error


def _widened(tensor: Tensor) -> Tensor:
    return tensor.double() if tensor.is_floating_point() else tensor


def packed_models(saved: Mapping[str, Tensor], fitted: Mapping[str, Any]) -> bytes:
    """From the models' entries in a head's state of any version, and its record of what was `fitted`."""
    if not fitted:
        return b""
    if CONSTANTS_KEY in saved:
        packed = tensor_as_bytes(saved[CONSTANTS_KEY])
    else:  # version 1 has an entry for each tensor, and no checksum
        packed = pack(saved)
        try:
            with plain_torch():
                for ensemble in unpack(packed):
                    _check_sizes(ensemble, fitted["in_features"])
        except (RuntimeError, IndexError, ValueError) as error:
            raise damaged(error.__cause__ or error) from error
    if not packed:
        raise damaged("it holds no models")
    return packed


def packed_from_first_pickle(state: Mapping[str, Any], fitted: Mapping[str, Any]) -> bytes:
    """A pickle of version 1 holds the head's whole state, with the parts' constants as text."""
    saved = {
        key.removeprefix("models."): text_as_tensor(value) if isinstance(value, str) else value
        for key, value in state.items()
        if key.startswith("models.")
    }
    return packed_models(saved, fitted)


def _check_sizes(ensemble: Ensemble, features: int) -> None:
    """One forecast tries most tensors against the others."""
    if not all(part.is_whole() for part in ensemble.modules() if isinstance(part, Part)):
        raise ValueError("a tensor is cut short")
    forecast = ensemble(torch.zeros(2, features, dtype=torch.float64))
    levels = len(ensemble.tau)
    if forecast.shape != (levels, 2) or not len(ensemble.weights) == len(ensemble.calibration) == levels:
        raise ValueError("its sizes do not agree")


def damaged(cause: object) -> RuntimeError:
    return RuntimeError(f"this EnsembleHead state is damaged or incomplete: {cause}")


def bytes_as_tensor(data: bytes) -> Tensor:
    if not data:
        return torch.empty(0, dtype=torch.uint8, device="cpu")
    return torch.frombuffer(bytearray(data), dtype=torch.uint8).clone()


def tensor_as_bytes(tensor: Tensor) -> bytes:
    """Bytes are whole numbers below 256, so they survive a cast of the whole state, even to bfloat16."""
    return tensor.to("cpu", torch.uint8).numpy().tobytes()
