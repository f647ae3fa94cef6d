"""How large a row's error is likely to be, learned from the held-out errors of the members' blend."""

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
from .transform import Transform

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


class Blend(Part):
    """The average of the members' middles, and the *signs* of how far off it may be.

    The signs are smooth functions of the blend's own value, how far the members disagree there, and how
    unsure some say that they are.
    """

    transform: Transform
    weights: Tensor  # (middles,), on the simplex
    spline: Spline
    usual_error: float  # on the transform's scale
    floor: float

    @classmethod
    def fit(cls, rows: HeldOutRows, transform: Transform, middles: Tensor, options: Options) -> "Blend":
        z, scaled = transform(rows.y), transform(middles)
        weights = best_weights(scaled.T, z, rows.weight, replace(options, tau=0.5, p=2, bagging=0))[0]
        blend = weights @ scaled
        usual_error = max(float((z - blend).abs() @ rows.weight / rows.weight.sum()), 1e-9)
        spline = Spline.learn(blend[:, None], COSINES)
        return cls(transform=transform, weights=weights, spline=spline, usual_error=usual_error, floor=FLOOR)

    def forward(self, middles: Tensor, spreads: Tensor) -> tuple[Tensor, Tensor]:
        """The blend `(n,)` on the transform's scale, and the signs `(n, signs)`, of size about 1."""
        scaled = self.transform(middles)
        blend = self.weights @ scaled
        spreads = torch.cat([(scaled - blend).abs().mean(0, keepdim=True), spreads])
        log_spreads = (spreads / self.usual_error + self.floor).log()
        return blend, 2 * torch.cat([self.spline(blend[:, None]), log_spreads.T + 1], 1)


class Spread(Part):
    """A ridge regression of the logarithm of the errors' size on the signs and on the first of the terms."""

    coef: Tensor  # (1 + signs + terms,)
    low: float  # the least and the largest value on held-out rows, beyond which it is not trusted
    high: float
    exponent: float

    @classmethod
    def fit(cls, rows: HeldOutRows, layout: Layout, signs: Tensor, error: Tensor) -> tuple["Spread", Tensor]:
        """The model of errors in units of their mean, and its held-out values."""
        log_error = (error + FLOOR).log()
        count = len(layout.kind) if len(layout.kind) <= MAX_TERMS else layout.plain
        design = torch.cat([signs.to(rows.terms.dtype), rows.terms[:, :count]], 1)
        of_signs = torch.zeros(signs.shape[1], dtype=torch.int64)
        kind, column = (torch.cat([of_signs, 1 + each[:count]]) for each in (layout.kind, layout.column))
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

    def forward(self, signs: Tensor, terms: Tensor) -> Tensor:
        design = torch.cat([signs, terms[:, : len(self.coef) - 1 - signs.shape[1]]], 1)
        return linear(design, self.coef)

    def size(self, log_spread: Tensor) -> Tensor:
        """The expected error, in units of the mean error."""
        return (self.exponent * log_spread.clamp(self.low, self.high)).exp()

    def position(self, log_spread: Tensor) -> Tensor:
        """From 0 for the narrowest held-out row to 1 for the widest."""
        return ((log_spread - self.low) / max(self.high - self.low, 1e-9)).clamp(0, 1)
