"""How large a row's error is likely to be, learned from the held-out errors of the members' blend."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.options import Options
from ..averaging import best_weights
from ..features.splines import Spline
from ..part import Part
from .basis import Kind, Layout
from .ridge import Moments, linear
from .targets import PerTarget, by_target, numbers_by_target, weighted_sum
from .transform import Transform, joint_transform

# The spread is a slow function of the blend, so few cosines do.
COSINES = 4
# This share of the mean error is added to each error before its logarithm is taken, so that a lucky hit is
# no outlier. That flattens the fitted spread, which the exponent undoes.
FLOOR, EXPONENT = 0.1, 1.1
# Single errors say little about their size, so the coefficients start with a small prior variance, and the
# columns' curves with a share of that.
STARTING_VARIANCE, CURVES_SHARE = 0.005, 0.25
# MacKay's steps and the priors that hold them back: for each kind of term, and then for each column.
KIND_STEPS, KIND_PRIOR, COLUMN_STEPS, COLUMN_PRIOR = 4, 0.3, 2, 1.0
# The columns' curves join the model of the spread only if there are at most this many terms in all.
MAX_TERMS = 150


class HeldOutRows(NamedTuple):
    """The tested rows, to which everything after the members is fitted."""

    y: Tensor
    weight: Tensor
    terms: Tensor
    label: Tensor  # folds of their own, by which those later fits are cross-validated in turn

    def fold_weights(self) -> Tensor:
        """`(1 + folds, n)`: the weights of a fit on all these rows, and without each fold."""
        return self.weight * (self.label != torch.arange(-1, int(self.label.max()) + 1)[:, None])

    def by_own_fold(self, values: Tensor) -> Tensor:
        """`(..., n)` from those fits' values `(..., 1 + folds, n)`: each row's from the fit without it."""
        return values[..., 1 + self.label, torch.arange(len(self.label))]


class Blend(Part):
    """The average of the members' middles, and the *signs* of how far off it may be.

    The signs are smooth functions of the blend's own value, how far the members disagree there, and how
    unsure some say that they are.
    """

    transform: Transform
    weights: Tensor  # (middles,), on the simplex
    spline: Spline
    usual_error: PerTarget  # on the transform's scale
    floor: float

    @classmethod
    def fit(cls, rows: HeldOutRows, transform: Transform, middles: Tensor, options: Options) -> "Blend":
        z = transform(rows.y)
        scaled = transform(middles)
        weights = best_weights(scaled.T, z, rows.weight, replace(options, tau=0.5, p=2, bagging=0))[0]
        blend = weights @ scaled
        usual_error = max(float((z - blend).abs() @ rows.weight / rows.weight.sum()), 1e-9)
        spline = Spline.learn(blend[:, None], COSINES)
        return cls(transform=transform, weights=weights, spline=spline, usual_error=usual_error, floor=FLOOR)

    @classmethod
    def joined(cls, each_target: Sequence["Blend"]) -> "Blend":
        spline = each_target[0].spline.replace(
            knots=torch.cat([each.spline.knots for each in each_target]),
            positions=torch.cat([each.spline.positions for each in each_target]),
        )
        return each_target[0].replace(
            transform=joint_transform([each.transform for each in each_target]),
            weights=by_target([each.weights for each in each_target]),
            spline=spline,
            usual_error=numbers_by_target([each.usual_error for each in each_target]),
        )

    def derived(self) -> dict[str, Tensor]:
        """The spline's position as a sum of ramps, which for one column takes far fewer steps."""
        targets = self.weights.shape[:-1]
        knots = self.spline.knots.to(self.weights).reshape(*targets, -1)
        positions = self.spline.positions.to(self.weights).reshape(*targets, -1)
        gaps = knots.diff()
        order = torch.arange(1, self.spline.terms + 1, dtype=knots.dtype, device=knots.device)
        order = order.reshape(-1, *[1] * self.weights.ndim)
        return {
            "_ramp_starts": knots[..., :-1].movedim(-1, 0)[..., None],
            "_ramp_ends": knots[..., 1:].movedim(-1, 0)[..., None],
            "_slopes": positions.diff() / gaps.where(gaps > 0, 1),
            "_first_position": positions[..., :1],
            "_frequencies": math.pi * order,
            "_amplitudes": order**self.spline.decay,
        }

    def forward(self, middles: Tensor, spreads: Tensor) -> tuple[Tensor, Tensor]:
        """The blend `(n,)` on the transform's scale, and the signs `(signs, n)`, of size about 1."""
        scaled = self.transform(middles)
        blend = weighted_sum(self.weights, scaled)
        disagreement = (scaled - blend).abs().mean(0, keepdim=True)
        log_spreads = (torch.cat([disagreement, spreads]) / self.usual_error + self.floor).log()
        ramps = blend.clamp(self._ramp_starts, self._ramp_ends) - self._ramp_starts
        position = self._first_position + weighted_sum(self._slopes, ramps)
        return blend, 2 * torch.cat([self.cosines(position), log_spreads + 1])

    def cosines(self, position: Tensor) -> Tensor:
        """`(cosines, n)` for positions `(n,)` from 0 to 1."""
        return (self._frequencies * position).cos() * self._amplitudes


