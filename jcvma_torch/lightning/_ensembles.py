"""The candidates of `cross_fit(head="ensemble")`: the network's output, its features and the raw columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import torch
from torch import Tensor

from .._api.functions import regress
from .._api.head import EnsembleHead
from .._averaging.scoring import Snapshot
from .._core.errors import RankWarning, TableWarning, silenced
from .._core.folds import is_blocked
from .._core.options import Options
from .._models.averaging import uncrossed
from ._heads import Fold, Heads, Record
from ._store import RunFolder
from ._targets import Targets

INNER_FOLDS = 5
_LINEAR_OPTIONS = ("candidates", "order", "order_on", "smoothing", "intercept", "penalty")
# With this many validation rows, they calibrate the features' head. Fewer would mislead more than they help.
LEAST_UNSEEN = 50
# The curves need a fit every few epochs, for which the quickest family stands in for all.
QUICK_MEMBERS = ["ridge"]


class EnsembleHeads:
    """Stands in for `Heads`. Each fold predicts by the network's own output, and by a head on its features.

    Both were fitted to rows that the network knows, so their bands tend to be too narrow. Each therefore
    competes twice: as it is, and *recalibrated* by a straight line through its held-out predictions.
    """

    penalty = None

    def __init__(self, raw: Tensor, width: int, is_trained: bool, targets: Targets, options: Options) -> None:
        for name in _LINEAR_OPTIONS:
            given = getattr(options, name)
            default = getattr(Options, name)
            if type(given) is not type(default) or given != default:
                raise ValueError(f'{name} is an option of linear candidates, and head="ensemble" has its own')
        self.raw = raw
        self.width = width
        self.targets = targets
        self.options = options
        self._levels = targets.levels
        self._outputs = math.prod(
            targets.axes
        )  # each target's levels in turn, on the first axis of arrays here
        self._sources = [name for name, has in (("network", is_trained), ("learned", width > 0)) if has]
        uses_raw = torch.tensor([name == "raw" for name in self.names()])[:, None]
        self.mask = torch.cat([uses_raw.expand(-1, raw.shape[1]), ~uses_raw.expand(-1, width)], 1)

    def names(self) -> list[str]:
        recalibrated = [f"{name}, recalibrated" for name in self._sources]
        return self._sources + recalibrated + (["raw"] if self.raw.shape[1] else [])

    def start(self, folder: RunFolder | None) -> None:
        """Fit the raw columns' head, which holds rows out by itself."""

        def fit() -> Record:
            head = EnsembleHead(
                self._levels, self.options.p, folds=self.options.folds, seed=self.options.seed
            )
            result = head.fit(self.raw, self.targets.y.movedim(-1, 0), self.targets.sample_weight)
            return {
                "head": head.state_dict(),
                "oof": _by_output(result.oof),
                "converged": result.converged.flatten(),
            }

        self._raw_fit = None if not self.raw.shape[1] else folder.raw_fit(fit) if folder else fit()

    def fit_fold(self, fold: Fold) -> tuple[Record, Tensor]:
        """What to keep of the fold's fits, and their predictions `(outputs, test rows, sources)`."""
        if not self.width:
            return {}, torch.empty(self._outputs, len(fold.test), 0, dtype=torch.float64)
        fitted = self.targets.at(fold.rows)
        is_trained = "network" in self._sources
        head = self._features_head(fold)
        held_out = fold.unseen if is_trained and fold.unseen.sum() >= LEAST_UNSEEN else None
        with silenced(RankWarning, TableWarning):  # the features are not the user's to mend
            fit = head.fit(fold.features, fitted.y.movedim(-1, 0), fitted.sample_weight, held_out=held_out)
            output = fold.output
            if output is None and is_trained:  # through the criterion, whose last layer is an exact fit
                exact = regress(
                    fold.features, fitted.y, self._levels, fitted.p, sample_weight=fitted.sample_weight
                )
                output = torch.cat([exact.intercept[:, None], exact.coef], 1).double()
        features = fold.test_features.double()
        own = [] if output is None else [output[:, :1] + output[:, 1:] @ features.T]
        record = {"head": head.state_dict(), "output": output, "converged": fit.converged.flatten()}
        return record, torch.stack([*own, _by_output(head(features))], -1)

    def _features_head(self, fold: Fold) -> EnsembleHead:
        """It has folds of its own within the fold's training rows: blocks again, for rows in time order."""
        if len(fold.rows) < 2:
            raise ValueError('head="ensemble" needs 2 training rows in each fold, got 1: give more rows')
        folds = self.options.folds if is_blocked(self.options.folds) else min(INNER_FOLDS, len(fold.rows))
        members = "auto" if fold.is_final else QUICK_MEMBERS
        return EnsembleHead(
            self._levels, self.options.p, members=members, folds=folds, seed=self.options.seed
        )

    def candidates(self, predictions: Tensor, rows: Tensor) -> Tensor:
        """All candidates' predictions `(*axes, rows, M)` of the tested `rows`, given those of the folds."""
        self._lines = self._recalibration(predictions, self.targets.at(rows))  # the last are the result's
        every = [predictions, self._lines[:, None, :, 0] + self._lines[:, None, :, 1] * predictions]
        if self._raw_fit:
            every.append(self._raw_fit["oof"][:, rows, None].nan_to_num())  # rows of weight 0 have none
        return self._shaped(torch.cat(every, -1))

    def _recalibration(self, predictions: Tensor, tested: Targets) -> Tensor:
        """The intercept and slope `(outputs, sources, 2)` that bring each source to its level."""
        lines = predictions.new_zeros(len(predictions), predictions.shape[-1], 2)
        if not self._sources:
            return lines
        for output, (y, tau) in enumerate(product(torch.atleast_2d(tested.y), self._levels)):
            with silenced(RankWarning):  # a prediction may be constant
                sources = predictions[output].T[..., None]
                line = regress(sources, y, tau, tested.p, sample_weight=tested.sample_weight)
            lines[output] = torch.cat([line.intercept[:, None], line.coef], 1)
        return lines

    def model(self, records: Sequence[Record], final: Snapshot) -> dict[str, Any]:
        """A `CrossFit`'s means to predict. The network's output is linear in its features."""
        count = len(self._sources)
        weights = final.weights.double().reshape(self._outputs, -1)
        as_given, recalibrated, raw = weights.tensor_split([count, 2 * count], 1)
        slopes = (as_given + recalibrated * self._lines[..., 1]) / len(records)
        shares = dict(zip(self._sources, slopes.T, strict=True))
        coef = weights.new_zeros(len(records), len(weights), 1 + self.width)
        if "network" in shares:
            coef = shares["network"][:, None] * torch.stack([record["output"] for record in records])
        fits = [each for each in (*records, self._raw_fit) if each and "head" in each]
        ensembles = Ensembles.of(
            tau=self.options.tau,
            p=self.options.p,
            heads=[each["head"] for each in fits],
            learned_share=shares.get("learned", torch.zeros(len(weights))),
            raw_share=raw.sum(1),
            floor=self._floor(),
        )
        return {
            "converged": self._shaped(torch.stack([each["converged"] for each in fits]).all(0)),
            "_intercept": self._shaped((recalibrated * self._lines[..., 0]).sum(1) + coef[..., 0].sum(0)),
            "_raw_coef": self._shaped(weights.new_zeros(len(weights), self.raw.shape[1])),
            "_feature_coef": torch.stack([self._shaped(each[:, 1:]) for each in coef]),
            "_ensembles": ensembles,
        }

    def _shaped(self, values: Tensor) -> Tensor:
        """With the results' own axes in place of the first."""
        return values.reshape((*self.targets.axes, *values.shape[1:]))

    def _floor(self) -> Tensor:
        """`(outputs,)`: 0 for a target that is never negative."""
        is_never_negative = torch.atleast_2d(self.targets.y).amin(1) >= 0
        return torch.where(is_never_negative, 0.0, -math.inf).repeat_interleave(len(self._levels))


