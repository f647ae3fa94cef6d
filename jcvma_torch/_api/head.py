"""The ensemble as a network's last layer."""

import json
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._core.folds import FoldSpec, check_folds, group_numbers
from .._core.inputs import NO_FLOAT64, ArrayLike, Levels, as_tensor, check_data, floating_dtype, is_integer
from .._core.labels import column_labels, in_fitted_order
from .._core.levels import spelt_out
from .._core.options import Options
from .._models.context import plain_torch, safe_threads, without_autocast
from .._models.ensemble.distinct import case_labels
from .._models.ensemble.rows import Columns
from .._models.part import CONSTANTS_KEY, rebuilt, tensor_as_text, text_as_tensor
from .ensemble_fit import fit_target
from .ensemble_settings import bounds_for, check_bounds, listed_members, named_families
from .fit_from import FitFrom, Rows
from .functions import outside_graphs
from .head_result import EnsembleResult
from .other_levels import at_levels
from .rows import flatten_rows, spread_over

STATE_VERSION = 1


class EnsembleHead(FitFrom, nn.Module):
    """A head for learned features: a cross-validated average of kernels, small networks and linear fits.

    Like `nn.Linear`, it takes all leading axes as rows and puts its outputs last. It has no parameters: only
    `fit` and `fit_from` change it. Its forecasts never cross, and have gradients to the features.

    >>> features = torch.randn(200, 64)
    >>> head = EnsembleHead([0.1, 0.5, 0.9])
    >>> fit = head.fit(features, features[:, :8].sum(1) + torch.randn(200))
    >>> fit.cv_loss.shape, head(torch.randn(4, 7, 64)).shape
    (torch.Size([3]), torch.Size([4, 7, 3]))

    Args:
        tau: A level between 0 and 1, a sequence of `T` levels, or `"all"` for a grid from 0.01 to 0.99.
        p: 1 for quantiles, 2 for expectiles.
        members: The names of the families to fit. `"auto"` stands for all that suit the features.
        bounds: Limits `(low, high)` of the forecasts, either of which may be None. `"auto"` is `(0, None)`
            for a target that is never negative.
        folds: A number of random folds, a label for each row, or `(train, test)` pairs of row numbers.
        bagging: Average the weights over this many draws of row weights.
        seed: Seeds the folds and the members. None draws from torch's generator.
    """

    models: Any  # an `nn.ModuleList` with an `Ensemble` for each target
    _nominal: Tensor

    def __init__(
        self,
        tau: Levels | str = 0.5,
        p: int = 1,
        *,
        members: str | list[str] = "auto",
        bounds: Any = "auto",
        folds: FoldSpec = 5,
        bagging: int = 0,
        seed: int | None = 0,
    ) -> None:
        super().__init__()
        given = Options.among(
            {"tau": spelt_out(tau), "p": p, "folds": folds, "bagging": bagging, "seed": seed}
        )
        self.tau, self.p, self.folds, self.bagging, self.seed = given.tau, given.p, given.folds, bagging, seed
        self.members, self.bounds = members, check_bounds(bounds)
        self._families()
        check_folds(given.folds.reshape(-1) if hasattr(given.folds, "reshape") else given.folds)
        self.models = nn.ModuleList()
        self._fitted: dict[str, Any] = {}  # what the models were fitted to, as JSON values
        # The models keep their digits when the head is cast. This buffer follows casts, and moves.
        self.register_buffer("_nominal", torch.empty(0), persistent=False)

    @outside_graphs
    def fit(
        self,
        features: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        held_out: ArrayLike | None = None,
    ) -> EnsembleResult:
        """Fit the head on the features' device, and return what cross-validation showed.

        Args:
            features: `(..., K)`. Rows of weight 0 may hold NaN.
            y: `(...)`, or `(..., D)` for several targets.
            sample_weight: The shape of `y`, or of its leading axes.
            groups: A label for each row `(...)`, or for each of the first axes. A group stays in one fold.
            held_out: Bool `(...)`: the rows that the features were not learned from. They take the place of
                the folds, so that they alone set the weights and the calibration.
        """
        given = as_tensor(features, "features")
        device, leading = given.device, given.shape[:-1]
        solver_device = torch.device("cpu") if device.type in NO_FLOAT64 else device
        with plain_torch(solver_device):
            X, targets, weight = flatten_rows(features, y, sample_weight)
            X = as_tensor(X, "features").to(device)
            options = self._options(leading, groups, held_out)
            names = column_labels(features) or range(given.shape[-1])
            has_targets, fits = targets.ndim > 1, []
            for target, own_y in enumerate(targets if has_targets else [targets]):
                own_weight = weight[target] if has_targets and weight is not None else weight
                data = check_data(X.to(floating_dtype(X)), own_y, own_weight, "auto", "features")
                if data.X.is_inference():  # autograd, which trains some members, cannot read it
                    data = replace(data, X=data.X.clone())
                bounds = bounds_for(data.y[data.weight > 0], check_bounds(self.bounds))
                fits.append(
                    fit_target(data, Columns([True] * len(names)), names, self._families(), options, bounds)
                )
            result = EnsembleResult.of(fits, as_tensor(y, "y").shape, has_targets, self.tau, self.p)

            dtype = (
                torch.float32
                if device.type in NO_FLOAT64
                else torch.promote_types(floating_dtype(X), torch.float32)
            )
            self.models = nn.ModuleList(ensemble for ensemble, _ in fits).to(device).train(self.training)
            self._nominal = self._nominal.to(device)
        self._fitted = {"tau": self.tau, "p": self.p, "in_features": len(names), "has_targets": has_targets}
        self._fitted["labels"] = column_labels(features)
        return result.to(device, dtype)

    def _fit_held_out(self, training: Rows, held_out: Rows) -> EnsembleResult:
        rows = Rows.joined([training, held_out])
        return self.fit(*rows, held_out=torch.arange(len(rows.y), device=rows.y.device) >= len(training.y))

    def _families(self) -> Any:
        listed = listed_members(self.members)
        if others := [member for member in listed if not isinstance(member, str)]:
            raise TypeError(
                f"members must be names of families, got {others[0]!r}: a head holds tensors alone, "
                "and only JCVMAEnsemble takes scikit-learn regressors"
            )
        return named_families(listed)

    def _options(self, leading: torch.Size, groups: ArrayLike | None, held_out: ArrayLike | None) -> Options:
        """With the folds of the flattened rows."""
        folds = self.folds.reshape(-1) if getattr(self.folds, "shape", None) == leading else self.folds
        if held_out is not None:
            is_held = spread_over(as_tensor(held_out, "held_out"), leading, "held_out").flatten()
            if is_held.dtype != torch.bool or is_held.all() or not is_held.any():
                raise ValueError(
                    "held_out must be a mask of booleans that marks some of the rows, and not all"
                )
            folds = [(~is_held, is_held)]
        elif groups is not None:
            if not is_integer(folds):
                raise ValueError(
                    "groups are shared out among a number of folds, but this head was given its folds"
                )
            numbers = spread_over(group_numbers(groups), leading, "groups").flatten()
            if folds > (found := int(numbers.max()) + 1):
                raise ValueError(f"{folds} folds need at least as many groups, got {found}")
            folds = case_labels(numbers.to(torch.get_default_device()), folds, self.seed)
        levels = self.tau if isinstance(self.tau, tuple) else (self.tau,)
        return Options.among(
            {"tau": levels, "p": self.p, "folds": folds, "bagging": self.bagging, "seed": self.seed}
        )

    def forward(
        self, features: ArrayLike, tau: Levels | None = None, row_tau: ArrayLike | None = None
    ) -> Tensor:
        """Forecasts `(...[, D][, T])` for features `(..., K)`. A row that holds NaN gets NaN.

        `tau` asks for other levels between the fitted ones, and `row_tau` `(...)` for one for each row.
        """
        if not self._fitted:
            raise RuntimeError(
                "this EnsembleHead is not fitted: call .fit(features, y), or load a fitted state_dict"
            )
        if not isinstance(features, Tensor):
            features = as_tensor(in_fitted_order(features, self._fitted["labels"]), "features").to(
                self._nominal.device
            )
        width, leading = self._fitted["in_features"], features.shape[:-1]
        if features.shape[-1:] != (width,):
            raise ValueError(f"the features must have shape (..., {width}), got {tuple(features.shape)}")

        widest = torch.float32 if features.device.type in NO_FLOAT64 else torch.float64
        rows = features.reshape(-1, width).to(widest)
        is_known = rows.isfinite().all(1, keepdim=True)
        with without_autocast(features.device), safe_threads():
            forecasts = torch.stack([model(rows.where(is_known, 0)).T for model in self.models], 1)
        forecasts = forecasts.where(is_known[..., None], torch.nan)
        levels, targets = self.models[0].tau, (len(self.models),) if self._fitted["has_targets"] else ()
        forecasts = forecasts.reshape(*leading, *targets, len(levels))
        if tau is not None or row_tau is not None:
            forecasts = at_levels(forecasts, levels, leading, tau, row_tau)
        elif isinstance(self._fitted["tau"], float):
            forecasts = forecasts[..., 0]
        return forecasts.to(self._output_dtype(features))

    def _output_dtype(self, features: Tensor) -> torch.dtype:
        """The wider of the features' and the head's own, but float32 where half precision would overflow."""
        dtype = floating_dtype(features, self._nominal)
        largest = max([abs(bound) for model in self.models for bound in model.bounds])
        return torch.float32 if dtype.itemsize < 4 and largest > torch.finfo(dtype).max else dtype

    def extra_repr(self) -> str:
        return f"tau={self.tau}, p={self.p}"

    def get_extra_state(self) -> Tensor:
        return text_as_tensor(json.dumps({"version": STATE_VERSION, "fitted": self._fitted}))

    def set_extra_state(self, state: Tensor) -> None:
        """Nothing is left to set: `_load_from_state_dict` has read it."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Make models of the saved kinds and shapes, which torch then goes on to fill."""
        if prefix + CONSTANTS_KEY in state_dict:
            record = json.loads(tensor_as_text(state_dict[prefix + CONSTANTS_KEY]))
            self._check_record(record)
            with torch.inference_mode(False):
                models = nn.ModuleList(rebuilt(state_dict, f"{prefix}models.") if record["fitted"] else [])
            if self._nominal.is_meta:
                self._nominal = torch.empty(0, dtype=self._nominal.dtype, device="cpu")
            self.models, self._fitted = models.to(self._nominal.device).train(self.training), record["fitted"]
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _check_record(self, record: dict[str, Any]) -> None:
        if record["version"] > STATE_VERSION:
            raise RuntimeError(
                f"this EnsembleHead state has version {record['version']}, newer than {STATE_VERSION}: "
                "upgrade jcvma_torch"
            )
        saved, own = record["fitted"], json.loads(json.dumps([self.tau, self.p]))
        if saved and [saved["tau"], saved["p"]] != own:
            raise RuntimeError(
                f"this EnsembleHead state was fitted with tau={saved['tau']}, p={saved['p']}, and the head "
                f"has {self.extra_repr()}: load it into a head with the same tau and p"
            )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the versioned state, and so names none of the private classes."""
        # The constants go as text: a tensor made here would be freed before a spawned process could map it.
        state = {
            k: tensor_as_text(v) if k.endswith(CONSTANTS_KEY) else v for k, v in self.state_dict().items()
        }
        return vars(self) | {"_modules": {}, "_compiled_call_impl": None, "_state": state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "_state"})
        saved = {k: text_as_tensor(v) if isinstance(v, str) else v for k, v in state["_state"].items()}
        models = nn.ModuleList(rebuilt(saved, "models.") if self._fitted else [])
        self.models = models.train(self.training)


EnsembleHead.__module__ = "jcvma_torch"  # the path by which pickles name it