class Spread(Part):
    """A ridge regression of the logarithm of the errors' size on the signs and on the first of the terms."""

    coef: Tensor  # (1 + signs + terms,)
    low: PerTarget  # the least and the largest value on held-out rows, beyond which it is not trusted
    high: PerTarget
    exponent: float

    @classmethod
    def fit(cls, rows: HeldOutRows, layout: Layout, signs: Tensor, error: Tensor) -> tuple["Spread", Tensor]:
        """The model of errors in units of their mean, and its held-out values."""
        log_error = (error + FLOOR).log()
        count = len(layout.kind) if len(layout.kind) <= MAX_TERMS else layout.plain
        design = torch.cat([signs.T.to(rows.terms.dtype), rows.terms[:, :count]], 1)
        of_signs = torch.zeros(len(signs), dtype=torch.int64)
        kind = torch.cat([of_signs, 1 + layout.kind[:count]])
        column = torch.cat([of_signs, 1 + layout.column[:count]])
        variance = log_error.new_full(kind.shape, STARTING_VARIANCE)
        variance[kind > 1 + Kind.CATEGORY] *= CURVES_SHARE

        coefs: list[Tensor] = []
        for weight in rows.fold_weights():
            train = weight.nonzero()[:, 0]
            moments = Moments.of(design.__getitem__, train, log_error[train], weight[train])
            if not coefs:  # the folds share the variances
                variance = moments.tuned(variance, kind, KIND_STEPS, KIND_PRIOR)
                variance = moments.tuned(variance, column, COLUMN_STEPS, COLUMN_PRIOR)
            coefs.append(moments.coef(variance))
        held_out = linear(design, torch.stack(coefs[1:])).gather(0, rows.label[None])[0]
        low, high = map(float, held_out.aminmax())
        return cls(coef=coefs[0], low=low, high=high, exponent=EXPONENT), held_out

    @classmethod
    def joined(cls, each_target: Sequence["Spread"]) -> "Spread":
        return each_target[0].replace(
            coef=by_target([each.coef for each in each_target]),
            low=numbers_by_target([each.low for each in each_target]),
            high=numbers_by_target([each.high for each in each_target]),
        )

    def derived(self) -> dict[str, Tensor]:
        span = torch.as_tensor(self.high - self.low, dtype=self.coef.dtype, device=self.coef.device)
        # A spread that hardly varies explains nothing, so its cosines are made small.
        return {"_span": span.clamp(min=1e-9), "cosines_size": 2 * span.clamp(max=1)}

    def forward(self, signs: Tensor, terms: Tensor) -> Tensor:
        """The logarithm `(n,)`, held within its trusted range."""
        intercept, of_signs, of_terms = self.coef.tensor_split([1, 1 + len(signs)], -1)
        log_spread = intercept + weighted_sum(of_signs, signs)
        if count := of_terms.shape[-1]:
            log_spread = log_spread + of_terms @ terms[:, :count].T.to(of_terms.dtype)
        return log_spread.clamp(self.low, self.high)  # type: ignore[arg-type]

    def size(self, log_spread: Tensor) -> Tensor:
        """The expected error, in units of the mean error."""
        return (self.exponent * log_spread).exp()

    def position(self, log_spread: Tensor) -> Tensor:
        """From 0 for the narrowest held-out row to 1 for the widest."""
        return (log_spread - self.low) / self._span
