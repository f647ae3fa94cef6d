"""A pretrained Chronos model as an outside forecaster. Only its config and safetensors are read."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from ..._core.names import option, quote
from ..._core.progress import DELAY
from ..._models.averaging import location
from .outside import Layout

_CONFIG, _WEIGHTS = "config.json", "model.safetensors"
_CONTEXT = 2_048  # the latest steps that it sees: its time grows with them, and older ones add little
_BATCH = 64  # of series and their predictors together, which takes under a gigabyte


class Weights(NamedTuple):
    pipeline: Any
    checksum: str  # SHA-256 of the file of weights


def load_weights(name: str) -> Weights:
    """From a folder, or by a name on the Hugging Face hub."""
    try:
        import chronos  # noqa: F401
    except ImportError as error:
        raise ImportError(
            f'a pretrained model ({option("pretrained")}) needs the extra "pretrained" of jcvma-torch, '
            f"which installs chronos-forecasting ({error})"
        ) from None
    folder = Path(name).expanduser() if Path(name).expanduser().is_dir() else _downloaded(name)
    for file in (_CONFIG, _WEIGHTS):
        if not (folder / file).is_file():
            raise ValueError(f"the pretrained model {quote(name)} has no {file}; no other format is read")
    if (folder / "adapter_config.json").exists():
        raise ValueError(
            f"the pretrained model {quote(name)} holds an adapter: merge it into its weights first"
        )
    stamp = (folder / _WEIGHTS).stat()
    try:
        return _loaded(folder.resolve(), stamp.st_mtime_ns, stamp.st_size)
    except Exception as error:
        raise ValueError(
            f"{quote(name)} is no Chronos-2 or Chronos-Bolt model that can be read: {error}"
        ) from error


def _downloaded(name: str) -> Path:
    from huggingface_hub import hf_hub_download

    try:
        folder = Path(hf_hub_download(name, _CONFIG)).parent
        hf_hub_download(name, _WEIGHTS, revision=folder.name)  # of the same commit
    except Exception as error:  # the hub's client raises many kinds, some from its own dependencies
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise OSError(
            f"the pretrained model {quote(name)} is no folder, and its {_CONFIG} and {_WEIGHTS} could not be "
            f"fetched from the Hugging Face hub: check the name and the network ({reason})"
        ) from error
    return folder


@lru_cache(maxsize=1)
def _loaded(folder: Path, *stamp: int) -> Weights:
    """The `stamp` of the file makes a changed one load anew."""
    from chronos import BaseChronosPipeline
    from transformers.utils import logging

    had_bar = logging.is_progress_bar_enabled()
    logging.disable_progress_bar()  # it would draw into logs and pipes too
    try:
        pipeline = BaseChronosPipeline.from_pretrained(
            str(folder), trust_remote_code=False, use_safetensors=True
        )
    finally:
        if had_bar:
            logging.enable_progress_bar()
    if not hasattr(pipeline, "quantiles"):
        raise ValueError(f"{type(pipeline).__name__} gives no quantiles")
    pipeline.model.float().to(
        torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
    )
    with open(folder / _WEIGHTS, "rb") as file:
        return Weights(pipeline, hashlib.file_digest(file, "sha256").hexdigest())


@dataclass(frozen=True)
class Pretrained:
    """Forecasts each series from its own rows and, if the model takes them, its predictors."""

    pipeline: Any
    layout: Layout
    p: int

    def __call__(self, past: pd.DataFrame, coming: pd.DataFrame, levels: list[float]) -> np.ndarray:
        earlier = self._rows_by_series(past)
        wanted = self._rows_by_series(coming)
        length = max(map(len, wanted.values()))
        groups = list(wanted.items())
        size = max(1, _BATCH // (1 + len(self.layout.known) + len(self.layout.past_only)))
        quantiles = np.empty((len(coming), len(self.pipeline.quantiles)))
        with tqdm(
            desc="Pretrained", total=len(groups), unit="series", disable=None, delay=DELAY, leave=False
        ) as bar:
            for start in range(0, len(groups), size):
                batch = groups[start : start + size]
                given = [
                    self._input(past.iloc[earlier[key]], coming.iloc[rows], length) for key, rows in batch
                ]
                for (_, rows), found in zip(batch, self._predict(given, length), strict=True):
                    quantiles[rows] = found[: len(rows)]
                bar.update(len(batch))
        if self.p == 1:
            return at_levels(quantiles, self.pipeline.quantiles, levels)
        evenly = at_levels(quantiles, self.pipeline.quantiles, [(each + 0.5) / 100 for each in range(100)])
        return location(torch.from_numpy(evenly), None, tuple(levels), 2).numpy()

    def _rows_by_series(self, frame: pd.DataFrame) -> dict[Any, np.ndarray]:
        if not self.layout.by:
            return {(): np.arange(len(frame))}
        names = frame[list(self.layout.by)].astype(str).fillna("")
        return names.groupby(list(names), sort=False).indices

    def _input(self, past: pd.DataFrame, coming: pd.DataFrame, length: int) -> dict[str, Any]:
        """One series on its steps, with NaN at a gap. It is standardised, for the model's float32."""
        calendar, time = self.layout.calendar, self.layout.time
        position = calendar.positions(past[time].dt.tz_localize(None).to_numpy("datetime64[us]"))
        first_coming = calendar.positions(coming[time][:1].dt.tz_localize(None).to_numpy("datetime64[us]"))[0]
        first = max(position[0], min(position[-1], first_coming - _CONTEXT))
        past = (
            past.set_axis(position)
            .loc[lambda rows: ~rows.index.duplicated()]
            .reindex(range(first, first_coming))
        )
        coming = coming.reset_index(drop=True).reindex(range(length)).ffill()
        y = past[self.layout.target].to_numpy(float)
        centre = np.nanmean(y)
        unit = np.nanstd(y) or 1.0
        return {
            "target": (y - centre) / unit,
            "past_covariates": {
                each.name: _covariate(past[each.name], each.kind)
                for each in (*self.layout.known, *self.layout.past_only)
            },
            "future_covariates": {
                each.name: _covariate(coming[each.name], each.kind) for each in self.layout.known
            },
            "units": (centre, np.nanstd(y)),
        }

    def _predict(self, given: list[dict[str, Any]], length: int) -> list[np.ndarray]:
        """Each series' own quantiles `(length, Q)`."""
        from chronos import ChronosBoltPipeline

        units = [each.pop("units") for each in given]
        if isinstance(self.pipeline, ChronosBoltPipeline):  # it takes no predictors
            found = self.pipeline.predict([torch.tensor(each["target"]).float() for each in given], length)
        else:
            found = [each[0] for each in self.pipeline.predict(given, length, batch_size=_BATCH)]
        return [
            centre + unit * own.T.double().numpy(force=True)
            for own, (centre, unit) in zip(found, units, strict=True)
        ]


def _covariate(values: pd.Series, kind: str) -> np.ndarray:
    return (
        values.astype(object).fillna("").to_numpy(str)
        if kind == "category"
        else values.to_numpy(float, copy=True)
    )


def at_levels(quantiles: np.ndarray, own: list[float], wanted: list[float]) -> np.ndarray:
    """`(N, T)` by straight lines against the levels' normal quantiles, also past the outer ones."""
    from scipy.interpolate import make_interp_spline
    from scipy.special import ndtri

    return make_interp_spline(ndtri(own), np.sort(quantiles), k=1, axis=1, check_finite=False)(ndtri(wanted))
