"""The average of linear candidates as a network's last layer."""

from typing import Any

import torch
from torch import Tensor

from .._averaging.sets import families_of
from .._core.candidates import Candidates, candidate_count, is_set
from .._core.folds import FoldSpec
from .._core.inputs import ArrayLike, Levels, as_tensor, check_count, floating_dtype, is_traced
from .._core.labels import column_labels, in_fitted_order
from .._core.options import NAMES, Constraints
from .bases import WithCandidates
from .calls import uncompiled
from .fit_from import FeatureRows, FitFrom
from .held_out import fit_with_held_out
from .results import JCVMAResult, linear_map
from .rows import BATCH_FIRST, flatten_rows, without_crossing
from .state import HALF_ROUNDING, Unfitted, loss_record, other_loss


class JCVMA(FitFrom, WithCandidates):
    """A head for any feature extractor: `head.fit(features, y)`, then `head(new_features)`.

    Only a fit changes the buffers `coef`, `intercept` and `weights`, in training and evaluation mode alike.

    >>> head = jt.JCVMA([0.1, 0.9], batch_first=True)
    >>> fit = head.fit(torch.randn(20, 12, 4), torch.randn(20, 12))
    >>> head(torch.randn(5, 12, 4)).shape
    torch.Size([5, 12, 2])

    Args:
        in_features: The number of features `K`. The buffers then have their shapes, for one target, before
            the fit, which loaders such as `from_pretrained` of transformers need.
        batch_first: Take all leading axes as the rows of one model, as `nn.Linear` does. `y` is `(...)` or
            `(..., D)`, rows of weight 0 may hold NaN, and predictions are `(...[, D][, T])` and never cross.

    The other options are those of `jcvma`.
    """

    _version = 2
    _STATE = ("coef", "intercept", "weights")
    _RECORD = "loss"
    _names: tuple[str, ...] | None = None  # the column labels of the table last fitted
    _fitted_loss: tuple[Any, int] | None = None  # `tau` and `p` may be changed after a fit
    _placeholders = False  # whether the buffers were given shapes without a fit, for some loader to fill
    in_features: int | None = None
    coef: Tensor
    intercept: Tensor
    weights: Tensor

    def __init__(
        self,
        tau: Levels = 0.5,
        p: int = 1,
        *,
        candidates: Candidates = "nested",
        order: str | None = None,
        folds: FoldSpec = 5,
        smoothing: float | str = "auto",
        intercept: bool = True,
        seed: int | None = 0,
        engine: str = "auto",
        order_on: str = "all",
        bagging: int = 0,
        constraints: Constraints | None = None,
        penalty: ArrayLike | None = None,
        l1: ArrayLike | None = None,
        always: Any = None,
        in_features: int | None = None,
        batch_first: bool = False,
    ) -> None:
        options = {name: value for name, value in locals().items() if name in NAMES}
        super().__init__(**options, batch_first=batch_first)
        if in_features is None:
            for name in self._STATE:
                self.register_buffer(name, torch.empty(0).as_subclass(Unfitted))
            return
        self.in_features, self._placeholders = check_count(in_features, "in_features"), True
        levels = (len(self.tau),) if isinstance(self.tau, tuple) else ()
        self.register_buffer("coef", torch.zeros(*levels, self.in_features))
        self.register_buffer("intercept", torch.zeros(levels))
        always = len(self._options.always)
        if is_set(self._options.candidates):
            count = len(families_of(self._options.candidates, self.in_features - always))
        else:
            count = candidate_count(self._options.candidates, self.in_features, always)
        self.register_buffer("weights", torch.zeros(*levels, count))
        # Such loaders set each entry of a state as an attribute, so the record must be a buffer too.
        self.register_buffer(self._RECORD, loss_record(self.tau, self.p).to(self.coef))

    @uncompiled
    def fit(self, features: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> JCVMAResult:
        """Fit and keep the averaged model. The result is differentiable; the buffers are detached copies."""
        self._check_width(features)
        result = self._cross_validate(features, y, sample_weight, JCVMAResult)
        return self._keep(result, column_labels(features))

    def _fit_held_out(self, training: FeatureRows, held_out: FeatureRows) -> JCVMAResult:
        self._check_width(training.features)
        if training.y.shape[1:] not in ((), (1,)) and not self.batch_first:
            raise ValueError(f"y must have one target, got shape {tuple(training.y.shape)}. {BATCH_FIRST}")
        own, held = (flatten_rows(*rows) if self.batch_first else rows for rows in (training, held_out))
        return self._keep(fit_with_held_out(tuple(own), tuple(held), self._options), None)

    def _check_width(self, features: ArrayLike) -> None:
        if self.in_features is None:
            return
        if (shape := as_tensor(features, "features").shape)[-1:] != (self.in_features,):
            raise ValueError(f"in_features is {self.in_features}, got features of shape {tuple(shape)}")

    def _keep(self, result: JCVMAResult, names: tuple[str, ...] | None) -> JCVMAResult:
        with torch.inference_mode(False):
            for name in self._STATE:
                setattr(self, name, getattr(result, name).detach().clone())
        self._names, self._fitted_loss, self._placeholders = names, (result.tau, result.p), False
        return result

    def forward(self, features: ArrayLike) -> Tensor:
        """Predictions `(...[, T], n)` for features `(..., n, K)`; with `batch_first`, `(...[, D][, T])`."""
        self._check_fitted()
        if not isinstance(features, Tensor):
            features = as_tensor(in_fitted_order(features, self._names), "features").to(self.coef)
        if self.batch_first:
            return self._levels_last(features)
        has_levels = isinstance(self.tau, tuple)
        models = self.intercept.shape[:-1] if has_levels else self.intercept.shape
        if features.ndim == 1:
            raise ValueError(
                f"the new rows must have shape (..., n, {self.coef.shape[-1]}), got {tuple(features.shape)}: "
                "for one row pass features[None], or make the head with batch_first=True"
            )
        sizes = zip(reversed(models), reversed(features.shape[:-2]), strict=False)
        if any(1 not in (fitted, given) and fitted != given for fitted, given in sizes):
            raise ValueError(
                f"this head holds a model for each of {tuple(models)} batch items, and got features "
                f"{tuple(features.shape)}. {BATCH_FIRST}"
            )
        return linear_map(features, self.coef, self.intercept, has_levels)

    def _levels_last(self, features: Tensor) -> Tensor:
        width = self.coef.shape[-1]
        if features.shape[-1:] != (width,):
            raise ValueError(f"the new rows must have shape (..., {width}), got {tuple(features.shape)}")
        dtype = floating_dtype(features, self.coef)
        with torch.autocast(features.device.type, enabled=False):
            sums = features.to(dtype) @ self.coef.to(dtype).reshape(-1, width).T
        predictions = sums.reshape(features.shape[:-1] + self.intercept.shape) + self.intercept
        return without_crossing(predictions, self.tau) if isinstance(self.tau, tuple) else predictions

    def _check_fitted(self) -> None:
        if self._placeholders and not is_traced() and not self.weights.is_meta:
            self._placeholders = not self._was_filled()
            fitted = not self._placeholders
        else:
            fitted = self.weights.numel() > 0
        if not fitted:
            raise RuntimeError(
                "this JCVMA is not fitted: call .fit(features, y), or load a fitted state_dict"
            )

    def _was_filled(self) -> bool:
        """Whether a loader has filled the buffers. It leaves any numbers in those that a file lacks."""
        totals = self.weights.float().sum(-1)
        if (self.weights < 0).any() or not torch.allclose(
            totals, torch.ones_like(totals), rtol=2 * HALF_ROUNDING
        ):
            return False
        if self._RECORD in self._buffers:
            record = self.get_buffer(self._RECORD)
            self._refuse(other_loss(record, loss_record(self.tau, self.p), HALF_ROUNDING))
        return True

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for key in (prefix + name for name in self._STATE):
            if isinstance(destination[key], Unfitted):
                destination[key] = destination[key].as_subclass(Tensor)
        destination[prefix + self._RECORD] = loss_record(*self._fitted_loss or (self.tau, self.p))

    def _check_state(self, state: dict[str, Any], prefix: str, version: int) -> None:
        if version > self._version:
            raise RuntimeError(
                f"this JCVMA state has version {version}, newer than {self._version}: upgrade jcvma_torch"
            )
        saved, intercept = None, state.get(prefix + "intercept")
        if prefix + self._RECORD in state:
            saved = other_loss(state[prefix + self._RECORD], loss_record(self.tau, self.p))
        elif isinstance(self.tau, tuple) and isinstance(intercept, Tensor) and intercept.numel():
            # Version 1 has no record, but its shapes tell some.
            saved = None if intercept.shape[-1:] == (len(self.tau),) else "another number of levels"
        self._refuse(saved)

    def _refuse(self, other: str | None) -> None:
        if other:
            raise RuntimeError(
                f"this JCVMA state was fitted with {other}, and the head has {self.extra_repr()}: "
                "load it into a head with the same tau and p"
            )

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *rest: Any
    ) -> None:
        """Take the saved shapes. An unfitted head takes the saved dtype too, so that no digit is lost."""
        self._check_state(state_dict, prefix, local_metadata.get("version", 1))
        state_dict = {key: value for key, value in state_dict.items() if key != prefix + self._RECORD}
        if self._RECORD in self._buffers:
            state_dict[prefix + self._RECORD] = loss_record(self.tau, self.p).to(
                self.get_buffer(self._RECORD).dtype
            )
        fitted = self.weights.numel() > 0 and not self._placeholders
        if isinstance(weights := state_dict.get(prefix + "weights"), Tensor):
            self._names, self._fitted_loss = None, (self.tau, self.p)
            self._placeholders = weights.numel() > 0 and not weights.is_meta and not weights.any()
        for name in self._STATE:
            saved, own = state_dict.get(prefix + name), getattr(self, name)
            if isinstance(saved, Tensor):
                dtype = own.dtype if fitted or own.dtype != torch.get_default_dtype() else saved.dtype
                with torch.inference_mode(False):
                    setattr(self, name, torch.empty(saved.shape, dtype=dtype, device=own.device))
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)