def _by_output(forecasts: Tensor) -> Tensor:
    """`(outputs, n)` from a head's `(n, [targets, ]T)`."""
    return forecasts.flatten(1).T.double()


AnyHeads = Heads | EnsembleHeads


@dataclass(frozen=True)
class Ensembles:
    """The part of a `CrossFit`'s predictions that is not linear."""

    tau: float | tuple[float, ...]
    p: int
    heads: list[EnsembleHead]  # one for each fold's features, and last the raw columns'
    learned_share: Tensor  # (outputs,): the factor of each fold's head
    raw_share: Tensor  # (outputs,)
    floor: Tensor | float  # (outputs,), or in files of version 2 one number

    @classmethod
    def of(cls, tau: Any, p: int, heads: Sequence[Mapping[str, Tensor]], **others: Any) -> Self:
        """From the heads' states."""
        made = [EnsembleHead(tau if isinstance(tau, tuple) else (tau,), p) for _ in heads]
        for head, state in zip(made, heads, strict=True):
            head.load_state_dict(state)
        return cls(tau, p, made, **others)

    def state(self) -> dict[str, Any]:
        return vars(self) | {"heads": [head.state_dict() for head in self.heads]}

    def of_features(self, fold: int, features: Tensor) -> Tensor:
        """`(outputs, n)`"""
        return self._share(self.learned_share, self.heads[fold], features)

    def completed(self, predictions: Tensor, raw: Tensor) -> Tensor:
        """With the raw columns' share; never crossing, and not negative if no target was."""
        total = predictions.flatten(0, -2) if predictions.ndim > 1 else predictions[None]
        total = total + self._share(self.raw_share, self.heads[-1], raw)
        total = total.maximum(torch.as_tensor(self.floor).reshape(-1, 1)).reshape(predictions.shape)
        if not isinstance(self.tau, tuple):
            return total
        return uncrossed(total.movedim(-2, 0), self.tau).movedim(0, -2)

    def _share(self, factor: Tensor, head: EnsembleHead, rows: Tensor) -> Tensor:
        if not factor.any():
            return factor.new_zeros(len(factor), len(rows))
        return factor[:, None] * _by_output(head(rows.double()))
