"""`torch.nn` modules: the functions with their options bound. None has parameters."""

from typing import Any

import torch
from torch import Tensor, nn

from .._core.candidates import Candidates, check_candidates
from .._core.folds import FoldSpec, check_folds
from .._core.inputs import (
    ArrayLike,
    Levels,
    as_tensor,
    check_choice,
    check_levels,
    check_power,
    floating_dtype,
)
from .._core.labels import in_fitted_order
from .._core.loss import elementwise_loss
from .._core.options import NAMES, Constraints, Options, WeightsOptions
from .functions import cross_validate, weigh
from .results import CandidatesResult, JCVMAResult, linear_map
from .state import Unfitted, loss_record, other_loss


class _WithLoss(nn.Module):
    def __init__(self, tau: Levels, p: int) -> None:
        super().__init__()
        self.tau, self.p = tau, check_power(p)

    @property
    def tau(self) -> float | tuple[float, ...]:
        return self._tau

    @tau.setter
    def tau(self, levels: Levels) -> None:
        self._tau = check_levels(levels)

    def extra_repr(self) -> str:
        return f"tau={self.tau}, p={self.p}"


class FlexibleLoss(_WithLoss):
    """`loss(prediction, target)`, as torch's own losses; `reduction` is `"mean"`, `"sum"` or `"none"`.

    With `T` levels the prediction is `(..., T, n)` and the target `(..., n)`.
    """

    def __init__(self, tau: Levels = 0.5, p: int = 1, *, reduction: str = "mean") -> None:
        super().__init__(tau, p)
        self.reduction = check_choice(reduction, "reduction", ("mean", "sum", "none"))

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        aligned = (
            target.unsqueeze(-2) if isinstance(self.tau, tuple) and target.ndim < prediction.ndim else target
        )
        sizes = list(zip(reversed(aligned.shape), reversed(prediction.shape), strict=False))
        if (
            aligned.ndim > prediction.ndim
            or any(a != b for a, b in sizes[:1])
            or any(a not in (1, b) for a, b in sizes)
        ):
            raise ValueError(
                f"the target must match the prediction's shape {tuple(prediction.shape)}, "
                f"got {tuple(target.shape)}"
            )
        loss = elementwise_loss(
            aligned.to(floating_dtype(aligned, prediction)) - prediction, self.tau, self.p
        )
        return loss if self.reduction == "none" else loss.sum() if self.reduction == "sum" else loss.mean()


class _WithOptions(_WithLoss):
    """Keeps its options as plain attributes, which a user may change between calls."""

    _KIND = Options
    _ATTRIBUTES = dict(zip(NAMES, NAMES, strict=True)) | {"intercept": "fit_intercept"}  # a head has its own

    def __init__(self, given: dict[str, Any]) -> None:
        options = self._KIND.among(given)
        super().__init__(options.tau, options.p)
        for name in filter(given.__contains__, NAMES):
            setattr(self, self._ATTRIBUTES[name], getattr(options, name))

    @property
    def _options(self) -> Any:
        """A module pickled before an option existed takes that option's default."""
        own = {name: getattr(self, kept) for name, kept in self._ATTRIBUTES.items() if hasattr(self, kept)}
        return self._KIND.among(own)


class SimplexWeights(_WithOptions):
    """`layer(predictions, y)`: the differentiable weights of `simplex_weights`."""

    _KIND = WeightsOptions

    def __init__(
        self,
        tau: Levels = 0.5,
        p: int = 1,
        *,
        engine: str = "auto",
        bagging: int = 0,
        seed: int | None = 0,
        constraints: Constraints | None = None,
        per_level: bool = False,
    ) -> None:
        super().__init__(locals())

    def forward(self, predictions: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Tensor:
        return weigh(predictions, y, sample_weight, self._options)


class _WithCandidates(_WithOptions):
    _STATE: tuple[str, ...] = ()
    _WEIGHS = True
    folds: FoldSpec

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
    ) -> None:
        super().__init__(locals())
        options = self._options
        check_folds(options.folds)
        check_candidates(options.candidates, options.order)
        if not self._WEIGHS and (bagging or constraints):
            raise TypeError(f"{type(self).__name__} finds no weights, so it takes no bagging or constraints")
        for name in self._STATE:
            self.register_buffer(name, torch.empty(0).as_subclass(Unfitted))


class CandidateFits(_WithCandidates):
    """`fits(X, y)`: every candidate's coefficients and out-of-fold predictions. Options as in `jcvma`."""

    _WEIGHS = False

    def forward(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> CandidatesResult:
        return cross_validate(X, y, sample_weight, self._options, CandidatesResult)


class JCVCriterion(_WithCandidates):
    """`criterion(features, y)`: the cross-validation loss at its best weights. Options as in `jcvma`."""

    def forward(self, features: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Tensor:
        return cross_validate(features, y, sample_weight, self._options, JCVMAResult).cv_loss


class JCVMA(_WithCandidates):
    """A head for any feature extractor: `head.fit(features, y)`, then `head(new_features)`.

    Options as in `jcvma`. Only `fit` changes the buffers `coef`, `intercept` and `weights`, in training
    and evaluation mode alike.
    """

    _version = 2
    _STATE = ("coef", "intercept", "weights")
    _RECORD = "loss"
    _names: tuple[str, ...] | None = None  # the column labels of the table last fitted
    _fitted_loss: tuple[Any, int] | None = None  # `tau` and `p` may be changed after a fit
    coef: Tensor
    intercept: Tensor
    weights: Tensor

    def fit(self, features: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> JCVMAResult:
        """Fit and keep the averaged model. The result is differentiable; the buffers are detached copies."""
        result = cross_validate(features, y, sample_weight, self._options, JCVMAResult)
        with torch.inference_mode(False):
            for name in self._STATE:
                setattr(self, name, getattr(result, name).detach().clone())
        self._names, self._fitted_loss = result._labels, (result.tau, result.p)
        return result

    def forward(self, features: ArrayLike) -> Tensor:
        """Predictions `(..., n_new)` for features `(..., n_new, K)`."""
        if self.weights.numel() == 0:
            raise RuntimeError(
                "this JCVMA is not fitted: call .fit(features, y), or load a fitted state_dict"
            )
        if not isinstance(features, Tensor):
            features = as_tensor(in_fitted_order(features, self._names), "features").to(self.coef)
        return linear_map(features, self.coef, self.intercept, isinstance(self.tau, tuple))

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
        if saved:
            raise RuntimeError(
                f"this JCVMA state was fitted with {saved}, and the head has {self.extra_repr()}: "
                "load it into a head with the same tau and p"
            )

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *rest: Any
    ) -> None:
        """Take the saved shapes. An unfitted head takes the saved dtype too, so that no digit is lost."""
        self._check_state(state_dict, prefix, local_metadata.get("version", 1))
        state_dict = {key: value for key, value in state_dict.items() if key != prefix + self._RECORD}
        fitted = self.weights.numel() > 0
        if prefix + "weights" in state_dict:
            self._names, self._fitted_loss = None, (self.tau, self.p)
        for name in self._STATE:
            saved, own = state_dict.get(prefix + name), getattr(self, name)
            if isinstance(saved, Tensor):
                dtype = own.dtype if fitted or own.dtype != torch.get_default_dtype() else saved.dtype
                with torch.inference_mode(False):
                    setattr(self, name, torch.empty(saved.shape, dtype=dtype, device=own.device))
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)


# Pickles name these classes by their public path, so that private modules can move.
for _public in (FlexibleLoss, SimplexWeights, CandidateFits, JCVCriterion, JCVMA):
    _public.__module__ = "jcvma_torch"
