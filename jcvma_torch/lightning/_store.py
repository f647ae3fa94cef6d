"""The files of a run: written whole, read without running code, and tied to the settings that made them."""

import hashlib
import io
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from lightning.pytorch import callbacks
from torch import Tensor

from .._core.files import atomic_path
from .._report.tensorboard import LIVE_SUFFIX, fold_name

# A file has a later version only if it holds what an earlier reader would misread.
VERSION, ENSEMBLES_VERSION, TARGETS_VERSION = 1, 2, 3
RESULT_FILE, FOLD_FILE, RAW_FILE = "cross_fit.pt", "fold.pt", "raw.pt"

# What runs did before these options existed.
_UNRECORDED_SETTINGS = {"order_on": "all", "head": "linear"}
# These change where a run happens or what it shows, so a resumed run may set them differently.
_INCIDENTAL_OPTIONS = frozenset(
    {
        *(
            "accelerator",
            "default_root_dir",
            "detect_anomaly",
            "enable_checkpointing",
            "enable_model_summary",
        ),
        *("enable_progress_bar", "log_every_n_steps", "num_sanity_val_steps", "profiler", "callbacks"),
    }
)
# Lightning's callbacks that change the trained network. What a user's own callback does cannot be known.
_TRAINING_CALLBACKS = tuple(
    getattr(callbacks, name)
    for name in (
        *("BaseFinetuning", "EarlyStopping", "GradientAccumulationScheduler", "ModelPruning"),
        *("StochasticWeightAveraging", "Timer", "WeightAveraging", "BatchSizeFinder", "LearningRateFinder"),
    )
    if hasattr(callbacks, name)
)
# The same network, built on another processor, agrees to about float32's rounding.
_SIGNATURE_TOLERANCE = 1e-4


def save(path: str | os.PathLike[str], kind: str, content: Mapping[str, Any]) -> None:
    """Python writes the bytes, since torch would not say that the disk is full."""
    torch.save({"format": kind, "version": _version(content), **content}, archive := io.BytesIO())
    with atomic_path(path) as scratch:
        scratch.write_bytes(archive.getbuffer())


def _version(content: Mapping[str, Any]) -> int:
    if content.get("targets"):
        return TARGETS_VERSION
    return ENSEMBLES_VERSION if content.get("ensembles") else VERSION


def load(path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            _verify(file)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # a damaged archive can fail in almost any way
            raise ValueError(f"{path} is damaged, or is not a {kind} file") from error
    if not isinstance(content, dict) or content.pop("format", None) != kind:
        raise ValueError(f"{path} is not a {kind} file")
    if (version := content.pop("version", None)) != _version(content):
        raise ValueError(
            f"{path} has version {version}, and this release reads {_version(content)}: upgrade jcvma_torch"
        )
    return content


def _verify(file: BinaryIO) -> None:
    """torch writes a checksum for each record, unless it was told not to, but never looks at it."""
    with zipfile.ZipFile(file) as archive:
        has_checksums = any(record.CRC for record in archive.infolist())
        if has_checksums and (name := archive.testzip()) is not None:
            raise ValueError(f"{name} does not match its checksum")
    file.seek(0)


class RunFolder:
    """A `logdir`, which may hold finished folds, but only of the same data and settings."""

    def __init__(self, path: Path, settings: Mapping[str, Any], folds: int) -> None:
        self.path = path
        self.settings = dict(settings)
        self._count = folds
        if (path / RESULT_FILE).exists():
            self._compare(load(path / RESULT_FILE, "cross_fit")["settings"])
        self.finished = {}
        for file in sorted(path.glob(f"fold-*/{FOLD_FILE}")):
            content = load(file, "cross_fit fold")
            self._compare(content.pop("settings"))
            self.finished[content.pop("fold")] = content

    def run(self, fold: int) -> Path:
        return self.path / fold_name(fold, self._count)

    def prepare(self) -> None:
        """Make the folder, and remove the logs of folds that were cut short, since these start again."""
        self.path.mkdir(parents=True, exist_ok=True)
        for events in self.path.glob(f"fold-*/events.out.tfevents.*{LIVE_SUFFIX}"):
            if not events.with_name(FOLD_FILE).exists():
                events.unlink()

    def raw_fit(self, fit: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The result of `fit`, which uses no network: as an earlier run saved it, or else made and saved."""
        if (self.path / RAW_FILE).exists():
            content = load(self.path / RAW_FILE, "cross_fit raw")
            self._compare(content.pop("settings"))
            return content
        content = fit()
        self.path.mkdir(parents=True, exist_ok=True)
        save(self.path / RAW_FILE, "cross_fit raw", {**content, "settings": self.settings})
        return content

    def save_fold(self, fold: int, content: Mapping[str, Any]) -> None:
        self.run(fold).mkdir(exist_ok=True)
        save(
            self.run(fold) / FOLD_FILE, "cross_fit fold", {**content, "fold": fold, "settings": self.settings}
        )

    def _compare(self, saved: Mapping[str, Any]) -> None:
        saved = {**_UNRECORDED_SETTINGS, **saved}
        changes = [
            _change(name, saved.get(name), self.settings.get(name))
            for name in {**saved, **self.settings}
            if not _same(saved.get(name), self.settings.get(name))
        ]
        if changes:
            raise ValueError(
                f"{self.path} holds a run with other data or settings: {'; '.join(changes)}. "
                "Choose another logdir, or delete that one"
            )


def trainer_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """The `Trainer` options that shape the result, as plain values."""
    settings = {name: describe(value) for name, value in options.items() if name not in _INCIDENTAL_OPTIONS}
    if shaping := [each for each in options["callbacks"] if isinstance(each, _TRAINING_CALLBACKS)]:
        settings["callbacks"] = describe(shaping)
    return settings


def describe(value: Any) -> Any:
    """A number or a text that is the same in every process."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return f"[{', '.join(str(describe(item)) for item in value)}]"
    if type(value).__repr__ is object.__repr__:
        plain = {
            k: v for k, v in getattr(value, "__dict__", {}).items() if isinstance(v, int | float | str | dict)
        }
        return f"{type(value).__name__}({', '.join(f'{k}={v}' for k, v in sorted(plain.items()))})"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def digest(values: Iterable[Any]) -> bytes:
    """A hash of tensors, and of whatever a batch may nest them in."""
    state = hashlib.sha256()

    def update(value: Any) -> None:
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            value = torch.tensor(value.copy())
        if isinstance(value, Tensor):
            state.update(f"{value.dtype}{tuple(value.shape)}".encode())
            state.update(value.detach().cpu().to_dense().flatten().clone().view(torch.uint8).numpy().data)
        elif isinstance(value, Mapping | list | tuple):
            for item in value.items() if isinstance(value, Mapping) else value:
                update(item)
        elif type(value).__repr__ is object.__repr__:
            update(getattr(value, "__dict__", {}))
        else:
            state.update(repr(describe(value)).encode())

    for value in values:
        update(value)
    return state.digest()


def _same(old: Any, new: Any) -> bool:
    if not (isinstance(old, Tensor) and isinstance(new, Tensor)):
        return type(old) is not Tensor and type(new) is not Tensor and old == new
    tolerance = _SIGNATURE_TOLERANCE
    return old.shape == new.shape and torch.allclose(old, new, rtol=tolerance, atol=tolerance, equal_nan=True)


def _change(name: str, old: Any, new: Any) -> str:
    if any(isinstance(value, Tensor | bytes) or "\n" in str(value) for value in (old, new)):
        return f"{name} differs"
    return f"{name} was {old!r} and is now {new!r}"
