"""Modules that turn columns into features, on which a penalised linear fit is a smooth function."""

import json
import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._core.inputs import ArrayLike, as_tensor, check_count, check_finite, check_seed, floating_dtype
from .._core.labels import column_labels, in_fitted_order
from .._models.features import splines
from .._models.features.kernels import centres_factor, matern, nystrom
from .._models.part import tensor_as_text, text_as_tensor


class _Features(nn.Module):
    """A map that `fit` sets up from training rows, which also give its tensors their shapes."""

    _version = 2
    _WIDTH: str  # the tensor that has one entry for each column
    _RECORD = "record"  # the state's entry for the labels and `rough`, which version 1 lacks
    _labels: tuple[str, ...] | None = None  # of the columns of the table last fitted
    rough = False

    def forward(self, X: ArrayLike) -> Tensor:
        """A table's columns are matched by label. Half precision is worked in float32, and given back."""
        rows = self._new_rows(X)
        with torch.autocast(rows.device.type, enabled=False):
            return self._features(rows.to(torch.promote_types(rows.dtype, torch.float32))).to(rows.dtype)

    def _features(self, rows: Tensor) -> Tensor:
        raise NotImplementedError

    def _training_rows(self, X: ArrayLike) -> Tensor:
        rows = as_tensor(X, "X").detach()
        if rows.ndim != 2 or 0 in rows.shape:
            raise ValueError(f"X must have shape (rows, columns) and not be empty, got {tuple(rows.shape)}")
        check_finite(rows, "X")
        self._labels = column_labels(X)
        return rows.to(torch.promote_types(floating_dtype(rows), torch.float32))

    def _new_rows(self, X: ArrayLike) -> Tensor:
        own = getattr(self, self._WIDTH)
        name = type(self).__name__
        if not len(own):
            raise RuntimeError(f"this {name} is not fitted: call .fit(X), or load a fitted state_dict")
        rows = X if isinstance(X, Tensor) else as_tensor(in_fitted_order(X, self._labels), "X").to(own.device)
        if rows.ndim < 2 or rows.shape[-1] != len(own):
            raise ValueError(f"X must have shape (..., n, {len(own)}), got {tuple(rows.shape)}")
        return rows.to(floating_dtype(rows, own))

    def _keep(self, **tensors: Tensor) -> Self:
        """Replace the tensors' contents, so that an optimiser that holds a parameter goes on holding it."""
        with torch.inference_mode(False):
            for name, value in tensors.items():
                own = getattr(self, name)
                value = value.clone(memory_format=torch.contiguous_format)
                if isinstance(own, nn.Parameter) and not own.is_inference():
                    own.data = value
                else:
                    setattr(self, name, nn.Parameter(value) if name in self._parameters else value)
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        record = {"labels": self._labels, "rough": self.rough}
        destination[prefix + self._RECORD] = text_as_tensor(json.dumps(record))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: Any, *rest: Any
    ) -> None:
        if metadata.get("version", 1) > self._version:
            raise RuntimeError(
                f"this {type(self).__name__} state is from a newer release: upgrade jcvma_torch"
            )
        if (entry := state_dict.pop(prefix + self._RECORD, None)) is not None:
            record = json.loads(tensor_as_text(entry))
            if record["rough"] != self.rough:
                raise RuntimeError(
                    f"this state was fitted with rough={record['rough']}, and the module has "
                    f"rough={self.rough}: load it into one that is made alike"
                )
            self._labels = record["labels"] and tuple(record["labels"])
        for name, own in (self._buffers | self._parameters).items():
            if own is not None and isinstance(saved := state_dict.get(prefix + name), Tensor):
                self._keep(**{name: saved.detach().to(own.device, own.dtype if own.numel() else None)})
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)


class SplineFeatures(_Features):
    """`terms` smooth functions of each column: `(..., n, K)` becomes `(..., n, K * terms)`.

    They are cosines of a value's position among the training values, the slow ones scaled up, so that one
    ridge penalty on all of them acts as a smoothing spline's. They are constant outside the training range.

    >>> jt.SplineFeatures(terms=4).fit(torch.randn(50, 3))(torch.randn(5, 3)).shape
    torch.Size([5, 12])
    """

    _WIDTH = "knots"
    knots: Tensor  # (K, KNOTS), rising
    positions: Tensor  # the same shape, from 0 to 1

    def __init__(self, terms: int = 8) -> None:
        super().__init__()
        self.terms = check_count(terms, "terms")
        self.register_buffer("knots", torch.empty(0))
        self.register_buffer("positions", torch.empty(0))

    def fit(self, X: ArrayLike) -> Self:
        """Place the knots at quantiles of the rows `(n, K)`."""
        knots, positions = splines.place_knots(self._training_rows(X))
        return self._keep(knots=knots, positions=positions)

    def _features(self, rows: Tensor) -> Tensor:
        position = splines.position(rows, self.knots.to(rows.dtype), self.positions.to(rows.dtype))
        return splines.cosines(position, self.terms, splines.DECAY)

    def extra_repr(self) -> str:
        return f"terms={self.terms}"


class KernelFeatures(_Features):
    """Features of all columns together: `(..., n, K)` becomes `(..., n, features)`.

    A ridge fit on them is kernel regression, with Matérn's kernel of order 3/2, or 1/2 if `rough`. The
    parameter `log_scale` says how much each standardised column counts in a distance, and can be trained.
    The module keeps `features` training rows as centres, or every distinct row if there are fewer.

    >>> jt.KernelFeatures(20).fit(torch.randn(50, 3))(torch.randn(5, 3)).shape
    torch.Size([5, 20])
    """

    _WIDTH = "mean"
    mean: Tensor
    spread: Tensor
    centres: Tensor  # standardised

    def __init__(self, features: int = 256, *, rough: bool = False, seed: int | None = 0) -> None:
        super().__init__()
        self.features = check_count(features, "features")
        self.rough = bool(rough)
        self.seed = check_seed(seed)
        self.log_scale = nn.Parameter(torch.empty(0))
        for name in ("mean", "spread", "centres"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, X: ArrayLike) -> Self:
        """Draw the centres from the rows `(n, K)`. Fitting again to as many columns keeps `log_scale`."""
        rows = self._training_rows(X)
        mean = rows.mean(0)
        spread = torch.where((rows != rows[0]).any(0), rows.std(0, correction=0), 1)
        distinct = rows.unique(dim=0)
        generator = None if self.seed is None else torch.Generator().manual_seed(self.seed)
        chosen = torch.randperm(len(distinct), generator=generator, device="cpu")[: self.features]
        start = self.log_scale if self.log_scale.shape == mean.shape else 0 * mean - math.log(len(mean)) / 2
        centres = (distinct[chosen.to(rows.device)] - mean) / spread
        return self._keep(mean=mean, spread=spread, centres=centres, log_scale=start.detach().to(mean))

    def _features(self, rows: Tensor) -> Tensor:
        scale = self.log_scale.exp().to(rows.dtype)
        rows = (rows - self.mean) / self.spread * scale
        centres = self.centres * scale
        return nystrom(matern(rows, centres, self.rough), centres_factor(centres, self.rough))

    def extra_repr(self) -> str:
        return f"features={self.features}, rough={self.rough}"


# Pickles name these classes by their public path, so that private modules can move.
SplineFeatures.__module__ = KernelFeatures.__module__ = "jcvma_torch"
