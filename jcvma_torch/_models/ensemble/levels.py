"""From members that forecast the middle of the target to candidates for each level.

A level lies some distance from the middle, and that distance is fitted once, to the held-out errors of the
members' blend. Every row then informs it, which a direct fit at an extreme level cannot say.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._averaging.pipeline import fit_candidates
from ..._core.folds import make_folds
from ..._core.inputs import check_data
from ..._core.options import Options
from ..part import Part
from ..portable import count_below
from .basis import Layout
from .member import Outputs
from .spread import Blend, HeldOutRows, Spread
from .targets import by_target, weighted_sum
from .transform import Transform, quantiles

# The ways in which a middle becomes a candidate.
WAYS = ("even width", "varying width", "varying width and skew", "rounded to usual values")
# The skew is a correction, so it is shrunk: by about as much as a few dozen rows could say for it.
SKEW_PENALTY = 3.0
# The target has usual values if two rows tie this often. They are looked for among so many quantiles.
TIED_SHARE, USUAL_VALUES = 0.03, 129


class Levels(Part):
    blend: Blend
    spread: Spread
    distances: Tensor  # (T, 2): of each level from the middle, in the target's units and in widths
    skew: Tensor  # (T, 1 + skew terms): the distance in widths, as a function of the `skew_terms`
    usual_values: Tensor  # rising; empty unless the target has many ties

    @classmethod
    def joined(cls, each_target: Sequence["Levels"]) -> "Levels":
        """If some targets have usual values, the others get zeros, and must give that way no weight."""
        most = max(len(each.usual_values) for each in each_target)
        return cls(
            blend=Blend.joined([each.blend for each in each_target]),
            spread=Spread.joined([each.spread for each in each_target]),
            distances=by_target([each.distances for each in each_target]),
            skew=by_target([each.skew for each in each_target]),
            usual_values=by_target([_lengthened(each.usual_values, most) for each in each_target]),
        )

    def derived(self) -> dict[str, Tensor]:
        even, varying = self.distances[:, None].split(1, -1)
        return {
            "_even": even,
            "_varying": varying,
            "_skew_intercept": self.skew[..., :1],
            "_skew_slopes": self.skew[..., 1:].contiguous(),
            "_halfway": (self.usual_values[..., 1:] + self.usual_values[..., :-1]) / 2,
        }

    @property
    def ways(self) -> tuple[str, ...]:
        return WAYS if self.usual_values.numel() else WAYS[:-1]

    def forward(self, middles: Tensor, spreads: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
        """The candidates `(T, ways * middles, n)` and the width `(n,)`, from the middles `(middles, n)`."""
        blend = self.blend
        spread = self.spread
        middle, signs = blend(middles, spreads)
        log_spread = spread(signs, terms)
        width = width_of(blend, spread, middle, log_spread)
        skew = weighted_sum(self._skew_slopes, skew_terms(blend, spread, signs, log_spread))
        return self.candidates(middles, width, self._skew_intercept + skew), width

    def candidates(self, middles: Tensor, width: Tensor, skewed: Tensor) -> Tensor:
        """The same, given each level's `skewed` distance `(T, n)`."""
        transform = self.blend.transform
        even = middles + self._even
        varying = middles.addcmul(width, self._varying)
        with_skew = middles.addcmul(width, skewed.unsqueeze(1))
        found = torch.cat([even, varying, with_skew], 1).clamp(transform.low, transform.high)
        if not self.usual_values.numel():
            return found
        return torch.cat([found, self._nearest_usual_values(with_skew)], 1)

    def _nearest_usual_values(self, forecasts: Tensor) -> Tensor:
        if self.usual_values.ndim == 1:
            return self.usual_values[count_below(self._halfway, forecasts)]
        targets_first = forecasts.movedim(-2, 0)
        places = count_below(self._halfway, targets_first.flatten(1).contiguous())
        return self.usual_values.gather(1, places).reshape(targets_first.shape).movedim(0, -2)


def _lengthened(values: Tensor, length: int) -> Tensor:
    """With the last value repeated, or with zeros if there is none."""
    last = values[-1:] if len(values) else values.new_zeros(1)
    return torch.cat([values, last.expand(length - len(values))])


def width_of(blend: Blend, spread: Spread, middle: Tensor, log_spread: Tensor) -> Tensor:
    """The expected error in the target's own units, at a `middle` on the transform's scale."""
    step = spread.size(log_spread) * blend.usual_error
    above, below = blend.transform.unbounded_back(torch.stack([middle + step, middle - step])).unbind()
    return ((above - below) / 2).clamp(min=1e-100)


def skew_terms(blend: Blend, spread: Spread, signs: Tensor, log_spread: Tensor) -> Tensor:
    """The signs, and cosines of the spread, by which a level can follow it more or less than in step."""
    return torch.cat([signs, spread.cosines_size * blend.cosines(spread.position(log_spread))])


class FittedLevels(NamedTuple):
    levels: Levels
    candidates: Tensor  # (T, ways * middles, n), held out
    width: Tensor  # (n,), held out
    converged: bool


def fit_levels(
    rows: HeldOutRows, layout: Layout, transform: Transform, outputs: Outputs, options: Options
) -> FittedLevels:
    """From the members' held-out `outputs`."""
    middles = outputs.middles
    blend = Blend.fit(rows, transform, middles, options)
    middle, signs = blend(middles, outputs.spreads)
    relative_error = (transform(rows.y) - middle).abs() / blend.usual_error
    spread, log_spread = Spread.fit(rows, layout, signs, relative_error)
    width = width_of(blend, spread, middle, log_spread)
    error = rows.y - transform.back(middle)

    # One number for each level needs no folds of its own: the calibration, which has them, overrides it.
    constant = _regress(signs[:0].T, torch.stack([error, error / width]), rows, options, held_out=False)
    terms = skew_terms(blend, spread, signs, log_spread).T
    skew = _regress(terms, error / width, rows, replace(options, penalty=SKEW_PENALTY), held_out=True)
    levels = Levels(
        blend=blend,
        spread=spread,
        distances=constant["candidate_intercept"][..., 0].T,
        skew=torch.cat([skew["candidate_intercept"], skew["candidate_coef"][:, 0]], 1),
        usual_values=_usual_values(rows.y, rows.weight) if options.p == 1 else rows.y[:0],
    )
    converged = bool(constant["converged"].all() and skew["converged"].all())
    return FittedLevels(levels, levels.candidates(middles, width, skew["oof"][..., 0]), width, converged)


def _regress(X: Tensor, y: Tensor, rows: HeldOutRows, options: Options, held_out: bool) -> dict[str, Tensor]:
    """One regression on all columns at each level, and if asked its held-out predictions."""
    data = check_data(X, y, rows.weight, "auto")
    folds = make_folds(rows.label, None, data) if held_out else None
    return fit_candidates(data, options, torch.ones(1, X.shape[1], dtype=torch.bool), folds, averaged=False)


def _usual_values(y: Tensor, weight: Tensor) -> Tensor:
    values, place = y.unique(return_inverse=True)
    shares = torch.zeros_like(values).index_add_(0, place, weight) / weight.sum()
    tied = shares.square().sum() - 1 / weight.sum()  # the chance that two different rows have one value
    if tied <= TIED_SHARE:
        return y[:0]
    return quantiles(y, weight, torch.linspace(0, 1, USUAL_VALUES, dtype=torch.float32)).unique()
