"""The candidates over a design of raw columns followed by learned features, and their fits on given rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._averaging.pipeline import fit_candidates
from .._averaging.scoring import Snapshot
from .._core.candidates import average, candidate_mask
from .._core.inputs import Data, check_data
from .._core.options import Options
from .._report.tensorboard import candidate_names
from ._backbone import redundant_features_allowed
from ._targets import Targets

Record = dict[str, Any]  # what a finished fold leaves behind


class Fold(NamedTuple):
    """What the candidates are given of one fold, at some epoch."""

    number: int
    rows: Tensor  # (n,): those to fit
    features: Tensor  # (n, D)
    unseen: Tensor  # (n,) bool: the validation rows among them, which the backbone has not trained on
    test: Tensor
    test_features: Tensor
    output: Tensor | None  # (targets * T, 1 + D): the network's own last layer, if it has one
    is_final: bool


class Heads:
    """Coefficients are float64 (*axes, M, 1 + K + D): the intercept, K raw columns and D features.

    `fit_raw` fills in the candidates that use no feature and `fit_learned` the others, so the two add up.
    """

    def __init__(
        self,
        raw: Tensor,
        names: Sequence[str] | None,
        width: int,
        targets: Targets,
        options: Options,
        single: Sequence[bool] = (),
    ) -> None:
        if options.order and targets.y.ndim > 1:
            raise ValueError("order ranks the columns for one target, and y has several: leave it out")
        self.raw = raw
        self.width = width
        self.targets = targets
        self.options = options
        self._single = tuple(single) if len(single) == raw.shape[1] else (False,) * raw.shape[1]
        self.mask = self._make_mask()
        self.learned = self.mask[:, raw.shape[1] :].any(1)
        self.penalty = self._expanded_penalty()
        self._columns = tuple(names) if names else None
        self._raw_fits: dict[int, tuple[Tensor, Tensor]] = {}  # by fold

    def start(self, folder: Any) -> None:
        """Fit what needs no network, on all rows."""
        self._full_fit = self.fit_raw(torch.arange(len(self.raw)))

    def fit_fold(self, fold: Fold) -> tuple[Record, Tensor]:
        """What to keep of the fold's fits, and their predictions `([T,] test rows, M)`."""
        if fold.number not in self._raw_fits:
            with redundant_features_allowed():  # the fit on all rows has warned already
                self._raw_fits[fold.number] = self.fit_raw(fold.rows)
        coef, converged = self._raw_fits[fold.number]
        if self.width:
            learned, also = self.fit_learned(fold.rows, fold.features)
            coef = coef + learned
            converged = converged & also
        design = torch.cat([self.raw[fold.test].double(), fold.test_features.double()], 1)
        return {"coef": coef, "converged": converged}, design @ coef[..., 1:].mT + coef[..., None, :, 0]

    def candidates(self, predictions: Tensor, rows: Tensor) -> Tensor:
        """All candidates' predictions of the tested `rows`, given those that the folds made."""
        return predictions

    def model(self, records: Sequence[Record], final: Snapshot) -> dict[str, Any]:
        """A `CrossFit`'s means to predict: the raw candidates of all rows, and the folds' learned ones."""
        K = self.raw.shape[1]
        coef, converged = self._full_fit
        shares = torch.stack([average(final.weights * self.learned, each["coef"]) for each in records])
        shares = shares / len(records)
        linear = average(final.weights, coef) + shares.sum(0)
        return {
            "converged": torch.stack([converged, *(record["converged"] for record in records)]).all(0),
            "_intercept": linear[..., 0],
            "_raw_coef": linear[..., 1 : 1 + K],
            "_feature_coef": shares[..., 1 + K :],
        }

    def names(self) -> list[str]:
        K = self.raw.shape[1]
        columns = [
            *(self._columns or (f"x{k}" for k in range(K))),
            *(f"feature {d}" for d in range(self.width)),
        ]
        names = candidate_names(self.mask, columns)
        for m in (self.learned & self.mask[:, K:].all(1)).nonzero()[:, 0].tolist():
            used = [columns[k] for k in self.mask[m, :K].nonzero()[:, 0].tolist()]
            names[m] = ", ".join(["learned", *(["raw"] if 0 < len(used) == K else used)])
        return names

    def fit_raw(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients, and whether the solver converged ([T])."""
        data = self._data(self.raw, self.targets).on_rows(rows.bincount(minlength=len(self.raw)))
        options = self.options
        masks = self.mask[~self.learned]
        if options.order and options.order_on == "train":
            masks = candidate_mask("nested", options.order, options.intercept, data).cpu()
        return self._fit(~self.learned, masks, replace(data, names=self._columns))

    def fit_learned(self, rows: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        """As `fit_raw`, given the `features` of those rows."""
        raw = self.raw[rows].double()
        # Centring a float32 column would hide how coarsely it was rounded.
        center = raw.mean(0) * self.options.intercept * ~torch.tensor(self._single, dtype=torch.bool)
        # The design takes the features' precision, so that their rounding errors do not pass for rank.
        dtype = torch.promote_types(features.dtype, torch.float32)
        design = torch.cat([(raw - center).to(dtype), features.to(dtype)], 1)
        with redundant_features_allowed():
            coef, converged = self._fit(
                self.learned, self.mask[self.learned], self._data(design, self.targets.at(rows))
            )
        coef[..., 0] -= coef[..., 1 : 1 + len(center)] @ center
        return coef, converged

    def _fit(self, chosen: Tensor, masks: Tensor, data: Data) -> tuple[Tensor, Tensor]:
        """Fill in the `chosen` candidates, whose columns are `masks`."""
        shape = self.targets.axes
        coef = torch.zeros(*shape, len(self.mask), 1 + self.mask.shape[1], dtype=torch.float64)
        if not chosen.any():
            return coef, torch.ones(shape, dtype=torch.bool)
        columns = data.X.shape[1]
        data = replace(data, dtype=torch.float64)
        options = replace(
            self.options, penalty=None if self.penalty is None else self.penalty[chosen, :columns]
        )
        fields = fit_candidates(data, options, masks[:, :columns], None, averaged=False)
        coef[..., chosen, 0] = fields["candidate_intercept"]
        coef[..., chosen, 1 : 1 + columns] = fields["candidate_coef"]
        return coef, fields["converged"]

    def _data(self, design: Tensor, targets: Targets) -> Data:
        data = check_data(design, targets.y, targets.sample_weight, self.options.engine)
        return replace(data, single=self._single)

    def _expanded_penalty(self) -> Tensor | None:
        if self.options.penalty is None:
            return None
        penalty = torch.as_tensor(self.options.penalty, dtype=torch.float64, device="cpu").detach()
        try:
            return penalty.expand(self.mask.shape)
        except RuntimeError:
            raise ValueError(
                f"penalty must broadcast over {len(self.mask)} candidates, and {self.raw.shape[1]} raw "
                f"columns followed by {self.width} features; got shape {tuple(penalty.shape)}"
            ) from None

    def _make_mask(self) -> Tensor:
        """Candidates that use no feature gain two that do: the features alone, and with all raw columns."""
        options = self.options
        K = self.raw.shape[1]
        over_raw = isinstance(options.candidates, str) or getattr(options.candidates, "shape", ())[-1:] == (
            K,
        )
        data = self._data(self.raw if over_raw else pad(self.raw, (0, self.width)), self.targets)
        mask = candidate_mask(options.candidates, options.order, options.intercept, data)
        if mask.ndim > 2:
            raise ValueError(f"candidates must have shape (M, {mask.shape[-1]}), got {tuple(mask.shape)}")
        mask = pad(mask.cpu(), (0, self.width if over_raw else 0))
        if self.width == 0 or mask[:, K:].any():
            return mask
        added = torch.ones(2 if K else 1, K + self.width, dtype=torch.bool)
        added[0, :K] = False
        return torch.cat([mask, added])
