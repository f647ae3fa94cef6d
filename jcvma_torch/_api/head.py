"""The ensemble as a network's last layer."""

import json
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._core.folds import FoldSpec, check_folds
from .._core.inputs import NO_FLOAT64, ArrayLike, Levels, as_tensor, floating_dtype
from .._core.labels import column_labels, in_fitted_order
from .._core.levels import spelt_out
from .._core.options import Options
from .._models.context import plain_torch, safe_threads, without_autocast, without_needless_autograd
from .._models.ensemble.families import Family
from .._models.ensemble.model import Ensemble
from .._models.part import CONSTANTS_KEY, tensor_as_text, text_as_tensor
from .batches import FeatureRows
from .ensemble_settings import check_bounds, listed_members, named_families
from .fit_from import FitFrom
from .functions import outside_graphs
from .head_fit import HeadFit, HeadRows, fit_head, head_folds, recalibrate_head
from .head_models import HeadModels, bytes_as_tensor, damaged, packed_from_first_pickle, packed_models
from .head_result import EnsembleResult
from .other_levels import at_levels
from .rows import to_device

STATE_VERSION = 2


class EnsembleHead(FitFrom, nn.Module):
    """A head for learned features: a cross-validated average of kernels, small networks and linear fits.

    Like `nn.Linear`, it takes all leading axes as rows and puts its outputs last. It has no parameters: only
    `fit`, `fit_from` and `recalibrate` change it. Its forecasts never cross, and have gradients to the
    features.

    >>> features = torch.randn(200, 64)
    >>> head = EnsembleHead([0.1, 0.5, 0.9])
    >>> fit = head.fit(features, features[:, :8].sum(1) + torch.randn(200))
    >>> fit.cv_loss.shape, head(torch.randn(4, 7, 64)).shape
    (torch.Size([3]), torch.Size([4, 7, 3]))

    Args:
        tau: A level between 0 and 1, a sequence of `T` levels, or `"all"` for a grid from 0.01 to 0.99.
        p: 1 for quantiles, 2 for expectiles.
        members: The names of the families to fit and keep. `"auto"` stands for all that suit the features,
            of which it keeps the members that pay.
        bounds: Limits `(low, high)` of the forecasts, either of which may be None. `"auto"` is `(0, None)`
            for a target that is never negative.
        folds: A number of random folds, a `BlockedFolds` for rows in time order, a label for each row, or
            `(train, test)` pairs of row numbers.
        bagging: Average the weights over this many draws of row weights.
        seed: Seeds the folds and the members. None draws from torch's generator.
    """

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
        self.tau = given.tau
        self.p = given.p
        self.members = members
        self.bounds = check_bounds(bounds)
        self.folds = given.folds
        self.bagging = bagging
        self.seed = seed
        self._families()
        check_folds(given.folds.reshape(-1) if hasattr(given.folds, "reshape") else given.folds)
        self.models = HeadModels()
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
            y: `(...)`, or `(..., D)` for several targets, which share what they can.
            sample_weight: The shape of `y`, or of its leading axes.
            groups: A label for each row `(...)`, or for each of the first axes. A group stays in one fold.
            held_out: Bool `(...)`: the rows that the features were not learned from. They take the place of
                the folds, so that they alone set the weights and the calibration.
        """
        device = as_tensor(features, "features").device
        with plain_torch(_solver_device(device)):
            rows = HeadRows.of(features, y, sample_weight, device)
            options = self._options(
                self.tau, self.p, head_folds(self.folds, self.seed, rows, groups, held_out)
            )
            bounds = check_bounds(self.bounds)
            fit = fit_head(rows, self._families(), options, bounds)
            fitted = {
                "tau": self.tau,
                "p": self.p,
                "in_features": rows.data.X.shape[1],
                "has_targets": rows.has_targets,
                "labels": column_labels(features),
                "bounds": bounds,
                "targets": fit.targets,
            }
            return self._keep(fit, fitted, rows, device)

    @outside_graphs
    def recalibrate(
        self, features: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> EnsembleResult:
        """Bring a fitted head up to date by new rows alone, and return what cross-validation showed on them.

        No member is fitted again. Fewer than 100 rows only move the band; more also change the weights. The
        arguments are as in `fit`.

        >>> features, y = torch.randn(300, 4), torch.randn(300)
        >>> head = EnsembleHead([0.1, 0.9], members="ridge")
        >>> fit = head.fit(features[:200], y[:200])
        >>> fit = head.recalibrate(features[200:], y[200:] + 10)
        >>> bool((head(features) > 5).all())
        True
        """
        device = self._nominal.device
        ensembles = self._ensembles()
        features = in_fitted_order(features, self._fitted["labels"])
        self._check_width(as_tensor(features, "features"))
        with plain_torch(_solver_device(device)):
            rows = HeadRows.of(features, y, sample_weight, device)
            targets = self._targets()
            rows.check_targets(1 + max(map(max, targets)), self._fitted["has_targets"])
            options = self._options(ensembles[0].tau, self._fitted["p"], self.folds)
            bounds = self._fitted.get("bounds", check_bounds(self.bounds))
            fit = recalibrate_head(ensembles, targets, rows, options, bounds)
            return self._keep(fit, self._fitted, rows, device)

    def _keep(
        self, fit: HeadFit, fitted: dict[str, Any], rows: HeadRows, device: torch.device
    ) -> EnsembleResult:
        self.models.hold(fit.ensembles, device)
        self._fitted = fitted
        self._nominal = self._nominal.to(device)
        tau = fitted["tau"] if isinstance(fitted["tau"], float) else tuple(fitted["tau"])
        result = EnsembleResult.of(fit.validations, rows.y_shape, rows.has_targets, tau, fitted["p"])
        dtype = torch.promote_types(rows.data.X.dtype, torch.float32)
        return result.to(device, torch.float32 if device.type in NO_FLOAT64 else dtype)

    def _fit_held_out(self, training: FeatureRows, held_out: FeatureRows) -> EnsembleResult:
        rows = FeatureRows.joined([training, held_out])
        return self.fit(*rows, held_out=torch.arange(len(rows.y), device=rows.y.device) >= len(training.y))

    def _notify_of_rows(self, training: FeatureRows, held_out: FeatureRows | None) -> None:
        """`fit` gives these notes itself."""

    def _families(self) -> dict[str, Family]:
        listed = listed_members(self.members)
        if others := [member for member in listed if not isinstance(member, str)]:
            raise TypeError(
                f"members must be names of families, got {others[0]!r}: a head holds tensors alone, "
                "and only JCVMAEnsemble takes scikit-learn regressors"
            )
        return named_families(listed)

    def _options(self, tau: float | tuple[float, ...], p: int, folds: FoldSpec) -> Options:
        levels = tau if isinstance(tau, tuple) else (tau,)
        return Options.among(
            {"tau": levels, "p": p, "folds": folds, "bagging": self.bagging, "seed": self.seed}
        )

    def _ensembles(self) -> tuple[Ensemble, ...]:
        if not self._fitted or not self.models.ensembles:
            raise RuntimeError(
                "this EnsembleHead is not fitted: call .fit(features, y), or load a fitted state_dict"
            )
        return self.models.on(self._nominal.device)

    def _targets(self) -> list[list[int]]:
        """The targets of each ensemble. In a state of version 1, each has one."""
        return self._fitted.get("targets") or [[target] for target in range(len(self.models.ensembles))]

    def _check_width(self, features: Tensor) -> None:
        if features.shape[-1:] != (width := self._fitted["in_features"],):
            raise ValueError(f"the features must have shape (..., {width}), got {tuple(features.shape)}")

    def forward(
        self, features: ArrayLike, tau: Levels | None = None, row_tau: ArrayLike | None = None
    ) -> Tensor:
        """Forecasts `(...[, D][, T])` for features `(..., K)`. A row that holds NaN gets NaN.

        `tau` asks for other levels between the fitted ones, and `row_tau` `(...)` for one for each row.
        """
        ensembles = self._ensembles()
        if not isinstance(features, Tensor):
            table = as_tensor(in_fitted_order(features, self._fitted["labels"]), "features")
            features = to_device(table, self._nominal.device)
        self._check_width(features)

        with without_autocast(features.device), safe_threads(), without_needless_autograd(features):
            forecasts = self._forecasts(ensembles, features.reshape(-1, features.shape[-1]))
        leading = features.shape[:-1]
        forecasts = forecasts.reshape(*leading, *forecasts.shape[1 if self._fitted["has_targets"] else 2 :])
        if tau is not None or row_tau is not None:
            forecasts = at_levels(forecasts, ensembles[0].tau, leading, tau, row_tau)
        elif isinstance(self._fitted["tau"], float):
            forecasts = forecasts[..., 0]
        return forecasts.to(self._output_dtype(features), memory_format=torch.contiguous_format, copy=True)

    def _forecasts(self, ensembles: Sequence[Ensemble], rows: Tensor) -> Tensor:
        """`(n, D, T)` for rows `(n, K)`."""
        rows = rows.to(torch.float32 if rows.device.type in NO_FLOAT64 else torch.float64)
        is_known = (rows.abs() < torch.inf).all(1, keepdim=True)  # in half the steps of `isfinite`
        rows = rows.where(is_known, 0)
        found = [each(rows) if each.targets > 1 else each(rows).unsqueeze(1) for each in ensembles]
        forecasts = found[0]
        if len(found) > 1:
            listed = [target for targets in self._targets() for target in targets]
            last_place = {target: place for place, target in enumerate(listed)}
            forecasts = torch.cat(found, 1)[:, [last_place[target] for target in sorted(last_place)]]
        return forecasts.permute(2, 1, 0).where(is_known.unsqueeze(-1), torch.nan)

    def _output_dtype(self, features: Tensor) -> torch.dtype:
        """The wider of the features' and the head's own, but float32 where half precision would overflow."""
        dtype = floating_dtype(features, self._nominal)
        if dtype.itemsize < 4 and self.models.largest_forecast > torch.finfo(dtype).max:
            return torch.float32
        return dtype

    def extra_repr(self) -> str:
        return f"tau={self.tau}, p={self.p}"

    def get_extra_state(self) -> Tensor:
        return text_as_tensor(json.dumps({"version": STATE_VERSION, "fitted": self._fitted}))

    def set_extra_state(self, state: Tensor) -> None:
        self._fitted = self._checked_record(state)["fitted"]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The models are loaded first, so that a state that is refused leaves the head as it was."""
        if prefix + CONSTANTS_KEY in state_dict:
            record = self._checked_record(state_dict[prefix + CONSTANTS_KEY])
            models_prefix = f"{prefix}models."
            keys = [key for key in state_dict if key.startswith(models_prefix)]
            saved = {key.removeprefix(models_prefix): state_dict.pop(key) for key in keys}
            packed = packed_models(saved, record["fitted"])
            if self._nominal.is_meta:
                self._nominal = torch.empty(0, dtype=self._nominal.dtype, device="cpu")
            self.models.load(packed, self._nominal.device)
            state_dict[models_prefix + CONSTANTS_KEY] = bytes_as_tensor(packed)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _checked_record(self, state: Tensor) -> dict[str, Any]:
        try:
            record = json.loads(tensor_as_text(state))
        except ValueError as error:
            raise damaged(error) from None
        if record["version"] > STATE_VERSION:
            raise RuntimeError(
                f"this EnsembleHead state has version {record['version']}, newer than {STATE_VERSION}: "
                "upgrade jcvma_torch"
            )
        saved = record["fitted"]
        if saved and [saved["tau"], saved["p"]] != json.loads(json.dumps([self.tau, self.p])):
            raise RuntimeError(
                f"this EnsembleHead state was fitted with tau={saved['tau']}, p={saved['p']}, and the head "
                f"has {self.extra_repr()}: load it into a head with the same tau and p"
            )
        return record

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the models in their stored form, and so names none of the private classes."""
        stored = {"version": STATE_VERSION, "packed": self.models.packed()}
        return vars(self) | {"_modules": {}, "_compiled_call_impl": None, "_stored": stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key not in ("_state", "_stored")})
        self.models = HeadModels().train(self.training)
        self.models.load(_pickled_models(state), self._nominal.device)


def _pickled_models(state: dict[str, Any]) -> bytes:
    if "_stored" not in state:
        return packed_from_first_pickle(state["_state"], state["_fitted"])
    if state["_stored"]["version"] > STATE_VERSION:
        raise RuntimeError("this EnsembleHead was pickled by a newer jcvma_torch: upgrade it")
    return state["_stored"]["packed"]


def _solver_device(device: torch.device) -> torch.device:
    return torch.device("cpu") if device.type in NO_FLOAT64 else device


EnsembleHead.__module__ = "jcvma_torch"  # the path by which pickles name it
