"""From the arguments of a head's `fit` or `recalibrate` to its ensembles."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.folds import FoldSpec, group_numbers
from .._core.inputs import ArrayLike, Data, as_tensor, check_data, floating_dtype, is_integer
from .._core.labels import column_labels
from .._core.options import Options
from .._models.averaging import Bounds
from .._models.ensemble.distinct import case_labels
from .._models.ensemble.families import Family
from .._models.ensemble.fitting import FittedEnsemble
from .._models.ensemble.model import Ensemble
from .._models.ensemble.recalibration import recalibrated
from .._models.ensemble.rows import Columns
from .._models.ensemble.sharing import fit_sharing
from .._models.ensemble.validation import Validation
from .ensemble_fit import fit_with_progress, notify_of_findings, notify_of_time_order
from .ensemble_settings import bounds_for, is_auto, notify_of_thin_tails
from .head_notes import notify_of_dependent_sequences, notify_of_ignored_labels
from .rows import flatten_rows, spread_over, to_device


class HeadRows(NamedTuple):
    """A head's checked arguments, with their leading axes as rows."""

    data: Data  # features (n, K), and targets and weights (D, n)
    leading: torch.Size
    y_shape: torch.Size
    names: Sequence[object]  # of the features

    @classmethod
    def of(
        cls, features: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, device: torch.device
    ) -> "HeadRows":
        X, targets, weight = flatten_rows(features, y, sample_weight)
        X = to_device(as_tensor(X, "features"), device)
        targets = to_device(targets, device)
        weight = None if weight is None else to_device(weight, device)
        data = check_data(X.to(floating_dtype(X)), targets, weight, "auto", "features")
        if not data.y.numel():
            raise ValueError(f"y must have at least one target, got shape {tuple(as_tensor(y, 'y').shape)}")
        if data.X.is_inference():  # autograd, which trains some members, cannot read it
            data = replace(data, X=data.X.clone())
        targets = torch.atleast_2d(data.y)
        data = replace(data, y=targets, weight=data.weight.expand(targets.shape))
        notify_of_ignored_labels(data.y, data.weight)
        leading = as_tensor(features, "features").shape[:-1]
        return cls(data, leading, as_tensor(y, "y").shape, column_labels(features) or range(X.shape[1]))

    @property
    def has_targets(self) -> bool:
        """Whether `y` has an axis of targets."""
        return len(self.y_shape) > len(self.leading)

    def check_targets(self, count: int, has_targets: bool) -> None:
        wanted = (*self.leading, count) if has_targets else tuple(self.leading)
        if self.y_shape != wanted:
            raise ValueError(f"y must have shape {wanted}, for the fitted targets, got {tuple(self.y_shape)}")

    def weighted_values(self, target: int) -> Tensor:
        return self.data.y[target, self.data.weight[target] > 0]


class HeadFit(NamedTuple):
    ensembles: list[Ensemble]
    targets: list[list[int]]  # of each ensemble; a target that is in two is forecast by the later one
    validations: list[Validation]  # for each target

    @classmethod
    def of(
        cls, ensembles: list[Ensemble], targets: list[list[int]], found: list[list[Validation]]
    ) -> "HeadFit":
        """From what was `found` of each ensemble's targets."""
        by_target: dict[int, Validation] = {}
        for own_targets, validations in zip(targets, found, strict=True):
            by_target.update(zip(own_targets, validations, strict=True))
        return cls(ensembles, targets, [by_target[target] for target in sorted(by_target)])


def head_folds(
    folds: FoldSpec, seed: int | None, rows: HeadRows, groups: ArrayLike | None, held_out: ArrayLike | None
) -> FoldSpec:
    """The folds of the flattened rows."""
    if held_out is not None:
        is_held = spread_over(as_tensor(held_out, "held_out"), rows.leading, "held_out").flatten()
        if is_held.dtype != torch.bool or is_held.all() or not is_held.any():
            raise ValueError("held_out must be a mask of booleans that marks some of the rows, and not all")
        return [(~is_held, is_held)]
    if groups is None:
        return folds.reshape(-1) if getattr(folds, "shape", None) == rows.leading else folds
    if not is_integer(folds):
        raise ValueError("groups are shared out among a number of folds, but this head was given its folds")
    numbers = spread_over(group_numbers(groups), rows.leading, "groups").flatten()
    if folds > (found := int(numbers.max()) + 1):
        raise ValueError(f"{folds} folds need at least as many groups, got {found}")
    return case_labels(numbers.to(torch.get_default_device()), folds, seed)


def fit_head(rows: HeadRows, families: Mapping[str, Family], options: Options, bounds: Any) -> HeadFit:
    data = rows.data
    columns = Columns([True] * len(rows.names))
    limits = [bounds_for(rows.weighted_values(target), bounds) for target in range(len(data.y))]

    def fit(some: Data, targets: Sequence[int]) -> FittedEnsemble:
        return fit_with_progress(some, columns, families, options, [limits[target] for target in targets])

    found = fit_sharing(data, fit)
    targets = [own for own, _ in found]
    fits = [each for _, each in found]
    notify_of_findings(fits, rows.names)
    if len(rows.leading) == 1 or rows.leading[0] == 1:
        notify_of_time_order(fits[0], data.y[targets[0]])
    elif is_integer(options.folds):
        sequence = torch.arange(len(data.X)) // math.prod(rows.leading[1:])
        notify_of_dependent_sequences(data.X, data.y, data.weight, sequence)
    return HeadFit.of([each.ensemble for each in fits], targets, [each.validations for each in fits])


def recalibrate_head(
    ensembles: Sequence[Ensemble], targets: list[list[int]], rows: HeadRows, options: Options, bounds: Any
) -> HeadFit:
    data = rows.data
    if (fewest := int((data.weight > 0).sum(1).min())) < 2:
        raise ValueError(f"recalibrate needs at least 2 rows with weight, got {fewest}")
    notify_of_thin_tails(list(ensembles[0].tau), fewest)
    updated, validations = [], []
    for ensemble, own in zip(ensembles, targets, strict=True):
        if ensemble.weights.device != data.X.device:  # from a device without float64
            ensemble = copy.deepcopy(ensemble).to(data.X.device)
        limits = [
            _new_limits(rows.weighted_values(target), bounds, old[0])
            for target, old in zip(own, ensemble.limits, strict=True)
        ]
        new, found = recalibrated(ensemble, data.X, data.y[own].double(), data.weight[own], options, limits)
        updated.append(new)
        validations.append(found)
    return HeadFit.of(updated, targets, validations)


def _new_limits(y: Tensor, bounds: Any, lowest_forecast: float) -> Bounds:
    """With "auto", forecasts stay at or above 0 only if both the old and the new targets did."""
    return bounds_for(y, [None, None] if is_auto(bounds) and lowest_forecast < 0 else bounds)
