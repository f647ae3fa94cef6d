"""The base of every fitted model and of its parts: a module that can be rebuilt from its state alone."""

import json
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, dataclass_transform

import torch
from torch import Tensor, nn

from .._core.inputs import NO_FLOAT64

# The key under which torch keeps what `get_extra_state` returns.
CONSTANTS_KEY = "_extra_state"
_KINDS: dict[str, type["Part"]] = {}


@dataclass_transform(kw_only_default=True, eq_default=False)
class Part(nn.Module):
    """A subclass lists its fields as a dataclass does, and its `forward` reads them.

    A field that holds a tensor is a buffer. One that holds a part, or a list of parts, is a submodule. Any
    other is a *constant*: a number, a text, None, or a tuple of these. Constants stay Python values, so that
    `torch.export` can branch on them, and the state holds them as one tensor of JSON text.

    Whatever `forward` needs must be a field, so that a stored model keeps its digits when the library's own
    constants are tuned. States name a part's class and its fields, so neither may be renamed once released.
    A field that is added later needs a default, which older states then take. What follows from the fields,
    and would be slow to work out at each call, comes from `derived` and is not stored.
    """

    _kind: ClassVar[str]  # its name in a state
    _fields: ClassVar[tuple[str, ...]] = ()
    _defaults: ClassVar[dict[str, Any]] = {}
    _precision: ClassVar[torch.dtype] = torch.float64  # in which it forecasts

    def __init_subclass__(cls) -> None:
        if cls.__name__ == cls.__bases__[-1].__name__:  # a stand-in that `torch.export` makes while it traces
            return
        own = [name for name, kind in cls.__annotations__.items() if "ClassVar" not in str(kind)]
        defaults = {name: vars(cls)[name] for name in own if name in vars(cls)}
        for name in defaults:
            delattr(cls, name)  # it would hide the buffer or submodule of that name
        cls._fields = tuple(dict.fromkeys([*cls._fields, *own]))
        cls._defaults = cls._defaults | defaults
        folder = cls.__module__.partition("._models.")[2].partition(".")[0]  # such as "series"
        cls._kind = f"{folder}.{cls.__name__}"
        if _KINDS.setdefault(cls._kind, cls).__module__ != cls.__module__:
            raise TypeError(f"two kinds of part are named {cls._kind}")

    def __init__(self, **fields: Any) -> None:
        super().__init__()
        fields = self._defaults | fields
        if wrong := set(fields) ^ set(self._fields):
            raise TypeError(f"the fields of {type(self).__name__} are missing or unknown: {sorted(wrong)}")
        for name in self._fields:
            value = fields[name]
            if isinstance(value, Tensor):
                # A dense copy rounds as a loaded one does, and safetensors refuses shared memory.
                self.register_buffer(name, value.detach().clone(memory_format=torch.contiguous_format))
            elif isinstance(value, list | tuple) and value and isinstance(value[0], Part):
                setattr(self, name, nn.ModuleList(value))
            else:
                setattr(self, name, _frozen(value))
        self._derive()

    def derived(self) -> dict[str, Tensor]:
        """Tensors that `forward` may read as attributes of these names."""
        return {}

    def is_whole(self) -> bool:
        """Whether those of its sizes agree that a forecast would not try against each other."""
        return True

    def _derive(self) -> None:
        for name, value in self.derived().items():
            self.register_buffer(name, value, persistent=False)

    def __getattr__(self, name: str) -> Any:
        """A forecast reads a hundred buffers, among which `nn.Module` would look last."""
        buffers = self.__dict__.get("_buffers", ())
        return buffers[name] if name in buffers else super().__getattr__(name)

    def widen(self) -> None:
        """Hold the floats of this part and its parts in the precision in which they forecast."""
        for part in self.modules():
            if isinstance(part, Part):
                part._widen_own()

    def _widen_own(self) -> None:
        for name, buffer in self._buffers.items():
            if buffer is not None and buffer.is_floating_point() and buffer.device.type not in NO_FLOAT64:
                self._buffers[name] = buffer.to(self._precision)
        if any(name in self._buffers for name in self._fields):
            self._derive()

    def replace(self, **changes: Any) -> Self:
        """A part of the same kind, with these fields changed."""
        return type(self)(**{name: getattr(self, name) for name in self._fields} | changes)

    def get_extra_state(self) -> Tensor:
        constants = {name: vars(self)[name] for name in self._fields if name in vars(self)}
        return text_as_tensor(json.dumps({"part": self._kind, "constants": constants}))

    def set_extra_state(self, state: Tensor) -> None:
        """Nothing is left to set: `rebuilt` gives a part its constants when it makes it."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow a move to another device, but no cast: a kernel's terms cancel, and need every digit."""

        def moved(buffer: Tensor) -> Tensor:
            probe = fn(buffer.new_empty(0, dtype=torch.uint8))
            if probe.device == buffer.device:
                return buffer
            too_wide = buffer.dtype == torch.float64 and probe.device.type in NO_FLOAT64
            return (buffer.float() if too_wide else buffer).to(probe.device)

        return super()._apply(moved, recurse)


def rebuilt(state: Mapping[str, Tensor], prefix: str = "") -> Any:
    """The part whose `state_dict` stands in `state` under `prefix`. Only subclasses of `Part` can be made."""
    own = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
    children = dict.fromkeys(key.partition(".")[0] for key in own if "." in key)
    if CONSTANTS_KEY not in own:  # a list of parts
        if not children:
            raise ValueError("a part of the model is missing")
        return [rebuilt(own, f"{place}.") for place in range(len(children))]
    record = json.loads(tensor_as_text(own.pop(CONSTANTS_KEY)))
    if record["part"] not in _KINDS:
        raise ValueError(f"it holds an unknown kind of part, {record['part']!r}")
    tensors = {name: value for name, value in own.items() if "." not in name}
    parts = {name: rebuilt(own, f"{name}.") for name in children}
    return _KINDS[record["part"]](**record["constants"], **tensors, **parts)


def narrowed(tensor: Tensor) -> Tensor:
    """The same numbers in the narrowest floating type that holds them exactly."""
    if not tensor.is_floating_point():
        return tensor
    for dtype in (torch.float16, torch.float32):
        if torch.equal(narrow := tensor.to(dtype), tensor):
            return narrow
    return tensor


def rounded_for_storage(values: Tensor) -> Tensor:
    """To three digits, which halves the room that they take. A fit must go on with the rounded values."""
    return values.half().to(values.dtype)


def text_as_tensor(text: str) -> Tensor:
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone()


def tensor_as_text(tensor: Tensor) -> str:
    """Bytes are whole numbers below 256, so they survive a cast of the whole state, even to bfloat16."""
    return bytes(tensor.to("cpu", torch.uint8).tolist()).decode()


def _frozen(value: Any) -> Any:
    """JSON gives lists back for tuples."""
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value
